"""Assertions that keep their operands under `check`, as in `{"text": "Sums", "check": {"contains_any": ["sum"]}}`."""

from skilleval.assertions import Criterion
from skilleval.core.case import Assertion
from skilleval.loaders.assertion_entries import read_options
from skilleval.loaders.assertion_types import TYPES
from skilleval.loaders.cases import as_json
from skilleval.loaders.sentences import sentence
from skilleval.reading.document import Value

_FOR_EACH_ITEM = {
    "contains": "contains",
    "contains_all": "contains",
    "not_contains": "not_contains",
    "matches": "regex",
    "matches_all": "regex",
    "not_matches": "not_regex",
    "files_exist": "file_exists",
}
_FOR_THE_LIST = {"contains_any": "contains_any", "matches_any": "matches_any"}


def is_check_object(entry: Value) -> bool:
    return isinstance(entry.data, dict) and isinstance(entry.data.get("check"), dict | list) and bool(entry["check"])


def read_check_object(entry: Value, where: str) -> list[Assertion]:
    """Its parts, which share its weight. If one part is of a kind that we lack, the judge gets the whole of it."""
    check, text, options = entry["check"], sentence(entry), read_options(entry)
    if isinstance(check.data, list) or not check.data.keys() <= {*_FOR_EACH_ITEM, *_FOR_THE_LIST}:
        entry.report("judged-instead", "warning", f'{where}: this "check" is of no known kind, so the judge grades it.')
        return [Criterion(f"{text or ''}\nThis check holds: {as_json(check)}".strip(), **options)]
    parts = [(_FOR_THE_LIST[str(listed.keys[-1])], listed) for listed in check.each(*_FOR_THE_LIST)]
    for listed in check.each(*_FOR_EACH_ITEM):
        parts += [(_FOR_EACH_ITEM[str(listed.keys[-1])], item) for item in listed.items()]
    if not parts and text:
        return [Criterion(text, **options)]
    if not (parts and all(operand for _, operand in parts)):
        raise check.error('"check" has nothing to search for. Fill it in or remove it.')
    if text:
        options.setdefault("name", text)
    options["weight"] = options.get("weight", 1) / len(parts)
    return [TYPES[kind].build(operand, entry, options) for kind, operand in parts]
