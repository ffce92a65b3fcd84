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
    ordered = sorted(rules.items(), key=lambda rule: (len(rule[0].parts), rule[0].parts))
    return [(path, access) for path, access in ordered if access is not access_to(path.parent, rules) or not path.name]


def access_to(path: Path, rules: Rules) -> Access:
    return next((rules[folder] for folder in (path, *path.parents) if folder in rules), Access.READ)
