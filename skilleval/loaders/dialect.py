"""What a dialect is given and what it gives back."""

from collections.abc import Callable, Container, Mapping, Sequence
from pathlib import Path
from typing import Any

from attrs import Factory, frozen

from skilleval.core.case import Case
from skilleval.core.suite import Trigger
from skilleval.loaders import names
from skilleval.reading.document import Value


@frozen
class Site:
    """Where an eval file lies. It is `paired` in `evals/<name>/` beside `skills/<name>/`.

    It is `among_evals` if its place or name, or the caller, says that a suite is likely. It is `shared` if it lies in
    no one skill, so that each of its cases may name its own. `skill_names` are those of all the skills that were found.
    """

    file: Path
    skill: Path | None
    repository: Path | None
    paired: bool
    among_evals: bool
    shared: bool
    skill_names: Container[str]


@frozen
class Contents:
    """One file's share of a suite. Its findings are reported on the file's document."""

    cases: Sequence[Case] = ()
    triggers: Sequence[Trigger] = ()
    models: Sequence[str] = ()
    tags: Sequence[str] = ()
    skills: Mapping[str, str] = Factory(dict)
    """By case id, the skill that a case names as its own."""


@frozen
class Dialect:
    """One way to write a suite.

    `shape` tells a user what such a file looks like. Every such file holds one of the `words`, which spares parsing
    the rest of a repository. `read` raises `LoadError` only if nothing in the file can be used.
    """

    shape: str
    words: tuple[str, ...]
    recognises: Callable[[Value, Site], bool]
    read: Callable[[Value, Site], Contents]


def entries(root: Value, keys: Sequence[str]) -> Value:
    """A file's main list: the file itself, or what it has under one of `keys`."""
    return root if isinstance(root.data, list) else root.first(*keys)


def maps(listed: Value) -> list[dict[str, Any]]:
    return [item for item in listed.data if isinstance(item, dict)] if isinstance(listed.data, list) else []


def has(entry: dict[str, Any], keys: Sequence[str]) -> bool:
    return not entry.keys().isdisjoint(keys)


def are_results(listed: Value) -> bool:
    return bool(found := maps(listed)) and all(has(entry, names.RESULT) for entry in found)
