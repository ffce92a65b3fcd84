"""The one retry policy."""

import contextlib
import logging
import os
import random
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeVar, cast

import tenacity

from skilleval.core.errors import Cancelled, ErrorKind, HarnessError

log = logging.getLogger("skilleval")

_Result = TypeVar("_Result")

_DEFAULT_RETRIES = 5
_LONGEST_RETRY_AFTER = 120
_BACK_OFF = tenacity.wait_exponential_jitter(max=30, jitter=0.5)
_SPREAD = 0.1  # of a pause, so that the trials that waited don't all start at once
_LOOK_AGAIN = 0.25
_FUTILE_TRIES = 3
_NO_PROGRESS = (
    "Each try met the limit before it had got any further, so the task needs more than the limit allows. "
    "Lower concurrency, or have the limit raised."
)


def with_retries(attempt: Callable[[], _Result], harness: object, cancel: threading.Event | None) -> _Result:
    """Call `attempt` until it raises no transient `HarnessError`, at most `harness.retries` further times.

    Each try first waits for any rate limit that another trial on the model has met.
    An error that outlasts the retries is no longer transient, so an outer call of this does not multiply them.
    The retries end early once three tries were paid for and met a rate limit, and the last got no further.
    """
    _keep_pace(harness, cancel)
    try:
        return attempt()  # Most calls need no second try, and making a policy costs more than a quick trial.
    except HarnessError as error:
        if not error.transient:
            raise
        first = error
    return _try_again(attempt, first, harness, cancel)


def _try_again(
    attempt: Callable[[], _Result], first: HarnessError, harness: object, cancel: threading.Event | None
) -> _Result:
    failures = [first]
    paid: list[int] = []  # The tokens of each try that did some work and then met a rate limit.
    tries = 1

    def replay_then_attempt() -> _Result:
        nonlocal tries
        if failures:
            raise failures.pop()
        _keep_pace(harness, cancel)
        tries += 1
        return attempt()

    def count(state: tenacity.RetryCallState) -> None:
        error = _error_in(state)
        if error.kind == ErrorKind.RATE_LIMIT and error.usage and error.usage.tokens:
            paid.append(error.usage.tokens)

    def is_futile() -> bool:
        return len(paid) >= _FUTILE_TRIES and paid[-1] <= max(paid[:-1])

    def wait(state: tenacity.RetryCallState) -> None:
        error, seconds = _error_in(state), state.upcoming_sleep
        log.info("Trying again in %.1f s after: %s", seconds, error)
        with pausing(harness, seconds) if error.kind == ErrorKind.RATE_LIMIT else contextlib.nullcontext():
            _sleep(seconds, cancel)

    retries = getattr(harness, "retries", _DEFAULT_RETRIES)
    policy = tenacity.Retrying(
        retry=tenacity.retry_if_exception(lambda error: isinstance(error, HarnessError) and error.transient),
        after=count,
        stop=lambda _: tries > retries or is_futile(),
        wait=_seconds,
        before_sleep=wait,  # Unlike `sleep`, it is told the error.
        sleep=lambda _: None,
        reraise=True,
    )
    try:
        return policy(replay_then_attempt)
    except HarnessError as error:
        if error.transient and retries:
            error.args = (f"{error} (tried {tries} times){f' {_NO_PROGRESS}' if is_futile() else ''}",)
        error.transient = False
        raise


def _error_in(state: tenacity.RetryCallState) -> HarnessError:
    return cast("HarnessError", state.outcome and state.outcome.exception())


def _seconds(state: tenacity.RetryCallState) -> float:
    asked = _error_in(state).retry_after
    return _BACK_OFF(state) if asked is None else min(max(asked, 0), _LONGEST_RETRY_AFTER)


def _keep_pace(harness: object, cancel: threading.Event | None) -> None:
    while pause := remaining_pause(harness):
        started = time.monotonic()
        while pause:
            _sleep(min(pause, _LOOK_AGAIN), cancel)  # A pause ends early if its trial is cancelled.
            pause = remaining_pause(harness)
        _sleep(random.uniform(0, _SPREAD * min(time.monotonic() - started, _LONGEST_RETRY_AFTER)), cancel)


def _sleep(seconds: float, cancel: threading.Event | None) -> None:
    if cancel is None:
        time.sleep(seconds)
    elif cancel.wait(seconds):
        raise Cancelled("the run was stopped")


# MERGED FROM harnesses.pacing: While one trial waits out a rate limit, the process's other trials on that model and endpoint wait too.
# MERGED FROM harnesses.pacing: A pause lasts only as long as the trial that met the limit is waiting, so none outlives its run.


_pauses: dict[object, tuple[tuple[str, str], float]] = {}  # Each has its place and its end.

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pauses.clear)


def remaining_pause(harness: object) -> float:
    """The seconds until `harness` may send its next request: 0 unless a trial on its model met a rate limit."""
    if not _pauses:
        return 0.0
    own = _place(harness)
    ends = [end for place, end in _pauses.copy().values() if place == own]
    return max(0.0, max(ends) - time.monotonic()) if ends else 0.0


@contextlib.contextmanager
def pausing(harness: object, seconds: float) -> Iterator[None]:
    token = object()
    _pauses[token] = _place(harness), time.monotonic() + seconds
    try:
        yield
    finally:
        _pauses.pop(token, None)


def _place(harness: object) -> tuple[str, str]:
    """Set-ups that differ only by their label or agent share a provider's limit."""
    model = str(getattr(harness, "model", id(harness))).removesuffix(f"@{getattr(harness, 'label', None)}")
    return model, str(getattr(harness, "base_url", None) or "").rstrip("/")
