"""Counting what is spent against `max_cost`, and estimating what runs will cost."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from statistics import fmean

from skilleval.core.errors import ArgumentError, ErrorKind
from skilleval.core.finding import Finding
from skilleval.core.text import counted
from skilleval.core.trial import Trial
from skilleval.core.usage import Usage, total
from skilleval.judge.judge import Judge
from skilleval.runner.preflight import judge_key
from skilleval.runner.task import Result, Task

_ROUNDING = 1e-9  # Eight times 0.1 is less than 0.8.
_HINT = "Leave max_cost out, or have the harness report Usage(cost=...), which may be 0."


def require_max_cost(max_cost: object) -> None:
    if max_cost is None:
        return
    if isinstance(max_cost, bool) or not isinstance(max_cost, int | float) or math.isnan(max_cost) or max_cost < 0:
        raise ArgumentError(f"max_cost is an amount of US dollars, such as 5.0, not {max_cost!r}.")


class Budget:
    """Says whether the money is spent, for a sweep or for a job of `improve`. `max_cost` may be `None`.

    An unknown cost never counts as nothing. A run that broke off without a figure counts as much as the most expensive
    run of the same payer, which is a harness or a judge. A complete run without a figure shows that this payer can't
    be capped. It is then listed in `unpriced`, with its name for messages.
    """

    def __init__(self, max_cost: float | None) -> None:
        require_max_cost(max_cost)
        self.max_cost = max_cost
        self.unpriced: dict[Hashable, str] = {}
        self._usages: list[Usage] = []
        self._known_cost = 0.0
        self._highest_cost: dict[Hashable, float] = {}
        self._runs_without_cost: Counter[Hashable] = Counter()
        self._inexact_runs = 0

    @property
    def usage(self) -> Usage:
        """All that was reported."""
        return total(self._usages) if self._usages else Usage(input_tokens=0, output_tokens=0, cost=0.0)

    @property
    def remaining(self) -> float | None:
        """What may still be spent, or `None` without a cap."""
        if self.max_cost is None:
            return None
        guessed = sum(runs * self._highest_cost.get(payer, 0) for payer, runs in self._runs_without_cost.items())
        return self.max_cost - self._known_cost - guessed

    @property
    def is_spent(self) -> bool:
        return (remaining := self.remaining) is not None and remaining <= _ROUNDING

    def add(self, payer: Hashable, usage: Usage, *, complete: bool, name: str | None = None) -> None:
        """Count one run. It is `complete` if it gave a whole answer. `name` is needed unless the payer is its name."""
        self._usages.append(usage)
        if usage.cost is not None and 0 <= usage.cost < math.inf:
            self._known_cost += usage.cost
            self._highest_cost[payer] = max(usage.cost, self._highest_cost.get(payer, 0))
            self._inexact_runs += usage.partial
            return
        self._runs_without_cost[payer] += 1
        self._inexact_runs += 1
        if (complete or usage.cost is not None) and payer not in self._highest_cost:
            self.unpriced[payer] = name or str(payer)

    def charge(self, task: Task, result: Result) -> None:
        """Count what a task's agent and judge spent."""
        if task.harness is not None and result.usage is not None and not result.reused:
            replies = result.replies if isinstance(result, Trial) else [result.reply] if result.reply else []
            complete = bool(replies) and all(r.stop_reason == "finished" and r.usage.cost is None for r in replies)
            self.add(id(task.harness), result.usage, complete=complete, name=task.harness.model)
        if not isinstance(result, Trial):
            return
        judge, usage = task.needed_judge, result.judge_usage
        if usage is not None and (judge is not None or not result.reused):
            payer = "judge" if judge is None else judge_key(judge)
            self.add(payer, usage, complete=result.error is None, name="the judge")
        elif judge is not None and result.status.graded and not isinstance(judge, Judge):
            self._inexact_runs += 1  # The caller's own judge may have spent money without reporting it.

    def error_for(self, task: Task) -> str | None:
        """The error for a task that must not start, or `None` if it may."""
        payers: list[Hashable] = [] if task.harness is None else [id(task.harness)]
        if (judge := task.needed_judge) is not None:
            payers.append(judge_key(judge))
        if payers and self.is_spent:
            message = f"the cap of ${self.max_cost:g} was reached before this one started. Raise max_cost."
            return ErrorKind.MAX_COST.with_message(message)
        for payer in payers:
            if payer in self.unpriced:
                return ErrorKind.MAX_COST.with_message(f"the {_unknown_cost(self.unpriced[payer])}")
        return None

    def findings(self) -> Iterator[Finding]:
        """Warnings that more may have been spent than the results report."""
        messages = [f"The {_unknown_cost(name)}" for name in self.unpriced.values()]
        if self._inexact_runs and not messages:
            messages.append(
                f"The cost of {counted(self._inexact_runs, 'run')} is unknown or known only in part, so more than the "
                f"reported ${self._known_cost:.4g} may have been spent under max_cost={self.max_cost:g}."
            )
        return (Finding(None, None, "cost-unknown", "warning", message) for message in dict.fromkeys(messages))


def _unknown_cost(name: str) -> str:
    return f"cost of {name} is unknown, so max_cost can't be held for it. {_HINT}"


def mean_cost(*samples: Iterable[Usage | None]) -> float | None:
    """The mean cost of a run, from the first of the samples in which any cost is fully known."""
    for sample in samples:
        if costs := [usage.cost for usage in sample if usage and usage.cost is not None and not usage.partial]:
            return fmean(costs)
    return None


def total_cost(costs: Iterable[float | None]) -> float | None:
    """The sum of the costs, or `None` if any is unknown."""
    parts = list(costs)
    return None if None in parts else math.fsum(filter(None, parts))
