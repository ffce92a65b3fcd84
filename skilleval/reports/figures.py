"""Compute the figures that reports show, so that all reports agree. `wording.py` formats them."""

from collections.abc import Iterable, Sequence
from statistics import fmean

from attrs import frozen

from skilleval.core.case_result import CaseResult, mean_score, usage_of
from skilleval.core.results import Results, every_run
from skilleval.core.statistics import Lift
from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerResult, run_usage
from skilleval.core.usage import Usage
from skilleval.core.verdict import Status


@frozen
class Tally:
    """How many trials or cases have each status."""

    passed: int
    failed: int
    skipped: int
    errors: int

    @property
    def graded(self) -> int:
        return self.passed + self.failed

    @property
    def total(self) -> int:
        return self.graded + self.skipped + self.errors


@frozen
class Amount:
    """The sum and the mean of the known values. `partial` is true if some are missing or incomplete."""

    total: float | None
    mean: float | None
    partial: bool


@frozen
class Spending:
    """What the agent or the judge spent, over the `trials` in which it was called. Cost is in US dollars."""

    trials: int
    tokens: Amount
    cost: Amount


@frozen
class ArmFigures:
    """The figures of one arm, over one or more cases. `score` gives each graded case the same weight.

    `observed` counts the trials whose agent could report opening the skill, and `opened` those in which it did.
    """

    tally: Tally
    score: float | None
    opened: int
    observed: int
    spending: Spending
    seconds: Amount


@frozen
class SuiteFigures:
    """The figures of one suite on one model. `baseline` is `None` if no baseline ran."""

    suite: str
    model: str
    cases: tuple[CaseResult, ...]
    skill: ArmFigures
    baseline: ArmFigures | None
    lift: Lift | None
    has_skill: bool


def suite_figures(cases: tuple[CaseResult, ...]) -> SuiteFigures | None:
    """Compute the figures for the cases of one suite on one model. Return `None` if there are no cases."""
    if not cases:
        return None
    compared = any(case.baseline for case in cases)
    return SuiteFigures(
        suite=cases[0].suite,
        model=cases[0].model,
        cases=cases,
        skill=arm_figures([case.trials for case in cases]),
        baseline=arm_figures([case.baseline for case in cases]) if compared else None,
        lift=Results(cases=cases).lift(),
        has_skill=compared or any(trial.skills or trial.activated for case in cases for trial in case.trials),
    )


def arm_figures(cases: Sequence[Sequence[Trial]]) -> ArmFigures:
    """Compute one arm's figures from a list of trials for each case."""
    trials = [trial for case in cases for trial in case]
    scores = [score for case in cases if (score := mean_score(case)) is not None]
    observed = [trial.activated for trial in trials if trial.activated is not None]
    return ArmFigures(
        tally=tally(trial.status for trial in trials),
        score=fmean(scores) if scores else None,
        opened=sum(observed),
        observed=len(observed),
        spending=agent_spending(trials),
        seconds=_amount([trial.seconds for trial in trials if usage_of(trial)]),
    )


def tally(statuses: Iterable[Status]) -> Tally:
    """Count how often each status occurs."""
    count = list(statuses).count
    return Tally(count(Status.PASS), count(Status.FAIL), count(Status.SKIP), count(Status.ERROR))


def agent_spending(trials: Iterable[Trial]) -> Spending:
    return _spending(map(usage_of, trials))


def judge_spending(trials: Iterable[Trial]) -> Spending:
    return _spending(trial.judge_usage for trial in trials)


def trigger_spending(triggers: Iterable[TriggerResult]) -> Spending:
    """Sum what the trigger runs spent. A run that several suites share is counted once."""
    return _spending(map(run_usage, every_run(triggers)))


def _spending(spent: Iterable[Usage | None]) -> Spending:
    usages = [usage for usage in spent if usage is not None]
    partial = any(usage.partial for usage in usages)
    tokens = _amount([usage.tokens for usage in usages], partial)
    return Spending(len(usages), tokens, _amount([usage.cost for usage in usages], partial))


def _amount(values: Sequence[float | None], partial: bool = False) -> Amount:
    known = [value for value in values if value is not None]
    if not known:
        return Amount(None, None, False)
    return Amount(sum(known), fmean(known), partial or len(known) < len(values))
