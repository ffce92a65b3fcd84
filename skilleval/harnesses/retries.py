"""The retry policy of all harnesses.

While one trial waits for a rate limit to end, the process's other trials on that model and base URL pause too.
A pause ends when that trial stops waiting, so it never outlasts its run.

This is a plain loop because every trial passes through it: with tenacity, an instant trial took a fifth longer.
"""

import logging
import os
import random
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from skilleval.core.errors import Cancelled, ErrorKind, HarnessError

log = logging.getLogger("skilleval")

_Result = TypeVar("_Result")

_DEFAULT_RETRIES = 5
_MAX_RETRY_AFTER = 120  # seconds
_MAX_BACKOFF = 30  # seconds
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
    retries, tries = getattr(harness, "retries", _DEFAULT_RETRIES), 0
    tokens_before_limit: list[int] = []  # of each try that did some work and then hit a rate limit
    while True:
        _wait_while_paused(harness, cancel)
        tries += 1
        try:
            return attempt()
        except HarnessError as error:
            if not error.transient:
                raise
            if error.kind == ErrorKind.RATE_LIMIT and error.usage and error.usage.tokens:
                tokens_before_limit.append(error.usage.tokens)
            is_stuck = _makes_no_progress(tokens_before_limit)
            if tries > retries or is_stuck:
                if retries:
                    error.args = (f"{error} (tried {tries} times)" + (f" {_NO_PROGRESS}" if is_stuck else ""),)
                error.transient = False
                raise
            _sleep_after(error, _delay(tries, error.retry_after), harness, cancel)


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


def _delay(tries: int, retry_after: float | None) -> float:
    """The seconds until the next try: what the provider asked for, or else an exponential backoff with jitter."""
    if retry_after is not None:
        return min(max(retry_after, 0), _MAX_RETRY_AFTER)
    return min(2.0 ** min(tries - 1, 10) + random.uniform(0, 0.5), _MAX_BACKOFF)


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
