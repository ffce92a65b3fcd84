"""The one retry policy, and which answers of a provider it applies to."""

import logging
import threading
import time
from collections.abc import Callable
from typing import TypeVar

import tenacity

from skilleval.core.errors import Cancelled, HarnessError
from skilleval.core.usage import Usage

log = logging.getLogger("skilleval")

_Result = TypeVar("_Result")

_DEFAULT_RETRIES = 5
_LONGEST_RETRY_AFTER = 120
_BACK_OFF = tenacity.wait_exponential_jitter(max=30, jitter=0.5)


def with_retries(attempt: Callable[[], _Result], harness: object, cancel: threading.Event | None) -> _Result:
    """Call `attempt` until it raises no transient `HarnessError`, at most `harness.retries` further times.

    An error that outlasts the retries is no longer transient, so an outer call of this does not multiply them.
    """
    try:
        return attempt()  # Most calls need no second try, and making a policy costs more than a quick trial.
    except HarnessError as error:
        if not error.transient:
            raise
        failures = [error]

    def replay_then_attempt() -> _Result:
        if failures:
            raise failures.pop()
        return attempt()

    retries = getattr(harness, "retries", _DEFAULT_RETRIES)
    policy = tenacity.Retrying(
        retry=tenacity.retry_if_exception(lambda error: isinstance(error, HarnessError) and error.transient),
        stop=tenacity.stop_after_attempt(retries + 1),
        wait=_wait,
        sleep=lambda seconds: _sleep(seconds, cancel),
        reraise=True,
    )
    try:
        return policy(replay_then_attempt)
    except HarnessError as error:
        if error.transient and retries:
            error.args = (f"{error} (tried {retries + 1} times)",)
        error.transient = False
        raise


def _wait(state: tenacity.RetryCallState) -> float:
    error = state.outcome.exception() if state.outcome else None
    asked = error.retry_after if isinstance(error, HarnessError) else None
    seconds = _BACK_OFF(state) if asked is None else min(max(asked, 0), _LONGEST_RETRY_AFTER)
    log.info("Trying again in %.1f s after: %s", seconds, error)
    return seconds


def _sleep(seconds: float, cancel: threading.Event | None) -> None:
    if cancel is None:
        time.sleep(seconds)
    elif cancel.wait(seconds):
        raise Cancelled("the run was stopped")


def http_error(
    status: int | None, message: str, *, retry_after: float | None = None, usage: Usage | None = None, log: str = ""
) -> HarnessError:
    """What a provider's status means for a run. `None` is a lost connection."""
    transient = status is None or status in (408, 409, 429) or status >= 500
    kinds = {401: "auth_error", 403: "auth_error", 402: "model_error", 404: "model_error", 429: "rate_limit"}
    kind = "connection_error" if status is None else kinds.get(status, "api_error")
    return HarnessError(message, kind=kind, transient=transient, retry_after=retry_after, usage=usage, log=log)
