"""The judge that a test's outcomes carry."""

from collections.abc import Sequence
from typing import Any

from attrs import field, frozen

from skilleval.core.case import Judging, Outcome
from skilleval.core.verdict import Status, Verdict
from skilleval.pytest_plugin.evidence import Evidence
from skilleval.runner.refusals import Refusals


@frozen
class WatchedJudge:
    """Its cost and errors reach the attempt, also where the test asks it directly."""

    judge: Judging
    evidence: Evidence = field(repr=False)
    refusals: Refusals = field(repr=False)

    def grade(self, criteria: Sequence[Any], outcome: Outcome) -> list[Verdict]:
        subject = self.evidence.test.subject
        try:
            self.refusals.require_none("judge", self.judge, subject)
            verdicts = self.judge.grade(criteria, outcome)
            self.evidence.judged += (verdict.usage for verdict in verdicts if verdict.usage)
        except Exception as error:
            self.evidence.note_error(error, "judge_error")
            self.refusals.note_judge_raised(self.judge, subject, error)
            raise
        self.refusals.note_judge(self.judge, subject, verdicts)
        if broken := next((verdict for verdict in verdicts if verdict.status is Status.ERROR), None):
            reason = f"judge_error: {broken.reason.removeprefix('judge_error: ')}"
            self.evidence.error = self.evidence.error or reason
        return verdicts
