"""Render the page from its templates, its style sheet and its script."""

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
from skilleval.reports import wording
from skilleval.reports.explanation import missing_section
from skilleval.reports.figures import Tally
from skilleval.reports.markdown import to_markdown
from skilleval.reports.overview import change_marks, describe_change, headline, sorted_findings
from skilleval.reports.page.details import details_json, script_json
from skilleval.reports.page.tables import (
    case_tables,
    missing_conversations_note,
    problem_cases,
    query_rows,
    suite_views,
    void_and_reused_marks,
)
from skilleval.reports.page.text_pool import escape_controls
from skilleval.reports.summary import spending_totals

if TYPE_CHECKING:
    import jinja2

_INITIAL_ROWS = 100  # A table shows this many rows until the reader asks for more.


def to_html(results: Results, *, previous: Results | None = None, history: Iterable[Run] | None = None) -> str:
    """Report results as one HTML page that needs no server and no network.

    Args:
        results: The results to report.
        previous: Earlier results, to report what has changed since.
        history: The runs to list, as `ResultStore.history()` returns them.

    Returns:
        The page. It is all ASCII, so it does not depend on the encoding that it is saved with.

    Raises:
        SkillEvalError: If an argument is invalid.
    """
    views, runs = suite_views(results, previous), _latest_first(history)
    changed = {id(item): word for item, word in change_marks(view.change for view in views if view.change)}
    style, script = _static("page.css"), _static("details.js") + _static("page.js")
    page = _templates().get_template("page.html")
    return (
        page.render(
            style=style,
            script=script,
            policy=_content_security_policy(style, script),
            details=details_json(results),
            markdown=script_json(to_markdown(results, previous=previous)),
            verdict=headline(results),
            suites=list(dict.fromkeys(view.suite for view in views)) or [suite.name for suite in suites_of(results)],
            models=list(dict.fromkeys(view.model for view in views if view.model)),
            marks=list(void_and_reused_marks(results)),
            spendings=list(spending_totals(results)),
            missing_conversations_note=missing_conversations_note(results),
            missing=list(missing_section(results.missing)),
            findings=list(sorted_findings(results)),
            views=views,
            case_tables=case_tables(results, changed),
            query_rows=query_rows(results, changed),
            problem_cases=problem_cases(results),
            runs=runs,
        )
        .encode("ascii", "xmlcharrefreplace")
        .decode()
    )


def _latest_first(history: Iterable[Run] | None) -> list[Run] | None:
    if history is None:
        return None
    runs = list(history) if isinstance(history, Iterable) else None
    if runs is None or not all(isinstance(run, Run) for run in runs):
        raise ArgumentError("history takes Run records, as store.history() returns them.")
    return runs[::-1]


def _content_security_policy(style: str, script: str) -> str:
    """Allow only our own style and script. Nothing may be fetched, and the script can't turn text into markup."""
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
        finalize=_finalize,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals.update(
        wording=wording,
        describe_change=describe_change,
        counted=counted,
        listing=listing,
        shorten=shorten,
        Tally=Tally,
        format_time=_format_time,
        ROWS=_INITIAL_ROWS,
    )
    return environment


def _finalize(value: object) -> object:
    """Escape control characters in every value that a template prints, except markup."""
    if hasattr(value, "__html__"):
        return value
    return escape_controls(str(value))


def _format_time(time: datetime) -> str:
    return f"{time.astimezone(UTC) if time.tzinfo else time:%Y-%m-%d %H:%M}"
