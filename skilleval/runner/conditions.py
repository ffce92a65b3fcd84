"""What all workspaces of one run have in common."""

from collections.abc import Iterable
from pathlib import Path

from attrs import evolve, field, frozen

from skilleval.core import validators
from skilleval.workspace.sandbox import require_sandbox_choice


@frozen(kw_only=True)
class Conditions:
    """The arguments of the same names to `Workspace`."""

    sandbox: bool | str = True
    keep: bool = False
    hide: tuple[Path, ...] = field(default=(), converter=validators.paths)
    allow: tuple[Path, ...] = field(default=(), converter=validators.paths)

    def __attrs_post_init__(self) -> None:
        require_sandbox_choice(self.sandbox)

    def hiding(self, paths: Iterable[Path]) -> "Conditions":
        return evolve(self, hide=dict.fromkeys((*self.hide, *paths)))
