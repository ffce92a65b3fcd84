"""The judge that a test's outcomes carry."""

from collections.abc import Sequence
from typing import Any

from attrs import field, frozen

from skilleval.core.outcome import Outcome
from skilleval.core.protocols import Judging
from skilleval.core.verdict import Status, Verdict
from skilleval.pytest_plugin.evidence import Evidence
from skilleval.pytest_plugin.refusals import Refusals


@frozen
class WatchedJudge:
    """Its cost and errors reach the attempt, also where the test asks it directly."""

    judge: Judging
    evidence: Evidence = field(repr=False)
    refusals: Refusals = field(repr=False)

    def grade(self, criteria: Sequence[Any], outcome: Outcome) -> list[Verdict]:
        try:
            self.refusals.require_none(self.judge)
            verdicts = self.judge.grade(criteria, outcome)
            self.evidence.judged += (verdict.usage for verdict in verdicts if verdict.usage)
        except Exception as error:
            self.evidence.note_error(error, "judge_error")
            raise
        if broken := next((verdict for verdict in verdicts if verdict.status is Status.ERROR), None):
            reason = f"judge_error: {broken.reason.removeprefix('judge_error: ')}"
            self.refusals.note(self.judge, reason)
            self.evidence.error = self.evidence.error or reason
        return verdicts
