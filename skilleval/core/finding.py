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
"""The rule for a sweep that ended early. It is the only error that is not a fault in a file."""


@frozen(repr=False)
class Finding:
    """A problem in an author's file: where it is, and how to fix it.

    Args:
        path: The file, if the problem is in one.
        line: The line in that file, counted from 1, if it is known.
        rule: A stable name for this kind of problem, to filter by.
        severity: An `"error"` fails the gate, and a `"warning"` does not.
        message: What is wrong, and how to fix it.
    """

    path: Path | None
    line: int | None
    rule: str
    severity: Literal["error", "warning"]
    message: str

    def __str__(self) -> str:
        return printable(located(f"{self.severity}: {self.message} [{self.rule}]", self.path, self.line))

    def __repr__(self) -> str:
        message = self.message if len(self.message) <= 60 else f"{self.message[:57]}..."
        text = located(f"{self.severity}: {message} [{self.rule}]", self.path and Path(self.path.name), self.line)
        return f"<Finding {printable(text)}>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """Show the whole finding in IPython, also inside the list that `check()` returns."""
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return display.as_html(self)


def error_findings(findings: Iterable[Finding]) -> list[tuple[Status, Finding]]:
    """Select the errors among `findings`, each with the status that it counts as."""
    errors = (finding for finding in findings if finding.severity == "error")
    return [(Status.ERROR if finding.rule == PARTIAL_RESULTS else Status.FAIL, finding) for finding in errors]


def unreadable(error: LoadError) -> Finding:
    """Turn the error from loading a file into a finding."""
    return Finding(error.path, error.line, "unreadable-file", "error", error.message)
