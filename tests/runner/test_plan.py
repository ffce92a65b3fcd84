"""plan_suite says what run_suite then does."""

import inspect

import pytest

from skilleval import SkillEvalError, plan_suite, run_suite
from tests.runner.test_reuse import Judge, Project
from tests.store.wiring import edit, write_suite


@pytest.fixture
def project(tmp_path):
    write_suite(tmp_path / "project")
    return Project(tmp_path / "project")


def test_it_takes_the_arguments_of_run_suite():
    planning = dict(inspect.signature(plan_suite).parameters)
    del planning["min_lift"]
    assert planning == dict(inspect.signature(run_suite).parameters)


def test_a_first_plan_runs_nothing_writes_nothing_needs_no_key_and_knows_no_cost(project):
    plan = project.run(call=plan_suite, trials=3)
    assert (plan.runs, plan.reused, plan.regraded, plan.cost) == (16, 0, 0, None)
    assert "up to 18" in str(plan)
    assert "unknown" in str(plan)
    assert (project.agent.ran(), project.store.directory.exists()) == ({}, False)
    assert plan_suite(project.skill, "anthropic/claude-sonnet-4-6", trials=3).runs == 16


@pytest.mark.parametrize("only", [None, "new", "modified", "failed"])
def test_the_plan_is_what_then_happens_and_costs(project, only):
    project.agent.fails = {"Greet a."}
    project.prime(trials=2)
    edit(project.evals, "Greet b.", "Greet Bo.")
    files = {path: path.read_bytes() for path in project.root.rglob("*") if path.is_file()}
    plan = project.run(call=plan_suite, trials=3, only=only)
    assert files == {path: path.read_bytes() for path in project.root.rglob("*") if path.is_file()}
    project.run(trials=3, only=only)
    summary = project.store.history()[-1].summary
    assert (plan.runs, plan.reused, plan.cost) == (
        sum(project.agent.ran().values()),
        summary.reused,
        summary.usage.cost,
    )
    assert "the case or its fixtures changed" in str(plan)


def test_regrading_costs_what_the_judge_did_and_is_unknown_before_it_was_asked(project):
    project.prime()
    plan = project.run(project.judged(), call=plan_suite, judge=Judge())
    assert (plan.runs, plan.regraded, plan.cost) == (0, 4, None)
    project.run(project.judged(), judge=Judge())
    edit(project.evals, "Bonjour", "Bonj")
    plan = project.run(project.judged(), call=plan_suite, judge=Judge(), max_cost=1)
    assert (plan.runs, plan.regraded, plan.cost) == (0, 4, 2)
    assert "regrade the baseline of a, b: its grading changed" in str(plan)
    assert "above max_cost=1" in plan._repr_html_()


def test_it_warns_where_the_trials_are_too_few_for_the_lift(project):
    def warnings(**settings):
        return " ".join(project.run(call=plan_suite, **settings).warnings)

    assert "2 cases with 1 trial can't show a lift above +0.00" in warnings(min_lift=0)
    assert warnings(min_lift=0, trials=5) == warnings() == ""
    assert "no lift" in warnings(min_lift=0, baseline=False)
    with pytest.raises(SkillEvalError, match="min_lift"):
        warnings(min_lift=1)


def test_it_warns_of_a_case_that_cannot_start(project):
    (project.skill / "evals/files/name.txt").unlink()
    plan = project.run(call=plan_suite, tiers="evals")
    assert (plan.runs, len(plan.warnings)) == (0, 2)
    assert "name.txt" in plan.warnings[0]
