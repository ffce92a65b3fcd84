"""A case's lists of checks: what must hold, and what must not."""

from collections.abc import Callable, Iterator, Sequence

from attrs import evolve

from skilleval.assertions import Criterion
from skilleval.core.case import Assertion, AssertionLike
from skilleval.core.text import encodable
from skilleval.loaders import names
from skilleval.loaders.assertion_entries import is_inverted, read_assertion, read_inverted, read_options
from skilleval.loaders.assertion_types import TYPES
from skilleval.loaders.cases import Draft, as_json, prose
from skilleval.loaders.check_objects import is_check_object, read_check_object
from skilleval.loaders.dialect import has
from skilleval.loaders.sentences import statement
from skilleval.reading.document import Value, is_flag

_Reader = Callable[[Value, str], list[Assertion]]


def _must_hold(entry: Value, where: str) -> list[Assertion]:
    if is_check_object(entry):
        return read_check_object(entry, where)
    return [(read_inverted if is_inverted(entry) else read_assertion)(entry, where)]


def _must_not_hold(entry: Value, _: str) -> list[Assertion]:
    return [Criterion(f"This must not happen, so pass only if it does not: {statement(entry)}", **read_options(entry))]


def _named_expectation(entry: Value, _: str) -> list[Assertion]:
    expected = prose(entry).strip() if entry else as_json(entry)  # `"errors": []` asks for something too.
    return [Criterion(encodable(f"The outcome meets this expectation. {entry.keys[-1]}: {expected}"))]


def _searching(for_text: str, for_pattern: str) -> _Reader:
    """A reader for lists of strings, among which `{regex: ...}` may stand."""

    def read(entry: Value, _: str) -> list[Assertion]:
        kind, operand = (for_pattern, entry["regex"]) if isinstance(entry.data, dict) else (for_text, entry)
        if not operand:
            raise entry.error('it has nothing to search for. Write the text, or {"regex": "a pattern"}.')
        return [TYPES[kind].build(operand, entry, read_options(entry))]

    return read


_READERS: dict[str, _Reader] = {
    **dict.fromkeys(names.MUST_HOLD, _must_hold),
    **dict.fromkeys(names.MUST_NOT_HOLD, _must_not_hold),
    **dict.fromkeys(names.MUST_CONTAIN, _searching("contains", "regex")),
    **dict.fromkeys(names.MUST_NOT_CONTAIN, _searching("not_contains", "not_regex")),
    **dict.fromkeys(names.MUST_MATCH, _searching("regex", "regex")),
    **dict.fromkeys(names.MUST_NOT_MATCH, _searching("not_regex", "not_regex")),
}

_KNOWN = {*_READERS, *names.EXPECTED_OUTPUT}


def read_checks(draft: Draft, holders: Sequence[Value], common: Value | None = None) -> None:
    """Add the checks in the maps that hold a case's keys, then the file's `common` ones, the same criterion once."""
    criteria: set[str] = set()
    found = [check for holder in holders for check in _of_a_case(holder)]
    draft.has_own_checks = bool(found)
    found += (check for holder in holders for check in _named_like_checks(holder))
    for entry, part, read in (*found, *(_listed(common, _must_hold) if common else ())):
        with draft.reading(entry, part):
            for assertion in read(entry, draft.where(part)):
                if isinstance(assertion, Criterion):
                    if assertion.text in criteria:
                        continue
                    criteria.add(assertion.text)
                draft.assertions.append(assertion)


def read_turn_checks(draft: Draft, turn: Value) -> list[AssertionLike]:
    """Those that see one turn alone."""
    if not isinstance(turn.data, dict):
        return []
    own = evolve(draft, assertions=[])
    read_checks(own, [turn])
    draft.error = own.error
    draft.has_own_checks |= own.has_own_checks
    return own.assertions


def _of_a_case(holder: Value) -> Iterator[tuple[Value, str, _Reader]]:
    # `required: true` marks the case, and is no check.
    for listed in holder.each(*(key for key in _READERS if key in holder.data and not is_flag(holder.data[key]))):
        yield from _listed(listed, _READERS[str(listed.keys[-1])])
    for key in names.EXPECTED:
        if isinstance(holder.data.get(key), dict):
            yield from _named(holder[key])
        elif isinstance(holder.data.get(key), list):
            yield from _listed(holder[key], _must_hold)


def _named_like_checks(holder: Value) -> Iterator[tuple[Value, str, _Reader]]:
    """Each is a criterion beside the expected output, of which it may be only a part."""
    for key in holder.data:
        if key not in _KNOWN and names.LIKE_A_CHECK.fullmatch(key) and not names.LIKE_NO_CHECK.search(key):
            yield from ((value, key, _named_expectation) for value in holder.each(key))


def _listed(listed: Value, read: _Reader) -> Iterator[tuple[Value, str, _Reader]]:
    key = str(listed.keys[-1])
    if read is _must_hold and isinstance(listed.data, dict) and not has(listed.data, ("type", *names.PROSE)):
        yield from _named(listed)
    else:
        for number, entry in enumerate(listed.items(), 1):
            yield entry, f"{key.removesuffix('s')} {number}", read


def _named(checks: Value) -> Iterator[tuple[Value, str, _Reader]]:
    """A map of checks: lists under the names that we know, and anything else as a criterion."""
    for key, written in checks.data.items():
        if key in _READERS and not is_flag(written):
            yield from _listed(checks[key], _READERS[key])
        else:
            yield checks[key], str(checks.keys[-1]), _named_expectation
