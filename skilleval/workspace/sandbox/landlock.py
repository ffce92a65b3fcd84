"""The Landlock back end. Landlock can only allow paths, so a folder is hidden by allowing everything beside it."""

import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from skilleval.workspace.sandbox.base import Access, Launch, Rules, Supervised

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


def allowed_paths(rules: Rules) -> list[tuple[str, bool]]:
    devices = {Path("/dev", name): Access.WRITE for name in _DEVICES}
    # Root could otherwise read every hidden file from the raw disk.
    rules = {Path("/dev"): Access.HIDDEN, **devices, **rules}
    split = {str(parent) for path in rules for parent in path.parents}
    return list(_allowed("/", Access.READ, _by_name(rules), split))


def _by_name(rules: Rules) -> dict[str, Access]:
    return {str(path): access for path, access in rules.items()}


def _allowed(path: str, inherited: Access, rules: dict[str, Access], split: set[str]) -> Iterator[tuple[str, bool]]:
    """Each path to allow, and whether for writing too."""
    access = rules.get(path, inherited)
    if path not in split:
        if access is not Access.HIDDEN:
            yield path, access is Access.WRITE
        return
    children = {known for known in (*rules, *split) if os.path.dirname(known) == path and known != path}
    if access is not Access.HIDDEN and os.access(path, os.R_OK):
        # A link is allowed or not by where it leads.
        children.update(entry.path for entry in os.scandir(path) if not entry.is_symlink())
    for child in children:
        yield from _allowed(child, access, rules, split)
