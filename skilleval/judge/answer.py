"""Parse a judge's answer into verdicts, and verify its quotes. These are pure functions."""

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
from skilleval.judge.prompt import strip_tags

_LIST_OF_VERDICTS = re.compile(r'\[\s*\{\s*"(?=(?:criterion|reason|evidence|score)")|"verdicts"\s*:\s*\[')
_DECODER = json.JSONDecoder(strict=False)  # Models put real line breaks in the strings that they quote.
_MAX_LIST_LENGTH = 500_000
_MAX_LISTS = 200
_ASCII_PUNCTUATION = str.maketrans(
    {
        **dict.fromkeys("\u2018\u2019\u201a\u201b", "'"),
        **dict.fromkeys("\u201c\u201d\u201e\u201f", '"'),
        "\u2026": "...",
    }
)
_ELLIPSIS = re.compile(r"\[\.\.\.\]|\.{3,}")
_MIN_PIECE_LENGTH = 3  # "a ... e" is in nearly any text.

_Sources = Callable[[], Iterable[str]]


class MalformedAnswer(SkillEvalError):
    """A judge's answer has no usable verdicts. The message does not quote it, so it can be sent to the judge."""

    kind = ErrorKind.JUDGE


def read_answer(answer: str, criteria: Sequence[Criterion], sources: _Sources) -> list[Verdict]:
    """Return the verdicts in the order of `criteria`, or raise `MalformedAnswer`.

    `sources` returns the texts that the agent could have written. The judge's quotes are looked up in them. A list of
    verdicts that also appears in them is ignored, since the agent may have written it for the judge to copy.
    """
    entries = _by_number(_judges_list(answer, sources), len(criteria))
    verdicts = [_verdict(number, criterion, entries[number]) for number, criterion in enumerate(criteria, 1)]
    found = _verify_quotes([verdict.evidence for verdict in verdicts], sources())
    return [evolve(verdict, verified=verified) for verdict, verified in zip(verdicts, found, strict=True)]


def _verdict_lists(text: str) -> Iterator[list[Any] | None]:
    """Parse everything in `text` that starts like a list of verdicts. Yield `None` for one that is not valid JSON."""
    position = 0
    while found := _LIST_OF_VERDICTS.search(text, position):
        start = text.index("[", found.start())
        try:
            value, length = _DECODER.raw_decode(text[start : start + _MAX_LIST_LENGTH])
        except (ValueError, RecursionError):
            value, length = None, 1
        position = start + length
        yield value


def _judges_list(answer: str, sources: _Sources) -> list[Any]:
    """Return the last list that was not copied from the agent. If that one is invalid, earlier drafts are not used."""
    lists = list(_verdict_lists(answer))
    if not lists:
        raise MalformedAnswer('it holds no JSON object with "verdicts"')
    for source in sources():
        if '"score"' in source:
            agent_lists = list(islice(_verdict_lists(source), _MAX_LISTS))
            compact_source = _without_whitespace(source) if len(agent_lists) == _MAX_LISTS else ""
            lists = [found for found in lists if not (found and _is_copied(found, agent_lists, compact_source))]
    if not lists:
        raise MalformedAnswer("its verdicts are copied from the agent's text, and must be in your own words")
    if lists[-1] is None:
        raise MalformedAnswer("its JSON is not valid")
    return lists[-1]


def _is_copied(found: list[Any], agent_lists: list[list[Any] | None], compact_source: str) -> bool:
    return found in agent_lists or _without_whitespace(json.dumps(found, ensure_ascii=False)) in compact_source


def _without_whitespace(text: str) -> str:
    return "".join(text.split())


def _by_number(entries: list[Any], count: int) -> dict[float | None, dict[str, Any]]:
    numbered = {_as_number(entry.get("criterion")): entry for entry in entries if isinstance(entry, dict)}
    if len(entries) != count or numbered.keys() != set(range(1, count + 1)):
        raise MalformedAnswer(f'it needs exactly one verdict for each "criterion" from 1 to {count}')
    return numbered


def _as_number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        return float(value)
    except (ValueError, OverflowError):
        return None


def _verdict(number: int, criterion: Criterion, entry: dict[str, Any]) -> Verdict:
    scale, raw_score = SCALES[criterion.scale], entry.get("score")
    score = float(raw_score) if scale.is_binary and isinstance(raw_score, bool) else _as_number(raw_score)
    if score is None or not scale.allows(score):
        raise MalformedAnswer(f'the "score" of criterion {number} must be {scale.instruction}')
    status = Status.PASS if scale.passes(score) else Status.FAIL
    evidence = strip_tags(_as_text(entry.get("evidence")))
    verdict = criterion._verdict(status, evidence, reason=_as_text(entry.get("reason")))
    return evolve(verdict, score=scale.fraction(score))


def _as_text(value: object) -> str:
    if isinstance(value, list):
        value = " ... ".join(map(str, value))
    return "" if value is None else clean(str(value)).strip()


def _verify_quotes(quotes: Sequence[str], sources: Iterable[str]) -> list[bool | None]:
    """Return whether each quote is in one of `sources`, or `None` for an empty quote. An ellipsis matches any text."""
    pending = {number: _variants(quote) for number, quote in enumerate(quotes) if _normalize(quote).strip("\"'`. ")}
    found: list[bool | None] = [False if number in pending else None for number in range(len(quotes))]
    remaining = iter(sources)
    while pending and (source := next(remaining, None)) is not None:
        text = _normalize(source)
        for number in [
            number for number, variants in pending.items() if any(_contains_in_order(text, r) for r in variants)
        ]:
            found[number] = True
            del pending[number]
    return found


def _normalize(text: str) -> str:
    return " ".join((text if text.isascii() else text.translate(_ASCII_PUNCTUATION)).split())


def _variants(quote: str) -> list[list[str]]:
    """Return the ways to match a quote: as it is, without its quotation marks, and split at each ellipsis."""
    whole = _normalize(quote)
    bare = whole[1:-1].strip() if whole[0] == whole[-1] and whole[0] in "\"'`" else whole
    pieces = [piece.strip() for piece in _ELLIPSIS.split(bare) if piece.strip()]
    long_enough = all(len(piece) >= _MIN_PIECE_LENGTH for piece in pieces)
    return [[whole], [bare], *([pieces] if long_enough else [])]


def _contains_in_order(text: str, pieces: Sequence[str]) -> bool:
    position = 0
    for piece in pieces:
        if (position := text.find(piece, position)) < 0:
            return False
        position += len(piece)
    return True
