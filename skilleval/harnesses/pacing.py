"""While one trial waits out a rate limit, the process's other trials on that model and endpoint wait too.

A pause lasts only as long as the trial that met the limit is waiting, so none outlives its run.
"""

import contextlib
import os
import time
from collections.abc import Iterator

_pauses: dict[object, tuple[tuple[str, str], float]] = {}  # Each has its place and its end.

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pauses.clear)


def paused_for(harness: object) -> float:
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
