"""Trigger sets: queries that should, or should not, make the agent open the skill.

An entry is labelled by a flag, by a word, by the list that it is in, or by naming the skill that should open. Other
dialects read the triggers beside their cases with `read_triggers`.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from skilleval.core.errors import LoadError
from skilleval.core.suite import Trigger
from skilleval.core.text import excerpt
from skilleval.loaders import aliases
from skilleval.loaders.cases import extra_case_lists
from skilleval.loaders.eval_file import Dialect, FileContents, FileContext, are_results
from skilleval.loaders.values import has_any, main_list, maps_in, mark_read, required_text, text_list
from skilleval.reading.document import Value, is_flag

_LISTS = (*aliases.TRIGGERS, *aliases.CASES)
_LABEL_BY_LIST = {**dict.fromkeys(aliases.POSITIVE, True), **dict.fromkeys(aliases.NEGATIVE, False)}
_CASE_KEYS = {*aliases.CHECKS, *aliases.EXPECTED_OUTPUT}
_SKILL_NAME = re.compile(r"[a-z][a-z0-9_-]{0,63}")
_FLAGS = ("true", "false", "yes", "no", "on", "off")

_TriggerEntries = list[tuple[Trigger, Value]]


def _recognises(root: Value, context: FileContext) -> bool:
    listed = main_list(root, _LISTS)
    found = maps_in(listed)
    if are_results(listed) or any(_is_graded(entry, context) for entry in found):
        return False
    if context.among_evals and extra_case_lists(root):
        return False
    if _has_two_lists(root.data) or _has_two_lists(listed.data) or _groups(root):
        # "positive" and "negative" alone could be any data.
        plain = any(isinstance(value, dict) and "should_trigger" in value for value in (root.data, listed.data))
        return (plain or context.among_evals) and not root.first(*aliases.CASES)
    if listed.keys and listed.keys[0] in aliases.TRIGGERS and root.first(*aliases.CASES):
        return False
    if listed.keys == ("triggers",) and (listed.data == [] or any("query" in entry for entry in found)):
        return True
    with_query = [entry for entry in found if has_any(entry, aliases.QUERY)]
    if any(has_any(entry, aliases.SHOULD_TRIGGER) for entry in (found if listed.keys == ("triggers",) else with_query)):
        return True
    return bool(with_query) and context.among_evals and _are_labelled(with_query, context)


def _is_graded(entry: dict[str, Any], context: FileContext) -> bool:
    """Whether an entry has a case's checks. In a file named for triggers, a sentence only explains the label."""
    explains = "trigger" in context.file.name and has_any(entry, aliases.SHOULD_TRIGGER)
    return any(key in _CASE_KEYS and not (explains and isinstance(entry[key], str)) for key in entry)


def _are_labelled(entries: Sequence[dict[str, Any]], context: FileContext) -> bool:
    """Whether entries without `should_trigger` are triggers. One word under `expected` may be the expected reply."""
    for_triggers = "trigger" in context.file.name
    if all(map(_is_routed, entries)):
        outside_skill = context.skill is None and all(has_any(entry, ("expect", "expected_skill")) for entry in entries)
        return outside_skill or for_triggers or any(_routed_skill(entry) in context.skill_names for entry in entries)
    if for_triggers and all(any(is_flag(entry.get(key)) for key in aliases.EXPECTED) for entry in entries):
        return True
    labels = ((entry, *label) for entry in entries if (label := _word_label(entry)))
    return any(opens if key in aliases.EXPECTED else not _has_expectation(entry) for entry, key, opens in labels)


def _read(root: Value, _: FileContext) -> FileContents:
    triggers, queries = read_triggers(root, main_list(root, _LISTS))
    return FileContents(triggers=triggers, queries=queries, models=text_list(root["models"]))


def read_triggers(root: Value, listed: Value) -> tuple[list[Trigger], dict[str, Value]]:
    """Read the triggers in `listed`, and in any positive and negative lists at the file's `root`.

    Returns the valid ones, and where each query is written.
    """
    if not (listed or _has_two_lists(root.data) or _groups(root)):
        return [], {}
    triggers = [
        *_read_two_lists(root),
        *(_read_two_lists(listed) if _has_two_lists(listed.data) else _read_labelled(listed)),
    ]
    for group in _groups(root):
        with _catch_errors(group, "skill"):
            triggers += _read_two_lists(group, required_text(group.first("name", *aliases.SKILL)).strip())
    return _without_conflicts(triggers), {trigger.query: entry for trigger, entry in triggers}


def _without_conflicts(triggers: _TriggerEntries) -> list[Trigger]:
    """Keep each trigger once, and drop those that have both labels. Both problems are reported."""
    first: dict[tuple[str | None, str], tuple[Trigger, Value]] = {}
    conflicts = set()
    for trigger, entry in triggers:
        earlier, first_entry = first.setdefault(key := trigger_key(trigger), (trigger, entry))
        if earlier.should_trigger != trigger.should_trigger:
            conflicts.add(key)
            entry.report("query-both-ways", "error", conflict_message(trigger, f"on line {first_entry.line}"))
        elif earlier is not trigger:
            message = f"The query {excerpt(trigger.query, 80)} is on line {first_entry.line} too, and counts once."
            entry.report("repeated-query", "warning", f"{message} Remove one.")
    return [trigger for key, (trigger, _) in first.items() if key not in conflicts]


def trigger_key(trigger: Trigger) -> tuple[str | None, str]:
    """Return a key that is equal for triggers with the same skill and query."""
    return trigger.skill, trigger.query.strip()


def conflict_message(trigger: Trigger, where: str) -> str:
    return f"The query {excerpt(trigger.query, 80)} has the opposite label {where}, so it is left out. Keep one."


@contextmanager
def _catch_errors(entry: Value, part: str) -> Iterator[None]:
    """Report an error in reading `entry` as a finding, and continue."""
    try:
        yield
    except LoadError as error:
        entry.mark_read()
        number = f" {entry.keys[-1] + 1}" if entry.keys and isinstance(entry.keys[-1], int) else ""
        entry.report("bad-trigger", "error", f"{part}{number}: {error.message}")


def _has_two_lists(data: object) -> bool:
    return isinstance(data, dict) and any(isinstance(data.get(key), list) for key in _LABEL_BY_LIST)


def _groups(root: Value) -> list[Value]:
    """Return the entries of `{"skills": [{"name": ..., "positive": [...], "negative": [...]}]}`."""
    grouped = isinstance(root.data, dict) and isinstance(root.data.get("skills"), list)
    return list(root["skills"].items()) if grouped and any(map(_has_two_lists, root.data["skills"])) else []


def _read_two_lists(section: Value, skill: str | None = None) -> _TriggerEntries:
    triggers = []
    for listed in section.each(*_LABEL_BY_LIST) if _has_two_lists(section.data) else ():
        side = str(listed.keys[-1])
        for entry in listed.items():
            with _catch_errors(entry, side):
                query = entry.first(*aliases.QUERY) if isinstance(entry.data, dict) else entry
                triggers.append((Trigger(required_text(query), _LABEL_BY_LIST[side], skill=skill), entry))
    return triggers


def _read_labelled(listed: Value) -> _TriggerEntries:
    triggers: _TriggerEntries = []
    routed = list(dict.fromkeys(filter(None, map(_routed_skill, maps_in(listed)))))
    for entry in listed.items():
        with _catch_errors(entry, "trigger"):
            if not isinstance(entry.data, dict):
                raise entry.error('a trigger must be a map, such as {"query": "...", "should_trigger": true}.')
            query = required_text(entry.first(*aliases.QUERY))
            triggers += [(Trigger(query, opens, skill=skill), entry) for skill, opens in _read_labels(entry, routed)]
    return triggers


def _read_labels(entry: Value, routed: Sequence[str]) -> list[tuple[str | None, bool]]:
    """Return each skill that the entry is about, and whether it should open.

    `routed` are all skills that any entry of the file expects to open.
    """
    skill = entry.first(*aliases.SKILL).optional_text()
    if _is_routed(entry.data):
        mark_read(entry, *aliases.ROUTE)
        negatives: list[tuple[str | None, bool]] = [(name, False) for name in text_list(entry.first(*aliases.NEGATIVE))]
        if name := _routed_skill(entry.data):
            return [(name, True), *negatives]
        return negatives or [(name, False) for name in routed] or [(skill, False)]
    if not has_any(entry.data, aliases.SHOULD_TRIGGER) and (label := _word_label(entry.data)):
        mark_read(entry, label[0])
        return [(skill, label[1])]
    flags = [key for key in aliases.EXPECTED if is_flag(entry.data.get(key))]
    return [(skill, entry.first(*aliases.SHOULD_TRIGGER, *flags).flag())]


def _routed_skill(entry: dict[str, Any]) -> str | None:
    """Return the name of the skill that the entry expects to open."""
    named = (str(entry[key]) for key in aliases.ROUTE if entry.get(key) not in (None, "none"))
    return next(named, None) if _is_routed(entry) else None


def _is_routed(entry: dict[str, Any]) -> bool:
    """Whether the entry names the skill that should open, or says that none should."""
    values = [entry[key] for key in aliases.ROUTE if key in entry]
    if (
        not values
        or _word_label(entry)
        or any(key in entry for key in aliases.SHOULD_TRIGGER if key not in aliases.ROUTE)
    ):
        return False
    # Without a list of negatives, `should_trigger` must be a flag and can't name a skill.
    if "should_trigger" in entry and not has_any(entry, aliases.NEGATIVE):
        return False
    return all(
        value is None or (isinstance(value, str) and value not in _FLAGS and _SKILL_NAME.fullmatch(value))
        for value in values
    )


def _word_label(entry: dict[str, Any]) -> tuple[str, bool] | None:
    """If a word such as "positive" labels the entry, return its key and whether the skill should open."""
    for key, labels in aliases.LABELS.items():
        if isinstance(entry.get(key), str) and (word := re.sub("[ -]", "_", entry[key].lower())) in labels:
            return key, labels[word]
    return None


def _has_expectation(entry: dict[str, Any]) -> bool:
    return has_any(entry, aliases.EXPECTED) or any(
        map(aliases.LIKE_A_CHECK.fullmatch, entry.keys() - set(aliases.ROUTE))
    )


TRIGGER_SETS = Dialect('[{"query": ..., "should_trigger": true}]', aliases.SHOULD_TRIGGER, _recognises, _read)
