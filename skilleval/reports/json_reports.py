"""Reports as JSON and JSON Lines. A strict parser can read them, whatever an agent or a harness put in a record."""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any

import attrs
from attrs import asdict

from skilleval.core.case_result import CaseResult
from skilleval.core.comparison import Comparison, Item
from skilleval.core.conversation import Reply
from skilleval.core.results import Results, every_run, every_trial, require_results
from skilleval.core.rows import Row, case_row, trial_rows, trigger_row
from skilleval.core.text import encodable
from skilleval.core.trigger_result import trigger_score
from skilleval.reports.explanation import error_groups, failed_checks, has_conversation
from skilleval.reports.figures import ArmFigures, Tally, agent_spending, judge_spending, tally, trigger_spending
from skilleval.reports.overview import (
    SuiteOverview,
    count_stale,
    deltas_of,
    describe_counts,
    overall_status,
    sorted_findings,
    suite_overviews,
)

_LINE_BREAKS = re.compile("[\x7f-\x9f\u2028\u2029]")  # `str.splitlines`, some editors and terminals break at these.


def to_json(results: Results, *, previous: Results | None = None) -> str:
    """Report what `to_markdown` does as JSON, with nothing cut. `null` means unknown. docs/reports.md has the format.

    Args:
        results: The results to report.
        previous: Earlier results, to report what has changed since.

    Returns:
        The JSON text.

    Raises:
        SkillEvalError: If `results` or `previous` is not a `Results`.
    """
    overviews = suite_overviews(results, previous)
    document = {
        "format": "skilleval-evaluation",
        "version": 1,
        "status": overall_status(results),
        "summary": describe_counts(results),
        "stale": count_stale(results),
        "reused": sum(t.reused for t in every_trial(results)) + sum(run.reused for run in every_run(results.triggers)),
        "results": [_overview(overview) for overview in overviews],
        "findings": list(sorted_findings(results)),
        "missing": results.missing,
        "spending": {
            "agent": agent_spending(every_trial(results)),
            "triggers": trigger_spending(results.triggers),
            "judge": judge_spending(every_trial(results)),
        },
    }
    return json_document(document)


def to_jsonl(results: Results) -> str:
    """Report each trial, trigger, finding and missing result as a line of JSON, whose `type` says which it is.

    Args:
        results: The results to report.

    Returns:
        The text, in JSON Lines.

    Raises:
        SkillEvalError: If `results` is not a `Results`.
    """
    return "".join(map(json_line, _records(require_results(results))))


def to_tool_log(results: Results) -> str:
    """Report the tool calls of each trial and each trigger run as a line of JSON.

    Args:
        results: The results to report.

    Returns:
        The text, in JSON Lines. Each line has its `calls` in order, or `null` if they are unknown.

    Raises:
        SkillEvalError: If `results` is not a `Results`.
    """
    return "".join(map(json_line, _conversations(require_results(results))))


def _overview(overview: SuiteOverview) -> Row:
    evals, results = overview.evals, overview.results
    lift = evals.lift if evals else None
    return {
        "suite": overview.suite,
        "model": overview.model,
        "status": overview.status,
        "stale": overview.stale,
        "triggers": _triggers(results) if results.triggers else None,
        "skill": _arm(evals.skill) if evals else None,
        "baseline": _arm(evals.baseline) if evals and evals.baseline else None,
        "lift": {**asdict(lift), "verdict": lift.verdict} if lift else None,
        "change": _change(overview.change) if overview.change else None,
        "errors": error_groups(results.cases),
        "cases": [
            {**_without_suite_and_model(case_row(case)), "failed_checks": _failed_checks(case)}
            for case in results.cases
        ],
        "queries": [
            {**_without_suite_and_model(trigger_row(trigger)), "activated": trigger.activated}
            for trigger in results.triggers
        ],
    }


def _without_suite_and_model(row: Row) -> Row:
    return {key: value for key, value in row.items() if key not in ("suite", "model")}


def _counts(counts: Tally) -> Row:
    return {"total": counts.total, "graded": counts.graded, **asdict(counts)}


def _triggers(results: Results) -> Row:
    scores = trigger_score(results.triggers)
    counts = _counts(tally(trigger.status for trigger in results.triggers))
    return {"score": scores.score, "precision": scores.precision, "recall": scores.recall, **counts}


def _arm(arm: ArmFigures) -> Row:
    return {
        "pass_rate": arm.tally.passed / arm.tally.graded if arm.tally.graded else None,
        "score": arm.score,
        **_counts(arm.tally),
        "opened": arm.opened if arm.observed else None,
        "observed": arm.observed,
        "tokens": arm.spending.tokens,
        "seconds": arm.seconds,
        "cost": arm.spending.cost,
    }


def _change(change: Comparison) -> Row:
    return {
        **asdict(deltas_of(change)),
        "cases": len(change.cases),
        "triggers": len(change.triggers),
        "regressed": [_identify(now) for _, now in change.regressed],
        "fixed": [_identify(now) for _, now in change.fixed],
        "edited": [_identify(case) for case in change.edited],
        "new": [_identify(item) for item in change.new],
        "other_harness": change.other_harness,
    }


def _identify(item: Item) -> Row:
    return {"case": item.id} if isinstance(item, CaseResult) else {"query": item.query, "skill": item.skill}


def _failed_checks(case: CaseResult) -> list[Row]:
    return [
        {
            "text": check.text,
            "turn": check.turn,
            "trials": check.trials,
            "reason": check.verdicts[0].reason,
            "evidence": check.verdicts[0].evidence,
        }
        for check in failed_checks(case)
    ]


def _records(results: Results) -> Iterator[Row]:
    for case in results.cases:
        for trial, row in trial_rows(case):
            replies = [reply.text for reply in trial.replies] if has_conversation(trial) else None
            yield {"type": "trial", **row, "verdicts": trial.verdicts, "replies": replies}
    for trigger in results.triggers:
        yield {"type": "trigger", **trigger_row(trigger), "activated": trigger.activated}
    yield from ({"type": "finding", **asdict(finding)} for finding in sorted_findings(results))
    yield from ({"type": "missing", **asdict(missing)} for missing in results.missing)


def _conversations(results: Results) -> Iterator[Row]:
    for case in results.cases:
        for trial, row in trial_rows(case):
            identity = {key: row[key] for key in ("suite", "model", "case", "arm", "trial", "status")}
            yield {"type": "trial", **identity, "calls": _calls(trial.replies)}
    for trigger in results.triggers:
        identity = {"suite": trigger.suite, "model": trigger.model, "skill": trigger.skill, "query": trigger.query}
        for number, run in enumerate(trigger.attempts, 1):
            yield {"type": "trigger", **identity, "run": number, "calls": _calls([run.reply] if run.reply else [])}


def _calls(replies: Sequence[Reply]) -> list[Row] | None:
    if not replies or any(reply.tool_calls is None for reply in replies):
        return None
    return [
        {"turn": turn, **asdict(call, recurse=False)}
        for turn, reply in enumerate(replies, 1)
        for call in reply.tool_calls or ()
    ]


def json_line(value: object) -> str:
    """Serialise any value as one line of strict JSON."""
    return _dumps(_to_json_types(value, 17), None)


def json_document(value: object) -> str:
    """Serialise any value as indented JSON. Floats are rounded, since a sum's last digits depend on its order."""
    return _dumps(_to_json_types(value, 10), 2)


def _dumps(value: object, indent: int | None) -> str:
    text = json.dumps(value, ensure_ascii=False, allow_nan=False, indent=indent)
    return _LINE_BREAKS.sub(lambda found: f"\\u{ord(found[0]):04x}", text) + "\n"


def _to_json_types(value: Any, digits: int) -> object:
    match value:
        case str():
            return encodable(value)
        case None | int():
            return value
        case float():
            return float(f"{value:.{digits}g}") if math.isfinite(value) else str(value)
        case Mapping():
            return {encodable(str(key)): _to_json_types(item, digits) for key, item in value.items()}
        case list() | tuple():
            return [_to_json_types(item, digits) for item in value]
        case Set():
            return sorted((_to_json_types(item, digits) for item in value), key=str)
    return _to_json_types(attrs.asdict(value, recurse=False) if attrs.has(type(value)) else str(value), digits)
