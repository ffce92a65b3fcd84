"""What a sweep tells its caller as it goes."""

import logging
from collections.abc import Callable
from typing import Literal

from attrs import frozen

from skilleval.core.trial import Arm, Trial
from skilleval.core.trigger_result import TriggerRun

log = logging.getLogger("skilleval")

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


class Announcer:
    """Calls `on_event`, whose errors are logged and stop nothing."""

    def __init__(self, on_event: Callable[[Event], object]) -> None:
        self._on_event, self._has_failed = on_event, False

    def __call__(self, event: Event) -> None:
        try:
            self._on_event(event)
        except Exception:
            level, self._has_failed = logging.DEBUG if self._has_failed else logging.WARNING, True
            log.log(level, "on_event raised. The run goes on, and further errors are logged as debug.", exc_info=True)
