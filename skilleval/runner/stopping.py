"""The signal that ends a sweep, and keeping Ctrl-C from ending it halfway through a step."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType

_STUCK = 10  # seconds


class Stop(threading.Event):
    """Reads as set from the moment that `cancel` is, so that nothing which was cut short passes for whole.

    Only `set` wakes those who wait. `asked` takes no lock, so a signal handler may write it.
    """

    def __init__(self, cancel: threading.Event | None) -> None:
        super().__init__()
        self.asked = False
        self._cancel = cancel

    def is_set(self) -> bool:
        if self._cancel is not None and self._cancel.is_set():
            self.asked = True
        return self.asked

    def set(self) -> None:
        self.asked = True
        super().set()


@contextlib.contextmanager
def ctrl_c_goes_to(notice: Callable[[BaseException], None]) -> Iterator[None]:
    """What Ctrl-C would raise is handed to `notice`. One long after the second is raised, as the way out of a hang."""
    previous, process = signal.getsignal(signal.SIGINT), os.getpid()
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    times: list[float] = []

    def handle(number: int, frame: FrameType | None) -> None:
        try:
            previous(number, frame)
        except BaseException as interrupt:
            times.append(time.monotonic())
            if os.getpid() != process or (len(times) > 2 and times[-1] - times[1] > _STUCK):
                raise
            notice(interrupt)

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
