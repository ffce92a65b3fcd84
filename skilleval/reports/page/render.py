"""The page, put together from its templates, its style sheet and its script."""

import base64
import functools
import hashlib
from collections.abc import Iterable
from datetime import UTC, datetime
from importlib import resources
from typing import TYPE_CHECKING

from skilleval.core.errors import ArgumentError
from skilleval.core.results import Results, suites_of
from skilleval.core.run import Run
from skilleval.core.text import counted, listing, shorten
from skilleval.reports import overview, summary, wording
from skilleval.reports import overview as since
from skilleval.reports.explanation import missing_section
from skilleval.reports.figures import Tally
from skilleval.reports.markdown import to_markdown
from skilleval.reports.overview import headline
from skilleval.reports.page.details import details_json, embedded
from skilleval.reports.page.tables import absence, case_grids, every_place, query_rows, troubled_cases, void_and_reused
from skilleval.reports.page.text_pool import visible

if TYPE_CHECKING:
    import jinja2

_ROWS = 100  # that a table shows before it is asked for more


def to_html(results: Results, *, previous: Results | None = None, history: Iterable[Run] | None = None) -> str:
    """One page that needs no server and no network, in ASCII, so that any way of saving it will do.

    With `previous` it shows what has changed since, and with `history`, as `ResultStore.history()` gives it, the runs.
    """
    places, runs = every_place(results, previous), _runs(history)
    changed = {id(item): word for item, word in since.change_marks(place.change for place in places if place.change)}
    style, script = _static("page.css"), _static("details.js") + _static("page.js")
    page = _templates().get_template("page.html")
    return (
        page.render(
            style=style,
            script=script,
            policy=_policy(style, script),
            details=details_json(results),
            markdown=embedded(to_markdown(results, previous=previous)),
            verdict=headline(results),
            suites=list(dict.fromkeys(place.suite for place in places)) or [suite.name for suite in suites_of(results)],
            models=list(dict.fromkeys(place.model for place in places if place.model)),
            marks=list(void_and_reused(results)),
            spendings=list(summary.spending_totals(results)),
            absence=absence(results),
            missing=list(missing_section(results.missing)),
            findings=list(overview.sorted_findings(results)),
            places=places,
            case_grids=case_grids(results, changed),
            query_rows=query_rows(results, changed),
            troubled_cases=troubled_cases(results),
            runs=runs,
        )
        .encode("ascii", "xmlcharrefreplace")
        .decode()
    )


def _runs(history: Iterable[Run] | None) -> list[Run] | None:
    """The latest first."""
    if history is None:
        return None
    runs = list(history) if isinstance(history, Iterable) else None
    if runs is None or not all(isinstance(run, Run) for run in runs):
        raise ArgumentError("history takes Run records, as store.history() returns them.")
    return runs[::-1]


def _policy(style: str, script: str) -> str:
    """Only our own style and script apply, nothing is fetched, and the script can't turn text into markup."""
    styles, scripts = (base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in (style, script))
    return (
        f"default-src 'none'; style-src 'sha256-{styles}'; script-src 'sha256-{scripts}'; img-src data:; "
        "base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )


@functools.cache
def _static(name: str) -> str:
    return (resources.files(__package__) / "static" / name).read_text(encoding="ascii")


@functools.cache
def _templates() -> "jinja2.Environment":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        finalize=_shown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals.update(
        wording=wording,
        since=since,
        counted=counted,
        listing=listing,
        shorten=shorten,
        Tally=Tally,
        moment=_moment,
        ROWS=_ROWS,
    )
    return environment


def _shown(value: object) -> object:
    if hasattr(value, "__html__"):
        return value
    return visible(str(value))


def _moment(time: datetime) -> str:
    return f"{time.astimezone(UTC) if time.tzinfo else time:%Y-%m-%d %H:%M}"
