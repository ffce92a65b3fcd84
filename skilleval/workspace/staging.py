"""Putting fixtures and skills in place."""

import os
import shutil
import stat
from collections.abc import Collection, Iterator
from pathlib import Path

from skilleval.core.case import Files
from skilleval.core.errors import FixtureError, WorkspaceError
from skilleval.core.skill import Skill
from skilleval.reading import layout
from skilleval.reading.skill_file import skill_file
from skilleval.workspace.contents import native

_NO_PART_OF_A_SKILL = {".git", "__pycache__", ".DS_Store"}
_GIT_CONFIG = "[core]\n\trepositoryformatversion = 0\n\tfilemode = true\n\tbare = false\n\tlogallrefupdates = true\n"


def check_fixtures(files: Files, answers: Collection[Path]) -> None:
    """Raise what staging would, without copying anything."""
    _plan(files, answers)


def stage_fixtures(files: Files, work: Path, answers: Collection[Path]) -> None:
    for place, content in _plan(files, answers).items():
        target = work / native(place)
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            if not isinstance(content, Path):
                target.write_bytes(content.encode("utf-8", "surrogateescape") if isinstance(content, str) else content)
            elif content.is_symlink():
                target.symlink_to(os.path.relpath(content.resolve(), content.parent))
            elif content.is_dir():
                # Git keeps no modes for folders, and a read-only one would only keep the agent from working.
                target.mkdir(mode=stat.S_IMODE(content.stat().st_mode) | 0o700, exist_ok=True)
            else:
                shutil.copy2(content, target)
        except OSError as error:
            raise FixtureError(f"\"{place}\" can't be put in the workspace: {error}. Check the case's files.") from None


def _plan(files: Files, answers: Collection[Path]) -> dict[Path, Path | bytes | str]:
    """Each single file, folder and link by its place."""
    plan: dict[Path, Path | bytes | str] = {}
    for place, content in files.items():
        if isinstance(content, Path):
            source = Path(os.path.realpath(content))
            entries: Iterator[tuple[Path, Path | bytes | str]] = _fixture_tree(source, Path(place), answers, (source,))
        else:
            entries = iter([(Path(place), content)])
        for target, entry in entries:
            if target in plan and not all(isinstance(e, Path) and e.is_dir() for e in (entry, plan[target])):
                raise FixtureError(f'Two files land on "{target}". Give each its own place.')
            plan[target] = entry
    return plan


def _fixture_tree(
    source: Path, place: Path, answers: Collection[Path], roots: tuple[Path, ...]
) -> Iterator[tuple[Path, Path]]:
    if not (os.path.isfile(source) or os.path.isdir(source)):
        problem = "is not a file or folder" if os.path.lexists(source) else "does not exist"
        raise FixtureError(f"The fixture {source} {problem}. Add it, or correct the case's files.")
    if not os.access(source, os.R_OK):
        raise FixtureError(f"The fixture {source} can't be read. Correct its permissions.")
    yield place, source
    for child in sorted(source.iterdir()) if source.is_dir() else ():
        target = Path(os.path.realpath(child))
        # A checkout that is a fixture may hold the answers in its history.
        if target in answers or (child.name == ".git" and any(a.is_relative_to(source) for a in answers)):
            continue
        if not child.is_symlink():
            yield from _fixture_tree(child, place / child.name, answers, roots)
        elif target.is_relative_to(roots[-1]):
            yield place / child.name, child
        elif _may_follow(target, roots):
            yield from _fixture_tree(target, place / child.name, answers, (*roots, target))
        else:
            raise FixtureError(f"The link {child} leaves the repository or loops. Replace it with a copy.")


def _may_follow(target: Path, roots: tuple[Path, ...]) -> bool:
    inside = target.is_relative_to(layout.repository(roots[0]) or roots[0])
    return inside and not any(root.is_relative_to(target) for root in roots)


def copy_skill(skill: Skill, copy: Path, answers: Collection[Path]) -> None:
    """A read-only copy that lacks the skill's suites, its history and its author's environments."""
    source = skill.path.resolve()
    try:
        main = skill_file(source)
        if main is None:
            raise WorkspaceError(f"{skill.path} has no SKILL.md any more. Load the skill again.")
        copy.mkdir(parents=True)
        _copy_read_only(main, copy / "SKILL.md")
        _copy_skill_folder(source, copy, Path(), answers, (source,))
    except OSError as error:
        raise WorkspaceError(f'The skill "{skill.name}" can\'t be copied: {error}.') from None


def _copy_skill_folder(
    source: Path, copy: Path, part: Path, answers: Collection[Path], roots: tuple[Path, ...]
) -> None:
    for child in source.iterdir():
        target, place = Path(os.path.realpath(child)), part / child.name
        if os.path.lexists(copy / place) or child.name in _NO_PART_OF_A_SKILL or child.name == ".env":
            continue
        if layout.holds_answers(place) or _is_answer(target, answers, roots[0]):
            continue
        if child.is_symlink() and not _may_follow(target, (*roots, source)):
            (copy / place).symlink_to(os.readlink(child))
        elif target.is_file():
            _copy_read_only(target, copy / place)
        elif target.is_dir() and not layout.is_environment(target):
            (copy / place).mkdir()
            _copy_skill_folder(target, copy, place, answers, (*roots, source))
    (copy / part).chmod(0o555)


def _is_answer(path: Path, answers: Collection[Path], skill: Path) -> bool:
    # Another skill is hidden as a whole, but this one may still link to a file of it.
    return any(
        path.is_relative_to(answer) and not skill.is_relative_to(answer) and skill_file(answer) is None
        for answer in answers
    )


def _copy_read_only(source: Path, target: Path) -> None:
    shutil.copyfile(source, target)
    target.chmod(0o555 if source.stat().st_mode & 0o100 else 0o444)


def init_git(work: Path) -> None:
    """What `git init` makes, without needing git or running it outside the sandbox."""
    git = work / ".git"
    if os.path.lexists(git):
        return
    for folder in ("objects/info", "objects/pack", "refs/heads", "refs/tags", "info", "hooks"):
        (git / folder).mkdir(parents=True)
    (git / "HEAD").write_text("ref: refs/heads/main\n")
    (git / "config").write_text(_GIT_CONFIG)
