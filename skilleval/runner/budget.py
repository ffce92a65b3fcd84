"""What a sweep has spent, and whether another run may start."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator

from skilleval.core.errors import ArgumentError, ErrorKind
from skilleval.core.finding import Finding
from skilleval.core.text import counted
from skilleval.core.trial import Trial
from skilleval.core.usage import Usage
from skilleval.judge.judge import Judge
from skilleval.runner.preflight import judge_key
from skilleval.runner.task import Result, Task

_ROUNDING = 1e-9  # Eight times 0.1 is less than 0.8.
_CURE = "Leave max_cost out, or have the harness report Usage(cost=...), which may be 0."


def require_amount(max_cost: object) -> None:
    if isinstance(max_cost, bool) or not isinstance(max_cost, int | float) or math.isnan(max_cost) or max_cost < 0:
        raise ArgumentError(f"max_cost is an amount of US dollars, such as 5.0, not {max_cost!r}.")


class Cap:
    """An unknown cost is never taken for nothing.

    A run that broke off without a figure counts as much as the dearest of its payer's. A whole run without one shows
    that this payer can't be capped, so nothing more starts that needs it. A payer is a harness or a judge.
    """

    def __init__(self, limit: float) -> None:
        self._limit = limit
        self._known = 0.0
        self._dearest: dict[Hashable, float] = {}
        self._guessed: Counter[Hashable] = Counter()
        self._unpriced: dict[Hashable, str] = {}
        self._inexact = 0

    def obstacle(self, task: Task) -> str | None:
        payers: list[Hashable] = [] if task.harness is None else [id(task.harness)]
        if (judge := task.needed_judge) is not None:
            payers.append(judge_key(judge))
        if not payers:
            return None
        spent = self._known + sum(runs * self._dearest.get(payer, 0) for payer, runs in self._guessed.items())
        if spent >= self._limit - _ROUNDING:
            return ErrorKind.MAX_COST.with_message(
                f"the cap of ${self._limit:g} was reached before this one started. Raise max_cost."
            )
        return next(
            (ErrorKind.MAX_COST.with_message(self._unpriced[payer]) for payer in payers if payer in self._unpriced),
            None,
        )

    def charge(self, task: Task, result: Result) -> None:
        if task.harness is not None and result.usage is not None and not result.reused:
            replies = result.replies if isinstance(result, Trial) else [result.reply] if result.reply else []
            whole = bool(replies) and all(r.stop_reason == "finished" and r.usage.cost is None for r in replies)
            self._add(id(task.harness), task.harness.model, result.usage, whole)
        if not isinstance(result, Trial):
            return
        judge, usage = task.needed_judge, result.judge_usage
        if usage is not None and (judge is not None or not result.reused):
            self._add("judge" if judge is None else judge_key(judge), "the judge", usage, result.error is None)
        elif judge is not None and result.status.graded and not isinstance(judge, Judge):
            self._inexact += 1  # The caller's own judge may have spent without a word.

    def findings(self) -> Iterator[Finding]:
        messages = [cause[0].upper() + cause[1:] for cause in self._unpriced.values()]
        if self._inexact and not messages:
            messages.append(
                f"The cost of {counted(self._inexact, 'run')} is unknown or known only in part, so more than the "
                f"reported ${self._known:.4g} may have been spent under max_cost={self._limit:g}."
            )
        return (Finding(None, None, "cost-unknown", "warning", message) for message in dict.fromkeys(messages))

    def _add(self, payer: Hashable, name: str, usage: Usage, whole: bool) -> None:
        if usage.cost is not None and 0 <= usage.cost < math.inf:
            self._known += usage.cost
            self._dearest[payer] = max(usage.cost, self._dearest.get(payer, 0))
            self._inexact += usage.partial
            return
        self._guessed[payer] += 1
        self._inexact += 1
        if (whole or usage.cost is not None) and payer not in self._dearest:
            self._unpriced[payer] = f"the cost of {name} is unknown, so max_cost can't be held for it. {_CURE}"
