"""Assertions on a text: the reply, a file, or another part of the outcome that `focus` selects."""

import abc
import json
from collections.abc import Iterable, Iterator
from typing import Any, Literal

from attrs import field, frozen

from skilleval.assertions.base import CALLS_UNKNOWN, BaseAssertion, require_choice
from skilleval.assertions.evidence import explain_missing, line_at, quoted
from skilleval.assertions.patterns import Pattern, PatternTimeout, compile_pattern
from skilleval.core import validators
from skilleval.core.case import Outcome
from skilleval.core.errors import ArgumentError, WorkspaceError
from skilleval.core.text import clean, counted, encodable, excerpt
from skilleval.core.verdict import Status, Verdict

Focus = Literal["last_message", "created_files", "trace", "mock_calls"]

FOCUS_LABELS = {
    "last_message": "the last message",
    "created_files": "the list of created files",
    "trace": "the trace of calls and replies",
    "mock_calls": "the list of calls to mocked tools",
}


def require_path_or_focus(assertion: Any, _: object, focus: object) -> None:
    """Validate a `focus` field: it must be a known one, and the assertion must not have a `path` too."""
    if focus is not None:
        require_choice("focus", focus, FOCUS_LABELS)
        if assertion.path is not None:
            raise ArgumentError("An assertion reads either a path or a focus. Remove one.")


def _as_text(value: str) -> str:
    if not isinstance(value, str):
        raise ArgumentError(f"The text to look for must be a string, not {value!r}. Put it in quotes.")
    return clean(value)


def _as_texts(value: str | Iterable[str]) -> str | tuple[str, ...]:
    return tuple(map(_as_text, value)) if isinstance(value, list | tuple) else _as_text(value)  # type: ignore[arg-type]


@frozen
class ContentAssertion(BaseAssertion):
    """The base class of assertions that read a text: the file at `path`, or else the reply. A missing file always
    fails.

    `focus` selects another text: `"last_message"`, `"created_files"` (one path a line), `"trace"` or `"mock_calls"`
    (JSON, one message or call a line). It is a plugin grader's `target`, whose `files` is `"created_files"`.
    """

    path: str | None = field(default=None, converter=validators.optional_workspace_path, kw_only=True)
    focus: Focus | None = field(default=None, validator=require_path_or_focus, kw_only=True, repr=False)

    def check(self, outcome: Outcome) -> Verdict:
        """Read the reply, the file or the focus, and check its text.

        Args:
            outcome: What the agent did.

        Returns:
            The verdict. It is a skip if the focus needs tool calls that the agent can't report, and an error if the
            file can't be read or a pattern times out.
        """
        try:
            if self.path is None:
                if (text := _focus_text(self.focus, outcome)) is None:
                    return self._verdict(Status.SKIP, reason=CALLS_UNKNOWN)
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

    def _describe_text(self, text: str, outcome: Outcome) -> str:
        return f"{self._subject} is {quoted(text, outcome) if text.strip() else 'empty'}"


@frozen
class _Search(ContentAssertion):
    """The fields that `Regex` and `NotRegex` share."""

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
    def _pattern_label(self) -> str:
        return f"/{self.pattern}/{self.js_flags or ''}{'i' if self.ignore_case else ''}"


@frozen
class Regex(_Search):
    """Passes when `pattern` is found in the file at `path`, or else in the reply. `^` and `$` match at every line.

    Args:
        pattern: A regular expression. `^` and `$` match at every line.
        path: A file in the workspace to read instead of the reply. The assertion fails if it is missing.
        focus: Another text to read instead: `"last_message"`, `"created_files"`, `"trace"` or `"mock_calls"`.
        ignore_case: Whether to ignore letter case.
        js_flags: JavaScript's flags. If set, even to `""`, the pattern means what it does in JavaScript, as AgentV and
            plugin evals expect.
        count: The exact number of matches that passes (a plugin grader's `count:N`). By default, one or more.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If the pattern does not compile, or another argument is invalid.
    """

    count: int | None = field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        self._compiled()
        if self.count is not None:
            validators.require_count("count", self.count, least=0)

    def _claim(self) -> str:
        how_often = "" if self.count is None else f" exactly {counted(self.count, 'time')}"
        return f"{self._subject} matches {self._pattern_label}{how_often}"

    def _check_text(self, text: str, outcome: Outcome) -> Verdict:
        if self.count is not None:
            found = self._compiled().count(text)
            return self._decide(
                found == self.count, f"found {counted(found, 'time')}; {self._describe_text(text, outcome)}"
            )
        if (position := self._find(text)) is None:
            return self._decide(False, self._describe_text(text, outcome))
        return self._decide(True, line_at(text, position, outcome, brief=True))


@frozen
class NotRegex(_Search):
    """Passes when `pattern` is nowhere in the file at `path`, or else in the reply. A missing file fails.

    Args:
        pattern: A regular expression. `^` and `$` match at every line.
        path: A file in the workspace to read instead of the reply. The assertion fails if it is missing.
        focus: Another text to read instead: `"last_message"`, `"created_files"`, `"trace"` or `"mock_calls"`.
        ignore_case: Whether to ignore letter case.
        js_flags: JavaScript's flags. If set, even to `""`, the pattern means what it does in JavaScript, as AgentV and
            plugin evals expect.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If the pattern does not compile, or another argument is invalid.
    """

    def _claim(self) -> str:
        return f"{self._subject} does not match {self._pattern_label}"

    def _check_text(self, text: str, outcome: Outcome) -> Verdict:
        if (position := self._find(text)) is None:
            return self._decide(True, "no match")
        return self._decide(False, line_at(text, position, outcome))


@frozen
class Contains(ContentAssertion):
    """Passes when `text` is in the file at `path`, or else in the reply.

    `need` and `at` give AgentV's `contains-all`, `contains-any`, `starts-with` and `ends-with`. Its `icontains` and
    Struere's `contains` set `ignore_case`.

    Args:
        text: The text to look for, or a list of texts.
        path: A file in the workspace to read instead of the reply. The assertion fails if it is missing.
        focus: Another text to read instead: `"last_message"`, `"created_files"`, `"trace"` or `"mock_calls"`.
        ignore_case: Whether to ignore letter case.
        need: Whether `"all"` texts of a list must be found, or `"any"` one of them.
        at: `"start"` or `"end"` to look only there, ignoring whitespace at that end.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If a text is empty, or another argument is invalid.
    """

    text: str | tuple[str, ...] = field(converter=_as_texts)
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
        missing = [part for part in wanted if not self._contains(text, part)]
        if not missing or (self.need == "any" and len(missing) < len(wanted)):
            return self._decide(True, f'found "{next(p for p in wanted if p not in missing)}"' if missing else "found")
        missing_note = (
            "it lacks " + ", ".join(f'"{part}"' for part in missing) + "; " if len(missing) < len(wanted) else ""
        )
        return self._decide(False, missing_note + self._describe_text(text, outcome))

    def _contains(self, text: str, part: str) -> bool:
        if self.ignore_case:
            text, part = text.casefold(), part.casefold()
        if self.at is None:
            return part in text
        return text.lstrip().startswith(part.lstrip()) if self.at == "start" else text.rstrip().endswith(part.rstrip())


@frozen
class Equals(ContentAssertion):
    """Passes when the file at `path`, or else the reply, is `text`. Whitespace around either is ignored.

    Args:
        text: The expected text.
        path: A file in the workspace to read instead of the reply. The assertion fails if it is missing.
        focus: Another text to read instead: `"last_message"`, `"created_files"`, `"trace"` or `"mock_calls"`.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If an argument is invalid.
    """

    text: str = field(converter=_as_text)

    def _claim(self) -> str:
        return f"{self._subject} is {excerpt(self.text) if self.text.strip() else 'empty'}"

    def _check_text(self, text: str, outcome: Outcome) -> Verdict:
        expected, found = self.text.strip(), text.strip()
        if found == expected:
            return self._decide(True, "equal")
        if "\n" not in expected or not found:
            return self._decide(False, self._describe_text(text, outcome))
        differences = (at for at, (one, other) in enumerate(zip(expected, found, strict=False)) if one != other)
        position = text.index(found) + next(differences, min(len(expected), len(found)))
        if found.startswith(f"{expected}\n"):
            position = len(text) - len(text[position:].lstrip())  # The extra text is on a later line.
        how = "ends early, after" if expected.startswith(found) else "first differs at"
        return self._decide(False, f"{self._subject} {how} {line_at(text, position, outcome)}")


def _focus_text(focus: Focus | None, outcome: Outcome) -> str | None:
    """Return the text that `focus` selects, or `None` if it needs tool calls that the agent can't report."""
    if focus is None:
        return outcome.text
    if focus == "last_message":
        return outcome.replies[-1].text if outcome.replies else ""
    if focus == "created_files":
        return encodable("\n".join(outcome.workspace.created_files()))
    if outcome.tool_calls is None:
        return None
    records = _trace(outcome) if focus == "trace" else _mock_calls(outcome)
    return encodable("\n".join(json.dumps(r, ensure_ascii=False, separators=(",", ":"), default=str) for r in records))


def _trace(outcome: Outcome) -> Iterator[object]:
    """Yield the calls and replies in the format of Claude Code's messages, for any agent. The prompt is left out."""
    for reply in outcome.replies:
        for call in reply.tool_calls or ():
            yield _message("assistant", {"type": "tool_use", "name": call.name, "input": dict(call.arguments)})
            if call.output is not None:
                yield _message("user", {"type": "tool_result", "content": call.output, "is_error": call.failed})
        yield _message("assistant", {"type": "text", "text": reply.text})


def _message(role: str, block: object) -> object:
    return {"type": role, "message": {"role": role, "content": [block]}}


def _mock_calls(outcome: Outcome) -> Iterator[object]:
    mocked = {tool.name for tool in outcome.case.tools}
    for call in outcome.tool_calls or ():
        if call.name in mocked:
            yield {"tool": call.name, "input": dict(call.arguments), "output": call.output}
