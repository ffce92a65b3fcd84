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
    """The figures of a run, available without loading its conversations.

    Attributes:
        suites, models: The names of those that it ran.
        passed, failed, skipped, errors: How many of its trials with the skill had each status.
        score: The mean score of those trials.
        trials: The number of trials in both arms.
        trigger_runs: The number of agent runs for queries.
        reused: How many of the trials and trigger runs an earlier run paid for.
        usage: What the agents spent in this run, without the reused ones.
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
    """One entry of a store's history: a sweep, or one call of `save`.

    Attributes:
        id: The run's id in the store.
        state: `"running"`, `"finished"`, `"cancelled"` or `"interrupted"`.
        label: The label that the caller gave it.
        started, ended: Times in UTC. `ended` is `None` for a run that did not reach its end.
        branch, commit: Those of the checkout that holds the suites, if there is one.
        summary: Its figures, as a `RunSummary`.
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
        """All of its trials and queries, with the reused ones marked. Each access reads them from the store again."""
        return self._load()
