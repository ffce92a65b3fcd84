"""An assertion on which tool calls came, and in what order."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from attrs import field, frozen

from skilleval.assertions.base import BaseAssertion, require_choice
from skilleval.assertions.patterns import PatternTimeout
from skilleval.assertions.tool_calls import ToolCalled, calls_shown
from skilleval.core.case import Outcome
from skilleval.core.conversation import ToolCall
from skilleval.core.errors import ArgumentError
from skilleval.core.text import listing
from skilleval.core.verdict import Status, Verdict

_CLAIMS = {
    "in_order": "the agent calls, in order,",
    "any_order": "the agent calls",
    "exact": "the agent's calls are exactly",
    "only": "the agent calls nothing but",
    "first_use": "the agent first uses, in order,",
}


def _steps(value: Iterable[str | ToolCalled]) -> tuple[ToolCalled, ...]:
    example = '["Read", ToolCalled("Edit", arguments={"file_path": "a.txt"})]'
    if isinstance(value, str | Mapping | set | frozenset) or not isinstance(value, Iterable):
        raise ArgumentError(f"Steps go in a list, such as {example}, not {value!r}.")
    steps = tuple(value)
    if wrong := [step for step in steps if not isinstance(step, str | ToolCalled)]:
        raise ArgumentError(f"A step is a tool's name or a ToolCalled, as in {example}, not {wrong[0]!r}.")
    return tuple(step if isinstance(step, ToolCalled) else ToolCalled(step) for step in steps)


@frozen
class ToolTrajectory(BaseAssertion):
    """Passes when the agent's calls follow `steps`, each a tool's name or a `ToolCalled`. Scores the share that do.

    `mode` is `"in_order"` (other calls may come between), `"any_order"` (each step has calls of its own, as many as
    its `at_least`), `"exact"` (these and no others), `"only"` (every call is one of the steps) or `"first_use"` (all
    occur, and their first calls are in this order).

    AgentV's `minimums: {Read: 2}` is `ToolCalled("Read", at_least=2)` in `"any_order"`, its `superset` is
    `"any_order"` and its `subset` is `"only"`, all with `min_score=0.8`. Its `trajectory:tool-sequence` gives no part
    marks, so it goes inside `Composite(..., aggregate="all")`. A plugin's `tool_order` is `"first_use"`, which gives
    none either.
    """

    steps: tuple[ToolCalled, ...] = field(converter=_steps)
    mode: Literal["in_order", "any_order", "exact", "only", "first_use"] = field(default="in_order", kw_only=True)

    def __attrs_post_init__(self) -> None:
        require_choice("mode", self.mode, _CLAIMS)
        if not self.steps and self.mode not in ("exact", "only"):
            raise ArgumentError("A trajectory without steps could never fail. Name the tools to call.")
        if any(step.at_most is not None or (step.at_least != 1 and self.mode != "any_order") for step in self.steps):
            raise ArgumentError('A step takes no at_most, and at_least only in "any_order". Check that on its own.')

    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on the calls, or a skip where the agent can't report them."""
        if (calls := outcome.tool_calls) is None:
            return self._verdict(Status.SKIP, reason="this agent can't report its tool calls")
        try:
            fits = [[at for at, call in enumerate(calls) if s._names(call.name) and s._fits(call)] for s in self.steps]
            misses, out_of = self._misses(fits, calls)
        except PatternTimeout as error:
            return self._verdict(Status.ERROR, reason=str(error))
        if misses and any(step.arguments is not None for step in self.steps):
            seen = calls_shown(calls, outcome, 10)
        else:
            seen = listing((call.name for call in calls), 30)
        evidence = "; ".join([*misses[:5], f"the agent called {seen}"])
        return self._scored((out_of - len(misses)) / out_of if misses else 1.0, not misses, evidence)

    def _misses(self, fits: list[list[int]], calls: Sequence[ToolCall]) -> tuple[list[str], int]:
        """What is amiss, and how many things could have been. `fits` holds the matching calls of each step."""
        if self.mode == "only":
            allowed = {at for places in fits for at in places}
            return [f"call {at + 1} is {c.name}" for at, c in enumerate(calls) if at not in allowed], len(calls)
        if self.mode == "exact":
            wrong = [f"call {at + 1} is not {_label(s)}" for at, s in enumerate(self.steps) if at not in fits[at]]
            surplus = [f"call {at + 1} is one too many" for at in range(len(self.steps), len(calls))]
            return wrong + surplus, max(len(calls), len(self.steps))
        if self.mode == "first_use":
            for at, step in enumerate(self.steps):
                if not fits[at] or (at and fits[at][0] <= fits[at - 1][0]):
                    return [f"{_label(step)} {'came too early' if fits[at] else 'is missing'}"], 1
            return [], 1
        unmet = _out_of_order(self.steps, fits, calls) if self.mode == "in_order" else _unserved(self.steps, fits)
        return [f"step {at + 1}, {_label(self.steps[at])}, is missing" for at in unmet], len(self.steps)

    def _claim(self) -> str:
        return f"{_CLAIMS[self.mode]} {listing(map(_label, self.steps))}"

    def _needs_tools(self) -> bool:
        return True

    def _in_lift(self) -> bool:
        """Not if the baseline is bound to miss a step."""
        return self.mode == "only" or all(step._in_lift() for step in self.steps)


def _label(step: ToolCalled) -> str:
    return step.tool + step._detail() + ("" if step.at_least == 1 else f" {step.at_least} times")


def _out_of_order(steps: Sequence[ToolCalled], fits: list[list[int]], calls: Sequence[ToolCall]) -> list[int]:
    unmet, start = [], 0
    for number, step in enumerate(steps):
        found = next((at for at in fits[number] if at >= start), None)
        if found is None:
            unmet.append(number)
            # Wrong arguments cost this step alone. After a call that never came, nothing is in order.
            found = next((at for at in range(start, len(calls)) if step._names(calls[at].name)), len(calls))
        start = found + 1
    return unmet


def _unserved(steps: Sequence[ToolCalled], fits: list[list[int]]) -> list[int]:
    """The steps left without calls of their own, once a step that can use another call has given way."""
    owners: dict[int, int] = {}

    def serve(number: int, tried: set[int]) -> bool:
        tried.add(number)
        for at in sorted(fits[number], key=owners.__contains__):
            if at not in owners or (owners[at] not in tried and serve(owners[at], tried)):
                owners[at] = number
                return True
        return False

    unmet = []
    for number, step in enumerate(steps):
        before = dict(owners)
        if not all(serve(number, set()) for _ in range(step.at_least)):
            unmet.append(number)
            owners = before
    return unmet
