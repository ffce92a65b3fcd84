"""Reading the fixtures that a case names, and finding them without leaving the author's repository."""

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
from skilleval.loaders.values import has_any
from skilleval.reading import layout
from skilleval.reading.document import Value

Locate = Callable[[str, FileContext], tuple[str, Path]]
"""A dialect's rule: from a path as written, to its path in the workspace and its source."""


def locate_fixture(written: str, context: FileContext) -> tuple[str, Path]:
    """The default `Locate`: search the skill, the file's folder, the repository, and the folder above the file's."""
    bases = (context.skill, context.file.parent, context.repository, context.file.parent.parent)
    return without_parents(written), find(written, bases, context)


def read_files(draft: CaseDraft, listed: Value, context: FileContext, locate: Locate) -> None:
    """Add the entries of a case's `files` to the draft."""
    if isinstance(listed.data, dict) and not has_any(listed.data, (*aliases.DESTINATION, *aliases.SOURCE)):
        listed = evolve(listed, data=[{"path": path, "content": text} for path, text in listed.data.items()])
    for number, entry in enumerate(listed.items(), 1):
        with draft.catch_errors(entry, f"file {number}"):
            add_file(draft, entry, *_read_entry(entry, context, locate), context)


def add_file(draft: CaseDraft, entry: Value, destination: str, content: Fixture, context: FileContext) -> None:
    """Add one fixture to the draft, and warn if it would give the skill to the baseline."""
    if draft.files.setdefault(destination, content) != content:
        raise FixtureError(f'two files have the path "{destination}". Give each its own path.')
    if context.skill and isinstance(content, Path) and _contains_skill(content, context.skill):
        message = f"{draft.label()}: this gives the baseline the skill too, which hides the lift. Remove it."
        entry.report("skill-as-fixture", "warning", message)


def report_unlisted(draft: CaseDraft, prompt: str, context: FileContext) -> None:
    """Warn if the prompt names a file in `files/`, and the case lists no fixtures.

    Such a case runs in an empty workspace, and its failure looks like the skill's.
    """
    if draft.files or draft.error or "skip" in draft.fields:
        return
    folder = os.path.join(os.path.dirname(context.file), "files")
    named = (word.rstrip(".") for word in re.findall(r"[\w.-]+", prompt))
    if name := next((name for name in named if "." in name and os.path.isfile(os.path.join(folder, name))), None):
        message = f'{draft.label()}: the prompt names {name}, which the agent won\'t get. List it under "files".'
        draft.entry.first(*aliases.PROMPT).report("fixture-not-listed", "warning", message)


def _contains_skill(source: Path, skill: Path) -> bool:
    return skill.is_relative_to(source) or (source.parent == skill and source.name.lower() == "skill.md")


def _read_entry(entry: Value, context: FileContext, locate: Locate) -> tuple[str, Fixture]:
    written = relative_path(
        entry.first(*aliases.DESTINATION, *aliases.SOURCE) if isinstance(entry.data, dict) else entry
    )
    if entry["content"].data is not None:
        return validators.workspace_path(without_parents(written)), entry["content"].text()
    if entry.first(*aliases.DESTINATION) and (origin := entry.first(*aliases.SOURCE)):
        return validators.workspace_path(without_parents(written)), locate(relative_path(origin), context)[1]
    destination, source = locate(written, context)
    return validators.workspace_path(destination), source


def relative_path(path: Value) -> str:
    """Read a path with forward slashes, and refuse one that is blank or absolute."""
    written = path.text().strip().replace("\\", "/")
    if not written or "\0" in written:
        raise FixtureError("this is not a path. Name a file, or remove the entry.")
    if re.match(r"/|~/|[A-Za-z]:/", written):
        raise FixtureError(f'"{written}" is absolute. Put the file beside the evals, and write a relative path.')
    return written


def without_parents(written: str) -> str:
    """Normalise a path, and remove its leading `..` parts."""
    return "/".join(part for part in os.path.normpath(written).split("/") if part != "..") or "."


def find(written: str, bases: Iterable[Path | None], context: FileContext) -> Path:
    """Return the first file or folder that `written` names from one of `bases`. It must be within the repository."""
    folders = [base for base in dict.fromkeys(bases) if base]
    eval_folder = layout.eval_folder(context.file) or context.file.parent
    roots = [Path(os.path.realpath(root)) for root in (context.repository or eval_folder, context.skill) if root]
    is_outside = False
    for folder in folders:
        if not os.path.exists(path := os.path.join(folder, written)):
            continue
        source = Path(os.path.realpath(path))
        if not any(source.is_relative_to(root) for root in roots):
            is_outside = True
        elif os.path.samefile(source, context.file):
            raise FixtureError(f'"{written}" is this eval file, which holds the answers. Remove it from "files".')
        elif source.is_file() or source.is_dir():
            return source
        else:
            raise FixtureError(f'"{written}" is not a file or a folder. Name one.')
    if is_outside:
        raise FixtureError(
            f'"{written}" leads outside {context.repository or context.skill or eval_folder}. Copy it inside.'
        )
    raise FixtureError(f"{excerpt(written)} is not in {listing(map(str, folders))}. Add it, or correct the path.")
