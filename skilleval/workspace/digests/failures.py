"""A fingerprint that can't be taken must never cost a trial."""

import functools
import logging
import os
from collections.abc import Callable
from typing import ParamSpec

log = logging.getLogger("skilleval")

_Arguments = ParamSpec("_Arguments")


def or_unique(digest: Callable[_Arguments, str]) -> Callable[_Arguments, str]:
    """Where `digest` raises, give one that equals no other: the result is then kept, but stale and never reused."""

    @functools.wraps(digest)
    def guarded(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> str:
        try:
            return digest(*args, **kwargs)
        except Exception as error:
            log.info("A result will not be reused, as its fingerprint can't be taken: %r", error)
            return f"?{os.urandom(6).hex()}"

    return guarded
