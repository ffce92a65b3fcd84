"""The retry policy of all harnesses.

While one trial waits for a rate limit to end, the process's other trials on that model and base URL pause too.
A pause ends when that trial stops waiting, so it never outlasts its run.
"""

import logging
import os
import random
import threading
import time
from collections.abc import Callable
from typing import TypeVar, cast

import tenacity

from skilleval.core.errors import Cancelled, ErrorKind, HarnessError

log = logging.getLogger("skilleval")

_Result = TypeVar("_Result")

_DEFAULT_RETRIES = 5
_MAX_RETRY_AFTER = 120  # seconds
_BACKOFF = tenacity.wait_exponential_jitter(max=30, jitter=0.5)
_IF_TRANSIENT = tenacity.retry_if_exception(lambda error: isinstance(error, HarnessError) and error.transient)
_PAUSE_JITTER = 0.1  # a fraction of the pause, so that the paused trials don't all resume at once
_PAUSE_POLL = 0.25  # seconds
_TRIES_WITHOUT_PROGRESS = 3
_NO_PROGRESS = (
    "Each try met the limit before it had got any further, so the task needs more than the limit allows. "
    "Lower concurrency, or have the limit raised."
)

_pauses: dict[object, tuple[tuple[str, str], float]] = {}  # Each is a rate limit's key and the time when it ends.

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pauses.clear)


def with_retries(attempt: Callable[[], _Result], harness: object, cancel: threading.Event | None) -> _Result:
    """Call `attempt`, and again after each transient `HarnessError`, at most `harness.retries` more times.

    Each try first waits for any pause of the model. The retries end early if they are paid for and make no progress.
    The last error is no longer marked as transient, so that nested calls don't multiply the retries.
    """
    retries = getattr(harness, "retries", _DEFAULT_RETRIES)
    errors: list[HarnessError] = []
    tokens_before_limit: list[int] = []  # of each try that did some work and then hit a rate limit

    def try_once() -> _Result:
        _wait_while_paused(harness, cancel)
        return attempt()

    def record_error(state: tenacity.RetryCallState) -> None:
        error = cast("HarnessError", state.outcome and state.outcome.exception())
        errors.append(error)
        if error.kind == ErrorKind.RATE_LIMIT and error.usage and error.usage.tokens:
            tokens_before_limit.append(error.usage.tokens)

    policy = tenacity.Retrying(
        retry=_IF_TRANSIENT,
        after=record_error,
        stop=lambda state: state.attempt_number > retries or _makes_no_progress(tokens_before_limit),
        wait=lambda state: _delay(state, errors[-1].retry_after),
        sleep=lambda seconds: _sleep_after(errors[-1], seconds, harness, cancel),
        reraise=True,
    )
    try:
        return policy(try_once)
    except HarnessError as error:
        if error.transient and retries:
            hint = f" {_NO_PROGRESS}" if _makes_no_progress(tokens_before_limit) else ""
            error.args = (f"{error} (tried {len(errors)} times){hint}",)
        error.transient = False
        raise


def remaining_pause(harness: object) -> float:
    """The seconds until `harness` may send its next request. It is 0 unless a trial on its model hit a rate limit."""
    if not _pauses:
        return 0.0
    own_key = _rate_limit_key(harness)
    ends = [end for key, end in _pauses.copy().values() if key == own_key]
    return max(0.0, max(ends) - time.monotonic()) if ends else 0.0


def _makes_no_progress(tokens: list[int]) -> bool:
    """Whether enough tries hit a rate limit, and the last one got no further than the others."""
    return len(tokens) >= _TRIES_WITHOUT_PROGRESS and tokens[-1] <= max(tokens[:-1])


def _delay(state: tenacity.RetryCallState, retry_after: float | None) -> float:
    return _BACKOFF(state) if retry_after is None else min(max(retry_after, 0), _MAX_RETRY_AFTER)


def _sleep_after(error: HarnessError, seconds: float, harness: object, cancel: threading.Event | None) -> None:
    """Sleep until the next try. After a rate limit, pause the model's other trials for as long."""
    log.info("Trying again in %.1f s after: %s", seconds, error)
    token = object()
    try:
        if error.kind == ErrorKind.RATE_LIMIT:
            _pauses[token] = _rate_limit_key(harness), time.monotonic() + seconds
        _sleep(seconds, cancel)
    finally:
        _pauses.pop(token, None)


def _wait_while_paused(harness: object, cancel: threading.Event | None) -> None:
    while pause := remaining_pause(harness):
        started = time.monotonic()
        while pause:
            _sleep(min(pause, _PAUSE_POLL), cancel)  # A pause ends early if its trial is cancelled.
            pause = remaining_pause(harness)
        _sleep(random.uniform(0, _PAUSE_JITTER * min(time.monotonic() - started, _MAX_RETRY_AFTER)), cancel)


def _sleep(seconds: float, cancel: threading.Event | None) -> None:
    if cancel is None:
        time.sleep(seconds)
    elif cancel.wait(seconds):
        raise Cancelled("the run was stopped")


def _rate_limit_key(harness: object) -> tuple[str, str]:
    """The model and the base URL. Harnesses that differ only by their label or class share a provider's limit."""
    model = str(getattr(harness, "model", id(harness))).removesuffix(f"@{getattr(harness, 'label', None)}")
    return model, str(getattr(harness, "base_url", None) or "").rstrip("/")
