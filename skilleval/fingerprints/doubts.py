"""Marking a digest as unreliable, with the reason. A result that has such a digest is stored, but never reused."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec

from skilleval.core.trial import UNRELIABLE

_Arguments = ParamSpec("_Arguments")
_REASONS: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("skilleval_doubts", default=None)


def doubt(reason: str) -> None:
    """Say that the digest that is being taken misses something which can decide a result."""
    if (reasons := _REASONS.get()) is not None:
        reasons.append(reason)


def is_reliable(digest: str) -> bool:
    return UNRELIABLE not in digest


@contextlib.contextmanager
def collect_doubts() -> Iterator[list[str]]:
    """Collect the reasons that are given in the block. They don't reach the digest around it."""
    reasons: list[str] = []
    token = _REASONS.set(reasons)
    try:
        yield reasons
    finally:
        _REASONS.reset(token)


def marks_doubts(take: Callable[_Arguments, str]) -> Callable[_Arguments, str]:
    """Make a digest function mark its result if there was a doubt. It never raises, so that no paid trial is lost."""

    @functools.wraps(take)
    def marked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> str:
        reasons: list[str] = []
        token = _REASONS.set(reasons)  # `collect_doubts` is too slow for what runs in every trial.
        try:
            digest = take(*args, **kwargs)
        except Exception as error:
            digest = ""
            reasons.append(f"taking its fingerprint raised {error!r}")
        finally:
            _REASONS.reset(token)
        for reason in reasons:
            doubt(reason)
        return UNRELIABLE + digest if reasons and is_reliable(digest) else digest

    return marked
