"""What `plan_suite` returns."""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Literal

from attrs import frozen

from skilleval.core.text import counted, listing
from skilleval.core.trial import Arm
from skilleval.core.usage import Usage
from skilleval.reports.blocks import Block, Heading, Item, Section, Statement, Table, render_notebook, render_terminal
from skilleval.reports.wording import dollars

# MERGED FROM runner.steps: What a sweep would do, and what that is likely to cost.


Action = Literal["run", "regrade", "reuse", "leave"]


@frozen(kw_only=True)
class PlanStep:
    """`count` trials of one `arm` of a `case`, or runs of a `query`, with the same `action` for the same `reason`.

    `"leave"` is for what `only=` leaves out and has no result that holds. A query is counted with the fewest runs that
    can decide it, and may take `further` ones. `cost` is that of `count` in US dollars, or `None` if it is unknown.
    """

    suite: str
    model: str
    case: str | None = None
    arm: Arm | None = None
    query: str | None = None
    action: Action
    count: int
    further: int = 0
    reason: str
    cost: float | None = 0.0


def mean_cost(*samples: Iterable[Usage | None]) -> float | None:
    """The mean cost in the first sample that has any whole cost."""
    for sample in samples:
        if known := [usage.cost for usage in sample if usage and usage.cost is not None and not usage.partial]:
            return fmean(known)
    return None


def total_cost(costs: Iterable[float | None]) -> float | None:
    """Unknown if any part is."""
    parts = list(costs)
    return None if None in parts else math.fsum(filter(None, parts))


_ACTIONS: tuple[Action, ...] = ("run", "regrade", "reuse", "leave")


@frozen(kw_only=True, repr=False)
class SweepPlan:
    """The `steps` of a sweep, and `warnings` to read before paying for it. It prints as a table."""

    steps: tuple[PlanStep, ...]
    warnings: tuple[str, ...] = ()

    @property
    def runs(self) -> int:
        """The agent runs, with the fewest that can decide each query."""
        return _count(self.steps, "run")

    @property
    def regraded(self) -> int:
        """The kept trials that would be graded again."""
        return _count(self.steps, "regrade")

    @property
    def reused(self) -> int:
        """The kept trials and runs of queries that would be taken as they are."""
        return _count(self.steps, "reuse")

    @property
    def cost(self) -> float | None:
        """What agents and judge are likely to spend, in US dollars, or `None` if any part is unknown."""
        return total_cost(step.cost for step in self.steps)

    def __repr__(self) -> str:
        return f"<SweepPlan: {self._totals()}; cost {_about(self.cost)}>"

    def __str__(self) -> str:
        return render_terminal(self._blocks())

    def _repr_html_(self) -> str:
        return render_notebook(self._blocks())

    def _totals(self) -> str:
        further = sum(step.further for step in self.steps)
        more = f" (up to {self.runs + further:,} where a query's runs disagree)" if further else ""
        return f"{counted(self.runs, 'agent run')}{more}, {self.regraded:,} graded again, {self.reused:,} reused"

    def _blocks(self) -> list[Block]:
        groups: dict[tuple[str, str], list[PlanStep]] = {}
        for step in self.steps:
            groups.setdefault((step.suite, step.model), []).append(step)
        blocks: list[Block] = []
        for (suite, model), steps in groups.items():
            blocks += [Heading(f"{suite} on {model}"), _grid(steps), Section("Why", _reasons(steps))]
        basis = "by the stored usage" if self.cost is not None else "as the store has no cost for some of these runs"
        return [
            *blocks,
            Section("Warnings", tuple(map(Item, self.warnings))),
            Statement("In all", self._totals()),
            Statement("Cost", f"{_about(self.cost)}, {basis}" if self.runs or self.regraded else "nothing"),
        ]


def _count(steps: Sequence[PlanStep], action: Action) -> int:
    return sum(step.count for step in steps if step.action == action)


def _kind(step: PlanStep) -> str:
    return {"skill": "trials", "baseline": "baseline", None: "triggers"}[step.arm]


def _grid(steps: Sequence[PlanStep]) -> Table:
    actions = [action for action in _ACTIONS if action != "leave" or _count(steps, action)]
    rows = []
    for kind in dict.fromkeys(map(_kind, steps)):
        own = [step for step in steps if _kind(step) == kind]
        rows.append((kind, *(f"{_count(own, a):,}" for a in actions), _about(total_cost(step.cost for step in own))))
    return Table(("", *actions, "cost"), tuple(rows), numeric=tuple(range(1, len(actions) + 2)))


def _reasons(steps: Sequence[PlanStep]) -> tuple[Item, ...]:
    groups: dict[tuple[str, str, str], list[PlanStep]] = {}
    for step in sorted(steps, key=lambda step: _ACTIONS.index(step.action)):
        groups.setdefault((step.action, _kind(step), step.reason), []).append(step)
    return tuple(Item(f"{action} {_named(own)}: {reason}") for (action, _, reason), own in groups.items())


def _named(steps: Sequence[PlanStep]) -> str:
    if steps[0].arm is None:
        return "1 query" if len(steps) == 1 else f"{len(steps):,} queries"
    return ("the baseline of " if steps[0].arm == "baseline" else "") + listing(step.case or "" for step in steps)


def _about(cost: float | None) -> str:
    return "unknown" if cost is None else f"about {dollars(cost)}" if cost else dollars(0)
