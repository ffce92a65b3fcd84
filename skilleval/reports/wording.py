"""Format figures as text, so that every report writes them the same way."""

from collections.abc import Callable

from skilleval.core.activation import is_preloaded
from skilleval.core.text import counted
from skilleval.reports.figures import Amount, Spending, SuiteFigures, Tally

FAILED_CHECK_PREFIX = "expected, but not so"
"""Goes before a failed check's text. That text says what should be true, and could be misread as what happened."""


def rate(trials: Tally) -> str:
    """Format passes out of graded trials, such as "2/3", and add how many were graded if some were not."""
    if not trials.total:
        return "not run"
    passes, graded = f"{trials.passed:,}/{trials.graded:,}", f"{trials.graded:,} of {trials.total:,} graded"
    if trials.graded == trials.total:
        return passes
    return f"{passes} ({graded})" if trials.graded else graded


def share(counts: Tally) -> str:
    """Format a pass rate with its counts, such as "0.67 (2/3)"."""
    if not counts.graded:
        return rate(counts)
    graded = f"; {counts.graded:,} of {counts.total:,} graded" if counts.graded < counts.total else ""
    return f"{score(counts.passed / counts.graded)} ({counts.passed:,}/{counts.graded:,}{graded})"


def score(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def tokens(value: float) -> str:
    return f"{value:,.0f}"


def dollars(value: float) -> str:
    """Format an amount in US dollars, with four decimals below one dollar."""
    if 0 < value < 0.0001:
        return "<$0.0001"
    return f"${value:,.2f}" if value >= 1 or not value else f"${value:.4f}"


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 100 else "{} min {} s".format(*divmod(round(seconds), 60))


def mean(amount: Amount, unit: Callable[[float], str]) -> str:
    """Format an amount's mean with `unit`, and say if it is unknown or partial."""
    if amount.mean is None:
        return "unknown"
    return unit(amount.mean) + (" (partial)" if amount.partial else "")


def spent(spending: Spending) -> str:
    """Format the total tokens and cost, and say if either is unknown or partial."""
    used, cost = spending.tokens, spending.cost
    return ", ".join(
        [
            "tokens unknown" if used.total is None else f"{tokens(used.total)} tokens" + " (partial)" * used.partial,
            "cost unknown" if cost.total is None else dollars(cost.total) + " (partial)" * cost.partial,
        ]
    )


def opened(figures: SuiteFigures) -> str:
    """Say in how many trials the agent opened the skill."""
    arm = figures.skill
    if is_preloaded(figures.model):
        return "loaded for the agent (preload=True)"
    if not arm.observed:
        return "not known whether the skill was opened"
    unknown = arm.tally.total - arm.observed
    text = f"opened in {arm.opened:,} of {counted(arm.observed, 'trial')}"
    return f"{text} ({unknown:,} more unknown)" if unknown else text
