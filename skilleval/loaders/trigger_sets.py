"""Trigger sets: queries that should, or should not, make the agent open the skill."""

from skilleval.core.errors import LoadError
from skilleval.core.suite import Trigger
from skilleval.loaders import names
from skilleval.loaders.cases import filled, words
from skilleval.loaders.dialect import Contents, Dialect, Site, are_results, entries, has, maps
from skilleval.reading.document import Value

_LISTS = (*names.TRIGGERS, *names.CASES)
_OF_A_CASE = (*names.CHECKS, *names.EXPECTED_OUTPUT)


def read_triggers(listed: Value) -> list[Trigger]:
    """The sound ones. Each of the others is an error finding."""
    triggers = []
    for number, entry in enumerate(listed.items(), 1):
        try:
            if not isinstance(entry.data, dict):
                raise entry.error('a trigger must be a map, such as {"query": "...", "should_trigger": true}.')
            triggers.append(Trigger(filled(entry.first(*names.QUERY)), entry.first(*names.SHOULD_TRIGGER).flag()))
        except LoadError as error:
            entry.pass_over()
            entry.report("bad-trigger", "error", f"trigger {number}: {error.message}")
    return triggers


def _recognises(root: Value, _: Site) -> bool:
    listed = entries(root, _LISTS)
    found = maps(listed)
    if are_results(listed) or any(has(entry, _OF_A_CASE) for entry in found):
        return False
    if listed.keys == ("triggers",):
        labelled = any(has(entry, names.SHOULD_TRIGGER) or "query" in entry for entry in found)
        return (labelled or listed.data == []) and not root.first(*names.CASES)
    return any(has(entry, names.SHOULD_TRIGGER) and has(entry, names.QUERY) for entry in found)


def _read(root: Value, _: Site) -> Contents:
    return Contents(triggers=read_triggers(entries(root, _LISTS)), models=words(root["models"]))


TRIGGER_SETS = Dialect('[{"query": ..., "should_trigger": true}]', names.SHOULD_TRIGGER, _recognises, _read)
