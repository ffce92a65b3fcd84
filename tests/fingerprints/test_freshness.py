"""`load`, `plan_suite` and `run_suite` agree on whether a stored result is still valid."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest
from attrs import evolve

from skilleval import Case, Reply, ResultStore, Suite, ToolCall, Trigger, gate, load_skill, plan_suite, run_suite
from skilleval.assertions import Contains
from skilleval.harnesses import FunctionHarness


def agent(request, workspace):
    workspace.link_skills(".agents/skills")
    return Reply("Hello", tool_calls=[ToolCall("Skill", {"skill": "greeter"})])


class Project:
    def __init__(self, root):
        self.root, self.store = root, ResultStore(root / "results")
        self.write("greeter-v2/SKILL.md", "---\nname: greeter\ndescription: Greets people.\n---\nSay hello.\n")
        for name in ("greeter-v2/solutions.md", "greeter-v2/notes.md", "data/solutions.md", "data/notes.md"):
            self.write(name, "text")
        case = Case("a", "Go.", [Contains("Hello")], files={"data": root / "data"})
        self.suite = Suite("s", [case], skills=[load_skill(root / "greeter-v2")])

    def write(self, name, text):
        (self.root / name).parent.mkdir(exist_ok=True)
        (self.root / name).write_text(text)

    def call(self, function, hide=(), **options):
        options = {"store": self.store, "tiers": ["triggers", "evals"], "only": "new", **options}
        return function(self.suite, FunctionHarness(agent), hide=[self.root / name for name in hide], **options)

    def is_stale(self, hide=()):
        """As `load` and as `plan_suite` see it."""
        plan = self.call(plan_suite, hide)
        return self.store.load(self.suite).cases[0].stale, bool(plan.runs or plan.regraded)


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.mark.parametrize("folder", ["greeter-v2", "data"])
@pytest.mark.parametrize("edited", ["notes.md", "solutions.md"])
def test_a_run_that_hid_a_file_is_fresh_until_a_file_changes(project, folder, edited):
    hide = [f"{folder}/solutions.md"]
    assert project.call(run_suite, hide).passed
    assert (project.is_stale(hide), gate(project.store.load(project.suite)).exit_code) == ((False, False), 0)
    project.write(f"{folder}/{edited}", "other text")
    assert project.is_stale(hide) == (True, True)
    project.call(run_suite, hide)
    assert project.is_stale(hide) == (False, False)


@pytest.mark.parametrize("folder", ["greeter-v2", "data"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_result_is_not_reused_once_the_agent_would_see_other_files(project, folder, order):
    first, second = [[], [f"{folder}/solutions.md"]][::order]
    project.call(run_suite, first)
    assert [trial.reused for trial in project.call(run_suite, second).cases[0].trials] == [False]


@pytest.mark.parametrize("in_processes", [False, True])
def test_a_regraded_trial_that_hid_files_is_fresh(project, in_processes):
    hide = ["greeter-v2/solutions.md", "data/solutions.md"]
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        executor = pool if in_processes else None
        project.call(run_suite, hide, executor=executor)
        assert project.is_stale(hide) == (False, False)
        project.suite = evolve(project.suite, cases=[evolve(project.suite.cases[0], assertions=[Contains("H")])])
        assert project.is_stale(hide) == (True, True)
        [trial] = project.call(run_suite, hide, executor=executor).cases[0].trials
    assert (trial.reused, trial.status, project.is_stale(hide)) == (True, "pass", (False, False))


@pytest.mark.parametrize("named", [None, "greeter", "greeter-v2"])
def test_a_trigger_is_stored_however_it_names_its_skill(project, named):
    project.suite = evolve(project.suite, cases=[], triggers=[Trigger("Greet Ana.", True, skill=named)])
    assert project.call(run_suite).passed
    loaded = project.store.load(project.suite)
    assert ([(each.skill, each.stale) for each in loaded.triggers], loaded.missing) == ([("greeter", False)], ())
    assert (project.call(plan_suite).runs, gate(loaded).exit_code) == (0, 0)


def test_a_trigger_about_a_neighbours_folder_is_stored(project):
    project.write("other/SKILL.md", "---\nname: adder\ndescription: Adds numbers.\n---\nAdd.\n")
    triggers, neighbours = [Trigger("Greet Ana.", False, skill="other")], [load_skill(project.root / "other")]
    project.suite = evolve(project.suite, cases=[], triggers=triggers, neighbours=neighbours)
    project.call(run_suite)
    loaded = project.store.load(project.suite)
    assert ([(each.skill, each.status) for each in loaded.triggers], loaded.missing) == ([("adder", "pass")], ())
