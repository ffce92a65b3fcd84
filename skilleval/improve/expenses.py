"""What a job is likely to cost, worked out without asking any model."""

from collections.abc import Iterable

from attrs import frozen

from skilleval.core.usage import Usage
from skilleval.improve.display import Printed, points
from skilleval.reports.blocks import Block, Heading, Statement, Table
from skilleval.reports.wording import dollars
from skilleval.runner.budget import total_cost

_CHARACTERS_PER_TOKEN = 3
_ANSWER_TOKENS = 1_000


@frozen
class Expense:
    """`runs` conversations of one kind, and their `cost` together. `basis` says where that figure comes from."""

    what: str
    runs: int
    cost: float | None
    basis: str


@frozen(repr=False)
class CostEstimate(Printed):
    """The `expenses` of a job that goes all the way. It often stops earlier; retries are not counted."""

    expenses: tuple[Expense, ...]

    @property
    def runs(self) -> int:
        """The conversations with agents, the judge and the proposing model."""
        return sum(expense.runs for expense in self.expenses)

    @property
    def cost(self) -> float | None:
        """In US dollars, or `None` if any part is unknown."""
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
            *points("Basis", *(f"{expense.what}: {expense.basis}" for expense in self.expenses)),
        ]


def _about(cost: float | None) -> str:
    return "unknown" if cost is None else f"about {dollars(cost)}"


def as_estimate(expenses: Iterable[Expense]) -> CostEstimate:
    return CostEstimate(tuple(expense for expense in expenses if expense.runs))


def as_before(what: str, prices: Iterable[float | None]) -> Expense:
    """Runs that will cost what earlier ones did. There is one price for each."""
    prices = list(prices)
    if (cost := total_cost(prices)) is None:
        return Expense(what, len(prices), None, "no earlier result gives the cost of each run")
    return Expense(what, len(prices), cost, "what the same runs cost in the results")


def by_length(what: str, model: object, lengths: Iterable[int]) -> Expense:
    """Messages of so many characters to `model`, a name or a harness, at its list price."""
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
