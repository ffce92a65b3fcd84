"""EVALUATION.md: the verdict, each suite on each model, what failed and why, and then the details."""

from collections.abc import Iterator, Sequence

from skilleval.core import comparison
from skilleval.core.errors import ArgumentError
from skilleval.core.results import Results
from skilleval.core.text import listing
from skilleval.reports import headline, markup, overview, provenance, since, summary, wording
from skilleval.reports.blocks import Block, Grid, Heading, Item, Section
from skilleval.reports.explanation import KEPT, capped, explain
from skilleval.reports.figures import tally
from skilleval.reports.fitting import Part, fit, size
from skilleval.reports.overview import Entry
from skilleval.reports.trigger_summary import summarize_triggers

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
    entries = overview.worst_first(overview.entries(results, previous))
    head = markup.lines([Heading("Evaluation"), headline.statement(results), *provenance.reused(results)], level=1)
    parts = [
        Part(0, markup.lines(_table(entries))),
        Part(1, markup.lines(_about_files(results))),
        *(Part(1, markup.lines(_problems(entry))) for entry in entries),
        Part(2, markup.lines(_spending(results, entries))),
        *(Part(3, markup.lines(_details(entry))) for entry in entries),
    ]
    body = [line for part in parts for line in part.lines]
    if limit is not None and size([*head, *body]) > limit:
        body = [*fit(parts, limit - size([*head, _NOTICE])), _NOTICE]
    return "\n".join([*head, *body]).rstrip("\n") + "\n"


def _table(entries: Sequence[Entry]) -> Iterator[Block]:
    if not entries:
        return
    rows = [_row(entry) for entry in entries]
    header = tuple(name for name in rows[0] if any(row[name] for row in rows))
    yield Grid(header, tuple(tuple(row[name] or "-" for name in header) for row in rows))


def _row(entry: Entry) -> dict[str, str]:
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
        "change": since.figures(entry.change) if entry.change else "",
    }


def _about_files(results: Results) -> Iterator[Block]:
    if results.findings:
        yield Section("Findings", tuple(Item(str(finding)) for finding in overview.findings(results)))
    yield from provenance.missing(results.missing)


def _problems(entry: Entry) -> list[Block]:
    cases, triggers = entry.results.cases, entry.results.triggers
    sections = [
        *(_changes(entry.change) if entry.change else ()),
        *(section for section in explain(cases) if section.title != KEPT),
        *(block for block in (summarize_triggers(triggers) if triggers else ()) if isinstance(block, Section)),
        *provenance.caveats(cases, triggers),
    ]
    return [Heading(f"What to look at: {entry.suite} on {entry.model}"), *sections] if sections else []


def _changes(change: comparison.Comparison) -> Iterator[Section]:
    for section in (since.regressions(change), since.fixes(change)):
        if section.items:
            yield Section(section.title, capped(section.items, "EVALUATION.json"))
    if change.edited:
        yield Section("Edited since, so not compared", (Item(listing(case.id for case in change.edited)),))


def _spending(results: Results, entries: Sequence[Entry]) -> Iterator[Block]:
    rows = tuple(
        (entry.suite, entry.model, *row)
        for entry in entries
        if entry.evals
        for row in summary.per_trial(entry.evals).rows
    )
    if totals := list(summary.totals(results)):
        yield Heading("Tokens, time and cost")
        if rows:
            header = ("suite", "model", "arm", "tokens per trial", "time per trial", "cost per trial")
            yield Grid(header, rows, numeric=(3, 4, 5))
        yield from totals


def _details(entry: Entry) -> Iterator[Block]:
    cases, triggers = entry.results.cases, entry.results.triggers
    yield Heading(f"Details: {entry.suite} on {entry.model}{provenance.agents(cases, triggers)}")
    if triggers:
        yield from (block for block in summarize_triggers(triggers) if not isinstance(block, Section))
    if entry.evals:
        yield from summary.about_lift(entry.evals)
        yield summary.case_grid(entry.evals)
