"""Where tasks run, as the schedule sees it."""

import queue
import threading
from collections.abc import Callable
from typing import Literal, Protocol, TypeAlias, TypeVar

from attrs import define

from skilleval.runner.lanes import Lane
from skilleval.runner.stopping import Stop
from skilleval.runner.work import AnyJob, Result, Task

Value = TypeVar("Value")


@define(eq=False)
class Flight:
    """A task that has been handed over and has no result yet."""

    lane: Lane
    job: AnyJob
    task: Task


News: TypeAlias = Result | BaseException | Literal["resting"] | threading.Event
"""How a flight ended; or that it gives up its slot to wait out a rate limit; or an event to set once it has one."""

Inbox: TypeAlias = queue.SimpleQueue[tuple[Flight, News]]


class Workers(Protocol):
    """They serve one sweep. All methods are called in the caller's thread."""

    @property
    def patience(self) -> float | None:
        """The seconds that tasks get to end once they are stopped, or `None` if stopping does not reach them."""

    def call(self, function: Callable[[], Value], stop: Stop) -> Value:
        """What `function` returns or raises where tasks run."""

    def start(self, flight: Flight, stop: Stop, inbox: Inbox) -> None:
        """Hand the task over. If this doesn't raise, the inbox hears how it ended."""

    def recall(self) -> None:
        """Take back what is known not to have started. It ends with a `CancelledError`."""

    def close(self) -> None:
        """Leave behind what still runs, and remove what is ours."""
