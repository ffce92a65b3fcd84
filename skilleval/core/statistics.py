"""What a few trials say about the next ones."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from statistics import fmean
from typing import Literal

from attrs import frozen

from skilleval.core import display
from skilleval.core.errors import ArgumentError
from skilleval.core.text import counted

# MERGED FROM core.lift: The difference that a skill makes, and how sure it is. docs/statistics.md explains the method.


_Z = 1.96
_LARGEST_VARIANCE = 0.25  # of any score between 0 and 1

Scores = Sequence[float]


@frozen(kw_only=True, repr=False)
class Lift:
    """The mean score `with_skill` minus that `without_skill`, over the `cases` graded in both arms.

    `low` and `high` are its 95% interval. It speaks of these cases, not of tasks that the suite lacks.
    """

    value: float
    low: float
    high: float
    with_skill: float
    without_skill: float
    cases: int

    @property
    def verdict(self) -> Literal["helps", "hurts", "inconclusive"]:
        """`inconclusive` while the interval holds zero."""
        return "helps" if self.low > 0 else "hurts" if self.high < 0 else "inconclusive"

    def __str__(self) -> str:
        return f"{self.value:+z.2f} (95% interval {self.low:+.2f} to {self.high:+.2f}): {self.verdict}"

    def __repr__(self) -> str:
        return f"<Lift {self}>"

    def _repr_html_(self) -> str:
        return display.as_html(self)


def estimate_lift(cases: Sequence[tuple[Scores, Scores]]) -> Lift:
    """The lift from each case's scores with the skill and without. No list may be empty."""
    with_skill, without = zip(*cases, strict=True)
    if all(len(scores) == 1 for scores in (*with_skill, *without)):
        centre, spread = _paired([a[0] - b[0] for a, b in cases])
    else:
        (m1, v1), (m0, v0) = _arm(with_skill), _arm(without)
        centre, spread = m1 - m0, v1 + v0
    mean1, mean0 = fmean(map(fmean, with_skill)), fmean(map(fmean, without))
    value, margin = mean1 - mean0, _Z * math.sqrt(spread)
    return Lift(
        value=value,
        low=min(value, max(-1.0, centre - margin)),
        high=max(value, min(1.0, centre + margin)),
        with_skill=mean1,
        without_skill=mean0,
        cases=len(cases),
    )


def best_low(cases: int, trials: int) -> float:
    """The highest low end that so many cases and trials can give: every score 1 with the skill and 0 without."""
    if cases < 1 or trials < 1:
        return -1.0
    if trials == 1:
        centre, spread = _paired([1.0] * cases)
    else:
        n = cases * trials + 2
        centre, spread = (n - 2) / n, 2 * ((n - 1) ** 2 + 1) / n**4
    return max(-1.0, centre - _Z * math.sqrt(spread))


def trials_needed(cases: int, min_lift: float = 0.0) -> int:
    """The fewest trials of each case with which a perfect skill's low end lies above `min_lift`. Others need more."""
    require_min_lift(min_lift)
    if cases < 1:
        raise ArgumentError("A lift needs at least one case.")
    return bisect_left(range(2**62), True, lo=1, key=lambda trials: best_low(cases, trials) > min_lift)


def out_of_reach(cases: int, trials: int, min_lift: float = 0.0) -> str | None:
    """Why no outcome of so many cases and trials has a low end above `min_lift`, and the cure; `None` if one can."""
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


def _paired(differences: Scores) -> tuple[float, float]:
    """The mean difference and its variance, after adding one made-up win and one loss."""
    n = len(differences) + 2
    mean = sum(differences) / n
    return mean, ((sum(d * d for d in differences) + 2) / n - mean**2) / n


def _arm(cases: Sequence[Scores]) -> tuple[float, float]:
    """One arm's mean and its variance, after adding one made-up pass and one failure."""
    # As many scores as would give the same precision if every case had equally many.
    n = len(cases) ** 2 / sum(1 / len(scores) for scores in cases)
    plain = fmean(map(fmean, cases))
    mean = (n * plain + 1) / (n + 2)
    # A lone score shows no variance. That of the whole arm, with the made-up pair, errs on the high side of it.
    squares = sum(_squares(scores, plain) / len(scores) for scores in cases)
    lone = min(_LARGEST_VARIANCE, (squares + 2 * _LARGEST_VARIANCE) / (len(cases) + 1))
    within = sum(_squares(s, fmean(s)) / (len(s) - 1) / len(s) if len(s) > 1 else lone for s in cases) / len(cases) ** 2
    return mean, (n**2 * within + mean**2 + (1 - mean) ** 2) / (n + 2) ** 2


def _squares(scores: Scores, centre: float) -> float:
    return sum((score - centre) ** 2 for score in scores)


_TAIL = 0.025


def all_pass(passes: int, trials: int, tries: int) -> tuple[float, float, float]:
    """The chance that `tries` further trials all pass, and the two ends of its 95% interval.

    The chance is Laplace's rule of succession, applied `tries` times. The ends are Clopper and Pearson's for one trial,
    to the power of `tries`.
    """
    chance = math.prod((passes + 1 + n) / (trials + 2 + n) for n in range(tries))
    low, high = _lowest(passes, trials) ** tries, (1 - _lowest(trials - passes, trials)) ** tries
    return chance, min(low, chance), max(high, chance)


def _lowest(passes: int, trials: int) -> float:
    """The rate at which so many passes or more have a chance of 2.5%."""
    if not passes:
        return 0.0
    low, high = 0.0, 1.0
    for _ in range(40):
        rate = (low + high) / 2
        tail = math.fsum(_exactly(n, trials, rate) for n in range(passes, trials + 1))
        low, high = (rate, high) if tail < _TAIL else (low, rate)
    return low


def _exactly(passes: int, trials: int, rate: float) -> float:
    ways = math.lgamma(trials + 1) - math.lgamma(passes + 1) - math.lgamma(trials - passes + 1)
    return math.exp(ways + passes * math.log(rate) + (trials - passes) * math.log1p(-rate))


def percent(chance: float) -> str:
    """Never 0% or 100%, which no sample can show."""
    return "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"
