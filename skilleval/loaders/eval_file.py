"""What a dialect is given and what it gives back."""

from collections.abc import Callable, Container, Mapping, Sequence
from pathlib import Path
from typing import Any

from attrs import Factory, frozen

from skilleval.core.case import Case
from skilleval.core.suite import Trigger
from skilleval.loaders import aliases
from skilleval.loaders.values import has, maps
from skilleval.reading.decoding import read_text
from skilleval.reading.document import Document, Value, parse_document


@frozen
class FileContext:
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
    included: dict[Path, Document] = Factory(dict)
    """The other files that were read as parts of this one. Their findings count, and they are no suites."""

    def include(self, path: Path) -> Value:
        if path not in self.included:
            self.included[path] = parse_document(path, *read_text(path))
        return self.included[path].root


@frozen
class FileContents:
    """One file's share of a suite. Its findings are reported on the file's document."""

    cases: Sequence[Case] = ()
    triggers: Sequence[Trigger] = ()
    models: Sequence[str] = ()
    tags: Sequence[str] = ()
    skills: Mapping[str, str] = Factory(dict)
    """By case id, the skill that a case names as its own."""
    mentioned: Sequence[str] = ()
    """The skills that its checks name, which are under test if the file belongs to none."""
    queries: Mapping[str, Value] = Factory(dict)
    """Where each query of a trigger set is written."""
    name: str | None = None
    about: Mapping[str, str | None] = Factory(dict)
    """Further arguments for `Suite`."""
    answers: Sequence[Path] = ()
    """The other files and folders that hold its cases and checks."""
    is_part: bool = False
    """Whether it holds only the tests of another file, which is the suite."""
    alone: bool = False
    """Whether it is about an agent of its own, and so is never joined with other files."""


@frozen
class Dialect:
    """One way to write a suite.

    `shape` tells a user what such a file looks like. Every such file holds one of the `words`, which spares parsing
    the rest of a repository. `read` raises `LoadError` only if nothing in the file can be used.
    """

    shape: str
    words: tuple[str, ...]
    recognises: Callable[[Value, FileContext], bool]
    read: Callable[[Value, FileContext], FileContents]


def are_results(listed: Value) -> bool:
    return bool(found := maps(listed)) and all(map(is_result, found))


def is_result(entry: dict[str, Any]) -> bool:
    ran = any(isinstance(entry.get(key), dict | list) for key in aliases.RUNS)
    return ran or has(entry, aliases.RESULT) or entry.keys() >= aliases.SCORED
