"""The fingerprints of a run's harnesses."""

import functools
from collections.abc import Callable

from skilleval.fingerprints.parts import harness_digest
from skilleval.harnesses.base import Harness


class Agents:
    """Each is taken once, and only when it is needed: that may start a program, to ask for its version."""

    def __init__(self) -> None:
        self._known: dict[int, Callable[[], str]] = {}

    def of(self, harness: Harness) -> Callable[[], str]:
        if id(harness) not in self._known:
            self._known[id(harness)] = functools.cache(functools.partial(harness_digest, harness))
        return self._known[id(harness)]
