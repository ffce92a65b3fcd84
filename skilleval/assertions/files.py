"""Assertions on which files there are."""

import re

from attrs import field, frozen

from skilleval.assertions.base import BaseAssertion
from skilleval.assertions.evidence import explain_missing
from skilleval.assertions.patterns import compile_pattern
from skilleval.core import validators
from skilleval.core.case import Outcome
from skilleval.core.text import listing
from skilleval.core.verdict import Status, Verdict

_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}


@frozen
class FileExists(BaseAssertion):
    """Passes when there is a file or folder at `path`. A link that leads out of the workspace is neither."""

    path: str = field(converter=validators.workspace_path)

    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on the workspace."""
        if outcome.workspace.has(self.path):
            return self._decide(True, f"{self.path} is there")
        if "*" in self.path and (meant := _created(self.path, outcome)):
            reason = f'FileExists takes no wildcard. Write FileCreated("{self.path}").'
            return self._verdict(Status.ERROR, f"the agent created {listing(meant)}", reason=reason)
        return self._decide(False, explain_missing(self.path, outcome))

    def _claim(self) -> str:
        return f"{self.path} exists"


@frozen
class FileAbsent(BaseAssertion):
    """Passes when there is nothing at `path`, not even a broken link."""

    path: str = field(converter=validators.workspace_path)

    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on the workspace."""
        found = outcome.workspace.describe(self.path)
        if found is None and "*" in self.path and (meant := _created(self.path, outcome)):
            reason = f'FileAbsent takes no wildcard. Write Not(FileCreated("{self.path}")).'
            return self._verdict(Status.ERROR, f"the agent created {listing(meant)}", reason=reason)
        return self._decide(found is None, f"{self.path} is {found or 'not there'}")

    def _claim(self) -> str:
        return f"{self.path} does not exist"


@frozen
class FileCreated(BaseAssertion):
    """Passes when the agent made a file whose whole path matches `glob`. One that it was given does not count.

    `*` and `?` stay within a folder, and `**` crosses folders. This is a plugin's `file_exists` grader, and with
    `exists: false` it goes inside `Not`.
    """

    glob: str = field(converter=validators.workspace_path)

    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on the workspace."""
        matching = _created(self.glob, outcome)
        return self._decide(
            bool(matching), f"the agent created {listing(matching or outcome.workspace.created_files())}"
        )

    def _claim(self) -> str:
        return f"the agent creates {self.glob}"


def _created(glob: str, outcome: Outcome) -> list[str]:
    parts = re.findall(r"\*\*/?|.", glob, re.DOTALL)
    pattern = compile_pattern("(?s)" + "".join(_WILDCARDS.get(part) or re.escape(part) for part in parts))
    return [path for path in outcome.workspace.created_files() if pattern.is_whole(path)]
