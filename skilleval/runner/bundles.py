"""Files as data, to be written out again on another machine."""

import marshal
import os
import stat
import zlib
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from skilleval.core.skill import Skill
from skilleval.reading.paths import real_path
from skilleval.workspace import staging
from skilleval.workspace.skills import skill_entries

_Entry = tuple[bytes, int, int, bytes]
"""A place, its mode, when it last changed, and a file's content or a link's target."""


def of_files(sources: Mapping[str, Path], withheld: Collection[Path]) -> bytes:
    """Just what staging these would put in a workspace."""
    planned = staging.plan(sources, withheld).items()
    return _packed(_entry(place, source) for place, source in planned if isinstance(source, Path))


def of_skill(skill: Skill, answers: Collection[Path]) -> bytes:
    """Just what the agent's copy would hold."""

    def entry(place: Path, source: Path | str | None) -> _Entry:
        if isinstance(source, Path):
            return _entry(place, real_path(source))
        if source is None:
            return os.fsencode(place), stat.S_IFDIR | 0o755, 0, b""
        return os.fsencode(place), stat.S_IFLNK, 0, os.fsencode(source)

    return _packed(entry(*each) for each in skill_entries(skill, answers))


def of_data(name: str, data: bytes) -> bytes:
    return _packed([(os.fsencode(name), stat.S_IFREG | 0o644, 0, data)])


def unpack(bundle: bytes, folder: Path) -> None:
    for place, mode, changed, data in marshal.loads(zlib.decompress(bundle)):
        target = folder / os.fsdecode(place)
        target.parent.mkdir(parents=True, exist_ok=True)
        if stat.S_ISLNK(mode):
            target.symlink_to(os.fsdecode(data))
        elif stat.S_ISDIR(mode):
            target.mkdir(exist_ok=True)
            target.chmod(stat.S_IMODE(mode) | 0o700)
        else:
            target.write_bytes(data)
            os.utime(target, ns=(changed, changed))
            target.chmod(stat.S_IMODE(mode) | 0o400)


def _entry(place: Path, source: Path) -> _Entry:
    status, data = source.lstat(), b""
    if stat.S_ISLNK(status.st_mode):
        data = os.fsencode(os.path.relpath(real_path(source), source.parent))
    elif stat.S_ISREG(status.st_mode):
        data = source.read_bytes()
    return os.fsencode(place), status.st_mode, status.st_mtime_ns, data


def _packed(entries: Iterable[_Entry]) -> bytes:
    return zlib.compress(marshal.dumps(list(entries), 2), 1)
