"""A problem in an author's file."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

from attrs import frozen

from skilleval.core import display
from skilleval.core.errors import LoadError, located
from skilleval.core.text import printable
from skilleval.core.verdict import Status

PARTIAL_RESULTS = "partial-results"
"""The rule of the one error that is no fault in a file: a sweep ended early, so we could not find out."""


@frozen(repr=False)
class Finding:
    """Where a problem is and what to do about it. `rule` is a stable name to filter by."""

    path: Path | None
    line: int | None
    rule: str
    severity: Literal["error", "warning"]
    message: str

    def __str__(self) -> str:
        return printable(located(f"{self.severity}: {self.message} [{self.rule}]", self.path, self.line))

    def __repr__(self) -> str:
        message = self.message if len(self.message) <= 60 else f"{self.message[:57]}..."
        said = located(f"{self.severity}: {message} [{self.rule}]", self.path and Path(self.path.name), self.line)
        return f"<Finding {printable(said)}>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """IPython asks this of each item in a list, which is what `check()` returns."""
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return display.as_html(self)


def error_findings(findings: Iterable[Finding]) -> list[tuple[Status, Finding]]:
    """The errors among `findings`, each with what it counts as."""
    errors = (finding for finding in findings if finding.severity == "error")
    return [(Status.ERROR if finding.rule == PARTIAL_RESULTS else Status.FAIL, finding) for finding in errors]


def unreadable(error: LoadError) -> Finding:
    return Finding(error.path, error.line, "unreadable-file", "error", error.message)
