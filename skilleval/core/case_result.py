"""All trials of one case on one model."""

from collections.abc import Iterable, Sequence
from statistics import fmean

from attrs import frozen

from skilleval.core import display
from skilleval.core.case import Policy
from skilleval.core.text import shorten
from skilleval.core.trial import Trial, case_status, weighted_score
from skilleval.core.usage import Usage
from skilleval.core.verdict import Status


@frozen(kw_only=True, repr=False)
class CaseResult:
    """All trials of one case on one model.

    Attributes:
        suite: The suite's name.
        id: The case's id.
        model: The model that ran it.
        trials: The trials with the skill, which decide the status.
        baseline: The trials without the skill.
        policy: The case's policy, `"always"` or `"usually"`.
        stale: Whether this is a stored result whose inputs have changed since.
    """

    suite: str
    id: str
    model: str
    trials: tuple[Trial, ...] = ()
    baseline: tuple[Trial, ...] = ()
    policy: Policy = "usually"
    stale: bool = False

    @property
    def status(self) -> Status:
        """The case's status by its policy. It is `error` if the trials in error could have changed it."""
        return case_status((trial.status for trial in self.trials), self.policy)

    @property
    def score(self) -> float | None:
        """The mean score of the graded trials with the skill."""
        return mean_score(self.trials)

    @property
    def pass_rate(self) -> float | None:
        """The share of the graded trials that passed."""
        graded = [trial.status is Status.PASS for trial in self.trials if trial.status.graded]
        return fmean(graded) if graded else None

    def __repr__(self) -> str:
        return f"<CaseResult {self.suite}/{shorten(self.id, 60)} {self.model}: {self.status}>"

    def _repr_html_(self) -> str:
        return display.as_html(self)


def score_of(trial: Trial) -> float | None:
    """The score that a trial counts with, or `None` if it was not graded.

    A trial that was made by hand may lack its score, or have one although it was not graded.
    """
    if not trial.status.graded:
        return None
    score = weighted_score(trial.verdicts) if trial.score is None else trial.score
    return float(trial.status is Status.PASS) if score is None else score


def usage_of(trial: Trial) -> Usage | None:
    """A trial's usage. It is `None` only if the agent never started, even for a trial that was made without one."""
    return Usage() if trial.usage is None and (trial.status.graded or trial.replies) else trial.usage


def mean_score(trials: Iterable[Trial]) -> float | None:
    """The mean score of the graded trials, or `None` if there are none."""
    scores = [score for trial in trials if (score := score_of(trial)) is not None]
    return fmean(scores) if scores else None


def lift_scores(case: CaseResult) -> tuple[list[float], list[float]] | None:
    """The scores of both arms as the lift counts them, or `None` unless both have some."""
    arms = _arm_scores(case.trials), _arm_scores(case.baseline)
    return arms if all(arms) else None


def _arm_scores(trials: Sequence[Trial]) -> list[float]:
    scores = [_lift_score(trial) for trial in trials if trial.status.graded]
    return [score for score in scores if score is not None]


def _lift_score(trial: Trial) -> float | None:
    if all(verdict.in_lift for verdict in trial.verdicts):
        return score_of(trial)
    return weighted_score(verdict for verdict in trial.verdicts if verdict.in_lift)
