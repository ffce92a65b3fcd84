"""The records that describe one eval file: what a dialect receives, what it returns, and the file's findings."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from attrs import Factory, frozen

from skilleval.core.case import Case
from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding
from skilleval.core.suite import Trigger
from skilleval.core.text import listing, shorten
from skilleval.loaders import aliases
from skilleval.loaders.values import has_any, maps_in
from skilleval.reading.decoding import read_text
from skilleval.reading.document import Document, Value, parse_document


@frozen
class FileContext:
    """What is known about an eval file before a dialect reads it.

    Attributes:
        file: The eval file.
        skill: The folder of the skill that it tests.
        repository: The repository that it is in.
        paired: Whether it is in `evals/<name>/` beside `skills/<name>/`.
        among_evals: Whether its folder, its name or the caller suggests that it is a suite.
        shared: Whether it is outside any single skill, so that each case may name its own.
        skill_names: The names of all skills that were found.
        included: The other files that were read as parts of this one. Their findings are reported, and they are not
            loaded as suites.
    """

    file: Path
    skill: Path | None
    repository: Path | None
    paired: bool
    among_evals: bool
    shared: bool
    skill_names: Container[str]
    included: dict[Path, Document] = Factory(dict)

    def include(self, path: Path) -> Value:
        """Parse another file as a part of this one, and return its root."""
        if path not in self.included:
            self.included[path] = parse_document(path, *read_text(path))
        return self.included[path].root


@frozen
class FileContents:
    """What a dialect read from one file. Its findings are reported on the file's document.

    Attributes:
        case_skills: By case id, the skill that the case names.
        mentioned_skills: The skills that its assertions name. They are tested if the file belongs to no skill.
        queries: Where each query of a trigger set is written.
        suite_arguments: More arguments for `Suite`.
        sources: The other files and folders that contain its cases and assertions.
        is_part: Whether it contains only the tests of another file, which is the suite.
        standalone: Whether it tests an agent of its own. Such a file is never joined with others.
    """

    cases: Sequence[Case] = ()
    triggers: Sequence[Trigger] = ()
    models: Sequence[str] = ()
    tags: Sequence[str] = ()
    case_skills: Mapping[str, str] = Factory(dict)
    mentioned_skills: Sequence[str] = ()
    queries: Mapping[str, Value] = Factory(dict)
    name: str | None = None
    suite_arguments: Mapping[str, str | None] = Factory(dict)
    sources: Sequence[Path] = ()
    is_part: bool = False
    standalone: bool = False


@frozen
class Dialect:
    """One format of eval file.

    Attributes:
        shape: What such a file looks like, for error messages.
        keywords: Every such file contains one of these words, so the other files of a repository need no parsing.
        recognises: Tells whether a parsed file is in this dialect.
        read: Reads the file. It raises `LoadError` only if nothing in the file can be used.
    """

    shape: str
    keywords: tuple[str, ...]
    recognises: Callable[[Value, FileContext], bool]
    read: Callable[[Value, FileContext], FileContents]


@frozen
class EvalFile:
    """An eval file after reading.

    Attributes:
        skill: The folder of the skill that it tests.
        declared_skill: The skill name that is written in the file.
        error: Why it could not be read. Its contents are then empty.
        not_a_suite: Whether the error is only that no dialect recognises the file.
        shared: As for `FileContext`.
        extra_skills: The folders of the skills that it tests besides `skill`.
        included: The other files that were read as parts of this one.
        plugins: The folders of the whole plugins that it tests.
    """

    path: Path
    skill: Path | None
    declared_skill: str | None = None
    contents: FileContents = Factory(FileContents)
    findings: Sequence[Finding] = ()
    error: LoadError | None = None
    not_a_suite: bool = False
    shared: bool = False
    extra_skills: Sequence[Path] = ()
    included: Sequence[Path] = ()
    plugins: Sequence[Path] = ()


def are_results(listed: Value) -> bool:
    """Whether a list contains the results of an earlier run, and not cases."""
    return bool(found := maps_in(listed)) and all(map(is_result, found))


def is_result(entry: dict[str, Any]) -> bool:
    ran = any(isinstance(entry.get(key), dict | list) for key in aliases.RUNS)
    return ran or has_any(entry, aliases.RESULT) or entry.keys() >= aliases.SCORED


def findings_of(documents: Iterable[Document]) -> list[Finding]:
    """Return each document's findings in line order, with a warning for unread keys. Call it after reading."""
    findings = []
    for document in documents:
        _report_unread(document)
        findings += sorted(dict.fromkeys(document.findings), key=lambda found: found.line or 0)
    return findings


def _report_unread(document: Document) -> None:
    unread: dict[str, Value] = {}
    for value in document.unread():
        unread.setdefault(f'"{shorten(str(value.keys[-1]), 60)}"', value)
    if unread:
        closest = filter(None, (aliases.closest_key(str(value.keys[-1])) for value in list(unread.values())[:30]))
        guesses = " and ".join(f'"{key}"' for key in dict.fromkeys(closest))
        hint = f"Did you mean {guesses}?" if guesses else "Check their spelling."
        message = f"These keys are not read, and change nothing: {listing(unread, 30)}. {hint}"
        min(unread.values(), key=lambda value: value.line or 0).report("unread-keys", "warning", message)
