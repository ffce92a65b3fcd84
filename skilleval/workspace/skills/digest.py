"""The digest of the files of a skill, a plugin or a shared folder. It is the same in every clone of one commit."""

import os
import stat
from pathlib import Path

from skilleval.fingerprints.checkout import ignored_files
from skilleval.fingerprints.doubts import marks_doubts
from skilleval.fingerprints.files import (
    bytes_digest,
    file_digest,
    is_authors_folder,
    is_installed,
    path_digest,
    short_digest,
)
from skilleval.reading.layout import ENVIRONMENT_MARKS, read_start
from skilleval.reading.paths import from_native
from skilleval.workspace.skills.listing import MAIN, Entry, Listing

_MAX_INSTRUCTIONS = 1 << 20  # bytes


@marks_doubts
def listing_digest(copy: Listing, original: Listing) -> str:
    """The digest of a `copy`, which has the same entries as the `original` that git knows about."""
    # Folders are left out, as git keeps no empty one. So are Python environments, which differ on every machine.
    marks = tuple(f"/{mark}" for mark in ENVIRONMENT_MARKS)
    environments = tuple(name[: name.rindex("/") + 1] for name, _, _ in original if name.endswith(marks))
    pairs = [
        (entry, source)
        for entry, source in zip(copy, original, strict=True)
        if not (stat.S_ISDIR(entry.mode) or entry.name.startswith(environments))
    ]
    ignored = _ignored([source for _, source in pairs])
    found = [(from_native(e.name[1:]), _entry_digest(e, source)) for e, source in pairs if e.name not in ignored]
    return short_digest(ascii(sorted(found)))


def _ignored(entries: list[Entry]) -> set[str]:
    """The names of the entries that git ignores. A file that SKILL.md names, such as a built script, always counts."""
    paths = {each.name: each.source for each in entries if stat.S_ISREG(each.mode) and isinstance(each.source, str)}
    # A link has no path in a listing, but the files beside it show where the folder is.
    roots = (path.removesuffix(name) for name, path in paths.items() if name and path.endswith(name))
    if root := next(roots, None):
        links = (each.name for each in entries if stat.S_ISLNK(each.mode))
        paths |= {
            name: root + name for name in links if os.path.realpath(os.path.dirname(root + name)).startswith(root)
        }
    ignored = ignored_files(paths.values())
    instructions = os.fsdecode(read_start(paths[MAIN], _MAX_INSTRUCTIONS)) if ignored and MAIN in paths else ""
    return {name for name, path in paths.items() if path in ignored and name != MAIN and name[1:] not in instructions}


def _entry_digest(entry: Entry, original: Entry) -> str:
    if isinstance(entry.source, bytes):
        return bytes_digest(entry.source)
    if stat.S_ISREG(entry.mode):
        return file_digest(Path(entry.source), os.fsdecode(original.source))
    if not os.path.isabs(entry.source):
        return entry.source
    # The link leads out of the project. Its target's place differs between machines.
    name = os.path.basename(entry.source)
    counts = is_authors_folder(entry.source) if os.path.isdir(entry.source) else not is_installed(entry.source)
    return f"{name} {path_digest(Path(entry.source))}" if counts else name
