"""Assertions on which files exist in the workspace."""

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
    """Passes when there is a file or folder at `path`. A link that leads out of the workspace is neither.

    Args:
        path: A path relative to the workspace, without wildcards.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If the path is outside the workspace, or another argument is invalid.
    """

    path: str = field(converter=validators.workspace_path)

    def check(self, outcome: Outcome) -> Verdict:
        """Look for the file or folder.

        Args:
            outcome: What the agent did.

        Returns:
            The verdict. It is an error if `path` is missing but would match a created file as a wildcard.
        """
        if outcome.workspace.has(self.path):
            return self._decide(True, f"{self.path} is there")
        if "*" in self.path and (matching := _created_matching(self.path, outcome)):
            reason = f'FileExists takes no wildcard. Write FileCreated("{self.path}").'
            return self._verdict(Status.ERROR, f"the agent created {listing(matching)}", reason=reason)
        return self._decide(False, explain_missing(self.path, outcome))

    def _claim(self) -> str:
        return f"{self.path} exists"


@frozen
class FileAbsent(BaseAssertion):
    """Passes when there is nothing at `path`, not even a broken link.

    Args:
        path: A path relative to the workspace, without wildcards.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If the path is outside the workspace, or another argument is invalid.
    """

    path: str = field(converter=validators.workspace_path)

    def check(self, outcome: Outcome) -> Verdict:
        """Check that nothing is at the path.

        Args:
            outcome: What the agent did.

        Returns:
            The verdict. It is an error if `path` is missing but would match a created file as a wildcard.
        """
        found = outcome.workspace.describe(self.path)
        if found is None and "*" in self.path and (matching := _created_matching(self.path, outcome)):
            reason = f'FileAbsent takes no wildcard. Write Not(FileCreated("{self.path}")).'
            return self._verdict(Status.ERROR, f"the agent created {listing(matching)}", reason=reason)
        return self._decide(found is None, f"{self.path} is {found or 'not there'}")

    def _claim(self) -> str:
        return f"{self.path} does not exist"


@frozen
class FileCreated(BaseAssertion):
    """Passes when the agent created a file whose whole path matches `glob`. A file that it was given does not count.

    This is a plugin's `file_exists` grader. With `exists: false` it goes inside `Not`.

    Args:
        glob: A pattern relative to the workspace. `*` and `?` match within a folder, and `**` matches across folders.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If the pattern leads outside the workspace, or another argument is invalid.
    """

    glob: str = field(converter=validators.workspace_path)

    def check(self, outcome: Outcome) -> Verdict:
        """Match the pattern against the files that the agent created.

        Args:
            outcome: What the agent did.

        Returns:
            A pass or a failure.
        """
        matching = _created_matching(self.glob, outcome)
        return self._decide(
            bool(matching), f"the agent created {listing(matching or outcome.workspace.created_files())}"
        )

    def _claim(self) -> str:
        return f"the agent creates {self.glob}"


def _created_matching(glob: str, outcome: Outcome) -> list[str]:
    parts = re.findall(r"\*\*/?|.", glob, re.DOTALL)
    pattern = compile_pattern("(?s)" + "".join(_WILDCARDS.get(part) or re.escape(part) for part in parts))
    return [path for path in outcome.workspace.created_files() if pattern.matches_whole(path)]
