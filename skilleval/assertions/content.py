"""Assertions on the text of the reply, or of a file."""

import abc
from collections.abc import Iterable
from typing import Literal

from attrs import field, frozen

from skilleval.assertions.base import BaseAssertion, require_choice
from skilleval.assertions.evidence import explain_missing, line_at, quoted
from skilleval.assertions.focus import FOCUS_LABELS, Focus, focus_text, require_one_subject
from skilleval.assertions.patterns import Pattern, PatternTimeout, compile_pattern
from skilleval.core import validators
from skilleval.core.case import Outcome
from skilleval.core.errors import ArgumentError, WorkspaceError
from skilleval.core.text import clean, counted, excerpt
from skilleval.core.verdict import Status, Verdict


def _text(value: str) -> str:
    if not isinstance(value, str):
        raise ArgumentError(f"The text to look for must be a string, not {value!r}. Put it in quotes.")
    return clean(value)


def _texts(value: str | Iterable[str]) -> str | tuple[str, ...]:
    return tuple(map(_text, value)) if isinstance(value, list | tuple) else _text(value)  # type: ignore[arg-type]


@frozen
class ContentAssertion(BaseAssertion):
    """Reads the file at `path`, or else the reply. A missing file fails, whatever is asked of it.

    `focus` reads something else: `"last_message"`, `"created_files"` (their paths, one a line), `"trace"` or
    `"mock_calls"` (JSON, one message or call a line). It is a plugin grader's `target`, whose `files` is the second.
    """

    path: str | None = field(default=None, converter=validators.optional_workspace_path, kw_only=True)
    focus: Focus | None = field(default=None, validator=require_one_subject, kw_only=True, repr=False)

    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on the reply or the file."""
        try:
            if self.path is None:
                if (text := focus_text(self.focus, outcome)) is None:
                    return self._verdict(Status.SKIP, reason="this agent can't report its tool calls")
                return self._check_text(text, outcome)
            if outcome.workspace.describe(self.path) != "a file":
                return self._decide(False, explain_missing(self.path, outcome))
            return self._check_text(outcome.workspace.read_text(self.path), outcome)
        except (PatternTimeout, WorkspaceError, OSError) as error:
            return self._verdict(Status.ERROR, reason=str(error))

    @abc.abstractmethod
    def _check_text(self, text: str, outcome: Outcome) -> Verdict: ...

    @property
    def _subject(self) -> str:
        return self.path or (FOCUS_LABELS[self.focus] if self.focus else "the reply")

    def _held(self, text: str, outcome: Outcome) -> str:
        return f"{self._subject} is {quoted(text, outcome) if text.strip() else 'empty'}"


@frozen
class _Search(ContentAssertion):
    pattern: str
    path: str | None = field(default=None, converter=validators.optional_workspace_path)
    ignore_case: bool = field(default=False, kw_only=True)
    js_flags: str | None = field(default=None, kw_only=True, repr=False)

    def __attrs_post_init__(self) -> None:
        self._compiled()

    def _compiled(self) -> Pattern:
        return compile_pattern(self.pattern, self.ignore_case, self.js_flags)

    def _find(self, text: str) -> int | None:
        return self._compiled().find(text)

    @property
    def _shown(self) -> str:
        return f"/{self.pattern}/{self.js_flags or ''}{'i' if self.ignore_case else ''}"


@frozen
class Regex(_Search):
    """Passes when `pattern` is found in the file at `path`, or else in the reply. `^` and `$` match at every line.

    With `count`, it must be found exactly that often (a plugin grader's `count:N`). With `js_flags`, even `""`, the
    pattern means what it does in JavaScript under those flags, as AgentV and plugin evals promise.
    """

    count: int | None = field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        self._compiled()
        if self.count is not None:
            validators.require_count("count", self.count, least=0)

    def _claim(self) -> str:
        how_often = "" if self.count is None else f" exactly {counted(self.count, 'time')}"
        return f"{self._subject} matches {self._shown}{how_often}"

    def _check_text(self, text: str, outcome: Outcome) -> Verdict:
        if self.count is not None:
            found = self._compiled().count(text)
            return self._decide(found == self.count, f"found {counted(found, 'time')}; {self._held(text, outcome)}")
        if (position := self._find(text)) is None:
            return self._decide(False, self._held(text, outcome))
        return self._decide(True, line_at(text, position, outcome, brief=True))


@frozen
class NotRegex(_Search):
    """Passes when `pattern` is nowhere in the file at `path`, or else in the reply. A missing file fails."""

    def _claim(self) -> str:
        return f"{self._subject} does not match {self._shown}"

    def _check_text(self, text: str, outcome: Outcome) -> Verdict:
        if (position := self._find(text)) is None:
            return self._decide(True, "no match")
        return self._decide(False, line_at(text, position, outcome))


@frozen
class Contains(ContentAssertion):
    """Passes when `text` is in the file at `path`, or else in the reply.

    Of a list of texts it needs all, or with `need="any"` one. `at="start"` or `"end"` looks only there, past any
    whitespace. These are AgentV's `contains-all`, `contains-any`, `starts-with` and `ends-with`; `icontains` and
    Struere's `contains` set `ignore_case`.
    """

    text: str | tuple[str, ...] = field(converter=_texts)
    ignore_case: bool = field(default=False, kw_only=True)
    need: Literal["all", "any"] = field(default="all", kw_only=True, repr=False)
    at: Literal["start", "end"] | None = field(default=None, kw_only=True, repr=False)

    def __attrs_post_init__(self) -> None:
        if not (self.text and all(text.strip() if self.at else text for text in validators.words(self.text))):
            raise ArgumentError("Contains needs text to look for: everything contains the empty string.")
        require_choice("need", self.need, ("all", "any"))
        if self.at is not None:
            require_choice("at", self.at, ("start", "end"))

    def _claim(self) -> str:
        wanted = ('" and "' if self.need == "all" else '" or "').join(validators.words(self.text))
        verb = f"{self.at}s with" if self.at else "contains"
        return f'{self._subject} {verb} "{wanted}"{" in any case" if self.ignore_case else ""}'

    def _check_text(self, text: str, outcome: Outcome) -> Verdict:
        wanted = validators.words(self.text)
        missing = [part for part in wanted if not self._holds(text, part)]
        if not missing or (self.need == "any" and len(missing) < len(wanted)):
            return self._decide(True, f'found "{next(p for p in wanted if p not in missing)}"' if missing else "found")
        lacks = "it lacks " + ", ".join(f'"{part}"' for part in missing) + "; " if len(missing) < len(wanted) else ""
        return self._decide(False, lacks + self._held(text, outcome))

    def _holds(self, text: str, part: str) -> bool:
        if self.ignore_case:
            text, part = text.casefold(), part.casefold()
        if self.at is None:
            return part in text
        return text.lstrip().startswith(part.lstrip()) if self.at == "start" else text.rstrip().endswith(part.rstrip())


@frozen
class Equals(ContentAssertion):
    """Passes when the file at `path`, or else the reply, is `text`. Whitespace around either is ignored."""

    text: str = field(converter=_text)

    def _claim(self) -> str:
        return f"{self._subject} is {excerpt(self.text) if self.text.strip() else 'empty'}"

    def _check_text(self, text: str, outcome: Outcome) -> Verdict:
        expected, found = self.text.strip(), text.strip()
        if found == expected:
            return self._decide(True, "equal")
        if "\n" not in expected or not found:
            return self._decide(False, self._held(text, outcome))
        differences = (at for at, (one, other) in enumerate(zip(expected, found, strict=False)) if one != other)
        position = text.index(found) + next(differences, min(len(expected), len(found)))
        if found.startswith(f"{expected}\n"):
            position = len(text) - len(text[position:].lstrip())  # The surplus is on a later line.
        how = "ends early, after" if expected.startswith(found) else "first differs at"
        return self._decide(False, f"{self._subject} {how} {line_at(text, position, outcome)}")
