"""The `benchmark.json` report, for the viewer of Anthropic's skill-creator."""

import re
from collections.abc import Iterator, Sequence
from statistics import fmean, stdev

from skilleval.core.case_result import CaseResult, cases_in_lift, is_graded_alike, score_of, usage_of
from skilleval.core.results import Results, every_trial
from skilleval.core.rows import Row
from skilleval.core.text import counted, listing
from skilleval.core.trial import Trial, reaches
from skilleval.core.verdict import Status, Verdict
from skilleval.reports import wording
from skilleval.reports.explanation import error_groups
from skilleval.reports.figures import tally
from skilleval.reports.json_reports import json_document
from skilleval.reports.overview import SuiteOverview, headline, suite_overviews

_PASSING_SCORE = 0.8
_CONFIGURATIONS = {"skill": "with_skill", "baseline": "without_skill"}
_DIGITS = {"pass_rate": 2, "time_seconds": 1, "tokens": 0}


def to_benchmark(results: Results) -> str:
    """Report cases in the Agent Skills format, where a run's `pass_rate` is the share of its checks that reach 0.8.

    The viewer would show an ungraded trial as 0%, so those are counted in `notes` and left out of `runs`. The format is
    for one skill on one model. Several are pooled, which `notes` says too; use `results.select()` to pick one.

    Args:
        results: The results to report.

    Returns:
        The text of `benchmark.json`.

    Raises:
        SkillEvalError: If `results` is not a `Results`.
    """
    overviews = [overview for overview in suite_overviews(results) if overview.evals]
    cases = [case for overview in overviews for case in overview.results.cases]
    ids, several = _ids(cases), len(overviews) > 1
    runs = [_runs(case, number, several) for case, number in zip(cases, ids, strict=True)]
    in_lift = {id(case) for overview in overviews for case in cases_in_lift(overview.results.cases)}
    paired = [
        case_runs
        for case, case_runs in zip(cases, runs, strict=True)
        if len({run["configuration"] for run in case_runs}) == 2 and id(case) in in_lift and is_graded_alike(case)
    ]
    notes = [*_notes(results, overviews)]
    if paired and len(paired) < len(cases):
        notes.append(f"The summary covers the {len(paired):,} of {len(cases):,} cases that were graded in both arms.")
    document = {
        "metadata": {
            "skill_name": ", ".join(dict.fromkeys(overview.suite for overview in overviews)),
            "executor_model": ", ".join(dict.fromkeys(overview.model for overview in overviews)),
            "evals_run": ids,
            "runs_per_configuration": max((len(case.trials) for case in cases), default=0),
        },
        "runs": [run for case_runs in runs for run in case_runs],
        "run_summary": _summary(paired or runs, compare=bool(paired)),
        "notes": notes,
    }
    return json_document(document)


def _ids(cases: Sequence[CaseResult]) -> list[int]:
    """Return a numeric id for each case. The viewer subtracts ids, and puts them in its page without escaping."""
    numeric = [int(case.id) for case in cases if re.fullmatch(r"[0-9]{1,9}", case.id)]
    return numeric if len(set(numeric)) == len(cases) else list(range(1, len(cases) + 1))


def _runs(case: CaseResult, id: int, several: bool) -> list[Row]:
    counts = tally(trial.status for trial in (*case.trials, *case.baseline))
    name = f"{case.id} ({case.suite} on {case.model})" if several else case.id
    if counts.graded < counts.total:
        name += f" ({counts.graded:,} of {counts.total:,} graded)"
    return [
        {
            "eval_id": id,
            "eval_name": name,
            "configuration": _CONFIGURATIONS[trial.arm],
            "run_number": number,
            "result": _result(trial, expectations),
            "expectations": expectations,
            "notes": [note for reply in trial.replies for note in reply.notes],
        }
        for arm in (case.trials, case.baseline)
        for number, trial in enumerate(arm, 1)
        if trial.status.graded and (expectations := _expectations(trial, compared=bool(case.baseline)))
    ]


def _expectations(trial: Trial, compared: bool) -> list[Row]:
    verdicts = trial.verdicts or [Verdict(trial.status, score=score_of(trial), text="the trial's score")]
    return [
        {
            "text": (f"turn {verdict.turn}: " if verdict.turn else "") + verdict.text,
            "passed": reaches(verdict.score, _PASSING_SCORE),
            # The viewer puts this between double quotes in an attribute, and doesn't escape those.
            "evidence": " ".join(filter(None, (verdict.reason, verdict.evidence))).replace('"', "'"),
        }
        for verdict in verdicts
        if verdict.score is not None and (verdict.in_lift or not compared)
    ]


def _result(trial: Trial, expectations: Sequence[Row]) -> Row:
    passed = sum(expectation["passed"] for expectation in expectations)
    calls = [len(reply.tool_calls) for reply in trial.replies if reply.tool_calls is not None]
    return {
        "pass_rate": passed / len(expectations),
        "passed": passed,
        "failed": len(expectations) - passed,
        "total": len(expectations),
        "time_seconds": trial.seconds,
        "tokens": usage.tokens if (usage := usage_of(trial)) else None,
        "tool_calls": sum(calls) if calls and len(calls) == len(trial.replies) else None,
        "errors": 0,  # The viewer calls these crashes, and a trial that crashed is not graded.
    }


def _summary(cases: Sequence[Sequence[Row]], compare: bool) -> Row:
    summary: Row = {}
    for configuration in _CONFIGURATIONS.values():
        by_case = [[run["result"] for run in runs if run["configuration"] == configuration] for runs in cases]
        summary[configuration] = {
            figure: statistics for figure in _DIGITS if (statistics := _statistics(by_case, figure))
        }
    skill, baseline = summary.values()
    summary["delta"] = {
        figure: f"{skill[figure]['mean'] - baseline[figure]['mean']:+z.{digits}f}"
        for figure, digits in _DIGITS.items()
        if compare and figure in skill and figure in baseline
    }
    return summary


def _statistics(cases: Sequence[Sequence[Row]], figure: str) -> Row | None:
    """Return the mean, deviation and range of one figure, or `None` if it is unknown.

    Each case has the same weight in the mean. Otherwise arms that lost different trials to errors would seem to differ.
    """
    by_case = [[result[figure] for result in results if result[figure] is not None] for results in cases]
    if not (values := [value for case_values in by_case for value in case_values]):
        return None
    mean, deviation = (
        fmean(fmean(case_values) for case_values in by_case if case_values),
        stdev(values) if len(values) > 1 else 0.0,
    )
    figures = {"mean": mean, "stddev": deviation, "min": min(values), "max": max(values)}
    return {name: round(value, 4) for name, value in figures.items()}


def _notes(results: Results, overviews: Sequence[SuiteOverview]) -> Iterator[str]:
    verdict = headline(results)
    yield f"{verdict.label.upper()}: {verdict.text}."
    if len(overviews) > 1:
        yield "The summary pools several suites or models. Each one's own figures follow."
    for overview in overviews:
        if evals := overview.evals:
            text = f"{overview.suite} on {overview.model}: trials passed {wording.rate(evals.skill.tally)}"
            if evals.baseline:
                text += f", in the baseline {wording.rate(evals.baseline.tally)}; lift {evals.lift or 'unknown'}"
            yield text + (f"; {wording.opened(evals)}." if evals.has_skill else ".")
    for group in error_groups(results.cases)[:20]:
        yield f"Left out, {counted(group.trials, 'trial')} of {listing(group.cases)}: {group.kind}: {group.message}"
    if stale := [case.id for case in results.cases if case.stale]:
        yield f"Stale: {listing(stale)}."
    graded = [trial for trial in every_trial(results) if trial.status.graded]
    if any(not verdict.in_lift for trial in graded if trial.arm == "baseline" for verdict in trial.verdicts):
        yield "Checks that only test that the skill was opened are left out."
    scores = [(v.score, v.status is Status.PASS) for trial in graded for v in trial.verdicts if v.score is not None]
    if differing := sum(reaches(score, _PASSING_SCORE) != passed for score, passed in scores):
        yield f"Here a check passes at a score of {_PASSING_SCORE}, which reverses {counted(differing, 'verdict')}."
    known_counts = {
        "tokens": sum(bool(used and used.tokens is not None and not used.partial) for used in map(usage_of, graded)),
        "times": sum(trial.seconds is not None for trial in graded),
    }
    for what, count in known_counts.items():
        if count < len(graded):
            yield f"The {what} are partial: unknown or incomplete in {len(graded) - count:,} of {len(graded):,} runs."
