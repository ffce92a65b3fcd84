"""Moving a workspace's files to a caller's folder, and back."""

import filecmp
import os
import shutil
from collections.abc import Collection
from pathlib import Path


def mirror(source: Path, target: Path, *, prune: bool = True, skip: Collection[Path] = ()) -> None:
    """Make the folder `target` hold what `source` does, without the paths in `skip`, and following no link.

    A file that is the same in both is left untouched, so it does not count as changed.
    """
    target.mkdir(exist_ok=True)
    wanted = {path.name: path for path in source.iterdir() if path not in skip}
    for old in target.iterdir():
        if not _can_stay(old, wanted[old.name]) if old.name in wanted else prune:
            shutil.rmtree(old) if _is_folder(old) else old.unlink()
    for name, path in wanted.items():
        if _is_folder(path):
            mirror(path, target / name, prune=prune, skip=skip)
        elif os.path.lexists(target / name):
            continue
        elif path.is_symlink():
            (target / name).symlink_to(path.readlink())
        elif path.is_file():
            shutil.copyfile(path, target / name)
            (target / name).chmod(path.stat().st_mode & 0o777 | 0o600)


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _can_stay(old: Path, new: Path) -> bool:
    if old.is_symlink() or new.is_symlink():
        return old.is_symlink() and new.is_symlink() and old.readlink() == new.readlink()
    if old.is_dir() or new.is_dir():
        return old.is_dir() and new.is_dir()
    return old.stat().st_mode & 0o100 == new.stat().st_mode & 0o100 and filecmp.cmp(old, new, shallow=False)
