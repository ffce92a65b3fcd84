"""Copying a case's fixtures into a workspace."""

import os
import shutil
import stat
import time
from collections.abc import Collection, Iterator
from pathlib import Path

from skilleval.core.case import Files, Fixture
from skilleval.core.errors import FixtureError
from skilleval.reading import layout
from skilleval.reading.layout import is_store, leads_into_store
from skilleval.reading.paths import on_disk, real_path, to_native

Plan = dict[Path, Fixture]
"""Each file, folder and link to make, by its path in the workspace."""


def stage(plan: Plan, work: Path) -> None:
    """Make the files of a plan in the folder `work`."""
    # Clocks of file systems are coarse, and a file that is rewritten at once must still count as changed.
    earlier = time.time() - 2
    made = {str(work)}
    for destination, content in plan.items():
        target = os.path.join(work, destination)
        try:
            if (parent := os.path.dirname(target)) not in made:
                os.makedirs(parent, exist_ok=True)
                made.add(parent)
            if isinstance(content, Path):
                _copy(content, target)
            else:
                with open(target, "wb") as file:
                    file.write(content.encode("utf-8", "surrogateescape") if isinstance(content, str) else content)
                os.utime(target, (earlier, earlier))
        except (OSError, UnicodeEncodeError) as error:
            raise FixtureError(
                f"\"{destination}\" can't be put in the workspace: {error}. Check the case's files."
            ) from None


def _copy(source: Path, target: str) -> None:
    status = source.lstat()
    if stat.S_ISLNK(status.st_mode):
        os.symlink(os.path.relpath(real_path(source), source.parent), target)
        return
    if stat.S_ISDIR(status.st_mode):
        os.makedirs(target, exist_ok=True)
        # Git keeps no modes for folders, and a read-only one would only keep the agent from working.
        os.chmod(target, stat.S_IMODE(status.st_mode) | 0o700)
        return
    shutil.copyfile(source, target)
    os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))
    os.chmod(target, stat.S_IMODE(status.st_mode))


def is_plain(files: Files) -> bool:
    """Whether these are only texts and readable single files, for which `plan` can't fail."""
    sources = (on_disk(content) for content in files.values() if isinstance(content, Path))
    return all(os.path.isfile(source) and os.access(source, os.R_OK) for source in sources)


def plan(files: Files, hidden: Collection[Path]) -> Plan:
    """List what `stage` has to make, without the `hidden` paths. Raises `FixtureError` for what is known to fail."""
    found: Plan = {}
    for written, content in files.items():
        destination = Path(to_native(written))
        entries: Iterator[tuple[Path, Fixture]] = iter([(destination, content)])
        if isinstance(content, Path):
            source = real_path(content)
            if is_store(source):
                raise FixtureError(f"The fixture {source} is a store of results. Name single files, or a copy of them.")
            entries = _tree(source, destination, hidden, (source,))
        for target, entry in entries:
            if target in found and not all(isinstance(e, Path) and e.is_dir() for e in (entry, found[target])):
                raise FixtureError(f'Two files have the path "{target}". Give each its own.')
            found[target] = entry
    return found


def _tree(
    source: Path, destination: Path, hidden: Collection[Path], roots: tuple[Path, ...]
) -> Iterator[tuple[Path, Path]]:
    is_file = os.path.isfile(source)
    if not (is_file or os.path.isdir(source)):
        problem = "is not a file or folder" if os.path.lexists(source) else "does not exist"
        raise FixtureError(f"The fixture {source} {problem}. Add it, or correct the case's files.")
    if not os.access(source, os.R_OK if is_file else os.R_OK | os.X_OK):
        raise FixtureError(f"The fixture {source} can't be read. Correct its permissions.")
    yield destination, source
    for child in () if is_file else sorted(source.iterdir()):
        is_link = child.is_symlink()
        target = real_path(child) if is_link else child
        # A checkout that is a fixture may hold the hidden files in its history.
        if target in hidden or (child.name == ".git" and any(path.is_relative_to(source) for path in hidden)):
            continue
        if is_store(target) or (is_link and leads_into_store(target, source)):
            continue
        if not is_link:
            yield from _tree(child, destination / child.name, hidden, roots)
        elif target.is_relative_to(roots[-1]):
            yield destination / child.name, child
        elif may_follow_link(target, roots):
            yield from _tree(target, destination / child.name, hidden, (*roots, target))
        else:
            raise FixtureError(f"The link {child} leaves the repository or loops. Replace it with a copy.")


def may_follow_link(target: Path, roots: tuple[Path, ...]) -> bool:
    """Whether a link stays in the repository of the first of `roots`, and leads back to none of them."""
    inside = target.is_relative_to(layout.repository(roots[0]) or roots[0])
    return inside and not any(root.is_relative_to(target) for root in roots)
