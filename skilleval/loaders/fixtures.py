"""The files that a case names, found without leaving the author's repository."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from attrs import evolve

from skilleval.core import validators
from skilleval.core.case import Fixture
from skilleval.core.errors import FixtureError
from skilleval.core.text import excerpt, listing
from skilleval.loaders import aliases
from skilleval.loaders.cases import (
    CaseDraft,
)
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.values import has
from skilleval.reading import layout
from skilleval.reading.document import Value


def locate_fixture(written: str, site: FileContext) -> tuple[str, Path]:
    bases = (site.skill, site.file.parent, site.repository, site.file.parent.parent)
    return without_parents(written), find(written, bases, site)


Locate = Callable[[str, FileContext], tuple[str, Path]]
"""A dialect's rule: from a path as written to its place in the workspace and its source."""


def read_files(draft: CaseDraft, listed: Value, site: FileContext, locate: Locate) -> None:
    if isinstance(listed.data, dict) and not has(listed.data, (*aliases.PLACE, *aliases.SOURCE)):
        listed = evolve(listed, data=[{"path": path, "content": text} for path, text in listed.data.items()])
    for number, entry in enumerate(listed.items(), 1):
        with draft.reading(entry, f"file {number}"):
            add(draft, entry, *_fixture(entry, site, locate), site)


def add(draft: CaseDraft, entry: Value, place: str, content: Fixture, site: FileContext) -> None:
    if draft.files.setdefault(place, content) != content:
        raise FixtureError(f'two files land on "{place}". Give each its own place.')
    if site.skill and isinstance(content, Path) and _brings_the_skill(content, site.skill):
        message = f"{draft.where()}: this gives the baseline the skill too, which hides the lift. Remove it."
        entry.report("skill-as-fixture", "warning", message)


def report_unlisted(draft: CaseDraft, prompt: str, site: FileContext) -> None:
    """A case that forgets its `files` runs in an empty workspace, and its failure looks like the skill's."""
    if draft.files or draft.error or "skip" in draft.fields:
        return
    folder = os.path.join(os.path.dirname(site.file), "files")
    named = (word.rstrip(".") for word in re.findall(r"[\w.-]+", prompt))
    if name := next((name for name in named if "." in name and os.path.isfile(os.path.join(folder, name))), None):
        message = f'{draft.where()}: the prompt names {name}, which the agent won\'t get. List it under "files".'
        draft.entry.first(*aliases.PROMPT).report("fixture-not-listed", "warning", message)


def _brings_the_skill(source: Path, skill: Path) -> bool:
    return skill.is_relative_to(source) or (source.parent == skill and source.name.lower() == "skill.md")


def _fixture(entry: Value, site: FileContext, locate: Locate) -> tuple[str, Fixture]:
    written = relative(entry.first(*aliases.PLACE, *aliases.SOURCE) if isinstance(entry.data, dict) else entry)
    if entry["content"].data is not None:
        return validators.workspace_path(without_parents(written)), entry["content"].text()
    if entry.first(*aliases.PLACE) and (origin := entry.first(*aliases.SOURCE)):
        return validators.workspace_path(without_parents(written)), locate(relative(origin), site)[1]
    place, source = locate(written, site)
    return validators.workspace_path(place), source


def relative(path: Value) -> str:
    written = path.text().strip().replace("\\", "/")
    if not written or "\0" in written:
        raise FixtureError("this is not a path. Name a file, or remove the entry.")
    if re.match(r"/|~/|[A-Za-z]:/", written):
        raise FixtureError(f'"{written}" is absolute. Put the file beside the evals, and write a relative path.')
    return written


def without_parents(written: str) -> str:
    return "/".join(part for part in os.path.normpath(written).split("/") if part != "..") or "."


def find(written: str, bases: Iterable[Path | None], site: FileContext) -> Path:
    """The first file or folder that `written` names from one of `bases`, within the repository."""
    folders = [base for base in dict.fromkeys(bases) if base]
    around = layout.eval_folder(site.file) or site.file.parent
    bounds = [Path(os.path.realpath(bound)) for bound in (site.repository or around, site.skill) if bound]
    left = False
    for folder in folders:
        if not os.path.exists(path := os.path.join(folder, written)):
            continue
        source = Path(os.path.realpath(path))
        if not any(source.is_relative_to(bound) for bound in bounds):
            left = True
        elif os.path.samefile(source, site.file):
            raise FixtureError(f'"{written}" is this eval file, which holds the answers. Remove it from "files".')
        elif source.is_file() or source.is_dir():
            return source
        else:
            raise FixtureError(f'"{written}" is not a file or a folder. Name one.')
    if left:
        raise FixtureError(f'"{written}" leads outside {site.repository or site.skill or around}. Copy it inside.')
    raise FixtureError(f"{excerpt(written)} is not in {listing(map(str, folders))}. Add it, or correct the path.")
