"""Assertions on which files there are."""

from attrs import field, frozen

from skilleval.assertions.base import BaseAssertion
from skilleval.assertions.evidence import instead_of
from skilleval.core import fields
from skilleval.core.outcome import Outcome
from skilleval.core.verdict import Verdict


@frozen
class FileExists(BaseAssertion):
    """Passes when there is a file or folder at `path`. A link that leads out of the workspace is neither."""

    path: str = field(converter=fields.place)

    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on the workspace."""
        if outcome.workspace.has(self.path):
            return self._decide(True, f"{self.path} is there")
        return self._decide(False, instead_of(self.path, outcome))

    def _claim(self) -> str:
        return f"{self.path} exists"


@frozen
class FileAbsent(BaseAssertion):
    """Passes when there is nothing at `path`, not even a broken link."""

    path: str = field(converter=fields.place)

    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on the workspace."""
        found = outcome.workspace.describe(self.path)
        return self._decide(found is None, f"{self.path} is {found or 'not there'}")

    def _claim(self) -> str:
        return f"{self.path} does not exist"
