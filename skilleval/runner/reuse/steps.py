"""The steps of a plan, and what `only=` means for cases and queries alike."""

from collections.abc import Collection
from typing import Literal

from attrs import frozen

from skilleval.core.trial import Arm

Action = Literal["run", "regrade", "reuse", "leave"]

UNCHANGED = "nothing changed"
ERROR = "it ended in error"
MEASURED_AGAIN = 'it is measured again, as there is no only="new"'
RETRY = "it failed with nothing changed since, so this is a retry, which counts in no score"
RESUMED = "an unfinished sweep paid for it"
MISSING = "it has no result"
TOO_FEW = "too few are stored"
KEPT = "fewer are asked for than are stored, so the new ones are added to these"
LEFT_OUT = "only= leaves it out"


@frozen(kw_only=True)
class PlanStep:
    """Some trials of one case, or some runs of one query, that a sweep treats alike.

    Attributes:
        suite: The suite's name.
        model: The harness's model.
        case: For trials, the case's id.
        arm: For trials, their arm.
        query: For a trigger's runs, the query.
        action: `"run"`, `"regrade"`, `"reuse"`, or `"leave"` for what `only=` leaves out and has no fresh result.
        count: How many. A query is counted with the fewest runs that can decide it.
        further: How many more runs a query may take.
        reason: Why this is the action.
        cost: The likely cost of `count` of them in US dollars, or `None` if it is unknown.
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


def is_selected(only: Collection[str], *, failed: bool, modified: bool, resumable: bool) -> bool:
    """Whether `only=` lets a case or query be measured. What an unfinished sweep began is always finished."""
    return not only or "new" in only or ("failed" in only and failed) or ("modified" in only and modified) or resumable
