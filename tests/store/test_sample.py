import contextlib
import shutil
import sqlite3
from pathlib import Path

from attrs import evolve

from skilleval import Outcome, Trial, Workspace, grade
from skilleval.assertions import Regex
from skilleval.store.lookup import look_up
from tests.store.wiring import MODEL, sweep

SAMPLE = Path(__file__).parent / "samples" / "version-1"


def test_a_store_of_version_1_opens_is_not_stale_and_can_be_used(suite, store):
    shutil.copytree(SAMPLE / "greeter", store.directory / "greeter")
    (store.directory / ".history").mkdir()
    with contextlib.closing(sqlite3.connect(store.directory / ".history/history.sqlite")) as history:
        history.executescript((SAMPLE / "history.sql").read_text())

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
        stored[1].trial.fingerprints, checks="", agent=""
    )
    store.save(sweep(suite, model="acme/large"))
    assert store.load(suite).passed
