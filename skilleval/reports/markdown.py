"""The Markdown report: the status, each suite on each model, what failed and why, and then the details."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate

from attrs import frozen

from skilleval.core import comparison
from skilleval.core.errors import ArgumentError
from skilleval.core.results import Results
from skilleval.core.text import listing
from skilleval.reports import wording
from skilleval.reports.blocks import Block, Heading, Item, Section, Table, render_markdown
from skilleval.reports.explanation import (
    KEPT_WORKSPACES,
    agents_suffix,
    caveats,
    explain,
    limit_items,
    missing_section,
    reuse_note,
)
from skilleval.reports.figures import tally
from skilleval.reports.overview import (
    SuiteOverview,
    describe_change,
    fixes_section,
    headline,
    regressions_section,
    sorted_findings,
    suite_overviews,
    worst_first,
)
from skilleval.reports.summary import case_table, lift_statements, per_trial_table, spending_totals, summarize_triggers

_COMMENT_LIMIT = 65_536
_MIN_LIMIT = 1_000
_LIMIT_NOTICE = "*Details were left out to fit the size limit. The counts in the first line cover everything.*"
_CUT_NOTICE = "\n*Cut short.*\n"
_MIN_SHARE = 2000  # bytes. A few parts with content are more useful than many with only a heading.


def to_markdown(results: Results, *, previous: Results | None = None, limit: int | None = _COMMENT_LIMIT) -> str:
    """Report results as GitHub's Markdown, by default short enough for a pull-request comment.

    Args:
        results: The results to report.
        previous: Earlier results, to report what has changed since.
        limit: The largest size in bytes, at least 1,000, or `None` for no limit. Details are cut to fit, but never the
            status or the count of errors.

    Returns:
        The Markdown text.

    Raises:
        SkillEvalError: If an argument is invalid.
    """
    if limit is not None and not (isinstance(limit, int) and limit >= _MIN_LIMIT):
        raise ArgumentError(f"limit is a number of bytes, at least {_MIN_LIMIT:,}, or None; not {limit!r}.")
    overviews = worst_first(suite_overviews(results, previous))
    head = render_markdown([Heading("Evaluation"), headline(results), *reuse_note(results)], level=1)
    parts = [
        _Part(0, render_markdown(_table(overviews))),
        _Part(1, render_markdown(_findings_and_missing(results))),
        *(_Part(1, render_markdown(_problems(overview))) for overview in overviews),
        _Part(2, render_markdown(_spending(results, overviews))),
        *(_Part(3, render_markdown(_details(overview))) for overview in overviews),
    ]
    body = [line for part in parts for line in part.lines]
    if limit is not None and _byte_size([*head, *body]) > limit:
        body = [*_fit(parts, limit - _byte_size([*head, _LIMIT_NOTICE])), _LIMIT_NOTICE]
    return "\n".join([*head, *body]).rstrip("\n") + "\n"


def _table(overviews: Sequence[SuiteOverview]) -> Iterator[Block]:
    if not overviews:
        return
    rows = [_row(overview) for overview in overviews]
    header = tuple(name for name in rows[0] if any(row[name] for row in rows))
    yield Table(header, tuple(tuple(row[name] or "-" for name in header) for row in rows))


def _row(overview: SuiteOverview) -> dict[str, str]:
    evals, queries = overview.evals, [trigger.status for trigger in overview.results.triggers]
    lift = f"{evals.lift or 'unknown'}; {wording.opened(evals)}" if evals and evals.baseline else ""
    items = len(overview.results.cases) + len(queries)
    return {
        "suite": overview.suite,
        "model": overview.model,
        "status": overview.status,
        "stale": f"{overview.stale:,} of {items:,} stale" if overview.stale else "",
        "trigger score": wording.share(tally(queries)) if queries else "",
        "pass rate": wording.share(evals.skill.tally) if evals else "",
        "baseline": wording.share(evals.baseline.tally) if evals and evals.baseline else "",
        "lift": lift,
        "change": describe_change(overview.change) if overview.change else "",
    }


def _findings_and_missing(results: Results) -> Iterator[Block]:
    if results.findings:
        yield Section("Findings", tuple(Item(str(finding)) for finding in sorted_findings(results)))
    yield from missing_section(results.missing)


def _problems(overview: SuiteOverview) -> list[Block]:
    cases, triggers = overview.results.cases, overview.results.triggers
    sections = [
        *(_changes(overview.change) if overview.change else ()),
        *(section for section in explain(cases) if section.title != KEPT_WORKSPACES),
        *(block for block in (summarize_triggers(triggers) if triggers else ()) if isinstance(block, Section)),
        *caveats(cases, triggers),
    ]
    return [Heading(f"What to look at: {overview.suite} on {overview.model}"), *sections] if sections else []


def _changes(change: comparison.Comparison) -> Iterator[Section]:
    for section in (regressions_section(change), fixes_section(change)):
        if section.items:
            yield Section(section.title, limit_items(section.items, "EVALUATION.json"))
    if change.edited:
        yield Section("Edited since, so not compared", (Item(listing(case.id for case in change.edited)),))


def _spending(results: Results, overviews: Sequence[SuiteOverview]) -> Iterator[Block]:
    rows = tuple(
        (overview.suite, overview.model, *row)
        for overview in overviews
        if overview.evals
        for row in per_trial_table(overview.evals).rows
    )
    if totals := list(spending_totals(results)):
        yield Heading("Tokens, time and cost")
        if rows:
            header = ("suite", "model", "arm", "tokens per trial", "time per trial", "cost per trial")
            yield Table(header, rows, numeric=(3, 4, 5))
        yield from totals


def _details(overview: SuiteOverview) -> Iterator[Block]:
    cases, triggers = overview.results.cases, overview.results.triggers
    yield Heading(f"Details: {overview.suite} on {overview.model}{agents_suffix(cases, triggers)}")
    if triggers:
        yield from (block for block in summarize_triggers(triggers) if not isinstance(block, Section))
    if overview.evals:
        yield from lift_statements(overview.evals)
        yield case_table(overview.evals)


@frozen
class _Part:
    """Lines of Markdown that may be cut after any list item or table row. The lowest `rank` is cut last."""

    rank: int
    lines: Sequence[str]


def _byte_size(lines: Sequence[str]) -> int:
    """Return the size in UTF-8 bytes. That is never less than the number of characters, however those are counted."""
    return sum(len(line.encode()) + 1 for line in lines)


def _fit(parts: Sequence[_Part], available: int) -> list[str]:
    """Cut the parts to fit in `available` bytes. Parts of one rank get equal shares, and leave some for later ranks."""
    sizes = [_byte_size(part.lines) for part in parts]
    fitted: dict[int, Sequence[str]] = {}
    for rank in sorted({part.rank for part in parts}):
        same_rank = [number for number, part in enumerate(parts) if part.rank == rank]
        later = sum(need for need, part in zip(sizes, parts, strict=True) if part.rank > rank)
        reserve = min(later, available // 4)
        share = max(_MIN_SHARE, _equal_share([sizes[number] for number in same_rank], available - reserve))
        for number in same_rank:
            fitted[number] = _cut(parts[number].lines, min(share, available - reserve))
            available -= _byte_size(fitted[number])
    return [line for number in range(len(parts)) for line in fitted[number]]


def _equal_share(sizes: Sequence[int], available: int) -> int:
    """Return the largest size that each part may have, when the smaller parts take only what they need."""
    return bisect_right(range(available + 1), available, key=lambda cap: sum(min(need, cap) for need in sizes)) - 1


def _cut(lines: Sequence[str], available: int) -> Sequence[str]:
    if _byte_size(lines) <= available:
        return lines
    count = bisect_right(list(accumulate(_byte_size([line]) for line in lines)), available - _byte_size([_CUT_NOTICE]))
    while count and not lines[count - 1].lstrip().startswith(("- ", "| ")):
        count -= 1  # Don't end on a title.
    return [*lines[:count], _CUT_NOTICE] if count else []
