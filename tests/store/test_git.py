"""The committed files merge in git, and a store that can't be written can be read."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from skilleval import Case, ResultStore, Suite, Trigger, gate, load_skill, plan_suite, run_suite
from skilleval.assertions import Contains
from skilleval.harnesses import FunctionHarness
from skilleval.store import StoreError
from skilleval.store.recorder import Recorder
from tests.files import contents, git, skill_md, write
from tests.store.wiring import committed, model_file, run


class Repo:
    """A skill with one file for each case, so that only the store can conflict."""

    def __init__(self, root, format):
        self.root, self.store = root, ResultStore(root / "results", format=format)
        write(root, {"s/SKILL.md": skill_md("s"), **{f"cases/{n}": "yes" for n in range(1, 7)}, "queries/One": ""})
        git(root, "init -qb main")

    def suite(self):
        cases = [Case(f.name, "Go.", [Contains(f.read_text())]) for f in sorted(self.root.glob("cases/*"))]
        triggers = [Trigger(file.name, False) for file in sorted(self.root.glob("queries/*"))]
        return Suite("greeter", cases, triggers=triggers, skills=[load_skill(self.root / "s")])

    def sweep(self, model="l/a", files=(), delete=None):
        write(self.root, dict(files))
        if delete:
            (self.root / delete).unlink()
        harness = FunctionHarness(lambda _, workspace: "yes" if workspace.skills else "no", model=model)
        results = run_suite(self.suite(), harness, store=self.store, only="new", trials=2, tiers=["evals", "triggers"])
        git(self.root, "add -A", "commit -qm Sweep --allow-empty")
        return results

    def merge(self, theirs, ours):
        git(self.root, "checkout -qb theirs")
        self.sweep(**theirs)
        git(self.root, "checkout -q main")
        self.sweep(**ours)
        git(self.root, "merge -q --no-edit theirs")
        return self.store.load(self.suite())


@pytest.fixture(params=["json", "yaml"])
def repo(tmp_path, request):
    return Repo(tmp_path / "project", request.param)


def test_two_branches_that_each_start_the_store_on_another_model_merge(repo):
    git(repo.root, "add -A", "commit -qm First")
    loaded = repo.merge({"model": "l/a"}, {"model": "l/b"})
    assert (len(loaded.cases), len(loaded.triggers), loaded.missing) == (12, 2, ())


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"files": {"cases/7": "y"}}, {"files": {"cases/8": "e"}}),
        ({"files": {"cases/1": "y"}}, {"files": {"cases/2": "e"}}),
        ({"files": {"cases/A": "y"}}, {"files": {"cases/2": "e"}}),
        ({"files": {"queries/Two": ""}}, {"files": {"queries/Three": ""}}),
        ({"delete": "cases/6"}, {"files": {"cases/7": "yes"}}),
    ],
    ids=[
        "two new cases",
        "two edited cases",
        "a new and an edited case",
        "two new queries",
        "a deleted and a new case",
    ],
)
def test_branches_that_ran_different_cases_merge_and_need_no_run(repo, theirs, ours):
    repo.sweep()
    loaded = repo.merge(theirs, ours)
    assert (gate(loaded).exit_code, loaded.lift().value, len(loaded.cases)) == (0, 1, len(repo.suite().cases))
    before = committed(repo.store)
    assert all(trial.reused for case in repo.sweep().cases for trial in (*case.trials, *case.baseline))
    assert committed(repo.store) == before


def test_two_cases_on_adjacent_lines_merge(repo):
    repo.sweep(files={"cases/ab": "yes", "cases/ba": "yes"})
    assert gate(repo.merge({"files": {"cases/ab": "y"}}, {"files": {"cases/ba": "e"}})).exit_code == 0


@pytest.mark.parametrize(
    ("ours", "stale"),
    [
        ({"files": {"s/SKILL.md": skill_md("s", "Edited.")}}, 6),
        ({"files": {"cases/1": "y"}}, 1),
        ({"files": {"queries/Two": ""}, "delete": "queries/One"}, 0),
    ],
)
def test_a_model_from_one_branch_is_stale_where_the_other_has_edited(repo, ours, stale):
    repo.sweep()
    loaded = repo.merge({"model": "l/b"}, ours)
    assert [case.model for case in loaded.cases if case.stale] == ["l/b"] * stale
    assert {verdict.text for case in repo.store.load().cases for verdict in case.trials[0].verdicts} >= {
        loaded.cases[1].trials[0].verdicts[0].text
    }
    assert len(repo.store.load().triggers) == (2 if stale else 1)


@pytest.mark.parametrize("how", ["as the message says", "by keeping both sides"])
def test_a_real_conflict_says_how_to_resolve_it(repo, how):
    repo.sweep()
    with pytest.raises(subprocess.CalledProcessError):
        repo.merge({"files": {"s/a.md": "a"}}, {"files": {"s/b.md": "b"}})
    with pytest.raises(StoreError, match=r'has merge-conflict marks.*only="new"') as raised:
        repo.store.load()
    command = shlex.split(re.search("`(git .*?)`", str(raised.value))[1])
    if how == "as the message says":
        subprocess.run(command, cwd=repo.root, check=True, capture_output=True)
    else:
        file = repo.root / command[-1]
        file.write_text(re.sub(r"(?m)^[<=>]{7}.*\n", "", file.read_text()))
    assert [case.why_stale for case in repo.store.load(repo.suite()).cases] == ["the skill changed"] * 6
    repo.sweep()
    assert gate(repo.store.load(repo.suite())).exit_code == 0


def test_a_change_of_format_leaves_no_file_of_the_old_one(tmp_path):
    repo = Repo(tmp_path, "json")
    first = repo.sweep() + repo.sweep("l/b")
    repo.store = ResultStore(repo.store.directory, format="yaml")
    repo.sweep()
    assert [name.endswith(".yaml") for name in committed(repo.store)] == [True] * 3
    assert (repo.store.load().cases, model_file(repo.store, "l/a").exists()) == (first.cases, False)


READER = """
import sys
from skilleval import ResultStore, SkillEvalError, plan_suite, run_suite
from tests.store.test_git import load_suite_and_agent
store, (suite, agent) = ResultStore(sys.argv[1]), load_suite_and_agent()
trial = store.load(suite).cases[0].trials[0]
print(trial.replies[0].text, trial.changes.files[0].read(), [run.state for run in store.history()])
print(plan_suite(suite, agent, store=store, only="new", trials=2).reused)
ResultStore(sys.argv[2]).merge(store)
try:
    run_suite(suite, agent, store=store)
except SkillEvalError:
    print("refused")
"""


def writer(request, workspace):
    (workspace.path / "a.txt").write_text("text")
    return "yes"


def load_suite_and_agent():
    return Suite("s", [Case("a", "Go.", [Contains("yes")])]), FunctionHarness(writer, model="l/a")


@pytest.mark.parametrize("is_open", [False, True], ids=["closed", "with trials in its log"])
def test_a_read_only_store_is_read_whole(tmp_path, is_open, require_program):
    if subprocess.run("bwrap --dev-bind / / true", shell=True, capture_output=True).returncode:
        require_program("bubblewrap can't make a folder read-only here")
    store, (suite, agent) = ResultStore(tmp_path / "a ?#% store"), load_suite_and_agent()
    run_suite(suite, agent, store=store)
    with Recorder.begin(store, [suite]) as recorder:
        recorder.record("s", run(suite.cases[0], writer, model="l/a"))
        if not is_open:
            recorder.close()
        before = contents(store.directory)
        command = ["bwrap", "--dev-bind", "/", "/", "--ro-bind", store.directory, store.directory, sys.executable]
        done = subprocess.run(
            [*command, "-c", READER, store.directory, tmp_path / "copy"],
            capture_output=True,
            text=True,
            cwd=Path(__file__).parents[2],
        )
        assert contents(store.directory) == before
    assert done.stdout.splitlines() == ["yes b'text' ['finished', 'interrupted']", "1", "refused"], done.stderr
    assert len(ResultStore(tmp_path / "copy").history()) == 2
    assert plan_suite(suite, agent, store=store, only="new").runs == 0
