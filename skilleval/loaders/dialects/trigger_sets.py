"""How one entry of a trigger set says what should open: by a flag, by a word, or by naming skills."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from skilleval.core.errors import LoadError
from skilleval.core.suite import Trigger
from skilleval.core.text import excerpt
from skilleval.loaders import aliases
from skilleval.loaders.cases import further_lists
from skilleval.loaders.eval_file import Dialect, FileContents, FileContext, are_results
from skilleval.loaders.values import entries, filled, has, maps, note, words
from skilleval.reading.document import Value, is_flag

# MERGED FROM loaders.trigger_sets: Trigger sets: queries that should, or should not, make the agent open the skill.


_LISTS = (*aliases.TRIGGERS, *aliases.CASES)
_SIDES = {**dict.fromkeys(aliases.POSITIVE, True), **dict.fromkeys(aliases.NEGATIVE, False)}
_OF_A_CASE = {*aliases.CHECKS, *aliases.EXPECTED_OUTPUT}

_Written = list[tuple[Trigger, Value]]


def read_triggers(root: Value, listed: Value) -> tuple[list[Trigger], dict[str, Value]]:
    """The sound ones of `listed`, and of the two lists of a file's `root`, and where each query is written."""
    if not (listed or _has_sides(root.data) or _groups(root)):
        return [], {}
    triggers = [*_two_lists(root), *(_two_lists(listed) if _has_sides(listed.data) else _labelled(listed))]
    for group in _groups(root):
        with _reading(group, "skill"):
            triggers += _two_lists(group, filled(group.first("name", *aliases.SKILL)).strip())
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
                query = entry.first(*aliases.QUERY) if isinstance(entry.data, dict) else entry
                triggers.append((Trigger(filled(query), _SIDES[side], skill=skill), entry))
    return triggers


def _labelled(listed: Value) -> _Written:
    triggers: _Written = []
    routed = list(dict.fromkeys(filter(None, map(route, maps(listed)))))
    for entry in listed.items():
        with _reading(entry, "trigger"):
            if not isinstance(entry.data, dict):
                raise entry.error('a trigger must be a map, such as {"query": "...", "should_trigger": true}.')
            query = filled(entry.first(*aliases.QUERY))
            triggers += [(Trigger(query, opens, skill=skill), entry) for skill, opens in read_labels(entry, routed)]
    return triggers


def _recognises(root: Value, site: FileContext) -> bool:
    listed = entries(root, _LISTS)
    found = maps(listed)
    if are_results(listed) or any(_is_graded(entry, site) for entry in found):
        return False
    if site.among_evals and further_lists(root):
        return False
    if _has_sides(root.data) or _has_sides(listed.data) or _groups(root):
        # "positive" and "negative" alone could be any data.
        plain = any(isinstance(at, dict) and "should_trigger" in at for at in (root.data, listed.data))
        return (plain or site.among_evals) and not root.first(*aliases.CASES)
    if listed.keys and listed.keys[0] in aliases.TRIGGERS and root.first(*aliases.CASES):
        return False
    if listed.keys == ("triggers",) and (listed.data == [] or any("query" in entry for entry in found)):
        return True
    asked = [entry for entry in found if has(entry, aliases.QUERY)]
    if any(has(entry, aliases.SHOULD_TRIGGER) for entry in (found if listed.keys == ("triggers",) else asked)):
        return True
    return bool(asked) and site.among_evals and are_labelled(asked, site)


def _is_graded(entry: dict[str, Any], site: FileContext) -> bool:
    """A sentence beside a label could be either, and in a file named for triggers it only explains the label."""
    explains = "trigger" in site.file.name and has(entry, aliases.SHOULD_TRIGGER)
    return any(key in _OF_A_CASE and not (explains and isinstance(entry[key], str)) for key in entry)


def _read(root: Value, _: FileContext) -> FileContents:
    triggers, queries = read_triggers(root, entries(root, _LISTS))
    return FileContents(triggers=triggers, queries=queries, models=words(root["models"]))


TRIGGER_SETS = Dialect('[{"query": ..., "should_trigger": true}]', aliases.SHOULD_TRIGGER, _recognises, _read)


_SKILL_NAME = re.compile(r"[a-z][a-z0-9_-]{0,63}")
_FLAGS = ("true", "false", "yes", "no", "on", "off")


def read_labels(entry: Value, routed: Sequence[str]) -> list[tuple[str | None, bool]]:
    """Each skill that the entry is about, and whether it should open. `routed` are all that the file routes to."""
    skill = entry.first(*aliases.SKILL).optional_text()
    if _is_routed(entry.data):
        note(entry, *aliases.ROUTE)
        closed: list[tuple[str | None, bool]] = [(name, False) for name in words(entry.first(*aliases.NEGATIVE))]
        if name := route(entry.data):
            return [(name, True), *closed]
        return closed or [(name, False) for name in routed] or [(skill, False)]
    if not has(entry.data, aliases.SHOULD_TRIGGER) and (label := _word(entry.data)):
        note(entry, label[0])
        return [(skill, label[1])]
    flags = [key for key in aliases.EXPECTED if is_flag(entry.data.get(key))]
    return [(skill, entry.first(*aliases.SHOULD_TRIGGER, *flags).flag())]


def are_labelled(entries: Sequence[dict[str, Any]], site: FileContext) -> bool:
    """Whether entries without `should_trigger` are triggers. One word under `expected` may be the right answer."""
    for_triggers = "trigger" in site.file.name
    if all(map(_is_routed, entries)):
        alone = site.skill is None and all(has(entry, ("expect", "expected_skill")) for entry in entries)
        return alone or for_triggers or any(route(entry) in site.skill_names for entry in entries)
    if for_triggers and all(any(is_flag(entry.get(key)) for key in aliases.EXPECTED) for entry in entries):
        return True
    labels = ((entry, *label) for entry in entries if (label := _word(entry)))
    return any(opens if key in aliases.EXPECTED else not _expects(entry) for entry, key, opens in labels)


def route(entry: dict[str, Any]) -> str | None:
    named = (str(entry[key]) for key in aliases.ROUTE if entry.get(key) not in (None, "none"))
    return next(named, None) if _is_routed(entry) else None


def _is_routed(entry: dict[str, Any]) -> bool:
    """Whether the entry names the skill that should open, or says that none should."""
    written = [entry[key] for key in aliases.ROUTE if key in entry]
    if not written or _word(entry) or any(key in entry for key in aliases.SHOULD_TRIGGER if key not in aliases.ROUTE):
        return False
    # Alone, any word but a flag under `should_trigger` is a mistake.
    if "should_trigger" in entry and not has(entry, aliases.NEGATIVE):
        return False
    return all(at is None or (isinstance(at, str) and at not in _FLAGS and _SKILL_NAME.fullmatch(at)) for at in written)


def _word(entry: dict[str, Any]) -> tuple[str, bool] | None:
    """The key under which a word labels the entry, and the label."""
    for key, labels in aliases.LABELS.items():
        if isinstance(entry.get(key), str) and (word := re.sub("[ -]", "_", entry[key].lower())) in labels:
            return key, labels[word]
    return None


def _expects(entry: dict[str, Any]) -> bool:
    return has(entry, aliases.EXPECTED) or any(map(aliases.LIKE_A_CHECK.fullmatch, entry.keys() - set(aliases.ROUTE)))
