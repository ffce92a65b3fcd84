"""The Landlock back end. Landlock can only allow paths, so a folder is hidden by allowing everything beside it."""

import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from skilleval.workspace.sandbox.base import Access, Launch, Right, Rules, Supervised

_OLDEST_ABI = 3  # Before it, any file could be truncated.
_DEVICES = ("null", "zero", "full", "random", "urandom", "tty")


@functools.cache
def why_unavailable() -> str | None:
    if sys.platform != "linux":
        return "it is part of Linux"
    from skilleval.workspace.sandbox.supervisor import landlock_abi

    abi = landlock_abi()
    if abi < 1:
        return "this kernel lacks it, or a container forbids it"
    return None if abi >= _OLDEST_ABI else "it needs Linux 6.2 or later"


def start(launch: Launch) -> Supervised:
    return Supervised(launch, allowed_paths(launch.rules))


def allowed_paths(rules: Rules) -> list[tuple[str, Right]]:
    devices = {Path("/dev", name): Access.WRITE for name in _DEVICES}
    # Root could otherwise read every hidden file from the raw disk.
    rules = {Path("/dev"): Access.HIDDEN, **devices, **rules}
    children: dict[str, set[str]] = {}
    for path in rules:
        for each in (path, *path.parents)[:-1]:
            children.setdefault(str(each.parent), set()).add(str(each))
    folders = (path for path, access in rules.items() if access is Access.HIDDEN and path.is_dir())
    unlisted = {str(parent) for path in folders for parent in path.parents}
    by_name = {str(path): access for path, access in rules.items()}

    def allowed(path: str, inherited: Access) -> Iterator[tuple[str, Right]]:
        access = by_name.get(path, inherited)
        if path not in children:
            if access is not Access.HIDDEN:
                yield path, "write" if access is Access.WRITE else "read"
            return
        below = set(children[path])
        if access is not Access.HIDDEN and os.access(path, os.R_OK):
            # A link is allowed or not by where it leads.
            below.update(entry.path for entry in os.scandir(path) if not entry.is_symlink())
            if path not in unlisted:  # A right holds for all that is below, so it would list a hidden folder too.
                yield path, "list"
        for child in below:
            yield from allowed(child, access)

    return list(allowed("/", Access.READ))
