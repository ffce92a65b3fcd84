"""What a few trials say about the next ones."""

import math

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
