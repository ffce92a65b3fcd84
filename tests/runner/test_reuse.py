"""What run_suite takes from a store instead of paying for it again."""

import shutil
import threading
from collections import Counter

import pytest
from attrs import evolve

from skilleval import (
    Case,
    HarnessError,
    Hook,
    Reply,
    Results,
    ResultStore,
    SkillEvalError,
    Suite,
    ToolCall,
    Usage,
    Verdict,
    load_suite,
    run_suite,
    run_trial,
    run_trigger,
)
from skilleval.assertions import Criterion, Regex
from skilleval.harnesses import ApiAgent
from tests.store.wiring import edit, model_file, write_suite


class Agent:
    """A caller's own harness. It counts its runs by arm, and fails or breaks on the prompts that it is told to."""

    model = "acme/small"

    def __init__(self):
        self.version, self.fails, self.breaks, self.unlisted = "1", set(), set(), {}
        self._runs, self._lock = [], threading.Lock()

    def fingerprint(self):
        return self.version

    def run(self, request, workspace):
        prompt = next(line for line in request.prompt.splitlines() if line.startswith(("Greet", "Add")))
        is_case = prompt.endswith(".")
        with self._lock:
            self._runs.append("query" if not is_case else "skill" if workspace.skills else "baseline")
        if prompt in self.breaks:
            raise HarnessError("it broke")
        good = bool(workspace.skills) and prompt not in self.fails
        if not is_case:
            calls = [ToolCall("Skill", {"skill": "greeter"}, output="ok")] if good and "Greet" in prompt else []
            return Reply("Hm.", tool_calls=calls, usage=Usage(cost=0.25), unlisted=self.unlisted)
        (workspace.path / "out.txt").write_text("salut")
        return Reply(f"{'Bonjour' if good else 'Hello'} {id(request)}", tool_calls=(), usage=Usage(cost=1))

    def ran(self):
        """Since the last call."""
        runs, self._runs = self._runs, []
        return dict(Counter(runs))


class Judge:
    model = "acme/judge"

    def __init__(self, down=False):
        self.down, self.asked = down, 0

    def fingerprint(self):
        return "1"

    def grade(self, criteria, outcome):
        self.asked += 1
        if self.down:
            raise HarnessError("the service is down")
        return [Verdict("pass", text=each.text, usage=Usage(cost=0.5)) for each in criteria]


class Project:
    def __init__(self, root):
        self.root, self.agent = root, Agent()
        self.skill, self.store = root / "skills/greeter", ResultStore(root / "results")
        self.file, self.evals = model_file(self.store), self.skill / "evals/evals.json"

    def run(self, suite=None, call=run_suite, **settings):
        return call(suite or self.skill, self.agent, **{"store": self.store, "sandbox": False, **settings})

    def prime(self, suite=None, **settings):
        results = self.run(suite, **settings)
        self.agent.ran()
        return results

    def judged(self):
        suite = load_suite(self.skill)
        cases = [evolve(case, assertions=[*case.assertions, Criterion("It is polite.")]) for case in suite.cases]
        return evolve(suite, cases=cases, triggers=())


@pytest.fixture
def project(tmp_path):
    write_suite(tmp_path / "project")
    return Project(tmp_path / "project")


def reused(results):
    return [([t.reused for t in case.trials], [t.reused for t in case.baseline]) for case in results.cases]


def rules(results):
    return {finding.rule: finding.message for finding in results.findings}


def test_five_trials_are_five_runs_and_a_rerun_reuses_the_baseline_and_leaves_the_file_as_it_is(project):
    first = project.run(trials=5)
    assert project.agent.ran() == {"skill": 10, "baseline": 10, "query": 4}
    before = project.file.read_bytes()
    second = project.run(trials=5)
    assert project.agent.ran() == {"skill": 10, "query": 4}
    assert reused(second) == [([False] * 5, [True] * 5)] * 2
    assert second.lift() == first.lift()
    assert project.file.read_bytes() == before
    assert [(run.state, run.summary.usage.cost) for run in project.store.history()] == [
        ("finished", 21),
        ("finished", 11),
    ]


def test_going_from_five_trials_to_seven_runs_two_and_going_back_loses_none(project):
    project.prime(trials=5)
    assert reused(project.run(trials=7, only="new"))[0] == ([True] * 5 + [False] * 2,) * 2
    assert project.agent.ran() == {"skill": 4, "baseline": 4}
    assert reused(project.run(trials=1, only="new"))[0] == ([True] * 7,) * 2
    project.run(trials=7, only="new")
    assert project.agent.ran() == {}


@pytest.mark.parametrize(
    ("place", "old", "new", "runs"),
    [
        ("greet.sh", "bonjour", "bonjous", {"skill": 2}),
        ("SKILL.md", "Greets people", "Greets peoplf", {"skill": 2, "query": 4}),
        ("evals/files/name.txt", "Ana", "Anb", {"skill": 2, "baseline": 2}),
        ("evals/evals.json", "Greet a.", "Greet c.", {"skill": 1, "baseline": 1}),
    ],
)
@pytest.mark.parametrize("only", ["new", "modified"])
def test_one_changed_byte_makes_stale_and_reruns_just_what_saw_it(project, place, old, new, runs, only):
    project.prime()
    edit(project.skill / place, old, new)
    assert project.store.load(project.skill).cases[0].stale
    results = project.run(only=only)
    assert project.agent.ran() == runs
    assert (len(results.cases), len(results.triggers), results.passed) == (2, 2, True)
    loaded = project.store.load(project.skill)
    assert not any(part.stale for part in (*loaded.cases, *loaded.triggers))


def test_another_harness_is_new_but_not_modified_and_what_is_left_out_is_marked(project):
    project.prime()
    before, project.agent.version = project.file.read_bytes(), "2"
    write_suite(project.root, ids="abc", queries=["Greet Ana", "Add 2 and 2", "Greet Bo"])
    results = project.run(only=["modified", "failed"])
    assert (project.agent.ran(), project.file.read_bytes()) == ({}, before)
    assert [part.stale for part in (*results.cases, *results.triggers)] == [True] * 4
    assert [each.case or each.query for each in results.missing] == ["c", "Greet Bo"]
    assert "6 results" in rules(results)["left-out"]
    project.run(only="new")
    assert project.agent.ran() == {"skill": 3, "baseline": 3, "query": 6}


def test_failed_retries_what_failed_and_new_runs_only_the_errors(project):
    project.agent.fails, project.agent.breaks = {"Greet a.", "Greet Ana"}, {"Greet b.", "Add 2 and 2"}
    project.prime(trials=2)
    project.agent.fails, project.agent.breaks = set(), set()
    assert [case.status for case in project.run(trials=2, only="new").cases] == ["fail", "pass"]
    assert project.agent.ran() == {"skill": 2, "baseline": 2, "query": 2}
    retried = project.run(trials=2, only="failed")
    assert project.agent.ran() == {"skill": 2, "query": 2}
    for results in (retried, project.store.load(project.skill)):
        parts = (*results.cases, *results.triggers)
        assert [(part.status, part.passed_on_retry) for part in parts] == [("fail", True), ("pass", False)] * 2


def test_other_trigger_turns_are_another_measurement(project):
    project.prime(tiers="triggers")
    project.run(tiers="triggers", only="new", trigger_turns=2)
    assert project.agent.ran() == {"query": 4}


def test_a_changed_check_regrades_both_arms_with_no_agent_and_no_key(project):
    project.prime(tiers="evals", trials=2)
    edit(project.evals, '"pattern": "Bonjour"', '"pattern": "salut", "path": "out.txt"')

    def no_key():
        raise HarnessError("no key", kind="auth_error")

    project.agent.preflight = no_key
    events = []
    results = project.run(tiers="evals", trials=2, max_cost=0, on_event=events.append)
    assert (project.agent.ran(), len(events)) == ({}, 16)
    assert reused(results) == [([True, True], [True, True])] * 2
    assert results.lift().value == project.store.load().lift().value == 0
    assert not project.store.load(project.skill).cases[0].stale


def test_a_models_name_needs_no_key_to_be_regraded(project, serve, monkeypatch):
    monkeypatch.setenv("ANTHROPIC_BASE_URL", serve(lambda _: "Bonjour").url)
    monkeypatch.setenv("ANTHROPIC_API_KEY", "a-dummy-key")
    settings = {"store": project.store, "sandbox": False}

    def suite(pattern, prompt="Greet."):
        return Suite("plain", [Case("a", prompt, [Regex(pattern)])])

    assert not run_suite(suite("Salut"), ApiAgent("anthropic/claude-sonnet-4-6"), **settings).passed
    monkeypatch.delenv("ANTHROPIC_API_KEY")
    assert run_suite(suite("Bonjour"), "anthropic/claude-sonnet-4-6", **settings).passed
    with pytest.raises(HarnessError):
        run_suite(suite("Bonjour", "Greet again."), "anthropic/claude-sonnet-4-6", **settings)
    assert len(project.store.history()) == 2


def test_after_the_judge_was_down_the_next_run_asks_the_judge_again_and_not_the_agent(project):
    assert [case.status for case in project.prime(project.judged(), judge=Judge(down=True)).cases] == ["error"] * 2
    results = project.run(project.judged(), judge=(judge := Judge()))
    assert (project.agent.ran(), judge.asked, results.passed, project.store.load().passed) == ({}, 4, True, True)


@pytest.mark.parametrize("done", [0, 1, 2])
def test_a_regrade_that_is_called_off_loses_no_agent_run(project, done):
    project.prime(tiers="evals")
    assert not project.run(project.judged(), judge=Judge(), max_cost=done / 2, concurrency=1).passed
    assert project.run(project.judged(), judge=(judge := Judge())).passed
    assert (project.agent.ran(), judge.asked) == ({}, 4 - done)


def test_what_a_stopped_sweep_only_reused_is_not_taken_for_its_own(project):
    project.prime(tiers="evals")
    project.prime(only="new", max_cost=0)
    project.run(tiers="evals")
    assert project.agent.ran() == {"skill": 2}


def test_reused_results_count_nothing_towards_max_cost(project):
    project.prime(trials=3)
    assert project.run(trials=4, only="new", max_cost=4, concurrency=1).passed
    assert project.agent.ran() == {"skill": 2, "baseline": 2}


def test_a_workspace_that_turns_out_not_to_be_rebuildable_runs_again_and_says_why(project):
    def suite(pattern):
        return Suite("set-up", [Case("a", "Greet.", [Regex(pattern)], setup=[Hook(["sh", "-c", "pwd > where"])])])

    project.prime(suite("Bonjour"), trials=2)
    results = project.run(suite("Hello"), trials=2)
    assert (project.agent.ran(), results.passed, reused(results)) == ({"baseline": 2}, True, [([False, False], [])])
    assert "other files each time" in rules(results)["not-regraded"]
    assert project.store.history()[-1].summary.trials == 2


def test_a_moved_checkout_reuses_and_regrades(project, tmp_path):
    project.prime()
    moved = Project(project.root.rename(tmp_path / "else where"))
    edit(moved.evals, "Bonjour", "Bonj")
    assert moved.run(only="new").passed
    assert moved.agent.ran() == {}
    assert str(tmp_path) not in moved.file.read_text()


def test_a_fresh_clone_reuses_from_the_committed_file_and_says_why_it_cannot_regrade(project, tmp_path):
    first = project.prime(trials=2)
    clone = Project(shutil.copytree(project.root, tmp_path / "clone", ignore=shutil.ignore_patterns(".history")))
    assert clone.run(trials=2, only="new").lift() == first.lift()
    assert clone.agent.ran() == {}
    clone.prime(trials=2)
    assert clone.file.read_bytes() == project.file.read_bytes()
    edit(clone.evals, "Bonjour", "Bonj")
    results = clone.run(trials=2, only="new")
    assert clone.agent.ran() == {"baseline": 4}  # The clone's own trials with the skill stand in for the others.
    assert "not in this machine's history" in rules(results)["not-regraded"]


def test_a_void_query_stays_void_on_a_fresh_clone(project):
    project.agent.fails, project.agent.unlisted = {"Greet Ana"}, {"greeter": "it is not listed"}
    project.prime(tiers="triggers", concurrency=1)
    shutil.rmtree(project.store.directory / ".history")
    assert [result.status for result in project.run(tiers="triggers", only="new").triggers] == ["skip", "skip"]
    assert project.agent.ran() == {}


def test_results_that_were_saved_by_hand_are_reused(project):
    suite, agent = load_suite(project.skill), project.agent
    trials = [run_trial(case, agent, skills=suite.skills, sandbox=False) for case in suite.cases]
    triggers = [run_trigger(trigger, agent, skills=suite.skills, sandbox=False) for trigger in suite.triggers]
    project.store.save(Results.from_trials(suite, trials, triggers=triggers))
    agent.ran()
    project.prime(only="new", baseline=False)
    assert project.store.history()[-1].summary.reused == 6
    project.store.save(project.prime(store=None, trials=2))
    project.run(only="new", trials=2)
    assert agent.ran() == {}


def test_suites_that_share_a_query_reuse_it_once(project):
    shutil.copytree(project.skill, other := project.skill.with_name("other"))
    edit(other / "SKILL.md", "name: greeter", "name: other")
    (other / "evals/evals.json").unlink()
    first = project.prime(project.root, tiers="triggers")
    second = project.run(project.root, tiers="triggers", only="new")
    assert (project.agent.ran(), second.usage, len(second.triggers)) == ({}, first.usage, 4)


def test_a_fingerprint_that_cannot_be_taken_costs_no_trial_and_is_never_reused(project):
    class Check:
        def fingerprint(self):
            raise RuntimeError("not today")

        def check(self, outcome):
            return Verdict("pass")

    suite, project.agent.fingerprint = Suite("odd", [Case("a", "Greet.", [Check()])]), Check().fingerprint
    assert project.prime(suite).passed
    assert project.run(suite, only="new").passed
    assert project.agent.ran() == {"baseline": 1}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"only": "new", "store": None}, "needs a store"),
        ({"only": "faild"}, 'Did you mean "failed"'),
        ({"only": []}, "one or several"),
        ({"only": True}, "one or several"),
        ({"store": True}, "needs a folder"),
    ],
)
def test_bad_arguments_are_refused_before_anything_runs(project, settings, message):
    with pytest.raises(SkillEvalError, match=message):
        project.run(**settings)
    assert (project.agent.ran(), project.store.directory.exists()) == ({}, False)
