"""What a sweep would do, and what that is likely to cost."""

import math
from collections.abc import Iterable
from statistics import fmean
from typing import Literal

from attrs import frozen

from skilleval.core.trial import Arm
from skilleval.core.usage import Usage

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


def price(*samples: Iterable[Usage | None]) -> float | None:
    """The mean cost in the first sample that has any whole cost."""
    for sample in samples:
        if known := [usage.cost for usage in sample if usage and usage.cost is not None and not usage.partial]:
            return fmean(known)
    return None


def summed(costs: Iterable[float | None]) -> float | None:
    """Unknown if any part is."""
    parts = list(costs)
    return None if None in parts else math.fsum(filter(None, parts))
