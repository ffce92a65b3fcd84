"""The read-only copy of a skill, which lacks its suites, its results, its history and its author's environments."""

import os
import shutil
from collections.abc import Collection
from pathlib import Path

from skilleval.core.errors import WorkspaceError
from skilleval.core.skill import Skill
from skilleval.reading import layout
from skilleval.reading.skill_file import skill_file
from skilleval.workspace.contents import real
from skilleval.workspace.folder import remove_tree
from skilleval.workspace.staging import may_follow
from skilleval.workspace.stores import is_store, leads_into_store

_NO_PART_OF_A_SKILL = {".git", ".env", "__pycache__", ".DS_Store"}


def copy_skill(skill: Skill, copy: Path, answers: Collection[Path]) -> None:
    source = real(skill.path)
    if is_store(source):
        raise WorkspaceError(f"{skill.path} is both a skill and a store of results. Give the store its own folder.")
    try:
        main = skill_file(source)
        if main is None:
            raise WorkspaceError(f"{skill.path} has no SKILL.md any more. Load the skill again.")
        # Another skill is hidden as a whole, but this one may still link to a file of it.
        withheld = [path for path in answers if not source.is_relative_to(path) and skill_file(path) is None]
        copy.mkdir(parents=True)
        _copy_read_only(main, copy / "SKILL.md")
        _copy_folder(source, copy, Path(), withheld, (source,))
    except OSError as error:
        remove_tree(copy)  # A second try must not take half a copy for a whole one.
        raise WorkspaceError(f'The skill "{skill.name}" can\'t be copied: {error}.') from None


def _copy_folder(source: Path, copy: Path, part: Path, withheld: Collection[Path], roots: tuple[Path, ...]) -> None:
    for child in source.iterdir():
        is_link = child.is_symlink()
        target, place = real(child) if is_link else child, part / child.name
        if os.path.lexists(copy / place) or _is_left_out(place) or is_store(target):
            continue
        if any(target.is_relative_to(path) for path in withheld) or (is_link and _leads_to_answers(target, roots[0])):
            continue
        if is_link and not may_follow(target, (*roots, source)):
            loops = any(root.is_relative_to(target) for root in (*roots, source))
            (copy / place).symlink_to(os.path.relpath(target, source) if loops else target)
        elif target.is_file():
            _copy_read_only(target, copy / place)
        elif target.is_dir() and not layout.is_environment(target):
            (copy / place).mkdir()
            _copy_folder(target, copy, place, withheld, (*roots, source))
    (copy / part).chmod(0o555)


def _is_left_out(place: Path) -> bool:
    return place.name in _NO_PART_OF_A_SKILL or layout.holds_answers(place)


def _leads_to_answers(target: Path, skill: Path) -> bool:
    place = target.relative_to(skill) if target.is_relative_to(skill) else Path()
    return leads_into_store(target, skill) or any(_is_left_out(part) for part in (place, *place.parents) if part.name)


def _copy_read_only(source: Path, target: Path) -> None:
    shutil.copyfile(source, target)
    target.chmod(0o555 if source.stat().st_mode & 0o100 else 0o444)
