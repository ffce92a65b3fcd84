"""The change since earlier results, over what can be compared."""

from collections.abc import Iterable, Iterator

from skilleval.core import comparison
from skilleval.core.comparison import Comparison
from skilleval.core.text import counted
from skilleval.reports import overview
from skilleval.reports.blocks import Item, Section

Pairs = Iterable[tuple[comparison.Item, comparison.Item]]


def figures(change: Comparison) -> str:
    moved, said = overview.shift(change), []
    if moved.pass_rate is not None:
        lift = "" if moved.lift is None else f", lift {moved.lift:+z.2f}"
        said.append(f"pass rate {moved.pass_rate:+z.2f}{lift} over {counted(len(change.cases), 'case')}")
    if moved.trigger_score is not None:
        said.append(f"trigger score {moved.trigger_score:+z.2f} over {counted(len(change.triggers), 'trigger')}")
    counts = {"regressed": change.regressed, "fixed": change.fixed, "edited": change.edited, "new": change.new}
    said.append(", ".join(f"{len(found):,} {word}" for word, found in counts.items() if found))
    return "; ".join(filter(None, said)) or "nothing to compare"


def regressions(change: Comparison) -> Section:
    return _then_and_now("Passed before, and fails now", change.regressed)


def fixes(change: Comparison) -> Section:
    return _then_and_now("Fixed", change.fixed)


def _then_and_now(title: str, pairs: Pairs) -> Section:
    items = (
        Item(
            f"{comparison.item_name(now)}: {comparison.describe_tally(then)} before, {comparison.describe_tally(now)} now"
        )
        for then, now in pairs
    )
    return Section(title, tuple(items))


def marks(changes: Iterable[Comparison]) -> Iterator[tuple[comparison.Item, str]]:
    """Each case and query that is not as it was, with a word on how."""
    for change in changes:
        pairs: Pairs = (*change.cases, *change.triggers)
        for then, now in pairs:
            if then.status is not now.status:
                yield now, f"was {then.status.upper()}"
        yield from ((case, "edited") for case in change.edited)
        yield from ((item, "new") for item in change.new)
