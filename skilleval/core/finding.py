"""A problem in an author's file."""

from pathlib import Path
from typing import Any, Literal

from attrs import frozen

from skilleval.core.errors import located
from skilleval.core.text import printable


@frozen(repr=False)
class Finding:
    """Where a problem is and what to do about it. `rule` is a stable name to filter by."""

    path: Path | None
    line: int | None
    rule: str
    severity: Literal["error", "warning"]
    message: str

    def __str__(self) -> str:
        return located(f"{self.severity}: {self.message} [{self.rule}]", self.path, self.line)

    def __repr__(self) -> str:
        message = self.message if len(self.message) <= 60 else f"{self.message[:57]}..."
        said = located(f"{self.severity}: {message} [{self.rule}]", self.path and Path(self.path.name), self.line)
        return f"<Finding {printable(said)}>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """IPython asks this of each item in a list, which is what `check()` returns."""
        printer.text(printable(str(self)))

    def _repr_html_(self) -> str:
        from skilleval.reports.displays import show_finding

        return show_finding(self)
