"""One entry of a store's history."""

from collections.abc import Callable
from datetime import datetime
from typing import Literal

from attrs import field, frozen

from skilleval.core.results import Results
from skilleval.core.usage import Usage

RunState = Literal["running", "finished", "cancelled", "interrupted"]


@frozen(kw_only=True)
class RunSummary:
    """Figures of a run that need none of its conversations.

    `passed`, `failed`, `skipped` and `errors` count its trials with the skill, and `score` is the mean of their scores.
    `trials` counts both arms, `trigger_runs` the agent runs of queries, and `reused` those of either that an earlier
    run paid for. `usage` is what the agents spent in this run, so it leaves those out.
    """

    suites: tuple[str, ...] = ()
    models: tuple[str, ...] = ()
    passed: int = 0
    failed: int = 0
    skipped: int = 0
    errors: int = 0
    score: float | None = None
    trials: int = 0
    trigger_runs: int = 0
    reused: int = 0
    usage: Usage = field(factory=Usage)


@frozen(kw_only=True)
class Run:
    """A sweep, or one call of `save`. Times are in UTC, and `ended` is `None` for a run that never got to its end.

    `branch` and `commit` are those of the checkout that holds the suites, where there is one.
    """

    id: str
    state: RunState
    label: str | None = None
    started: datetime
    ended: datetime | None = None
    branch: str | None = None
    commit: str | None = None
    summary: RunSummary = field(factory=RunSummary, repr=False)
    _load: Callable[[], Results] = field(default=Results, eq=False, repr=False)

    @property
    def seconds(self) -> float | None:
        """How long the run took."""
        return (self.ended - self.started).total_seconds() if self.ended else None

    @property
    def results(self) -> Results:
        """All of its trials and queries, those that it reused included and marked. Each use reads them anew."""
        return self._load()
