import contextlib
import json
import shutil
import sqlite3
from pathlib import Path

import pytest
from attrs import evolve

from skilleval import Outcome, ResultStore, Trial, Workspace, gate, grade, plan_suite, run_suite
from skilleval.assertions import Regex
from skilleval.store.format_v2 import VERSION
from skilleval.store.lookup import look_up
from tests.files import write
from tests.store import first_release
from tests.store.first_release import call
from tests.store.wiring import MODEL, committed, sweep

SAMPLES = Path(__file__).parent / "samples"


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_store_of_each_version_opens_is_not_stale_and_can_be_used(suite, store, version):
    sample = SAMPLES / f"version-{version}"
    shutil.copytree(sample / "greeter", store.directory / "greeter")
    (store.directory / ".history").mkdir()
    with contextlib.closing(sqlite3.connect(store.directory / ".history/history.sqlite")) as history:
        history.executescript((sample / "history.sql").read_text())

    loaded = store.load(suite)
    assert not any(part.stale for part in (*loaded.cases, *loaded.triggers))
    assert [case.status for case in loaded.cases] == ["error", "pass", "pass"]
    assert (loaded.select(model=MODEL).lift().value, loaded.triggers[0].hits) == (0.5, 3)
    assert loaded.usage.output_tokens == 14 * 1200
    assert [run.state for run in store.history()] == ["finished", "finished", "interrupted"]
    assert store.history()[0].results.cases[0].baseline[0].replies[0].text == "Hello"

    stored = look_up(store.directory, suite.name, [MODEL])[MODEL].trials("a", "skill")
    assert [each.interrupted for each in stored] == [True, False, False]
    case = evolve(suite.cases[0], assertions=[Regex("salut", path="out.txt")])
    with Workspace.for_case(case, skills=suite.skills) as workspace:
        workspace.restore(stored[1].trial.changes)
        outcome = Outcome(case, stored[1].trial.replies, workspace)
        regraded = Trial.from_outcome(outcome, grade(case.assertions, outcome), model=MODEL)
    assert regraded.status == "pass"
    assert evolve(regraded.fingerprints, checks="", agent="", sandbox="") == evolve(
        stored[1].trial.fingerprints, checks="", agent="", sandbox=""
    )
    store.save(sweep(suite, model="acme/large"))
    after = store.load(suite)
    assert (after.passed, after.select(model=MODEL).cases) == (True, loaded.select(model=MODEL).cases)
    assert after.select(model=MODEL).triggers == loaded.select(model=MODEL).triggers
    assert {json.loads(text)["version"] for text in committed(store).values()} == {VERSION}
    assert store.history()[0].results.cases[0].baseline[0].replies[0].text == "Hello"


@pytest.fixture
def root(tmp_path):
    """A project whose store release 0.1.0 wrote."""
    shutil.copytree(SAMPLES / "version-1-sweeps", tmp_path / "results")
    return tmp_path


def to_do(root, name, **options):
    steps = call(plan_suite, root, name, **options).steps
    return {(step.case or step.query, step.arm): step.reason for step in steps if step.action != "reuse"}


@pytest.mark.parametrize(("name", "options"), [("plain", {}), ("plain", {"sandbox": False}), ("program", {})])
def test_results_of_the_first_release_are_reused_and_their_file_is_left_as_it_is(root, name, options):
    before = committed(store := ResultStore(root / "results"))
    assert to_do(root, name, **options) == {}
    assert all(trial.reused for case in call(run_suite, root, name, **options).cases for trial in case.trials)
    assert committed(store) == before


@pytest.mark.parametrize(
    ("name", "options", "reason"),
    [
        ("reading", {}, "the harness changed, or release 0.1.0 fingerprinted it differently"),
        ("plain", {"allow": "cache"}, "it was stored without its sandbox=, allow= and hide=, as by release 0.1.0"),
        ("program", {"sandbox": False}, "it was stored without its sandbox=, allow= and hide=, as by release 0.1.0"),
    ],
)
def test_those_that_may_have_depended_on_more_say_why_they_run_again(root, name, options, reason):
    assert set(to_do(root, name, tiers="evals", **options).values()) == {reason}


def test_their_skipped_checks_are_known(root, monkeypatch):
    monkeypatch.setenv("PATH", str(write(root / "bin", {"own-lint": "#!/bin/sh\n"})), prepend=":")
    assert {case for case, _ in to_do(root, "plain")} == {"linted"}
    assert "its criteria were not judged" in to_do(root, "plain", judge="auto")["judged", "skill"]


def test_a_baseline_whose_sandbox_is_not_known_is_not_compared_with_new_trials(root):
    first_release.suite(root)
    write(root, {"s/more.md": "More."})
    assert {arm for _, arm in to_do(root, "plain")} == {"skill"}
    assert {arm for _, arm in to_do(root, "program")} == {"skill", "baseline"}


def test_the_first_change_upgrades_the_file_and_loses_nothing(root):
    before = (store := ResultStore(root / "results")).load()
    call(run_suite, root, "reading")
    assert len(committed(store)) == 4
    for model in ("own/plain", "own/program"):
        old, new = before.select(model=model), store.load().select(model=model)
        assert (new.cases, new.triggers) == (old.cases, old.triggers)
    assert [to_do(root, name) for name in first_release.HARNESSES] == [{}] * 3
    assert to_do(root, "plain", sandbox=False) == {}


def test_a_file_of_version_1_that_a_merge_has_left_without_some_of_its_tables_opens(root):
    data = json.loads((file := root / "results/s/results.json").read_text())
    del data["setups"][data["models"]["own/plain"]["cases"]["plain"]["skill"]["setup"]]
    file.write_text(json.dumps({**data, "queries": {}}))
    loaded = ResultStore(root / "results").load()
    assert ({case.id for case in loaded.cases if case.stale}, len(loaded.cases), loaded.triggers) == ({"plain"}, 9, ())
    assert gate(call(run_suite, root, "plain")).exit_code == 0
