"""Figures in words, so that every report says the same thing the same way."""

from collections.abc import Callable

from skilleval.core.activation import is_preloaded
from skilleval.core.text import counted
from skilleval.reports.figures import Amount, Spending, SuiteFigures, Tally

FAILED_CHECK_PREFIX = "expected, but not so"
"""Stands before a failed check's text, which says what should hold and would otherwise read as what happened."""


def rate(trials: Tally) -> str:
    """Passes of graded trials, and how many were graded unless all were."""
    if not trials.total:
        return "not run"
    passes, graded = f"{trials.passed:,}/{trials.graded:,}", f"{trials.graded:,} of {trials.total:,} graded"
    if trials.graded == trials.total:
        return passes
    return f"{passes} ({graded})" if trials.graded else graded


def share(found: Tally) -> str:
    """`rate` with its value in front."""
    if not found.graded:
        return rate(found)
    graded = f"; {found.graded:,} of {found.total:,} graded" if found.graded < found.total else ""
    return f"{score(found.passed / found.graded)} ({found.passed:,}/{found.graded:,}{graded})"


def score(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def tokens(value: float) -> str:
    return f"{value:,.0f}"


def dollars(value: float) -> str:
    if 0 < value < 0.0001:
        return "<$0.0001"
    return f"${value:,.2f}" if value >= 1 or not value else f"${value:.4f}"


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 100 else "{} min {} s".format(*divmod(round(seconds), 60))


def mean(amount: Amount, unit: Callable[[float], str]) -> str:
    if amount.mean is None:
        return "unknown"
    return unit(amount.mean) + (" (partial)" if amount.partial else "")


def spent(spending: Spending) -> str:
    """The totals, with what is unknown or partial said to be so."""
    used, cost = spending.tokens, spending.cost
    return ", ".join(
        [
            "tokens unknown" if used.total is None else f"{tokens(used.total)} tokens" + " (partial)" * used.partial,
            "cost unknown" if cost.total is None else dollars(cost.total) + " (partial)" * cost.partial,
        ]
    )


def opened(figures: SuiteFigures) -> str:
    arm = figures.skill
    if is_preloaded(figures.model):
        return "loaded for the agent (preload=True)"
    if not arm.observed:
        return "not known whether the skill was opened"
    unknown = arm.tally.total - arm.observed
    known = f"opened in {arm.opened:,} of {counted(arm.observed, 'trial')}"
    return f"{known} ({unknown:,} more unknown)" if unknown else known
