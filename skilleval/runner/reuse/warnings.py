"""Warnings about what a store's results can and can't be trusted for. Each is given once in a sweep."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping

from skilleval.core.finding import Finding
from skilleval.core.text import listing
from skilleval.fingerprints.freshness import moving_repositories
from skilleval.fingerprints.parts import HarnessDigest
from skilleval.harnesses.base import ModelHarness
from skilleval.harnesses.command import CommandHarness
from skilleval.harnesses.function import FunctionHarness
from skilleval.harnesses.resolve import VENDOR_CLIS
from skilleval.runner.trial import CaseJob

_BUILT_IN = {"ApiAgent", "CommandHarness", "FunctionHarness", *(each.__name__ for each in VENDOR_CLIS.values())}
_FOR_FUNCTIONS = (
    'set `function.version = "1"` on a function, which works like version= of FunctionHarness, or give '
    "a class a fingerprint() method"
)


def warning(rule: str, message: str) -> Finding:
    return Finding(None, None, rule, "warning", message)


def other_harness(harness: object, model: str, stored: Collection[str]) -> Iterator[Finding]:
    """Warn if a model's stored results are from another kind of harness. `stored` are the names of theirs."""
    name = next((kind.__name__ for kind in type(harness).__mro__ if kind.__name__ in _BUILT_IN), type(harness).__name__)
    # A caller's own agent may give its replies any name.
    known = set(stored) if isinstance(harness, ModelHarness | CommandHarness) else _BUILT_IN & set(stored)
    if others := known - {name, type(harness).__name__}:
        yield warning(
            "other-harness",
            f"The stored results of {model} are from {listing(sorted(others))}, and this sweep uses {name}. They are "
            "not reused, and new results replace them. Pass the same harness everywhere instead of a model's name, or "
            "give each its own label=.",
        )


def unreliable_harness(digest: HarnessDigest, model: str) -> Iterator[Finding]:
    if digest.doubts:
        fix = "pass version= to FunctionHarness" if isinstance(digest.harness, FunctionHarness) else _FOR_FUNCTIONS
        yield warning(
            "not-fingerprinted",
            f"No stored result of {model} is reused, as the harness can't be fingerprinted: {digest.doubts[0]}. "
            f"To reuse them, {fix}. Change the version whenever the agent changes.",
        )


def unreliable_cases(ids_by_doubt: Mapping[str, Iterable[str]]) -> Iterator[Finding]:
    for reason, ids in ids_by_doubt.items():
        yield warning(
            "not-fingerprinted",
            f"A check, tool or judge can't be fingerprinted: {reason}. So the stored results of these cases are not "
            f"reused: {listing(ids)}. To reuse them, {_FOR_FUNCTIONS}.",
        )


def moving_refs(jobs: Iterable[CaseJob]) -> Iterator[Finding]:
    cases = (job.tasks[0].case for job in jobs if job.tasks)
    if refs := dict.fromkeys(
        f"{step.ref} of {re.sub('//[^/@]*@', '//', str(step.source))}"
        for case in cases
        for step in moving_repositories(case)
    ):
        yield warning(
            "not-fingerprinted",
            f"A new commit at {listing(refs)} won't make stored results stale. Name a commit as the ref.",
        )


def changed_while_running(digest: HarnessDigest, model: str) -> Iterator[Finding]:
    if digest.has_changed():
        yield warning(
            "changed-while-running",
            f"The harness of {model} changed during the sweep, so the next one may not reuse these results. If it "
            "writes to a value or a file that it also reads, keep the two apart.",
        )
