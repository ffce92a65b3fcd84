"""The interface of a workspace, for the code in the layers below it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from attrs import frozen

from skilleval.core.entities import Entities
from skilleval.core.skill import Skill
from skilleval.core.validators import StrPath

if TYPE_CHECKING:
    import threading


@frozen
class Completed:
    """The result of a program that has ended, together with every process that it started.

    Attributes:
        returncode: Its exit code.
        stdout, stderr: Its output. Long output is cut in the middle.
        timed_out: Whether it was ended because its time ran out.
    """

    returncode: int
    stdout: str
    stderr: str
    timed_out: bool = False


class WorkspaceView(Protocol):
    """The part of a `Workspace` that assertions and judges use."""

    skills: tuple[Skill, ...]
    neighbours: tuple[Skill, ...]
    entities: Entities | None
    sandbox: bool | str
    hide: tuple[Path, ...]
    cancel: "threading.Event | None"

    @property
    def path(self) -> Path: ...
    @property
    def secrets(self) -> set[str]: ...
    def has(self, path: StrPath) -> bool: ...
    def describe(self, path: StrPath) -> str | None: ...
    def read_text(self, path: StrPath) -> str: ...
    def list_files(self) -> list[str]: ...
    def changed_files(self) -> list[str]: ...
    def created_files(self) -> list[str]: ...
    def run(
        self,
        argv: Sequence[StrPath],
        *,
        timeout: float | None = None,
        env: Mapping[str, str] | None = None,
        input: str | bytes | None = None,
        cwd: StrPath | None = None,
    ) -> Completed: ...


def skills_under_test(workspace: WorkspaceView) -> tuple[Skill, ...]:
    """The workspace's skills without those that are only installed with them."""
    neighbours = getattr(workspace, "neighbours", ())  # A caller's own workspace class may lack them.
    return tuple(skill for skill in workspace.skills if skill not in neighbours) if neighbours else workspace.skills
