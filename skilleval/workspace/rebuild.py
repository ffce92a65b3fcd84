"""Making a workspace again as an agent left it."""

import os
from pathlib import Path

from skilleval.core import validators
from skilleval.core.errors import ArgumentError, RebuildError
from skilleval.core.trial import ChangedFile, Changes
from skilleval.reading import paths
from skilleval.workspace.tempdir import remove_tree
from skilleval.workspace.workspace import Workspace


def rebuild(workspace: Workspace, changes: Changes) -> None:
    """Apply `changes` to a fresh workspace of the same case and skills, or raise `RebuildError` and say why not."""
    if changes.obstacle:
        raise RebuildError(changes.obstacle)
    if changes.untouched:
        return
    root = workspace.path
    if changes.start and changes.start != workspace._witness.start:
        raise RebuildError("the case's set-up makes other files each time")
    if changes.git:
        workspace.init_git()
    for folder in changes.skill_folders:
        workspace.link_skills(folder)
    workspace.entities = changes.entities
    try:
        for file in sorted(changes.files, key=lambda file: (file.change != "deleted", file.path)):
            _apply(file, _place(root, file))
        # Last, as a folder may have been left read-only.
        for file in reversed(changes.files):
            if file.kind == "folder" and file.mode is not None and not (place := _place(root, file)).is_symlink():
                place.chmod(file.mode)
    except (OSError, ArgumentError) as error:
        raise RebuildError(f"its files can't be made again: {error}") from None


def _place(root: Path, file: ChangedFile) -> Path:
    # A history may come from another machine, so nothing in it may lead out of the workspace.
    target = root / paths.to_native(file.path)
    if validators.workspace_path(file.path) == "." or not paths.real_path(target.parent).is_relative_to(root):
        raise RebuildError(f"{file.path} leads out of the workspace")
    return target


def _apply(file: ChangedFile, target: Path) -> None:
    if target.is_symlink() or target.is_file():
        target.unlink()
    elif file.change == "deleted":
        remove_tree(target)
    if file.change == "deleted":
        return
    (target if file.kind == "folder" else target.parent).mkdir(parents=True, exist_ok=True)
    if file.kind == "link":
        os.symlink(paths.to_native(file.target or ""), target)
    elif file.kind != "folder":
        if (data := file.read()) is None:
            raise RebuildError(f"the content of {file.path} is not in the history")
        target.write_bytes(data)
        target.chmod(0o644 if file.mode is None else file.mode)
