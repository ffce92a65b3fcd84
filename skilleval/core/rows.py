"""Results as flat rows of plain values. docs/reports.md lists the columns."""

from typing import Any

from skilleval.core.case_result import CaseResult, mean_score, score_of, usage_of
from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerResult, run_errors
from skilleval.core.usage import Usage
from skilleval.core.verdict import Status

Row = dict[str, Any]


def trial_rows(case: CaseResult) -> list[tuple[Trial, Row]]:
    """Pair each trial of a case with its row, those with the skill first."""
    return [
        (trial, _trial_row(case, trial, number))
        for arm in (case.trials, case.baseline)
        for number, trial in enumerate(arm, 1)
    ]


def _trial_row(case: CaseResult, trial: Trial, number: int) -> Row:
    stops = [reply.stop_reason for reply in trial.replies]
    return {
        "suite": case.suite,
        "model": case.model,
        "case": case.id,
        "arm": trial.arm,
        "trial": number,
        "status": trial.status.value,
        "score": score_of(trial),
        "activated": trial.activated,
        "stop_reason": next((stop for stop in stops if stop != "finished"), "finished" if stops else None),
        "error": trial.error,
        "seconds": trial.seconds,
        **_usage_columns(usage_of(trial)),
        "judge_cost": judge.cost if (judge := trial.judge_usage) else None,
        "reused": trial.reused,
        "stale": case.stale,
    }


def case_row(case: CaseResult) -> Row:
    return {
        "suite": case.suite,
        "model": case.model,
        "case": case.id,
        "policy": case.policy,
        "status": case.status.value,
        **_arm_columns("", case.trials),
        **_arm_columns("baseline_", case.baseline),
        "stale": case.stale,
        "why_stale": case.why_stale,
        "passed_on_retry": case.passed_on_retry,
    }


def _arm_columns(prefix: str, trials: tuple[Trial, ...]) -> Row:
    statuses = [trial.status for trial in trials]
    passed, graded = statuses.count(Status.PASS), sum(status.graded for status in statuses)
    figures = {
        "trials": len(trials),
        "graded": graded,
        "passed": passed,
        "errors": statuses.count(Status.ERROR),
        "pass_rate": passed / graded if graded else None,
        "score": mean_score(trials),
    }
    return {prefix + name: value for name, value in figures.items()}


def trigger_row(trigger: TriggerResult) -> Row:
    return {
        "suite": trigger.suite,
        "model": trigger.model,
        "skill": trigger.skill,
        "query": trigger.query,
        "should_trigger": trigger.should_trigger,
        "status": trigger.status.value,
        "hits": trigger.hits,
        "runs": trigger.runs,
        "errors": len(run_errors(trigger)),
        "explicit": trigger.explicit,
        "void": trigger.void,
        "error": trigger.error,
        **_usage_columns(trigger.usage),
        "stale": trigger.stale,
        "why_stale": trigger.why_stale,
        "passed_on_retry": trigger.passed_on_retry,
    }


def _usage_columns(usage: Usage | None) -> Row:
    usage = usage or Usage()
    return {
        "input_tokens": usage.input_tokens,
        "cached_tokens": usage.cached_tokens,
        "output_tokens": usage.output_tokens,
        "cost": usage.cost,
        "usage_partial": usage.partial,
    }
