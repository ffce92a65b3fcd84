"""A problem in an author's file."""

from pathlib import Path
from typing import Literal

from attrs import frozen

from skilleval.core.errors import located


@frozen
class Finding:
    """Where a problem is and what to do about it. `rule` is a stable name to filter by."""

    path: Path | None
    line: int | None
    rule: str
    severity: Literal["error", "warning"]
    message: str

    def __str__(self) -> str:
        return located(f"{self.severity}: {self.message} [{self.rule}]", self.path, self.line)
