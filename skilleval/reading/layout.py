"""Where things lie in an author's repository."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

EVAL_FOLDERS = {"evals", "eval", "evaluations"}
EVAL_FILE = re.compile(r"(?:.*[._-])?(?:evals?|triggers?)(?:[._-].*)?\.(?:jsonc?|jsonl|ya?ml)", re.IGNORECASE)
SHIPPED = {"templates", "template", "assets", "references", "examples", "schemas", "scripts"}
ROOT_MARKS = (".git", ".claude-plugin", ".codex-plugin")


def repository(path: Path) -> Path | None:
    """The checkout around `path`; without one, the outermost plugin or marketplace."""
    found = None
    for folder in (path, *path.parents):
        if os.path.exists(folder / ".git"):
            return folder
        if any(os.path.exists(folder / mark) for mark in ROOT_MARKS):
            found = folder
    return found


def git_folders(path: Path) -> Iterator[Path]:
    """Wherever the history of `path` may be kept, through worktrees and submodules too."""
    for folder in (path, *path.parents):
        git = folder / ".git"
        if os.path.isdir(git):
            yield git
        elif os.path.isfile(git):
            own = folder / os.fsdecode(git.read_bytes()).removeprefix("gitdir:").strip()
            yield own
            if os.path.isfile(own / "commondir"):
                yield own / os.fsdecode((own / "commondir").read_bytes()).strip()


def is_environment(folder: Path) -> bool:
    """Whether this is a Python virtual environment or a conda one."""
    return os.path.exists(folder / "pyvenv.cfg") or os.path.isdir(folder / "conda-meta")


def holds_answers(within_skill: Path) -> bool:
    """Whether, by its name, this part of a skill belongs to its suites. A skill's templates and the like never do."""
    *folders, name = within_skill.parts
    return SHIPPED.isdisjoint(folders) and (name in EVAL_FOLDERS or bool(EVAL_FILE.fullmatch(name)))


def eval_folder(source: Path) -> Path | None:
    """The `evals/` folder that an eval file lies in, directly or one level down, as in `evals/<skill>/`."""
    return next((folder for folder in source.parents[:2] if folder.name in EVAL_FOLDERS), None)
