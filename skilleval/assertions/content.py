"""Assertions on the text of the reply, or of a file."""

import abc

from attrs import field, frozen

from skilleval.assertions.base import BaseAssertion
from skilleval.assertions.evidence import instead_of, line_at, quoted
from skilleval.assertions.patterns import PatternTimeout, compiled
from skilleval.core import fields
from skilleval.core.errors import ArgumentError, WorkspaceError
from skilleval.core.outcome import Outcome
from skilleval.core.text import clean, excerpt
from skilleval.core.verdict import Status, Verdict


def _text(value: str) -> str:
    if not isinstance(value, str):
        raise ArgumentError(f"The text to look for must be a string, not {value!r}. Put it in quotes.")
    return clean(value)


@frozen
class ContentAssertion(BaseAssertion):
    """Reads the file at `path`, or else the reply. A missing file fails, whatever is asked of it."""

    path: str | None = field(default=None, converter=fields.optional_place, kw_only=True)

    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on the reply or the file."""
        try:
            if self.path is None:
                return self._check_text(outcome.text, outcome)
            if outcome.workspace.describe(self.path) != "a file":
                return self._decide(False, instead_of(self.path, outcome))
            return self._check_text(outcome.workspace.read_text(self.path), outcome)
        except (PatternTimeout, WorkspaceError, OSError) as error:
            return self._verdict(Status.ERROR, reason=str(error))

    @abc.abstractmethod
    def _check_text(self, text: str, outcome: Outcome) -> Verdict: ...

    @property
    def _subject(self) -> str:
        return self.path or "the reply"

    def _held(self, text: str, outcome: Outcome) -> str:
        return f"{self._subject} is {quoted(text, outcome) if text.strip() else 'empty'}"


@frozen
class _Search(ContentAssertion):
    pattern: str
    path: str | None = field(default=None, converter=fields.optional_place)
    ignore_case: bool = field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        compiled(self.pattern, self.ignore_case)

    def _find(self, text: str) -> int | None:
        return compiled(self.pattern, self.ignore_case).find(text)

    @property
    def _shown(self) -> str:
        return f"/{self.pattern}/{'i' if self.ignore_case else ''}"


@frozen
class Regex(_Search):
    """Passes when `pattern` is found in the file at `path`, or else in the reply. `^` and `$` match at every line."""

    def _claim(self) -> str:
        return f"{self._subject} matches {self._shown}"

    def _check_text(self, text: str, outcome: Outcome) -> Verdict:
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
    """Passes when `text` is in the file at `path`, or else in the reply."""

    text: str = field(converter=_text)
    ignore_case: bool = field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not self.text:
            raise ArgumentError("Contains needs text to look for: everything contains the empty string.")

    def _claim(self) -> str:
        return f'{self._subject} contains "{self.text}"{" in any case" if self.ignore_case else ""}'

    def _check_text(self, text: str, outcome: Outcome) -> Verdict:
        if self.text in text or (self.ignore_case and self.text.casefold() in text.casefold()):
            return self._decide(True, "found")
        return self._decide(False, self._held(text, outcome))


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
