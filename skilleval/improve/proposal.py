"""What a proposed fix and a proposed description have in common."""

from collections.abc import Mapping
from pathlib import Path

from attrs import field, frozen

from skilleval.core.usage import Usage
from skilleval.improve.author_files import ApplyError, AuthorFile, replace_all
from skilleval.improve.printing import Printed, points, spent
from skilleval.reports.blocks import Block


@frozen(kw_only=True, repr=False, eq=False)
class Proposal(Printed):
    suite: str
    reasons: tuple[str, ...]
    notes: tuple[str, ...]
    diff: str
    usage: Usage
    _read: tuple[AuthorFile, ...] = ()
    _contents: Mapping[Path, bytes] = field(factory=dict)

    @property
    def accepted(self) -> bool:
        """Whether it was tried in full, and there are no `reasons` against it."""
        return not self.reasons

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for {self.suite!r}: {self._outcome}>"

    @property
    def _outcome(self) -> str:
        return "accepted" if self.accepted else "rejected"

    def _write(self) -> None:
        if self.reasons:
            raise ApplyError(f"A rejected proposal can't be applied. {' '.join(self.reasons)}")
        replace_all(self._read, self._contents)

    def _closing(self) -> list[Block]:
        return [*points("Why it is rejected", *self.reasons), *points("Notes", *self.notes), spent(self.usage)]

    def _diff(self) -> list[str]:
        return self.diff.split("\n")[:-1]
