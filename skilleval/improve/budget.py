"""Stopping a job of `improve`, as when its budget is spent."""

from skilleval.core.errors import ErrorKind, SkillEvalError
from skilleval.reports.wording import dollars
from skilleval.runner.budget import Budget


class Stopped(SkillEvalError):
    """The job can't go on. The message is a sentence for its report."""

    kind = ErrorKind.CANCELLED


def require_money_left(budget: Budget) -> None:
    """Raise `Stopped` if the budget has a cap that is spent, or that can't be kept because a cost is unknown."""
    if budget.max_cost is None:
        return
    if budget.is_spent:
        raise Stopped(f"It was cut short: the max_cost of {dollars(budget.max_cost)} is spent. Raise max_cost.")
    for name in budget.unpriced.values():
        raise Stopped(
            f"It was cut short: the cost of {name} is unknown, so max_cost can't be held. "
            "Leave max_cost out, or use a model with a known price."
        )
