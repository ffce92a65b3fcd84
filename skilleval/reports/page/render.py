"""The page, put together from its templates, its style sheet and its script."""

import base64
import functools
import hashlib
from collections.abc import Iterable
from datetime import UTC, datetime
from importlib import resources
from typing import TYPE_CHECKING

from skilleval.core.errors import ArgumentError
from skilleval.core.results import Results
from skilleval.core.run import Run
from skilleval.core.text import counted, listing, shorten
from skilleval.reports import provenance, wording
from skilleval.reports.figures import Tally
from skilleval.reports.markdown import to_markdown
from skilleval.reports.page import grids, overview
from skilleval.reports.page.details import details, embedded
from skilleval.reports.page.texts import visible

if TYPE_CHECKING:
    import jinja2

_ROWS = 100  # that a table shows before it is asked for more


def to_html(results: Results, *, previous: Results | None = None, history: Iterable[Run] | None = None) -> str:
    """One page that needs no server and no network, in ASCII, so that any way of saving it will do.

    With `previous` it shows what has changed since, and with `history`, as `ResultStore.history()` gives it, the runs.
    """
    runs = _checked(results, previous, history)
    before, places = previous or Results(), overview.places(results)
    style, script = _static("page.css"), _static("details.js") + _static("page.js")
    page = _templates().get_template("page.html")
    return (
        page.render(
            style=style,
            script=script,
            policy=_policy(style, script),
            details=details(results),
            markdown=embedded(to_markdown(results, previous=previous)),
            verdict=wording.overall(results),
            suites=list(dict.fromkeys(place.suite for place in places)) or [suite.name for suite in results._suites],
            models=list(dict.fromkeys(place.model for place in places if place.model)),
            marks=list(overview.marks(results, results.missing)),
            spendings=list(overview.spendings(results)),
            absence=overview.absence(results),
            missing=list(provenance.missing(results.missing)),
            findings=sorted(results.findings, key=lambda finding: finding.severity != "error"),
            places=places,
            before=None if previous is None else {(p.suite, p.model): p for p in overview.places(before)},
            case_grids=grids.case_grids(results, before),
            query_rows=grids.query_rows(results, before),
            troubled_cases=grids.troubled_cases(results),
            runs=None if history is None else runs[::-1],
        )
        .encode("ascii", "xmlcharrefreplace")
        .decode()
    )


def _checked(results: object, previous: object, history: object) -> list[Run]:
    if not isinstance(results, Results):
        raise ArgumentError(f"to_html takes Results, not {type(results).__name__}: pass store.load() or a run's.")
    if not isinstance(previous, Results | None):
        raise ArgumentError(f"previous is Results, such as store.load(), not {type(previous).__name__}.")
    runs = list(history) if isinstance(history, Iterable) else [] if history is None else [history]
    if strays := [type(run).__name__ for run in runs if not isinstance(run, Run)]:
        raise ArgumentError(f"history is what store.history() returns, not {strays[0]}.")
    return runs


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
        wording=wording, counted=counted, listing=listing, shorten=shorten, Tally=Tally, moment=_moment, ROWS=_ROWS
    )
    return environment


def _shown(value: object) -> object:
    if hasattr(value, "__html__"):
        return value
    return visible(str(value))


def _moment(time: datetime) -> str:
    return f"{time.astimezone(UTC) if time.tzinfo else time:%Y-%m-%d %H:%M}"
