"""Estimating what a job will cost without asking a model, and stopping it when its budget is spent."""

from collections.abc import Iterable

from attrs import frozen

from skilleval.core.errors import ErrorKind, SkillEvalError
from skilleval.core.usage import Usage
from skilleval.improve.display import Printable, bullet_section
from skilleval.reports.blocks import Block, Heading, Statement, Table
from skilleval.reports.wording import dollars
from skilleval.runner.budget import Budget, total_cost

_CHARACTERS_PER_TOKEN = 3
_ANSWER_TOKENS = 1_000


@frozen
class Expense:
    """One kind of run in a `CostEstimate`.

    Attributes:
        what: Who runs, such as "agents" or "the judge".
        runs: The number of conversations.
        cost: What they cost together in US dollars, or `None` if that is unknown.
        basis: Where the figure comes from.
    """

    what: str
    runs: int
    cost: float | None
    basis: str


@frozen(repr=False)
class CostEstimate(Printable):
    """What a job is likely to cost if it runs to its end. It often stops earlier, and retries are not counted.

    Attributes:
        expenses: The runs of each kind, with their cost.
    """

    expenses: tuple[Expense, ...]

    @property
    def runs(self) -> int:
        """The number of conversations with agents, the judge and the proposing model."""
        return sum(expense.runs for expense in self.expenses)

    @property
    def cost(self) -> float | None:
        """The total in US dollars, or `None` if any part is unknown."""
        return total_cost(expense.cost for expense in self.expenses)

    def __repr__(self) -> str:
        return f"<CostEstimate: {self.runs:,} runs, {_about(self.cost)}>"

    def _blocks(self) -> list[Block]:
        if not self.expenses:
            return [Statement("Cost", "nothing: no model is asked")]
        rows = tuple((expense.what, f"{expense.runs:,}", _about(expense.cost)) for expense in self.expenses)
        return [
            Heading("Likely cost"),
            Table(("", "runs", "cost"), rows, ("in all", f"{self.runs:,}", _about(self.cost)), numeric=(1, 2)),
            *bullet_section("Basis", *(f"{expense.what}: {expense.basis}" for expense in self.expenses)),
        ]


def _about(cost: float | None) -> str:
    return "unknown" if cost is None else f"about {dollars(cost)}"


def as_estimate(expenses: Iterable[Expense]) -> CostEstimate:
    return CostEstimate(tuple(expense for expense in expenses if expense.runs))


def expense_from_history(what: str, prices: Iterable[float | None]) -> Expense:
    """Estimate runs from what earlier ones cost. `prices` has one entry for each run."""
    prices = list(prices)
    if (cost := total_cost(prices)) is None:
        return Expense(what, len(prices), None, "no earlier result gives the cost of each run")
    return Expense(what, len(prices), cost, "what the same runs cost in the results")


def expense_from_prices(what: str, model: object, lengths: Iterable[int]) -> Expense:
    """Estimate messages to `model`, a name or a harness, from its list price and their `lengths` in characters."""
    from skilleval.harnesses.models import split_model
    from skilleval.harnesses.prices import with_cost  # The table of prices is slow to load.

    lengths, name = list(lengths), model if isinstance(model, str) else getattr(model, "model", None)
    costs: list[float | None] = [None]
    if isinstance(name, str) and (isinstance(model, str) or "/" in name):
        provider, id = split_model(name.partition("@")[0])
        sizes = (Usage(input_tokens=n // _CHARACTERS_PER_TOKEN, output_tokens=_ANSWER_TOKENS) for n in lengths)
        costs = [with_cost(size, 0, provider, id).cost for size in sizes]
    if (cost := total_cost(costs)) is None:
        return Expense(what, len(lengths), None, "its model has no known price")
    basis = f"list prices, for the length of the message and an answer of {_ANSWER_TOKENS:,} tokens"
    return Expense(what, len(lengths), cost, basis)


class JobStopped(SkillEvalError):
    """The job can't continue. The message is a sentence for its report."""

    kind = ErrorKind.CANCELLED


def require_money_left(budget: Budget) -> None:
    """Raise `JobStopped` if the budget has a cap that is spent, or that can't be kept because a cost is unknown."""
    if budget.max_cost is None:
        return
    if budget.is_spent:
        raise JobStopped(f"It was cut short: the max_cost of {dollars(budget.max_cost)} is spent. Raise max_cost.")
    for name in budget.unpriced.values():
        raise JobStopped(
            f"It was cut short: the cost of {name} is unknown, so max_cost can't be held. "
            "Leave max_cost out, or use a model with a known price."
        )
