"""run_suite loses nothing that it paid for, however it ends."""

import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest
from attrs import evolve

from skilleval import Case, Reply, Repository, ResultStore, Suite, Verdict, load_suite, run_suite
from skilleval.assertions import Criterion, Regex
from skilleval.harnesses import FunctionHarness
from skilleval.store import StoreError
from tests.runner.test_reuse import Project, rules
from tests.store.wiring import edit, greet, write_suite

SWEEP = """
import os, signal, sys
from pathlib import Path
from tests.runner.test_reuse import Project

project = Project(Path(sys.argv[1]))
moment, project.agent.model = sys.argv[2:]
finished = []

def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)

def on_event(event):
    finished.extend([event] if event.kind == "finish" else [])
    if str(len(finished)) == moment:
        die()

sys.addaudithook(lambda name, given: name == "os.rename" and moment == "writing" and die())
project.run(trials=2, on_event=on_event)
"""


@pytest.fixture
def project(tmp_path):
    write_suite(tmp_path / "project")
    return Project(tmp_path / "project")


def start(project, moment="never", model="acme/small"):
    return subprocess.Popen([sys.executable, "-c", SWEEP, project.root, moment, model], cwd=Path(__file__).parents[2])


@pytest.mark.parametrize(("moment", "saved"), [("0", 0), ("1", 1), ("7", 7), ("writing", 12)])
def test_after_kill_9_a_resumed_sweep_repeats_only_what_was_running(project, moment, saved):
    assert start(project, moment).wait() == -signal.SIGKILL
    [killed] = project.store.history()
    assert (killed.state, killed.summary.trials + killed.summary.trigger_runs) == ("interrupted", saved)
    assert not project.store.load().cases
    results = project.run(trials=2)
    assert sum(project.agent.ran().values()) == 12 - saved
    assert (results.passed, results.usage.cost, project.store.load().usage.cost) == (True, 9, 9)
    project.run(trials=2)
    assert project.agent.ran() == {"skill": 4, "query": 4}


def test_two_processes_with_different_models_lose_nothing(project):
    assert [process.wait() for process in [start(project, model=f"acme/{name}") for name in "ab"]] == [0, 0]
    loaded = project.store.load(project.skill)
    assert (len(loaded.cases), len(loaded.triggers), loaded.usage.cost, loaded.missing) == (4, 4, 18, ())


@pytest.mark.parametrize("how", ["cancelled", "interrupted", "max_cost"])
def test_a_sweep_that_is_stopped_is_saved_with_its_state_and_resumed(project, how):
    cancel, finished = threading.Event(), []

    def on_event(event):
        finished.extend([event] if event.kind == "finish" else [])
        if len(finished) == 7 and event.kind == "finish" and how != "max_cost":
            cancel.set() if how == "cancelled" else signal.raise_signal(signal.SIGINT)

    settings = {"cancel": cancel, "on_event": on_event, "max_cost": 4 if how == "max_cost" else None}
    if how == "interrupted":
        with pytest.raises(KeyboardInterrupt) as caught:
            project.run(trials=2, concurrency=1, **settings)
        results = caught.value.results
    else:
        results = project.run(trials=2, concurrency=1, **settings)
    assert (sum(project.agent.ran().values()), results.usage.cost, project.store.load().usage.cost) == (7, 4, 4)
    assert project.store.history()[-1].state == how.replace("max_cost", "cancelled")
    assert not project.store.load().passed
    assert project.run(trials=2).passed
    assert sum(project.agent.ran().values()) == 5


def test_a_full_disk_leaves_the_old_file_whole_and_returns_the_results(project):
    project.prime()
    before, limits = project.file.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    edit(project.skill / "greet.sh", "bonjour", "salut")
    try:
        results = project.run(on_event=lambda _: resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1])))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [case.status for case in results.cases] == ["pass", "pass"]
    assert (project.file.read_bytes(), results.passed) == (before, False)
    assert "Check the disk" in rules(results)["not-saved"]
    project.store.save(results)
    loaded = project.store.load(project.skill)
    assert (loaded.passed, loaded.cases[0].stale) == (True, False)


def test_a_file_that_is_damaged_during_the_sweep_costs_no_run(project):
    project.prime()
    results = project.prime(trials=2, on_event=lambda _: project.file.write_text("<<<<<<< HEAD\n"))
    assert "merge-conflict" in rules(results)["not-saved"]
    project.file.unlink()
    assert project.run(trials=2).passed
    assert project.agent.ran() == {}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<<<<<<< HEAD\n{}\n=======\n{}\n>>>>>>> main\n", "merge-conflict"),
        ('{"format": "skilleval-results", "version": 3}', "Update skilleval"),
        ('{"schema": 3}', "not written by skilleval"),
    ],
)
def test_a_file_that_cannot_be_used_raises_before_anything_runs(project, text, message):
    project.file.parent.mkdir(parents=True)
    project.file.write_text(text)
    with pytest.raises(StoreError, match=message):
        project.run()
    assert (project.agent.ran(), project.file.read_text()) == ({}, text)


def test_a_file_in_place_of_the_folder_raises_before_anything_runs(project):
    with pytest.raises(StoreError, match="folder"):
        project.run(store=project.evals)
    assert project.agent.ran() == {}


def test_odd_names_stay_inside_a_store_that_is_given_as_a_folder_and_share_no_file(project):
    suites = [Suite(name, [Case("a", "Greet.", [Regex("Hello")])]) for name in ("../x", "x", "X")]
    project.run(suites, store=str(project.store.directory))
    assert sorted(os.listdir(project.root)) == ["results", "skills"]
    assert len(list(project.store.directory.glob("*/results.json"))) == 3


def test_a_deleted_case_leaves_and_a_filtered_one_stays(project):
    project.run()
    project.run(load_suite(project.skill).select(ids="a"), tiers="evals")
    assert (len(project.store.load().cases), len(project.store.load().triggers)) == (2, 2)
    project.run(write_suite(project.root, ids="a"), only="new")
    assert [case.id for case in project.store.load().cases] == ["a"]


def test_a_key_that_agent_and_judge_repeat_is_in_no_stored_file(project, monkeypatch):
    class Quoting:
        def grade(self, criteria, outcome):
            return [Verdict("fail", evidence=outcome.text, reason=outcome.text) for _ in criteria]

    def agent(request, workspace):
        (workspace.path / "key.txt").write_text(os.environ["ACME_API_KEY"])
        return Reply(os.environ["ACME_API_KEY"], log=os.environ["ACME_API_KEY"])

    assert project.run(store=None).passed  # The environment has been searched before the key is set.
    monkeypatch.setenv("ACME_API_KEY", key := "sk-acme-0123456789")
    suite = Suite("leak", [Case("a", "Go.", [Criterion("It is polite.")])])
    results = run_suite(suite, FunctionHarness(agent), judge=Quoting(), store=project.store)
    stored = b"".join(path.read_bytes() for path in project.store.directory.rglob("*") if path.is_file())
    assert b"[secret]" in stored
    assert key.encode() not in stored + str(results).encode()
    assert project.store.load().cases[0].trials[0].changes.files[0].read() == b"[secret]"


def test_the_store_and_a_repositorys_source_are_hidden_from_the_agent(tmp_path, sandbox):
    store, source, beside = tmp_path / "a/b/c/d/e/results", tmp_path / "source", tmp_path / "beside.txt"
    source.mkdir()
    for file in (source / "code.txt", beside):
        file.write_text("text")
    for words in ("init -q", "add .", "-c user.name=Test -c user.email=test@example.invalid commit -qm First"):
        subprocess.run(["git", *words.split()], cwd=source, check=True)

    def agent(request, workspace):
        paths = beside, "code.txt", source / "code.txt", store / ".skilleval-store"
        return " ".join(str(bool(workspace.run(["cat", path]).stdout)) for path in paths)

    suite = Suite("look", [Case("a", "Look.", [Regex("True")], setup=[Repository(source)])])
    results = run_suite(suite, FunctionHarness(agent), store=store, sandbox=sandbox, allow=[beside])
    assert results.cases[0].trials[0].replies[0].text == "True True False False"


def test_trials_from_other_processes_are_reused_and_regraded_there(project):
    suite = evolve(load_suite(project.skill), triggers=())
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        settings = {"store": project.store, "sandbox": False, "executor": pool}
        run_suite(suite, FunctionHarness(greet), **settings)
        suite = evolve(
            suite, cases=[evolve(suite.cases[0], assertions=[Regex("salut", path="out.txt")]), suite.cases[1]]
        )
        results = run_suite(suite, FunctionHarness(greet), only="new", **settings)
    assert (results.lift().value, ResultStore(project.store.directory).history()[-1].summary.reused) == (0.25, 4)


def test_a_run_without_a_store_loads_none_of_it():
    script = """
import sys
from skilleval import Case, Suite, run_suite
from skilleval.harnesses import FunctionHarness
run_suite(Suite("s", [Case("a", "Go.", [lambda _: True])]), FunctionHarness(lambda *_: "Done."))
print([name for name in sys.modules if name.startswith(("skilleval.store", "sqlite3"))])
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"
