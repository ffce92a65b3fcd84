"""EVALUATION.md: the verdict, each suite on each model, what failed and why, and then the details."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate

from attrs import frozen

from skilleval.core import comparison
from skilleval.core.errors import ArgumentError
from skilleval.core.results import Results
from skilleval.core.text import listing
from skilleval.reports import overview, summary, wording
from skilleval.reports.blocks import Block, Heading, Item, Section, Table, render_markdown
from skilleval.reports.explanation import (
    KEPT_WORKSPACES,
    agents_suffix,
    capped,
    caveats,
    explain,
    missing_section,
    reuse_note,
)
from skilleval.reports.figures import tally
from skilleval.reports.overview import SuiteOverview, figures, fixes_section, headline, regressions_section
from skilleval.reports.summary import summarize_triggers

COMMENT_LIMIT = 65_536
_LEAST_LIMIT = 1_000
_NOTICE = "*Details were left out to fit the size limit. The counts in the first line cover everything.*"


def to_markdown(results: Results, *, previous: Results | None = None, limit: int | None = COMMENT_LIMIT) -> str:
    """The results as GitHub's Markdown, with the change since `previous`.

    It has at most `limit` bytes, by default what a pull-request comment holds. Details are cut to fit, never the
    verdict or the count of errors. `None` cuts nothing.
    """
    if limit is not None and not (isinstance(limit, int) and limit >= _LEAST_LIMIT):
        raise ArgumentError(f"limit is a number of bytes, at least {_LEAST_LIMIT:,}, or None; not {limit!r}.")
    entries = overview.worst_first(overview.suite_overviews(results, previous))
    head = render_markdown([Heading("Evaluation"), headline(results), *reuse_note(results)], level=1)
    parts = [
        Part(0, render_markdown(_table(entries))),
        Part(1, render_markdown(_about_files(results))),
        *(Part(1, render_markdown(_problems(entry))) for entry in entries),
        Part(2, render_markdown(_spending(results, entries))),
        *(Part(3, render_markdown(_details(entry))) for entry in entries),
    ]
    body = [line for part in parts for line in part.lines]
    if limit is not None and _byte_size([*head, *body]) > limit:
        body = [*fit(parts, limit - _byte_size([*head, _NOTICE])), _NOTICE]
    return "\n".join([*head, *body]).rstrip("\n") + "\n"


def _table(entries: Sequence[SuiteOverview]) -> Iterator[Block]:
    if not entries:
        return
    rows = [_row(entry) for entry in entries]
    header = tuple(name for name in rows[0] if any(row[name] for row in rows))
    yield Table(header, tuple(tuple(row[name] or "-" for name in header) for row in rows))


def _row(entry: SuiteOverview) -> dict[str, str]:
    evals, queries = entry.evals, [trigger.status for trigger in entry.results.triggers]
    lift = f"{evals.lift or 'unknown'}; {wording.opened(evals)}" if evals and evals.baseline else ""
    items = len(entry.results.cases) + len(queries)
    return {
        "suite": entry.suite,
        "model": entry.model,
        "status": entry.status,
        "stale": f"{entry.stale:,} of {items:,} stale" if entry.stale else "",
        "trigger score": wording.share(tally(queries)) if queries else "",
        "pass rate": wording.share(evals.skill.tally) if evals else "",
        "baseline": wording.share(evals.baseline.tally) if evals and evals.baseline else "",
        "lift": lift,
        "change": figures(entry.change) if entry.change else "",
    }


def _about_files(results: Results) -> Iterator[Block]:
    if results.findings:
        yield Section("Findings", tuple(Item(str(finding)) for finding in overview.sorted_findings(results)))
    yield from missing_section(results.missing)


def _problems(entry: SuiteOverview) -> list[Block]:
    cases, triggers = entry.results.cases, entry.results.triggers
    sections = [
        *(_changes(entry.change) if entry.change else ()),
        *(section for section in explain(cases) if section.title != KEPT_WORKSPACES),
        *(block for block in (summarize_triggers(triggers) if triggers else ()) if isinstance(block, Section)),
        *caveats(cases, triggers),
    ]
    return [Heading(f"What to look at: {entry.suite} on {entry.model}"), *sections] if sections else []


def _changes(change: comparison.Comparison) -> Iterator[Section]:
    for section in (regressions_section(change), fixes_section(change)):
        if section.items:
            yield Section(section.title, capped(section.items, "EVALUATION.json"))
    if change.edited:
        yield Section("Edited since, so not compared", (Item(listing(case.id for case in change.edited)),))


def _spending(results: Results, entries: Sequence[SuiteOverview]) -> Iterator[Block]:
    rows = tuple(
        (entry.suite, entry.model, *row)
        for entry in entries
        if entry.evals
        for row in summary.per_trial_table(entry.evals).rows
    )
    if totals := list(summary.spending_totals(results)):
        yield Heading("Tokens, time and cost")
        if rows:
            header = ("suite", "model", "arm", "tokens per trial", "time per trial", "cost per trial")
            yield Table(header, rows, numeric=(3, 4, 5))
        yield from totals


def _details(entry: SuiteOverview) -> Iterator[Block]:
    cases, triggers = entry.results.cases, entry.results.triggers
    yield Heading(f"Details: {entry.suite} on {entry.model}{agents_suffix(cases, triggers)}")
    if triggers:
        yield from (block for block in summarize_triggers(triggers) if not isinstance(block, Section))
    if entry.evals:
        yield from summary.lift_statements(entry.evals)
        yield summary.case_table(entry.evals)


# MERGED FROM reports.fitting: Cutting a document to a size, the least important parts first.


_CUT = "\n*Cut short.*\n"
_LEAST_SHARE = 2000  # Better a few parts that say something than many that are only headings.


@frozen
class Part:
    """Lines of Markdown that may be cut after any point or row. The lowest `rank` is kept longest."""

    rank: int
    lines: Sequence[str]


def _byte_size(lines: Sequence[str]) -> int:
    """In bytes of UTF-8, which are never fewer than the characters, however a service counts those."""
    return sum(len(line.encode()) + 1 for line in lines)


def fit(parts: Sequence[Part], room: int) -> list[str]:
    """The parts' lines in their order, within `room`. Parts of one rank share alike, and leave some for the rest."""
    sizes = [_byte_size(part.lines) for part in parts]
    kept: dict[int, Sequence[str]] = {}
    for rank in sorted({part.rank for part in parts}):
        own = [number for number, part in enumerate(parts) if part.rank == rank]
        later = sum(need for need, part in zip(sizes, parts, strict=True) if part.rank > rank)
        reserve = min(later, room // 4)
        share = max(_LEAST_SHARE, _share([sizes[number] for number in own], room - reserve))
        for number in own:
            kept[number] = _cut(parts[number].lines, min(share, room - reserve))
            room -= _byte_size(kept[number])
    return [line for number in range(len(parts)) for line in kept[number]]


def _share(sizes: Sequence[int], room: int) -> int:
    """The most that each may take, if those that need less leave it to the others."""
    return bisect_right(range(room + 1), room, key=lambda most: sum(min(need, most) for need in sizes)) - 1


def _cut(lines: Sequence[str], room: int) -> Sequence[str]:
    if _byte_size(lines) <= room:
        return lines
    count = bisect_right(list(accumulate(_byte_size([line]) for line in lines)), room - _byte_size([_CUT]))
    while count and not lines[count - 1].lstrip().startswith(("- ", "| ")):
        count -= 1  # A title needs something under it.
    return [*lines[:count], _CUT] if count else []
