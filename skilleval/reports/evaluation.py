"""EVALUATION.json, and writing it beside EVALUATION.md."""

import os
from pathlib import Path

from attrs import asdict

from skilleval.core.case_result import CaseResult
from skilleval.core.comparison import Comparison, Item
from skilleval.core.results import Results, every_run, every_trial
from skilleval.core.rows import Row, case_row, trigger_row
from skilleval.core.trigger_result import trigger_score
from skilleval.reports import causes, headline, overview
from skilleval.reports.figures import ArmFigures, Tally, agent_spending, judge_spending, tally, trigger_spending
from skilleval.reports.json_text import dump_document
from skilleval.reports.markdown import to_markdown
from skilleval.reports.overview import Entry
from skilleval.reports.writing import write, writing_in


def to_json(results: Results, *, previous: Results | None = None) -> str:
    """What `to_markdown` says, for programs and never cut. `null` is unknown. docs/reports.md has the format."""
    entries = overview.entries(results, previous)
    document = {
        "format": "skilleval-evaluation",
        "version": 1,
        "status": headline.status(results),
        "summary": headline.counts(results),
        "stale": headline.stale(results),
        "reused": sum(t.reused for t in every_trial(results)) + sum(run.reused for run in every_run(results.triggers)),
        "results": [_entry(entry) for entry in entries],
        "findings": list(overview.findings(results)),
        "missing": results.missing,
        "spending": {
            "agent": agent_spending(every_trial(results)),
            "triggers": trigger_spending(results.triggers),
            "judge": judge_spending(every_trial(results)),
        },
    }
    return dump_document(document)


def write_evaluation(
    results: Results, directory: str | os.PathLike[str], *, previous: Results | None = None
) -> tuple[Path, Path]:
    """Write `EVALUATION.md` and `EVALUATION.json` in `directory`, replacing earlier ones, and return their paths."""
    markdown, data = to_markdown(results, previous=previous), to_json(results, previous=previous)
    with writing_in(directory) as folder:
        return write(folder / "EVALUATION.md", markdown), write(folder / "EVALUATION.json", data)


def _entry(entry: Entry) -> Row:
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
        "errors": causes.errors(own.cases),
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
        **asdict(overview.shift(change)),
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
        for check in causes.failed_checks(case)
    ]
