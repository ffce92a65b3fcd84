"""What the records need from the layers above them."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from attrs import frozen

from skilleval.core.changes import Changes
from skilleval.core.entities import Entities
from skilleval.core.fields import StrPath
from skilleval.core.fingerprints import Fingerprints
from skilleval.core.skill import Skill
from skilleval.core.verdict import Verdict

if TYPE_CHECKING:
    import threading

    from skilleval.core.outcome import Outcome


@frozen
class Completed:
    """A program that has ended, and all that it started with it. Long output is cut in the middle."""

    returncode: int
    stdout: str
    stderr: str
    timed_out: bool = False


class WorkspaceView(Protocol):
    """A `Workspace` as graders use it."""

    skills: tuple[Skill, ...]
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
    def _before_grading(self, outcome: "Outcome") -> None: ...
    def _testimony(self, outcome: "Outcome", verdicts: Sequence[Verdict]) -> tuple[Fingerprints, Changes]: ...


class Assertion(Protocol):
    """Anything that turns an outcome into a verdict."""

    def check(self, outcome: "Outcome") -> Verdict:
        """The verdict on what the agent did. An exception is a verdict in error."""


class Judging(Protocol):
    """Any judge: one verdict for each `Criterion`, in order."""

    def grade(self, criteria: Sequence[Any], outcome: "Outcome") -> list[Verdict]: ...


AssertionLike: TypeAlias = Assertion | Callable[["Outcome"], bool | Verdict | None]
