import contextlib
import os
import random
import resource
import shutil
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from attrs import evolve

from skilleval import Case, Reply, Results, Suite, ToolCall, Trial, Usage
from skilleval.store import ResultStore, StoreError
from skilleval.store.lookup import look_up
from skilleval.store.recorder import Recorder
from tests.store.wiring import MODEL, USAGE, asked, committed, run, sweep

PRELUDE = """
import sys
from skilleval import *
from skilleval.store import *
from skilleval.store.recorder import Recorder
store = ResultStore(sys.argv[1])
def trial(case, model="acme/small", status="pass"):
    return Trial(case_id=case, model=model, status=status, score=float(status == "pass"), replies=(Reply("x" * 999),))
"""


def stored_for(store, suite, model):
    return look_up(store.directory, suite.name, [model])[model]


def start(script, *arguments):
    return subprocess.Popen([sys.executable, "-c", PRELUDE + script, *map(str, arguments)], stdout=subprocess.PIPE)


def count(store, table):
    with contextlib.closing(sqlite3.connect(store.directory / ".history/history.sqlite")) as connection:
        return connection.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def test_a_run_comes_back_whole_with_its_figures(suite, store):
    results = sweep(suite, trials=2)
    ResultStore(store.directory, label="nightly").save(results)
    [made] = store.history()
    assert (made.state, made.label, made.seconds >= 0) == ("finished", "nightly", True)
    assert made.results == results
    assert made.results.cases[0].trials[0].changes.files[0].read() == b"salut\n" * 100
    assert count(store, "contents") == 1
    summary = made.summary
    assert (summary.passed, summary.trials, summary.trigger_runs, summary.score) == (4, 8, 6, 1)
    assert (summary.models, summary.usage) == ((MODEL,), results.usage)


def test_whatever_a_tool_call_holds_is_kept_as_json(store):
    call = ToolCall("x", {"path": Path("a"), 1: {2}, "nan": [float("inf")], "text": "\udc80"})
    reply = Reply("Hi", tool_calls=[call], usage=Usage(input_tokens=3.0, cost=1), stop_reason="odd", state=object())
    store.save(sweep(Suite("s", [Case("a", "Go.")]), lambda *_: reply))
    [kept] = store.history()[0].results.cases[0].trials[0].replies
    assert kept.tool_calls[0].arguments == {"path": "a", "1": "{2}", "nan": [float("inf")], "text": "\udc80"}


def test_reused_trials_are_in_the_run_marked_and_not_paid_for_twice(suite, store):
    store.save(sweep(suite, trials=5))
    known = stored_for(store, suite, MODEL)
    old = [each.trial for each in known.trials("a", "skill")]
    assert (len({trial.id for trial in old}), len(known.runs("Greet Ana"))) == (5, 3)
    store.save(Results.from_trials(suite, [*old, *(run(suite.cases[0], skills=suite.skills) for _ in range(2))]))
    latest = store.history()[-1]
    assert [trial.reused for trial in latest.results.cases[0].trials] == [True] * 5 + [False] * 2
    assert (latest.summary.reused, latest.summary.usage) == (5, USAGE + USAGE)
    assert len(stored_for(store, suite, MODEL).trials("a", "skill")) == 7
    store.save(store.load())
    assert store.history()[-1].summary.usage == Usage()


def test_an_unfinished_run_offers_its_trials_until_a_later_one_commits_them(suite, store):
    with Recorder.begin(store, [suite]) as recorder, ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: recorder.record(suite.name, run(suite.cases[0], skills=suite.skills)), range(3)))
        recorder.record(suite.name, Trial(case_id="a", model=MODEL, status="error", error="cancelled: stopped"))
        recorder.record_trigger(asked(suite, runs=1)[0])
        assert store.history()[0].state == "running"
        assert stored_for(store, suite, MODEL).trials("a", "skill") == []
    assert (store.history()[0].state, store.history()[0].summary.passed) == ("interrupted", 3)
    known = stored_for(store, suite, MODEL)
    assert [each.interrupted for each in (*known.trials("a", "skill"), *known.runs("Greet Ana"))] == [True] * 4
    trials = [each.trial for each in known.trials("a", "skill")]
    for state, still_offered in (("cancelled", True), ("finished", False)):
        Recorder.begin(store, [suite]).finish(state, Results.from_trials(suite, trials))
        assert [each.interrupted for each in stored_for(store, suite, MODEL).trials("a", "skill")] == [
            still_offered
        ] * 3
    assert [each.state for each in store.history()] == ["interrupted", "cancelled", "finished"]


def test_after_kill_9_everything_opens_and_no_finished_trial_is_lost(tmp_path):
    script = """
suite = Suite("s", [Case("a", "Go.")])
for number in range(10**6):
    recorder = Recorder.begin(store, [suite])
    for _ in range(3):
        recorder.record("s", made := trial("a", status=["pass", "fail"][number % 2]))
        print(made.id, flush=True)
    recorder.finish()
"""
    for number in range(4):
        store = ResultStore(tmp_path / str(number))
        with start(script, store.directory) as process:
            first = process.stdout.readline()
            time.sleep(random.Random(number).uniform(0, 0.3) if number else 0)
            process.kill()
            done = (first + process.stdout.read()).decode().split()
        runs = store.history()
        assert "running" not in {each.state for each in runs}
        assert set(done) <= {trial.id for each in runs for case in each.results.cases for trial in case.trials}
        assert all(len(case.trials) == 3 for case in store.load().cases)
        known = [each.trial.id for each in stored_for(store, Suite("s"), MODEL).trials("a", "skill")]
        assert done[-1] in known or len(known) >= 3


def test_processes_that_write_different_models_lose_nothing(store):
    script = """
suite = Suite("s", [Case(number, "Go.") for number in range(8)])
for number in range(8):
    store.save(Results.from_trials(suite, [trial(str(number), sys.argv[2])]))
"""
    processes = [start(script, store.directory, f"acme/{name}") for name in "abc"]
    assert [(process.communicate(), process.returncode)[1] for process in processes] == [0] * 3
    assert (len(store.load().cases), len(store.history())) == (24, 24)


def test_many_workers_add_to_one_run(store):
    script = """
with Recorder.join(store, sys.argv[2]) as recorder:
    for case in ("shared", sys.argv[3]):
        recorder.add(Results.from_trials(Suite("tests", [Case(case, "Go.", policy="always")]), [trial(case)]))
"""
    recorder = Recorder.begin(store)
    for process in [start(script, store.directory, recorder.id, name) for name in "ab"]:
        process.communicate()
    recorder.finish()
    found = [(case.id, len(case.trials), case.policy) for case in store.load().cases]
    assert found == [("a", 1, "always"), ("b", 1, "always"), ("shared", 2, "always")]
    assert len(store.history()) == 1
    with pytest.raises(StoreError, match="no run"):
        Recorder.join(store, recorder.id)


def test_a_full_disk_leaves_the_old_file_whole(suite, store, file):
    store.save(sweep(suite))
    before, more = committed(store), sweep(suite, model="acme/large")
    recorder = Recorder.begin(store, [suite])
    recorder.add(more)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (file.stat().st_size - 100, limits[1]))
    try:
        for write in (recorder.finish, lambda: store.save(more)):
            with pytest.raises(StoreError, match="Check the disk"):
                write()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (committed(store), sorted(os.listdir(file.parent))) == (before, sorted(before))
    assert stored_for(store, suite, "acme/large").trials("a", "skill")[0].interrupted


@pytest.mark.parametrize("order", [1, -1])
def test_merging_jobs_takes_from_each_what_it_ran(suite, store, tmp_path, order):
    store.save(sweep(suite) + sweep(suite, model="acme/large"))
    jobs = []
    for name, model in (("one", MODEL), ("two", "acme/large")):
        jobs.append(ResultStore(shutil.copytree(store.directory, tmp_path / name, ignore=lambda *_: [".history"])))
        jobs[-1].save(jobs[-1].load())
        jobs[-1].save(sweep(suite, lambda *_: "No.", model=model))
    for job in jobs[::order] * 2:
        store.merge(job)
    assert [case.trials[0].replies[0].text for case in store.load().cases] == ["No."] * 4
    assert len(store.history()) == 5
    with pytest.raises(StoreError, match="holds no results"):
        store.merge(tmp_path / "typo")


def test_pruning_keeps_the_latest_runs_and_what_regrading_needs(suite, store):
    def agent(request, workspace):
        (workspace.path / "out.txt").write_text(str(next(numbers)))
        return "Bonjour"

    numbers, suite = iter(range(99)), evolve(suite.select(ids="a"), triggers=())
    for _ in range(4):
        store.save(sweep(suite, agent))
    runs = store.history()
    assert store.prune(keep=1) == 3
    assert (store.history(), count(store, "contents")) == (runs[-1:], 4)
    assert store.load().cases[0].trials[0].changes.files[0].read() == b"0"
    with pytest.raises(StoreError, match="pruned"):
        _ = runs[0].results


@pytest.mark.parametrize(
    ("statement", "message"),
    [("PRAGMA user_version = 3", "Update skilleval"), ("PRAGMA application_id = 0", "not written by"), ("", "Move it")],
)
def test_a_history_that_is_not_ours_to_read_is_refused_and_left_alone(suite, store, statement, message):
    store.save(results := sweep(suite))
    path = store.directory / ".history/history.sqlite"
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.execute(statement)
    path.write_bytes(before := path.read_bytes() if statement else b"something else" * 99)
    for use in (store.history, lambda: store.save(results)):
        with pytest.raises(StoreError, match=message):
            use()
    assert path.read_bytes() == before
