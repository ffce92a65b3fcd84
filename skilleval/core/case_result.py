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
    """`trials` ran with the skill and decide the status; `baseline` ran without. `suite` is the suite's name.

    `stale` marks a stored result whose inputs have changed since.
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
        """`error` where the trials in error could have changed the answer."""
        return case_status((trial.status for trial in self.trials), self.policy)

    @property
    def score(self) -> float | None:
        """The mean over the graded trials."""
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
    """A trial that was made by hand may lack its score, or have one though it was not graded."""
    if not trial.status.graded:
        return None
    score = weighted_score(trial.verdicts) if trial.score is None else trial.score
    return float(trial.status is Status.PASS) if score is None else score


def usage_of(trial: Trial) -> Usage | None:
    """`None` only if the agent never started, whether or not whoever made the trial gave its usage."""
    return Usage() if trial.usage is None and (trial.status.graded or trial.replies) else trial.usage


def mean_score(trials: Iterable[Trial]) -> float | None:
    scores = [score for trial in trials if (score := score_of(trial)) is not None]
    return fmean(scores) if scores else None


def lift_scores(case: CaseResult) -> tuple[list[float], list[float]] | None:
    """The scores of both arms as the lift counts them, or `None` unless both have some."""
    arms = _lift_scores(case.trials), _lift_scores(case.baseline)
    return arms if all(arms) else None


def _lift_scores(trials: Sequence[Trial]) -> list[float]:
    scores = (
        score_of(trial)
        if all(v.in_lift for v in trial.verdicts)
        else weighted_score(v for v in trial.verdicts if v.in_lift)
        for trial in trials
        if trial.status.graded
    )
    return [score for score in scores if score is not None]
