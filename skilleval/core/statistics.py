"""The lift with its interval, and the chance that further trials pass. docs/statistics.md explains the methods."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from statistics import fmean
from typing import Literal

from attrs import frozen

from skilleval.core import display
from skilleval.core.errors import ArgumentError
from skilleval.core.text import counted

_Z = 1.96  # for a 95% interval
_TAIL = 0.025  # the probability on each side of that interval
_MAX_VARIANCE = 0.25  # of any score between 0 and 1

_Scores = Sequence[float]


@frozen(kw_only=True, repr=False)
class Lift:
    """How much a skill raises the mean score, over the cases that were graded in both arms.

    The interval is about these cases. It says nothing about tasks that the suite lacks.

    Attributes:
        value: `with_skill` minus `without_skill`.
        low, high: The ends of its 95% interval.
        with_skill, without_skill: The mean score of each arm.
        cases: How many cases it is based on.
    """

    value: float
    low: float
    high: float
    with_skill: float
    without_skill: float
    cases: int

    @property
    def verdict(self) -> Literal["helps", "hurts", "inconclusive"]:
        """`helps` if the interval is above zero, `hurts` if it is below, and otherwise `inconclusive`."""
        return "helps" if self.low > 0 else "hurts" if self.high < 0 else "inconclusive"

    def __str__(self) -> str:
        return f"{self.value:+z.2f} (95% interval {self.low:+.2f} to {self.high:+.2f}): {self.verdict}"

    def __repr__(self) -> str:
        return f"<Lift {self}>"

    def _repr_html_(self) -> str:
        return display.as_html(self)


def estimate_lift(cases: Sequence[tuple[_Scores, _Scores]]) -> Lift:
    """Estimate the lift from each case's scores with the skill and without. No list may be empty."""
    with_skill, without = zip(*cases, strict=True)
    if all(len(scores) == 1 for scores in (*with_skill, *without)):
        centre, variance = _paired_estimate([a[0] - b[0] for a, b in cases])
    else:
        (m1, v1), (m0, v0) = _arm_estimate(with_skill), _arm_estimate(without)
        centre, variance = m1 - m0, v1 + v0
    mean1, mean0 = fmean(map(fmean, with_skill)), fmean(map(fmean, without))
    value, margin = mean1 - mean0, _Z * math.sqrt(variance)
    return Lift(
        value=value,
        low=min(value, max(-1.0, centre - margin)),
        high=max(value, min(1.0, centre + margin)),
        with_skill=mean1,
        without_skill=mean0,
        cases=len(cases),
    )


def best_low(cases: int, trials: int) -> float:
    """The highest possible low end of the interval: that for scores of 1 with the skill and 0 without."""
    if cases < 1 or trials < 1:
        return -1.0
    if trials == 1:
        centre, variance = _paired_estimate([1.0] * cases)
    else:
        n = cases * trials + 2
        centre, variance = (n - 2) / n, 2 * ((n - 1) ** 2 + 1) / n**4
    return max(-1.0, centre - _Z * math.sqrt(variance))


def trials_needed(cases: int, min_lift: float = 0.0) -> int:
    """The fewest trials per case with which a perfect skill's low end is above `min_lift`. Other skills need more."""
    require_min_lift(min_lift)
    if cases < 1:
        raise ArgumentError("A lift needs at least one case.")
    return bisect_left(range(2**62), True, lo=1, key=lambda trials: best_low(cases, trials) > min_lift)


def out_of_reach(cases: int, trials: int, min_lift: float = 0.0) -> str | None:
    """Explain, with a hint, why so few cases and trials can't show a lift above `min_lift`. `None` if they can."""
    needed = trials_needed(cases, min_lift)
    if trials >= needed:
        return None
    return (
        f"{counted(cases, 'case')} with {counted(trials, 'trial')} can't show a lift above {min_lift:+z.2f}: even a "
        f"perfect skill's interval starts at {best_low(cases, trials):+.2f}. Add cases, or use trials={needed} or more"
    )


def require_min_lift(value: float) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not -1 <= value < 1:
        raise ArgumentError(
            f"min_lift is a number from -1 to below 1, such as 0 for a skill that helps, not {value!r}."
        )


def _paired_estimate(differences: _Scores) -> tuple[float, float]:
    """The mean difference and its variance, after adding one made-up win and one loss."""
    n = len(differences) + 2
    mean = sum(differences) / n
    return mean, ((sum(d * d for d in differences) + 2) / n - mean**2) / n


def _arm_estimate(cases: Sequence[_Scores]) -> tuple[float, float]:
    """One arm's mean and its variance, after adding one made-up pass and one failure."""
    # The effective sample size: how many scores would give the same precision if every case had equally many.
    n = len(cases) ** 2 / sum(1 / len(scores) for scores in cases)
    raw_mean = fmean(map(fmean, cases))
    mean = (n * raw_mean + 1) / (n + 2)
    # A single score has no variance of its own. Use that of the whole arm and the added pair, an overestimate.
    squares = sum(_sum_of_squares(scores, raw_mean) / len(scores) for scores in cases)
    single_variance = min(_MAX_VARIANCE, (squares + 2 * _MAX_VARIANCE) / (len(cases) + 1))
    case_variances = (
        _sum_of_squares(scores, fmean(scores)) / (len(scores) - 1) / len(scores) if len(scores) > 1 else single_variance
        for scores in cases
    )
    within = sum(case_variances) / len(cases) ** 2
    return mean, (n**2 * within + mean**2 + (1 - mean) ** 2) / (n + 2) ** 2


def _sum_of_squares(scores: _Scores, centre: float) -> float:
    return sum((score - centre) ** 2 for score in scores)


def all_pass(passes: int, trials: int, tries: int) -> tuple[float, float, float]:
    """The chance that `tries` further trials all pass, and the two ends of its 95% interval.

    The chance is Laplace's rule of succession, applied `tries` times. The ends are Clopper and Pearson's for one trial,
    to the power of `tries`.
    """
    chance = math.prod((passes + 1 + n) / (trials + 2 + n) for n in range(tries))
    low, high = _lower_bound(passes, trials) ** tries, (1 - _lower_bound(trials - passes, trials)) ** tries
    return chance, min(low, chance), max(high, chance)


def _lower_bound(passes: int, trials: int) -> float:
    """Find the pass rate at which this many passes or more have a chance of 2.5%."""
    if not passes:
        return 0.0
    low, high = 0.0, 1.0
    for _ in range(40):
        rate = (low + high) / 2
        tail = math.fsum(_binomial_probability(n, trials, rate) for n in range(passes, trials + 1))
        low, high = (rate, high) if tail < _TAIL else (low, rate)
    return low


def _binomial_probability(passes: int, trials: int, rate: float) -> float:
    log_ways = math.lgamma(trials + 1) - math.lgamma(passes + 1) - math.lgamma(trials - passes + 1)
    return math.exp(log_ways + passes * math.log(rate) + (trials - passes) * math.log1p(-rate))


def percent(chance: float) -> str:
    """Format a probability. It is never shown as 0% or 100%, which no sample can prove."""
    return "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"
