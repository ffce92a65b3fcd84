"""Telling a rule that a change teaches from an answer that it pastes in."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence

from skilleval.assertions.content import Contains, Equals, Regex
from skilleval.assertions.json_checks import JsonField
from skilleval.core.case import Case, every_assertion
from skilleval.core.text import excerpt
from skilleval.improve.probes import flattened

_RUN = 8  # words in a row, which nobody repeats by chance
_WORD = re.compile(r"\w+(?:[.,]\d+)*")
_LIST_NUMBER = re.compile(r"^\s*\d+[.)]\s", re.MULTILINE)
_NO_TEXT = re.compile(r"\\[A-Za-z]|\[(?:\\.|[^\]\\])*\]|\(\?[a-zA-Z]*[:)]|\{[\d,]*\}|(?<!\\)[.*+?^$|()]")
_ESCAPED = re.compile(r"\\([^A-Za-z0-9])")


def pasted(before: str, after: str, shown: Iterable[Case], cases: Sequence[Case]) -> tuple[list[str], list[str]]:
    """Reasons to reject the change, and doubts about it. The model has seen only the cases in `shown`."""
    before, after = _plain(before), _plain(after)
    reasons, doubts = [], []

    def is_new(words: str) -> bool:
        return _holds(after, words) and not _holds(before, words)

    for case in shown:
        said = [("expected output", case.expected_output or ""), *(("prompt", turn.prompt) for turn in case.turns)]
        for what, text in said:
            if run := next(filter(is_new, _runs(text, _RUN // 2 if what == "prompt" else 1)), None):
                reasons.append(f'It pastes in the {what} of case "{case.id}": {excerpt(run, 120)}.')
        others = [_plain(text) for c in cases if c.id != case.id for text in _expected(c, every_piece=True)]
        for text in (text for text in _expected(case) if is_new(_plain(text))):
            if any(_holds(other, _plain(text)) for other in others):
                doubts.append(f"It spells out {excerpt(text, 120)}, which several cases expect. See that it is a rule.")
            else:
                reasons.append(
                    f'It pastes in {excerpt(text, 120)}, the answer that only case "{case.id}" expects. '
                    "If that is a general rule, add a second case that checks it."
                )
    return list(dict.fromkeys(reasons)), list(dict.fromkeys(doubts))


def _plain(text: str) -> str:
    """The words alone, so that case, markup and the commas in a number hide nothing."""
    return " ".join(_WORD.findall(_LIST_NUMBER.sub("", text).casefold())).replace(",", "")


def _holds(text: str, words: str) -> bool:
    # Japanese and Chinese have no spaces to tell where a word ends.
    unspaced = any(ord(character) >= 0x2E80 for character in words)
    return bool(words) and (words in text if unspaced else f" {words} " in f" {text} ")


def _runs(text: str, fewest: int) -> Iterator[str]:
    if len(words := _plain(text).split()) >= fewest:
        yield from (" ".join(words[start : start + _RUN]) for start in range(max(1, len(words) - _RUN + 1)))


def _expected(case: Case, *, every_piece: bool = False) -> Iterator[str]:
    for check in flattened(every_assertion(case), into_not=False):
        if isinstance(check, Contains | Equals):
            yield from [check.text] if isinstance(check.text, str) else check.text
        elif isinstance(check, JsonField) and not isinstance(check.expected, bool | None):
            yield check.expected if isinstance(check.expected, str) else json.dumps(check.expected, ensure_ascii=False)
        elif isinstance(check, Regex) and check.count != 0:
            # Escaped brackets are text. Of the pieces between the operators the longest says most, unless the pattern
            # allows so many alternatives that none of them is the answer.
            written = _NO_TEXT.split(check.pattern.replace("\\[", " ").replace("\\]", " "))
            pieces = [_ESCAPED.sub(r"\1", piece).strip() for piece in written]
            if every_piece:
                yield from pieces
            elif check.pattern.count("|") < 2 and len(longest := max(pieces, key=len)) > 1:
                yield longest
