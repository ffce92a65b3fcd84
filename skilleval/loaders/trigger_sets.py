"""Trigger sets: queries that should, or should not, make the agent open the skill."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from skilleval.core.errors import LoadError
from skilleval.core.suite import Trigger
from skilleval.core.text import excerpt
from skilleval.loaders import names
from skilleval.loaders.case_lists import further_lists
from skilleval.loaders.cases import filled, words
from skilleval.loaders.dialect import Contents, Dialect, Site, are_results, entries, has, maps
from skilleval.loaders.trigger_labels import are_labelled, read_labels, route
from skilleval.reading.document import Value

_LISTS = (*names.TRIGGERS, *names.CASES)
_SIDES = {**dict.fromkeys(names.POSITIVE, True), **dict.fromkeys(names.NEGATIVE, False)}
_OF_A_CASE = {*names.CHECKS, *names.EXPECTED_OUTPUT}

_Written = list[tuple[Trigger, Value]]


def read_triggers(root: Value, listed: Value) -> tuple[list[Trigger], dict[str, Value]]:
    """The sound ones of `listed`, and of the two lists of a file's `root`, and where each query is written."""
    if not (listed or _has_sides(root.data) or _groups(root)):
        return [], {}
    triggers = [*_two_lists(root), *(_two_lists(listed) if _has_sides(listed.data) else _labelled(listed))]
    for group in _groups(root):
        with _reading(group, "skill"):
            triggers += _two_lists(group, filled(group.first("name", *names.SKILL)).strip())
    return _without_conflicts(triggers), {trigger.query: entry for trigger, entry in triggers}


def _without_conflicts(written: _Written) -> list[Trigger]:
    first: dict[tuple[str | None, str], tuple[Trigger, Value]] = {}
    conflicts = set()
    for trigger, entry in written:
        earlier, at = first.setdefault(key := asking(trigger), (trigger, entry))
        if earlier.should_trigger != trigger.should_trigger:
            conflicts.add(key)
            entry.report("query-both-ways", "error", both_ways(trigger, f"on line {at.line}"))
        elif earlier is not trigger:
            message = f"The query {excerpt(trigger.query, 80)} is on line {at.line} too, and counts once. Remove one."
            entry.report("repeated-query", "warning", message)
    return [trigger for key, (trigger, _) in first.items() if key not in conflicts]


def asking(trigger: Trigger) -> tuple[str | None, str]:
    """What makes two triggers the same question."""
    return trigger.skill, trigger.query.strip()


def both_ways(trigger: Trigger, where: str) -> str:
    return f"The query {excerpt(trigger.query, 80)} has the opposite label {where}, so it is left out. Keep one."


@contextmanager
def _reading(entry: Value, part: str) -> Iterator[None]:
    try:
        yield
    except LoadError as error:
        entry.pass_over()
        number = f" {entry.keys[-1] + 1}" if entry.keys and isinstance(entry.keys[-1], int) else ""
        entry.report("bad-trigger", "error", f"{part}{number}: {error.message}")


def _has_sides(data: object) -> bool:
    return isinstance(data, dict) and any(isinstance(data.get(key), list) for key in _SIDES)


def _groups(root: Value) -> list[Value]:
    """The entries of `{"skills": [{"name": ..., "positive": [...], "negative": [...]}]}`."""
    grouped = isinstance(root.data, dict) and isinstance(root.data.get("skills"), list)
    return list(root["skills"].items()) if grouped and any(map(_has_sides, root.data["skills"])) else []


def _two_lists(holder: Value, skill: str | None = None) -> _Written:
    triggers = []
    for listed in holder.each(*_SIDES) if _has_sides(holder.data) else ():
        side = str(listed.keys[-1])
        for entry in listed.items():
            with _reading(entry, side):
                query = entry.first(*names.QUERY) if isinstance(entry.data, dict) else entry
                triggers.append((Trigger(filled(query), _SIDES[side], skill=skill), entry))
    return triggers


def _labelled(listed: Value) -> _Written:
    triggers: _Written = []
    routed = list(dict.fromkeys(filter(None, map(route, maps(listed)))))
    for entry in listed.items():
        with _reading(entry, "trigger"):
            if not isinstance(entry.data, dict):
                raise entry.error('a trigger must be a map, such as {"query": "...", "should_trigger": true}.')
            query = filled(entry.first(*names.QUERY))
            triggers += [(Trigger(query, opens, skill=skill), entry) for skill, opens in read_labels(entry, routed)]
    return triggers


def _recognises(root: Value, site: Site) -> bool:
    listed = entries(root, _LISTS)
    found = maps(listed)
    if are_results(listed) or any(_is_graded(entry, site) for entry in found):
        return False
    if site.among_evals and further_lists(root):
        return False
    if _has_sides(root.data) or _has_sides(listed.data) or _groups(root):
        # "positive" and "negative" alone could be any data.
        plain = any(isinstance(at, dict) and "should_trigger" in at for at in (root.data, listed.data))
        return (plain or site.among_evals) and not root.first(*names.CASES)
    if listed.keys and listed.keys[0] in names.TRIGGERS and root.first(*names.CASES):
        return False
    if listed.keys == ("triggers",) and (listed.data == [] or any("query" in entry for entry in found)):
        return True
    asked = [entry for entry in found if has(entry, names.QUERY)]
    if any(has(entry, names.SHOULD_TRIGGER) for entry in (found if listed.keys == ("triggers",) else asked)):
        return True
    return bool(asked) and site.among_evals and are_labelled(asked, site)


def _is_graded(entry: dict[str, Any], site: Site) -> bool:
    """A sentence beside a label could be either, and in a file named for triggers it only explains the label."""
    explains = "trigger" in site.file.name and has(entry, names.SHOULD_TRIGGER)
    return any(key in _OF_A_CASE and not (explains and isinstance(entry[key], str)) for key in entry)


def _read(root: Value, _: Site) -> Contents:
    triggers, queries = read_triggers(root, entries(root, _LISTS))
    return Contents(triggers=triggers, queries=queries, models=words(root["models"]))


TRIGGER_SETS = Dialect('[{"query": ..., "should_trigger": true}]', names.SHOULD_TRIGGER, _recognises, _read)
