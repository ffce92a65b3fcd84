"""Detecting a fix that pastes in a case's answer or prompt instead of teaching a rule."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence

from skilleval.assertions.composite import Not
from skilleval.assertions.content import Contains, Equals, Regex
from skilleval.assertions.json_checks import JsonField
from skilleval.core.case import Case, every_assertion, walk_assertions
from skilleval.core.text import excerpt

_PHRASE_WORDS = 8  # words in a row, which nobody repeats by chance
_WORD = re.compile(r"\w+(?:[.,]\d+)*")
_LIST_NUMBER = re.compile(r"^\s*\d+[.)]\s", re.MULTILINE)
_NO_TEXT = re.compile(r"\\[A-Za-z]|\[(?:\\.|[^\]\\])*\]|\(\?[a-zA-Z]*[:)]|\{[\d,]*\}|(?<!\\)[.*+?^$|()]")
_ESCAPED = re.compile(r"\\([^A-Za-z0-9])")


def find_pasted_answers(
    before: str, after: str, shown: Iterable[Case], cases: Sequence[Case]
) -> tuple[list[str], list[str]]:
    """Return the reasons to reject a change, and notes on it. The model has seen only the cases in `shown`."""
    before, after = _normalize(before), _normalize(after)
    reasons, notes = [], []

    def is_new(words: str) -> bool:
        return _contains(after, words) and not _contains(before, words)

    for case in shown:
        texts = [("expected output", case.expected_output or ""), *(("prompt", turn.prompt) for turn in case.turns)]
        for what, text in texts:
            if phrase := next(filter(is_new, _phrases(text, _PHRASE_WORDS // 2 if what == "prompt" else 1)), None):
                reasons.append(f'It pastes in the {what} of case "{case.id}": {excerpt(phrase, 120)}.')
        others = [_normalize(text) for c in cases if c.id != case.id for text in _expected_texts(c, every_piece=True)]
        for text in (text for text in _expected_texts(case) if is_new(_normalize(text))):
            if any(_contains(other, _normalize(text)) for other in others):
                notes.append(f"It spells out {excerpt(text, 120)}, which several cases expect. See that it is a rule.")
            else:
                reasons.append(
                    f'It pastes in {excerpt(text, 120)}, the answer that only case "{case.id}" expects. '
                    "If that is a general rule, add a second case that checks it."
                )
    return list(dict.fromkeys(reasons)), list(dict.fromkeys(notes))


def _normalize(text: str) -> str:
    """Reduce text to its words, so that case, markup and the commas in a number hide nothing."""
    return " ".join(_WORD.findall(_LIST_NUMBER.sub("", text).casefold())).replace(",", "")


def _contains(text: str, words: str) -> bool:
    # Japanese and Chinese have no spaces to tell where a word ends.
    unspaced = any(ord(character) >= 0x2E80 for character in words)
    return bool(words) and (words in text if unspaced else f" {words} " in f" {text} ")


def _phrases(text: str, fewest: int) -> Iterator[str]:
    if len(words := _normalize(text).split()) >= fewest:
        yield from (
            " ".join(words[start : start + _PHRASE_WORDS]) for start in range(max(1, len(words) - _PHRASE_WORDS + 1))
        )


def _expected_texts(case: Case, *, every_piece: bool = False) -> Iterator[str]:
    for check in walk_assertions(every_assertion(case), stop_at=(Not,)):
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
