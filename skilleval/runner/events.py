"""What a sweep tells its caller as it goes."""

from typing import Literal

from attrs import frozen

from skilleval.core.trial import Arm, Trial
from skilleval.core.trigger_result import TriggerRun

EventKind = Literal["start", "finish"]


@frozen(kw_only=True)
class Event:
    """The `"start"` or `"finish"` of a trial or of a trigger's run, as `on_event` hears of it.

    A trial has its `suite`, its `case` (the id) and its `arm`. A trigger's run has its `query` instead, and no suite,
    since several may share it. A finish has the `result`. What is called off before it starts has only a finish.
    """

    kind: EventKind
    model: str
    suite: str | None = None
    case: str | None = None
    arm: Arm | None = None
    query: str | None = None
    result: Trial | TriggerRun | None = None
