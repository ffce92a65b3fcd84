"""JSON that any strict parser reads, whatever an agent or a caller's harness put in a record."""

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
from skilleval.reports import overview
from skilleval.reports.explanation import error_groups, failed_checks, has_conversation
from skilleval.reports.figures import ArmFigures, Tally, agent_spending, judge_spending, tally, trigger_spending
from skilleval.reports.overview import SuiteOverview, count_stale, describe_counts, overall_status

# MERGED FROM reports.evaluation: EVALUATION.json, and writing it beside EVALUATION.md.


def to_json(results: Results, *, previous: Results | None = None) -> str:
    """What `to_markdown` says, for programs and never cut. `null` is unknown. docs/reports.md has the format."""
    entries = overview.suite_overviews(results, previous)
    document = {
        "format": "skilleval-evaluation",
        "version": 1,
        "status": overall_status(results),
        "summary": describe_counts(results),
        "stale": count_stale(results),
        "reused": sum(t.reused for t in every_trial(results)) + sum(run.reused for run in every_run(results.triggers)),
        "results": [_entry(entry) for entry in entries],
        "findings": list(overview.sorted_findings(results)),
        "missing": results.missing,
        "spending": {
            "agent": agent_spending(every_trial(results)),
            "triggers": trigger_spending(results.triggers),
            "judge": judge_spending(every_trial(results)),
        },
    }
    return dump_document(document)


def _entry(entry: SuiteOverview) -> Row:
    evals, own = entry.evals, entry.results
    lift = evals.lift if evals else None
    return {
        "suite": entry.suite,
        "model": entry.model,
        "status": entry.status,
        "stale": entry.stale,
        "triggers": _triggers(own) if own.triggers else None,
        "skill": _arm(evals.skill) if evals else None,
        "baseline": _arm(evals.baseline) if evals and evals.baseline else None,
        "lift": {**asdict(lift), "verdict": lift.verdict} if lift else None,
        "change": _change(entry.change) if entry.change else None,
        "errors": error_groups(own.cases),
        "cases": [{**_unplaced(case_row(case)), "failed_checks": _failed_checks(case)} for case in own.cases],
        "queries": [{**_unplaced(trigger_row(trigger)), "activated": trigger.activated} for trigger in own.triggers],
    }


def _unplaced(row: Row) -> Row:
    return {key: value for key, value in row.items() if key not in ("suite", "model")}


def _counts(found: Tally) -> Row:
    return {"total": found.total, "graded": found.graded, **asdict(found)}


def _triggers(own: Results) -> Row:
    found = trigger_score(own.triggers)
    counts = _counts(tally(trigger.status for trigger in own.triggers))
    return {"score": found.score, "precision": found.precision, "recall": found.recall, **counts}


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
        **asdict(overview.deltas_of(change)),
        "cases": len(change.cases),
        "triggers": len(change.triggers),
        "regressed": [_which(now) for _, now in change.regressed],
        "fixed": [_which(now) for _, now in change.fixed],
        "edited": [_which(case) for case in change.edited],
        "new": [_which(item) for item in change.new],
    }


def _which(item: Item) -> Row:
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


# MERGED FROM reports.json_lines: Results and tool calls as JSON Lines.


def to_jsonl(results: Results) -> str:
    """A line for each trial, trigger, finding and missing result, whose `type` says which it is."""
    return "".join(map(dump_line, _records(require_results(results))))


def to_tool_log(results: Results) -> str:
    """A line for each trial and each run of a trigger, with its `calls` in order, or `null` where those are unknown."""
    return "".join(map(dump_line, _conversations(require_results(results))))


def _records(results: Results) -> Iterator[Row]:
    for case in results.cases:
        for trial, row in trial_rows(case):
            replies = [reply.text for reply in trial.replies] if has_conversation(trial) else None
            yield {"type": "trial", **row, "verdicts": trial.verdicts, "replies": replies}
    for trigger in results.triggers:
        yield {"type": "trigger", **trigger_row(trigger), "activated": trigger.activated}
    yield from ({"type": "finding", **asdict(finding)} for finding in overview.sorted_findings(results))
    yield from ({"type": "missing", **asdict(missing)} for missing in results.missing)


def _conversations(results: Results) -> Iterator[Row]:
    for case in results.cases:
        for trial, row in trial_rows(case):
            place = {key: row[key] for key in ("suite", "model", "case", "arm", "trial", "status")}
            yield {"type": "trial", **place, "calls": _calls(trial.replies)}
    for trigger in results.triggers:
        place = {"suite": trigger.suite, "model": trigger.model, "skill": trigger.skill, "query": trigger.query}
        for number, run in enumerate(trigger.attempts, 1):
            yield {"type": "trigger", **place, "run": number, "calls": _calls([run.reply] if run.reply else [])}


def _calls(replies: Sequence[Reply]) -> list[Row] | None:
    if not replies or any(reply.tool_calls is None for reply in replies):
        return None
    return [
        {"turn": turn, **asdict(call, recurse=False)}
        for turn, reply in enumerate(replies, 1)
        for call in reply.tool_calls or ()
    ]


_BREAKS_LINES = re.compile("[\x7f-\x9f\u2028\u2029]")  # For `str.splitlines`, some editors and terminals.


def dump_line(value: object) -> str:
    return _text(_plain(value, 17), None)


def dump_document(value: object) -> str:
    """Indented, and with figures rounded: the last digits of a sum depend on the order of adding."""
    return _text(_plain(value, 10), 2)


def _text(value: object, indent: int | None) -> str:
    text = json.dumps(value, ensure_ascii=False, allow_nan=False, indent=indent)
    return _BREAKS_LINES.sub(lambda found: f"\\u{ord(found[0]):04x}", text) + "\n"


def _plain(value: Any, digits: int) -> object:
    match value:
        case str():
            return encodable(value)
        case None | int():
            return value
        case float():
            return float(f"{value:.{digits}g}") if math.isfinite(value) else str(value)
        case Mapping():
            return {encodable(str(key)): _plain(item, digits) for key, item in value.items()}
        case list() | tuple():
            return [_plain(item, digits) for item in value]
        case Set():
            return sorted((_plain(item, digits) for item in value), key=str)
    return _plain(attrs.asdict(value, recurse=False) if attrs.has(type(value)) else str(value), digits)
