"""A file may keep cases in more lists than its main one."""

from collections.abc import Iterator

from attrs import evolve

from skilleval.loaders import names
from skilleval.loaders.cases import case_id
from skilleval.loaders.dialect import entries, has, is_result
from skilleval.reading.document import Value


def further_lists(root: Value) -> list[Value]:
    """Cases under a key of the author's own, such as `pressure_tests`."""
    if not isinstance(root.data, dict):
        return []
    taken = (*entries(root, names.CASES).keys, *names.TRIGGERS, *names.POSITIVE, *names.NEGATIVE, *names.RUNS)
    keys = (key for key in root.data if key not in taken and not names.SET_ASIDE.search(key))
    return [root[key] for key in keys if _are_cases(root.data[key])]


def _are_cases(data: object) -> bool:
    if not (isinstance(data, list) and all(isinstance(entry, dict) for entry in data)) or any(map(is_result, data)):
        return False
    return any(has(entry, names.PROMPT) and has(entry, names.GRADED_BY) for entry in data)


def all_entries(root: Value, listed: Value) -> Iterator[Value]:
    """Each list counts its cases from 1, so a further one puts its key before them."""
    yield from listed.items()
    further = further_lists(root)
    for entry in (entry for other in further for entry in other.items()):
        alone = not listed and len(further) == 1
        yield entry if alone else evolve(entry, data=entry.data | {"id": f"{entry.keys[0]}/{case_id(entry)}"})
