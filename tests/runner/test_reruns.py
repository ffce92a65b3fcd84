"""Running again, with fewer trials, without a judge or on another harness, can't make results look better."""

import random
import shutil
import threading

import pytest
from attrs import evolve

from skilleval import (
    Case,
    Results,
    ResultStore,
    Suite,
    Verdict,
    gate,
    load_skill,
    load_suite,
    plan_suite,
    run_suite,
    run_trial,
)
from skilleval.assertions import Command, Composite, Contains
from skilleval.harnesses import ApiAgent, CommandHarness, FunctionHarness
from skilleval.reports import to_benchmark, to_html, to_json, to_junit, to_markdown
from tests.files import write
from tests.runner.test_reuse import Project, rules
from tests.store.wiring import committed, edit, write_suite


@pytest.fixture
def project(tmp_path):
    write_suite(tmp_path / "project")
    return Project(tmp_path / "project")


@pytest.fixture
def failed(project):
    """A project whose case "a" and first query have failed, and will pass from now on."""
    project.agent.fails = {"Greet a.", "Greet Ana"}
    project.first = project.prime(trials=3)
    project.agent.fails = set()
    return project


def figures(results):
    cases = [(case.status, case.pass_rate, len(case.trials), len(case.baseline)) for case in results.cases]
    return cases, sorted((t.query, t.status, t.hits, t.runs) for t in results.triggers), results.lift()


def without_history(project):
    shutil.rmtree(project.store.directory / ".history")
    return project.store.load(project.skill)


# Retries


@pytest.mark.parametrize("only", ["failed", ["failed", "new"], ["failed", "modified"]])
def test_a_retry_changes_no_figure_and_is_shown_and_paid_for(failed, only):
    plan = failed.run(call=plan_suite, trials=3, only=only)
    results = failed.run(trials=3, only=only)
    assert (failed.agent.ran(), plan.runs) == ({"skill": 3, "query": 2}, 5)
    assert all("retry" in step.reason for step in plan.steps if step.action == "run")
    history = failed.store.history()[-1]
    assert (history.summary.passed, history.summary.failed, history.summary.usage.cost) == (3, 3, 3.5)
    for each in (results, history.results, failed.store.load(), without_history(failed)):
        assert figures(each) == figures(failed.first)
        assert each.usage.cost == failed.first.usage.cost + 3.5
        decision = gate(each)
        assert decision.exit_code == 1
        assert any("passed on retry" in note and 'a, "Greet Ana"' in note for note in decision.notes)
    for report in (str, to_markdown, to_html, to_junit):
        assert "passed on retry" in report(results)
    assert '"passed_on_retry": true' in to_json(results)


def test_what_passed_on_retry_is_not_paid_for_again_and_goes_with_the_next_measurement(failed):
    failed.prime(trials=3, only="failed")
    for only in ("failed", "new"):
        results = failed.run(trials=3, only=only)
        assert (failed.agent.ran(), results.cases[0].passed_on_retry, results.triggers[0].passed_on_retry) == (
            {},
            True,
            True,
        )
    assert failed.run(trials=3).passed
    assert not any(part.retries for part in (*without_history(failed).cases, *failed.store.load().triggers))


def test_a_retry_that_fails_too_is_tried_again_and_does_not_pile_up(failed):
    failed.agent.fails = {"Greet a."}
    for _ in range(2):
        results = failed.run(trials=3, only="failed", tiers="evals")
        assert (failed.agent.ran(), len(failed.store.load().cases[0].retries)) == ({"skill": 3}, 3)
    assert any("retried, and did not pass: a" in note for note in gate(results).notes)


def test_more_trials_of_the_failures_alone_are_retries_too(failed):
    assert figures(failed.run(trials=9, trigger_runs=9, only="failed")) == figures(failed.first)


def test_a_retry_that_is_stopped_is_resumed(failed):
    cancel = threading.Event()
    failed.run(
        trials=3,
        only="failed",
        tiers="evals",
        concurrency=1,
        cancel=cancel,
        on_event=lambda e: e.result and cancel.set(),
    )
    assert figures(failed.store.load(failed.skill)) == figures(failed.first)
    assert failed.run(trials=3, only="failed", tiers="evals").cases[0].passed_on_retry
    assert failed.agent.ran() == {"skill": 3}


def test_retries_stay_apart_when_results_are_rebuilt_or_merged(failed, tmp_path):
    events = []
    results = failed.run(trials=3, only="failed", on_event=events.append)
    assert all(event.result.retry for event in events if event.result and event.case)
    case = results.cases[0]
    rebuilt = Results.from_trials(load_suite(failed.skill), [*case.retries, *case.trials, *case.baseline])
    assert rebuilt.cases == (case,)
    (other := ResultStore(tmp_path / "other")).merge(failed.store)
    assert (figures(other.load() + results), other.load().cases[0].passed_on_retry) == (figures(failed.first), True)


def test_after_an_edit_the_failures_are_measured_and_the_stale_passes_stay_out_of_the_lift(failed):
    edit(failed.skill / "greet.sh", "bonjour", "salut")
    results = failed.run(trials=3, only="failed", tiers="evals")
    for each in (results, failed.store.load(failed.skill), failed.store.load()):
        assert [(case.status, case.stale, case.retries) for case in each.cases] == [
            ("pass", False, ()),
            ("pass", True, ()),
        ]
        assert (each.lift().cases, gate(each).exit_code) == (1, 2)
    assert "stale, since the skill changed: b" in str(gate(results))
    edit(failed.skill / "greet.sh", "salut", "coucou")
    for each in (failed.store.load(failed.skill), failed.run(trials=3, only="failed", tiers="evals")):
        assert ([case.stale for case in each.cases], each.lift().cases) == ([True, True], 1)


@pytest.mark.parametrize("only", ["new", "modified", "failed"])
def test_undoing_the_edit_does_not_bring_back_the_passes_without_the_failures(failed, only):
    edit(failed.skill / "SKILL.md", "Greets people", "Greets all")
    failed.prime(trials=3, only="failed")
    edit(failed.skill / "SKILL.md", "Greets all", "Greets people")
    for results in (failed.store.load(failed.skill), failed.run(trials=3, only=only)):
        for part in (*results.cases, *results.triggers):
            assert part.stale or not any(each.reused for each in getattr(part, "trials", None) or part.attempts)
    assert all(part.stale for part in without_history(failed).cases) == (only == "failed")
    failed.run(trials=3, only="new")
    assert (failed.agent.ran(), gate(failed.store.load(failed.skill)).exit_code) == ({"skill": 6, "query": 4}, 0)


def test_failures_that_ran_on_another_harness_leave_the_rest_stale_for_load_too(failed):
    failed.agent.version = "2"
    results = failed.prime(trials=3, only="failed")
    loaded = without_history(failed)
    assert [part.stale for part in (*loaded.cases, *loaded.triggers)] == [False, True, False, True]
    assert results.cases[1].why_stale == "the harness changed"
    failed.run(trials=3, only="new")
    assert gate(failed.store.load(failed.skill)).exit_code == 0


@pytest.mark.parametrize("edits", [False, True], ids=["unchanged", "after an edit that does nothing"])
def test_a_skill_without_effect_says_helps_no_more_often_after_reruns(tmp_path, make_skill, edits):
    """The agent flips a coin in both arms. Release 0.1.0 said "helps" for most of these skills after three reruns."""
    skill, coin, sweeps = load_skill(make_skill()), random.Random(0), 25
    harness = FunctionHarness(lambda *_: coin.choice(["yes", "no"]))
    suite = Suite("s", [Case(f"c{n}", "Go.", [Contains("yes")]) for n in range(16)], skills=[skill])
    before, after = [], []
    for number in range(sweeps):
        options = {"store": tmp_path / str(number), "concurrency": 1, "tiers": "evals"}
        before.append(run_suite(suite, harness, **options).lift())
        for rerun in range(3):
            write(skill.path, {"version.txt": f"{number} {rerun}"} if edits else {})
            results = run_suite(suite, harness, only="failed", **options)
        after.append(results.lift())
        assert (
            after[-1] == ResultStore(options["store"]).load(suite).lift() == ResultStore(options["store"]).load().lift()
        )
    if edits:  # These are new measurements, each with its own chance of a false alarm.
        assert sum(lift.verdict == "helps" for lift in after) <= 0.05 * sweeps
        assert abs(sum(lift.value for lift in after) / sweeps) < 0.25
    else:
        assert after == before


# Fewer trials


@pytest.mark.parametrize("only", ["new", "modified", "failed"])
def test_fewer_trials_show_all_that_are_stored(failed, only):
    assert figures(failed.run(trials=1, trigger_runs=1, only=only)) == figures(failed.first)
    assert figures(failed.store.load()) == figures(failed.first)


def test_a_smaller_rerun_adds_to_the_stored_trials_and_one_as_large_replaces_them(failed):
    for asked, stored in ((1, 4), (1, 4), (2, 5), (1, 6), (2, 5)):
        results = failed.run(trials=asked, trigger_runs=1)
        assert failed.agent.ran() == {"skill": 2 * asked, "query": 2}
        assert "more-trials-stored" in rules(results)
        for each in (results, without_history(failed)):
            assert [trial.status for trial in each.cases[0].trials] == ["fail"] * 3 + ["pass"] * (stored - 3)
            assert each.triggers[0].runs - each.triggers[0].hits == 2
    results = failed.run(trials=3)
    assert (results.passed, len(results.cases[0].trials), rules(results)) == (True, 3, {})


def test_fewer_trials_that_are_saved_by_hand_hide_nothing_either(failed):
    failed.store.save(failed.run(store=None, trials=1, trigger_runs=1))
    loaded = failed.store.load(failed.skill)
    assert (loaded.cases[0].pass_rate, loaded.cases[0].status, loaded.triggers[0].status) == (0.25, "fail", "fail")


def test_fewer_trials_grade_all_the_stored_ones_again(failed):
    edit(failed.evals, "Bonjour", "Bonj")
    results = failed.run(trials=1, tiers="evals")
    assert (failed.agent.ran(), [len(case.trials) for case in results.cases]) == ({}, [3, 3])


# Without a judge or a program


class Strict:
    model = "acme/judge"

    def grade(self, criteria, outcome):
        return [Verdict("fail", text=each.text) for each in criteria]


@pytest.mark.parametrize(
    "options", [{"only": "new"}, {}, {"only": "failed"}, {"only": "new", "trials": 5}, {"reuse_baseline": False}]
)
def test_a_sweep_without_a_judge_keeps_the_real_verdicts_and_invents_no_lift(project, options):
    first = project.prime(project.judged(), judge=Strict())
    project.agent.fails = {"Greet a.", "Greet b."}  # From now on the skill does nothing.
    results = project.run(project.judged(), judge=None, **options)
    assert figures(project.store.load(project.judged())) == figures(first)
    if not results.cases[0].trials[0].reused:
        assert (results.lift().value, "verdicts-kept" in rules(results)) == (0, True)
        assert any("there was no judge" in note for note in gate(results).notes)
    project.agent.ran()
    assert figures(project.run(project.judged(), judge=Strict(), only="new")) == figures(first)
    assert project.agent.ran() == {}


def test_results_without_a_judge_that_are_saved_or_merged_erase_nothing(project, tmp_path):
    first = project.prime(project.judged(), judge=Strict())
    project.store.save(project.run(project.judged(), judge=None, store=tmp_path / "quick"))
    project.store.merge(tmp_path / "quick")
    assert figures(project.store.load(project.judged())) == figures(first)


def test_an_added_check_without_a_judge_leaves_the_verdicts_to_be_graded_again(project):
    project.prime(suite := project.judged(), judge=Strict())
    suite = evolve(suite, cases=[evolve(case, assertions=[*case.assertions, Contains("o")]) for case in suite.cases])
    assert project.run(suite, judge=None).passed
    assert gate(project.store.load(suite)).exit_code == 2
    assert (project.run(suite, judge=Strict()).passed, project.agent.ran()) == (False, {})


def test_unjudged_trials_of_an_edited_skill_are_stale_until_they_are_judged(project):
    project.prime(project.judged(), judge=Strict())
    edit(project.skill / "greet.sh", "bonjour", "salut")
    for _ in range(2):
        project.prime(project.judged(), judge=None, only="new")
        assert "its criteria were not judged" in str(gate(project.store.load(project.judged())))
    project.run(project.judged(), judge=Strict(), only="new")
    assert (project.agent.ran(), gate(project.store.load(project.judged())).exit_code) == ({}, 1)


@pytest.mark.parametrize("nested", [False, True])
def test_a_check_that_lacks_its_program_neither_stands_in_for_a_verdict_nor_erases_one(tmp_path, monkeypatch, nested):
    lint = Command("own-lint", requires=["own-lint"])
    suite = Suite("s", [Case("a", "Go.", [Composite([Contains("ok"), lint])] if nested else [Contains("ok"), lint])])
    harness, store = FunctionHarness(lambda *_: "ok"), ResultStore(tmp_path / "results")
    options = {"store": store, "sandbox": False}
    assert any("was not installed" in note for note in gate(run_suite(suite, harness, **options)).notes)
    assert (store.load(suite).cases[0].stale, plan_suite(suite, harness, only="new", **options).reused) == (False, 1)
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(write(tmp_path / "bin", {"own-lint": "#!/bin/sh\nexit 1\n"})), prepend=":")
        assert store.load(suite).cases[0].why_stale == "a check was skipped that can be graded now"
        [trial] = run_suite(suite, harness, only="new", **options).cases[0].trials
        assert (trial.status, trial.reused) == ("fail", True)
    assert run_suite(suite, harness, only="new", **options).cases[0].status == "fail"
    assert "verdicts-kept" in rules(run_suite(suite, harness, **options))
    assert gate(store.load(suite)).exit_code == 1


# Other agents


def test_the_baseline_can_be_run_again(project):
    project.prime(tiers="evals", trials=2)
    for only, runs in ((None, {"skill": 4, "baseline": 4}), ("new", {"baseline": 4})):
        results = project.run(tiers="evals", trials=2, only=only, reuse_baseline=False)
        assert (project.agent.ran(), [len(case.baseline) for case in results.cases]) == (runs, [2, 2])


@pytest.mark.parametrize("differs", ["agent", "allow"])
def test_arms_of_different_agents_have_no_lift(make_skill, tmp_path, differs):
    def agent(word):
        return FunctionHarness(lambda *_: word, model="l/a")

    suite = Suite("s", [case := Case("a", "Go.", [Contains("yes")])], skills=[load_skill(make_skill())])
    other = {"harness": agent("no")} if differs == "agent" else {"harness": agent("yes"), "allow": tmp_path / "cache"}
    trials = [run_trial(case, agent("yes"), skills=suite.skills), run_trial(case, arm="baseline", **other)]
    results = Results.from_trials(suite, trials)
    assert (results.lift(), gate(results, min_lift=0).exit_code) == (None, 2)
    assert "unknown, since the two arms of a ran on different agents" in str(results)
    assert '"delta": {}' in to_benchmark(results)
    for trial in trials[::-1]:
        ResultStore(tmp_path / "results").save(Results.from_trials(suite, [trial]))
    assert ResultStore(tmp_path / "results").load().lift() is None


def test_a_baseline_that_hides_the_skill_by_hand_has_its_lift(make_skill):
    harness, skill = FunctionHarness(lambda _, workspace: "yes" if workspace.skills else "no"), load_skill(make_skill())
    case = Case("a", "Go.", [Contains("yes")])
    trials = [run_trial(case, harness, skills=skill), run_trial(case, harness, arm="baseline", hide=skill.path)]
    assert Results.from_trials(Suite("s", [case]), trials).lift().value == 1


@pytest.mark.parametrize("tier", ["evals", "triggers"])
def test_one_models_name_on_another_harness_is_never_compared_in_silence(project, serve, tier, caplog):
    api = ApiAgent("anthropic/claude-sonnet-4-6", base_url=serve(lambda _: "Hello").url, api_key="dummy")
    command = CommandHarness(["sh", "-c", "echo Bonjour > out.txt; echo Bonjour"], model=api.model)
    options = {"store": project.store, "sandbox": False, "tiers": tier, "only": "new"}
    assert rules(run_suite(project.skill, command, **options)) == {}
    previous, before = without_history(project), committed(project.store)
    expected = "are from CommandHarness, and this sweep uses ApiAgent"
    assert [expected in warning for warning in plan_suite(project.skill, api, **options).warnings] == [True]
    assert committed(project.store) == before
    results = run_suite(project.skill, api, **options)
    assert expected in rules(results)["other-harness"]
    assert expected in caplog.text
    decision = gate(results, previous=previous, min_pass_rate=0)
    for text in (str(decision), to_markdown(results, previous=previous), to_json(results, previous=previous)):
        assert "the previous results ran on CommandHarness, and these on ApiAgent" in text
    assert decision.exit_code == (2 if tier == "evals" else 0)
    assert rules(run_suite(project.skill, api, **options)) == {}


def test_results_from_two_versions_of_a_harness_say_so(project):
    project.prime(tiers="evals")
    project.agent.version = "2"
    project.prime(load_suite(project.skill).select(ids="a"), tiers="evals")
    assert any("different versions" in note for note in gate(project.store.load()).notes)
