"""From a judge's answer to verdicts, as a pure function."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from attrs import evolve

from skilleval.assertions.criterion import SCALES, Criterion
from skilleval.core.errors import ErrorKind, SkillEvalError
from skilleval.core.text import clean
from skilleval.core.verdict import Status, Verdict
from skilleval.judge.prompt import without_tags

_LIST_OF_VERDICTS = re.compile(r'\[\s*\{\s*"(?=(?:criterion|reason|evidence|score)")|"verdicts"\s*:\s*\[')
_DECODER = json.JSONDecoder(strict=False)  # Models put real line breaks in the strings that they quote.
_LONGEST_LIST = 500_000
_MOST_LISTS = 200

Sources = Callable[[], Iterable[str]]


class MalformedAnswer(SkillEvalError):
    """A judge's answer holds no usable verdicts. The message quotes none of it, so it can go back to the judge."""

    kind = ErrorKind.JUDGE


def read_answer(answer: str, criteria: Sequence[Criterion], sources: Sources) -> list[Verdict]:
    """The verdicts in the criteria's order, or `MalformedAnswer`.

    `sources` gives the texts that the agent could write to. Quotes are looked up in them, and verdicts that stand in
    them are not the judge's.
    """
    entries = _by_number(_own_list(answer, sources), len(criteria))
    verdicts = [_verdict(number, criterion, entries[number]) for number, criterion in enumerate(criteria, 1)]
    found = _verify_quotes([verdict.evidence for verdict in verdicts], sources())
    return [evolve(verdict, verified=verified) for verdict, verified in zip(verdicts, found, strict=True)]


def _lists(text: str) -> Iterator[list[Any] | None]:
    """Whatever starts like a list of verdicts, in order: `None` for each one that is not valid JSON."""
    position = 0
    while found := _LIST_OF_VERDICTS.search(text, position):
        start = text.index("[", found.start())
        try:
            value, length = _DECODER.raw_decode(text[start : start + _LONGEST_LIST])
        except (ValueError, RecursionError):
            value, length = None, 1
        position = start + length
        yield value


def _own_list(answer: str, sources: Sources) -> list[Any]:
    """The last list that the judge did not copy. If that one is broken, an earlier draft is no substitute."""
    lists = list(_lists(answer))
    if not lists:
        raise MalformedAnswer('it holds no JSON object with "verdicts"')
    for source in sources():
        if '"score"' in source:
            planted = list(islice(_lists(source), _MOST_LISTS))
            squeezed = _squeezed(source) if len(planted) == _MOST_LISTS else ""
            lists = [found for found in lists if not (found and _is_copied(found, planted, squeezed))]
    if not lists:
        raise MalformedAnswer("its verdicts are copied from the agent's text, and must be in your own words")
    if lists[-1] is None:
        raise MalformedAnswer("its JSON is not valid")
    return lists[-1]


def _is_copied(found: list[Any], planted: list[list[Any] | None], squeezed: str) -> bool:
    return found in planted or _squeezed(json.dumps(found, ensure_ascii=False)) in squeezed


def _squeezed(text: str) -> str:
    return "".join(text.split())


def _by_number(entries: list[Any], count: int) -> dict[float | None, dict[str, Any]]:
    numbered = {_number(entry.get("criterion")): entry for entry in entries if isinstance(entry, dict)}
    if len(entries) != count or numbered.keys() != set(range(1, count + 1)):
        raise MalformedAnswer(f'it needs exactly one verdict for each "criterion" from 1 to {count}')
    return numbered


def _number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        return float(value)
    except (ValueError, OverflowError):
        return None


def _verdict(number: int, criterion: Criterion, entry: dict[str, Any]) -> Verdict:
    scale, written = SCALES[criterion.scale], entry.get("score")
    score = float(written) if scale.ends_only and isinstance(written, bool) else _number(written)
    if score is None or not scale.holds(score):
        raise MalformedAnswer(f'the "score" of criterion {number} must be {scale.wording}')
    status = Status.PASS if scale.passes(score) else Status.FAIL
    evidence = without_tags(_words(entry.get("evidence")))
    verdict = criterion._verdict(status, evidence, reason=_words(entry.get("reason")))
    return evolve(verdict, score=scale.fraction(score))


def _words(value: object) -> str:
    if isinstance(value, list):
        value = " ... ".join(map(str, value))
    return "" if value is None else clean(str(value)).strip()


# MERGED FROM judge.quotes: Whether a judge's quotations are really there.


_PLAIN = str.maketrans(
    {
        **dict.fromkeys("\u2018\u2019\u201a\u201b", "'"),
        **dict.fromkeys("\u201c\u201d\u201e\u201f", '"'),
        "\u2026": "...",
    }
)
_OMISSION = re.compile(r"\[\.\.\.\]|\.{3,}")
_SHORTEST_PIECE = 3  # "a ... e" is in nearly any text.


def _verify_quotes(quotes: Sequence[str], sources: Iterable[str]) -> list[bool | None]:
    """For each quote, whether one of `sources` holds it, or `None` if it is empty. An ellipsis stands for any text."""
    pending = {number: _readings(quote) for number, quote in enumerate(quotes) if _plain(quote).strip("\"'`. ")}
    found: list[bool | None] = [False if number in pending else None for number in range(len(quotes))]
    remaining = iter(sources)
    while pending and (source := next(remaining, None)) is not None:
        text = _plain(source)
        for number in [number for number, readings in pending.items() if any(_holds(text, r) for r in readings)]:
            found[number] = True
            del pending[number]
    return found


def _plain(text: str) -> str:
    return " ".join((text if text.isascii() else text.translate(_PLAIN)).split())


def _readings(quote: str) -> list[list[str]]:
    """The ways to take a quote, each a list of pieces that must come in order."""
    whole = _plain(quote)
    bare = whole[1:-1].strip() if whole[0] == whole[-1] and whole[0] in "\"'`" else whole
    pieces = [piece.strip() for piece in _OMISSION.split(bare) if piece.strip()]
    telling = all(len(piece) >= _SHORTEST_PIECE for piece in pieces)
    return [[whole], [bare], *([pieces] if telling else [])]


def _holds(text: str, pieces: Sequence[str]) -> bool:
    position = 0
    for piece in pieces:
        if (position := text.find(piece, position)) < 0:
            return False
        position += len(piece)
    return True
