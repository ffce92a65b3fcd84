"""A case's lists of checks: what must hold, and what must not."""

from collections.abc import Callable

from skilleval.assertions import Criterion
from skilleval.core.protocols import Assertion
from skilleval.loaders import names
from skilleval.loaders.assertion_types import TYPES, read_assertion, read_options, statement
from skilleval.loaders.cases import Draft
from skilleval.reading.document import Value

_Reader = Callable[[Value, str], Assertion]


def _must_not_hold(entry: Value, _: str) -> Assertion:
    return Criterion(f"This must not happen, so pass only if it does not: {statement(entry)}", **read_options(entry))


def _searching(for_text: str, for_pattern: str) -> _Reader:
    """A reader for lists of strings, among which `{regex: ...}` may stand."""

    def read(entry: Value, _: str) -> Assertion:
        kind, operand = (for_pattern, entry["regex"]) if isinstance(entry.data, dict) else (for_text, entry)
        if not operand:
            raise entry.error('it has nothing to search for. Write the text, or {"regex": "a pattern"}.')
        return TYPES[kind].build(operand, entry, read_options(entry))

    return read


_READERS: dict[str, _Reader] = {
    **dict.fromkeys(names.MUST_HOLD, read_assertion),
    **dict.fromkeys(names.MUST_NOT_HOLD, _must_not_hold),
    **dict.fromkeys(names.MUST_CONTAIN, _searching("contains", "regex")),
    **dict.fromkeys(names.MUST_NOT_CONTAIN, _searching("not_contains", "not_regex")),
    **dict.fromkeys(names.MUST_MATCH, _searching("regex", "regex")),
    **dict.fromkeys(names.MUST_NOT_MATCH, _searching("not_regex", "not_regex")),
}


def read_checks(draft: Draft) -> None:
    """Add all of a case's checks, `expectations` first, and the same criterion once."""
    criteria: set[str] = set()
    for listed in draft.entry.each(*_READERS):
        key = str(listed.keys[-1])
        for number, entry in enumerate(listed.items(), 1):
            part = f"{key.removesuffix('s')} {number}"
            with draft.reading(entry, part):
                assertion = _READERS[key](entry, draft.where(part))
                if isinstance(assertion, Criterion):
                    if assertion.text in criteria:
                        continue
                    criteria.add(assertion.text)
                draft.assertions.append(assertion)
