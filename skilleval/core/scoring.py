"""From verdicts to a trial's status, and from trials to a case's."""

import math
import operator
from collections import Counter
from collections.abc import Iterable, Sequence

from skilleval.core.case import Policy
from skilleval.core.verdict import Status, Verdict

_ROUNDING = 1e-9  # Weights of 0.7 and 0.1 must reach a threshold of 0.8.


def weighted_score(verdicts: Iterable[Verdict]) -> float | None:
    """The weighted mean of the graded verdicts; their plain mean if none has any weight."""
    scores, weights = [], []
    for verdict in verdicts:
        if verdict.score is not None:
            scores.append(verdict.score)
            weights.append(verdict.weight)
    if weight := math.fsum(weights):
        return math.fsum(map(operator.mul, scores, weights)) / weight
    return math.fsum(scores) / len(scores) if scores else None


def reaches(score: float, threshold: float) -> bool:
    return score >= threshold - _ROUNDING


def trial_status(verdicts: Sequence[Verdict], threshold: float | None) -> Status:
    found = {verdict.status for verdict in verdicts}
    if Status.ERROR in found:
        return Status.ERROR
    if threshold is None:
        return Status.FAIL if Status.FAIL in found else Status.PASS if Status.PASS in found else Status.SKIP
    score = weighted_score(verdicts)
    if score is None:
        return Status.SKIP
    vetoed = any(verdict.required and verdict.status is Status.FAIL for verdict in verdicts)
    return Status.PASS if reaches(score, threshold) and not vetoed else Status.FAIL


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
