"""From verdicts to a trial's status, and from trials to a case's."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

from skilleval.core.case import Policy
from skilleval.core.verdict import Status, Verdict

_ROUNDING = 1e-9  # Weights of 0.7 and 0.1 must reach a threshold of 0.8.


def weighted_score(verdicts: Iterable[Verdict]) -> float | None:
    """The weighted mean of the graded verdicts; their plain mean if none has any weight."""
    scored = [(verdict.score, verdict.weight) for verdict in verdicts if verdict.score is not None]
    if not scored:
        return None
    if weight := math.fsum(weight for _, weight in scored):
        return math.fsum(score * weight for score, weight in scored) / weight
    return math.fsum(score for score, _ in scored) / len(scored)


def reaches(score: float, threshold: float) -> bool:
    return score >= threshold - _ROUNDING


def trial_status(verdicts: Sequence[Verdict], threshold: float | None) -> Status:
    if any(verdict.status is Status.ERROR for verdict in verdicts):
        return Status.ERROR
    score = weighted_score(verdicts)
    if score is None:
        return Status.SKIP
    failures = [verdict for verdict in verdicts if verdict.status is Status.FAIL]
    if threshold is None:
        return Status.FAIL if failures else Status.PASS
    passed = reaches(score, threshold) and not any(verdict.required for verdict in failures)
    return Status.PASS if passed else Status.FAIL


def case_status(trials: Iterable[Status], policy: Policy) -> Status:
    """Pass or fail only where that holds however the trials in error would have gone."""
    counts = Counter(trials)
    passes, errors = counts[Status.PASS], counts[Status.ERROR]
    tried = passes + counts[Status.FAIL] + errors
    if not tried:
        return Status.SKIP
    needed = tried if policy == "always" else math.ceil(2 * tried / 3)
    if passes >= needed:
        return Status.PASS
    return Status.FAIL if passes + errors < needed else Status.ERROR
