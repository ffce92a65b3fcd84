"""What may be touched, said once for all back ends."""

import enum
from collections.abc import Mapping
from pathlib import Path


class Access(enum.Enum):
    HIDDEN = enum.auto()
    READ = enum.auto()
    WRITE = enum.auto()


Rules = Mapping[Path, Access]
"""Real paths that exist. The rule nearest to a file decides, and what no rule covers can be read."""


def outermost_first(rules: Rules) -> list[tuple[Path, Access]]:
    """The rules that change something, each after those that it overrides."""
    by_parts = {path.parts: access for path, access in rules.items()}
    ordered = sorted(rules.items(), key=lambda rule: (len(rule[0].parts), rule[0].parts))
    return [(path, access) for path, access in ordered if access is not _nearest(path.parts[:-1], by_parts)]


def access_to(path: Path, rules: Rules) -> Access:
    return _nearest(path.parts, {ruled.parts: access for ruled, access in rules.items()})


def _nearest(parts: tuple[str, ...], rules: Mapping[tuple[str, ...], Access]) -> Access:
    while parts and parts not in rules:
        parts = parts[:-1]
    return rules.get(parts, Access.READ)
