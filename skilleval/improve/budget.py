"""One cap over everything that a job spends."""

from collections.abc import Iterable

from skilleval.core.errors import ErrorKind, SkillEvalError
from skilleval.core.usage import Usage, total
from skilleval.reports.wording import dollars
from skilleval.runner.budget import require_amount

_ROUNDING = 1e-9


class Stopped(SkillEvalError):
    """The job can't go on. The message is a sentence for its report."""

    kind = ErrorKind.CANCELLED


class Budget:
    """Counts what the proposer, the agents and the judge report, and lets nothing start once `max_cost` is reached."""

    def __init__(self, max_cost: float | None) -> None:
        if max_cost is not None:
            require_amount(max_cost)
        self.max_cost = max_cost
        self._spent: list[Usage] = []
        self._guessed = 0.0
        self._unpriced: str | None = None

    @property
    def usage(self) -> Usage:
        return total(self._spent) if self._spent else Usage(input_tokens=0, output_tokens=0, cost=0.0)

    def add(self, usages: Iterable[Usage | None], *, answered: str | None = None) -> None:
        """Runs of one kind: any without a cost counts as the dearest. `answered` names who gave a whole answer."""
        runs = [usage for usage in usages if usage is not None]
        costs = [usage.cost for usage in runs if usage.cost is not None]
        self._spent += runs
        self._guessed += (len(runs) - len(costs)) * max(costs, default=0)
        if answered and runs and not costs:
            self._unpriced = answered

    def left(self) -> float | None:
        """What may still be spent, or `None` without a cap. Raises `Stopped` if that is nothing."""
        if self.max_cost is None:
            return None
        if (left := self.max_cost - (self.usage.cost or 0) - self._guessed) <= _ROUNDING:
            raise Stopped(f"It was cut short: the max_cost of {dollars(self.max_cost)} is spent. Raise max_cost.")
        if self._unpriced:
            raise Stopped(
                f"It was cut short: the cost of {self._unpriced} is unknown, so max_cost can't be held. "
                "Leave max_cost out, or use a model with a known price."
            )
        return left
