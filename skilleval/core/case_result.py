"""All trials of one case on one model."""

from collections.abc import Collection, Iterable, Sequence
from statistics import fmean

from attrs import field, frozen

from skilleval.core import display
from skilleval.core.case import Policy
from skilleval.core.text import shorten
from skilleval.core.trial import UNKNOWN_JUDGE, UNRELIABLE, Trial, case_status, incomplete_checks, weighted_score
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
        why_stale: What has changed, where that is known.
        retries: The trials that `only="failed"` ran with nothing changed. They count in no status, rate or lift.
    """

    suite: str
    id: str
    model: str
    trials: tuple[Trial, ...] = ()
    baseline: tuple[Trial, ...] = ()
    policy: Policy = "usually"
    stale: bool = False
    why_stale: str | None = field(default=None, eq=False)
    retries: tuple[Trial, ...] = ()
    # Whether it is only still here because it passed, while `only="failed"` ran others with new inputs.
    _left_behind: bool = field(default=False, eq=False, alias="_left_behind")

    @property
    def status(self) -> Status:
        """The case's status by its policy. It is `error` if the trials in error could have changed it."""
        return case_status((trial.status for trial in self.trials), self.policy)

    @property
    def passed_on_retry(self) -> bool:
        """Whether the case failed, and its `retries` then passed by its policy. Its `status` is still a failure."""
        retried = case_status((trial.status for trial in self.retries), self.policy)
        return retried is Status.PASS and self.status is Status.FAIL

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


def cases_in_lift(cases: Sequence[CaseResult]) -> Sequence[CaseResult]:
    """The cases without the stale ones, unless all are stale.

    `only="failed"` runs the failures again and leaves the passes stale. Together they would overstate the lift, also
    once a further edit has made them all stale.
    """
    return [case for case in cases if not case.stale] or [case for case in cases if not case._left_behind]


def lift_scores(case: CaseResult) -> tuple[list[float], list[float]] | None:
    """The scores of both arms as the lift counts them, or `None` unless both have some and are of the same agent."""
    if has_different_agents(case):
        return None
    uneven = _uneven_checks(case)
    arms = _arm_scores(case.trials, uneven), _arm_scores(case.baseline, uneven)
    return arms if all(arms) else None


def is_graded_alike(case: CaseResult) -> bool:
    """Whether the whole scores of the two arms can be compared."""
    return not (has_different_agents(case) or _uneven_checks(case))


def _uneven_checks(case: CaseResult) -> frozenset[int]:
    """The checks that only some trials could grade in full, and that would therefore count in those alone."""
    incomplete = {incomplete_checks(trial) for trial in (*case.trials, *case.baseline) if trial.status.graded}
    return frozenset[int]().union(*incomplete) if len(incomplete) > 1 else frozenset()


def has_different_agents(case: CaseResult) -> bool:
    """Whether the two arms are known to differ in their harness, their sandbox or what it allows."""
    for part in ("agent", "sandbox"):
        skill, baseline = known_digests(case.trials, part), known_digests(case.baseline, part)
        if part == "sandbox":  # A baseline that is run by hand often hides more: the skill.
            skill, baseline = ({digest.partition("~")[0] for digest in arm} for arm in (skill, baseline))
        if skill and baseline and skill != baseline:
            return True
    return False


def known_digests(trials: Iterable[Trial], part: str) -> set[str]:
    """The values of one part of the fingerprints among the graded trials, where it is known."""
    digests = {getattr(trial.fingerprints, part, "") for trial in trials if trial.status.graded}
    return digests - {"", UNKNOWN_JUDGE, UNRELIABLE}


def _arm_scores(trials: Sequence[Trial], without: Collection[int]) -> list[float]:
    scores = [_lift_score(trial, without) for trial in trials if trial.status.graded]
    return [score for score in scores if score is not None]


def _lift_score(trial: Trial, without: Collection[int]) -> float | None:
    if not without and all(verdict.in_lift for verdict in trial.verdicts):
        return score_of(trial)
    return weighted_score(each for number, each in enumerate(trial.verdicts) if each.in_lift and number not in without)
