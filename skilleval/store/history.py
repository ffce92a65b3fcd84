"""Reading runs from the history."""

import functools
import json
import sqlite3
from collections import Counter
from datetime import datetime
from statistics import fmean

from attrs import evolve

from skilleval.core.case_result import CaseResult
from skilleval.core.errors import StoreError
from skilleval.core.finding import Finding
from skilleval.core.results import Results
from skilleval.core.run import Run, RunSummary
from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.core.usage import Usage, total
from skilleval.store import database
from skilleval.store.codec import from_data
from skilleval.store.places import Places
from skilleval.store.records import Reader


def runs(places: Places) -> tuple[Run, ...]:
    with database.reading(places) as connection:
        alive = live_runs(connection, places)
        return tuple(
            Run(
                id=id,
                state="interrupted" if state == "running" and id not in alive else state,
                label=label,
                started=datetime.fromisoformat(started),
                ended=ended and datetime.fromisoformat(ended),
                branch=branch,
                commit=commit,
                summary=from_data(json.loads(summary), RunSummary) if summary else summarise(connection, id),
                load=functools.partial(results_of, places, id),
            )
            for id, state, label, started, ended, branch, commit, summary in connection.execute(
                "SELECT id, state, label, started, ended, branch, revision, summary FROM runs ORDER BY started, id"
            )
        )


def live_runs(connection: sqlite3.Connection, places: Places) -> set[str]:
    """A run holds a lock while it lasts, and the system frees that however its process ends."""
    unended = connection.execute("SELECT id FROM runs WHERE state = 'running'")
    return {id for (id,) in unended if _is_held(places, id)}


def _is_held(places: Places, run: str) -> bool:
    import filelock

    if not places.run_lock(run).exists():
        return False
    try:
        with filelock.FileLock(places.run_lock(run), timeout=0):
            return False
    except OSError as error:
        return isinstance(error, filelock.Timeout)


def summarise(connection: sqlite3.Connection, run: str) -> RunSummary:
    names = connection.execute("SELECT DISTINCT suite, model FROM items WHERE run = ?", (run,)).fetchall()
    query = "SELECT arm, id, reused, status, score, usage FROM members WHERE run = ?"
    # Suites that share a query share its run.
    rows = {
        row[1] if row[0] == "trigger" else number: row for number, row in enumerate(connection.execute(query, (run,)))
    }.values()
    arms = Counter(arm for arm, *_ in rows)
    statuses = Counter(status for arm, _, _, status, _, _ in rows if arm == "skill")
    scores = [score for arm, _, _, _, score, _ in rows if arm == "skill" and score is not None]
    return RunSummary(
        suites=tuple(sorted({suite for suite, _ in names})),
        models=tuple(sorted({model for _, model in names})),
        passed=statuses["pass"],
        failed=statuses["fail"],
        skipped=statuses["skip"],
        errors=statuses["error"],
        score=fmean(scores) if scores else None,
        trials=arms["skill"] + arms["baseline"],
        trigger_runs=arms["trigger"],
        reused=sum(reused for _, _, reused, *_ in rows),
        usage=total(from_data(json.loads(usage), Usage) for _, _, reused, _, _, usage in rows if usage and not reused),
    )


def results_of(places: Places, run: str) -> Results:
    with database.reading(places) as connection:
        found = connection.execute("SELECT findings FROM runs WHERE id = ?", (run,)).fetchone()
        if found is None:
            raise StoreError(f"The run {run} is no longer in {places.root}. It has been pruned.")
        reader = Reader(connection, places)
        trials: dict[tuple[str, ...], list[Trial]] = {}
        attempts: dict[tuple[str, ...], list[TriggerRun]] = {}
        for suite, model, arm, item, reused, data in connection.execute(
            "SELECT suite, model, arm, item, reused, data FROM members JOIN records ON key = record "
            "WHERE run = ? ORDER BY members.rowid",
            (run,),
        ):
            if arm == "trigger":
                attempt = evolve(reader.parse(data, TriggerRun), reused=bool(reused))
                attempts.setdefault((suite, model, item), []).append(attempt)
            else:
                trial = evolve(reader.parse(data, Trial), reused=bool(reused))
                trials.setdefault((suite, model, item, arm), []).append(trial)
        cases, triggers = [], []
        query = "SELECT suite, model, item, kind, data FROM items WHERE run = ? ORDER BY rowid"
        for *key, kind, data in connection.execute(query, (run,)):
            if kind == "trigger":
                triggers.append(evolve(from_data(json.loads(data), TriggerResult), attempts=attempts.get((*key,), ())))
            else:
                skill, baseline = (tuple(trials.get((*key, arm), ())) for arm in ("skill", "baseline"))
                cases.append(evolve(from_data(json.loads(data), CaseResult), trials=skill, baseline=baseline))
    findings = [(suite, from_data(data, Finding)) for suite, data in json.loads(found[0] or "[]")]
    return Results(
        cases=tuple(cases),
        triggers=tuple(triggers),
        findings=tuple(dict.fromkeys(finding for _, finding in findings)),
        origins=tuple((suite, finding) for suite, finding in findings if suite is not None),
    )
