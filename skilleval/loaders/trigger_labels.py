"""How one entry of a trigger set says what should open: by a flag, by a word, or by naming skills."""

import re
from collections.abc import Sequence
from typing import Any

from skilleval.loaders import names
from skilleval.loaders.cases import note, words
from skilleval.loaders.dialect import Site, has
from skilleval.reading.document import Value, is_flag

_SKILL_NAME = re.compile(r"[a-z][a-z0-9_-]{0,63}")
_FLAGS = ("true", "false", "yes", "no", "on", "off")


def read_labels(entry: Value, routed: Sequence[str]) -> list[tuple[str | None, bool]]:
    """Each skill that the entry is about, and whether it should open. `routed` are all that the file routes to."""
    skill = entry.first(*names.SKILL).optional_text()
    if _is_routed(entry.data):
        note(entry, *names.ROUTE)
        closed: list[tuple[str | None, bool]] = [(name, False) for name in words(entry.first(*names.NEGATIVE))]
        if name := route(entry.data):
            return [(name, True), *closed]
        return closed or [(name, False) for name in routed] or [(skill, False)]
    if not has(entry.data, names.SHOULD_TRIGGER) and (label := _word(entry.data)):
        note(entry, label[0])
        return [(skill, label[1])]
    flags = [key for key in names.EXPECTED if is_flag(entry.data.get(key))]
    return [(skill, entry.first(*names.SHOULD_TRIGGER, *flags).flag())]


def are_labelled(entries: Sequence[dict[str, Any]], site: Site) -> bool:
    """Whether entries without `should_trigger` are triggers. One word under `expected` may be the right answer."""
    for_triggers = "trigger" in site.file.name
    if all(map(_is_routed, entries)):
        alone = site.skill is None and all(has(entry, ("expect", "expected_skill")) for entry in entries)
        return alone or for_triggers or any(route(entry) in site.skill_names for entry in entries)
    if for_triggers and all(any(is_flag(entry.get(key)) for key in names.EXPECTED) for entry in entries):
        return True
    labels = ((entry, *label) for entry in entries if (label := _word(entry)))
    return any(opens if key in names.EXPECTED else not _expects(entry) for entry, key, opens in labels)


def route(entry: dict[str, Any]) -> str | None:
    named = (str(entry[key]) for key in names.ROUTE if entry.get(key) not in (None, "none"))
    return next(named, None) if _is_routed(entry) else None


def _is_routed(entry: dict[str, Any]) -> bool:
    """Whether the entry names the skill that should open, or says that none should."""
    written = [entry[key] for key in names.ROUTE if key in entry]
    if not written or _word(entry) or any(key in entry for key in names.SHOULD_TRIGGER if key not in names.ROUTE):
        return False
    # Alone, any word but a flag under `should_trigger` is a mistake.
    if "should_trigger" in entry and not has(entry, names.NEGATIVE):
        return False
    return all(at is None or (isinstance(at, str) and at not in _FLAGS and _SKILL_NAME.fullmatch(at)) for at in written)


def _word(entry: dict[str, Any]) -> tuple[str, bool] | None:
    """The key under which a word labels the entry, and the label."""
    for key, labels in names.LABELS.items():
        if isinstance(entry.get(key), str) and (word := re.sub("[ -]", "_", entry[key].lower())) in labels:
            return key, labels[word]
    return None


def _expects(entry: dict[str, Any]) -> bool:
    return has(entry, names.EXPECTED) or any(map(names.LIKE_A_CHECK.fullmatch, entry.keys() - set(names.ROUTE)))
