import asyncio
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from skilleval import Case, HarnessError, Judge, Reply, SkillEvalError, Suite, load_skill, run_suite
from skilleval.assertions import Contains, Criterion
from skilleval.core.conversation import Agent
from skilleval.harnesses import FunctionHarness


def cases(count=2, assertions=None):
    return [Case(f"c{n}", f"prompt {n}", assertions or [Contains("French")]) for n in range(count)]


def reader(request, workspace):
    return "".join(file.read_text() for file in workspace.link_skills("skills").glob("*/SKILL.md"))


def all_trials(results):
    return [trial for case in results.cases for trial in (*case.trials, *case.baseline)]


@pytest.fixture
def suite(make_skill):
    return Suite("greeter", cases(), skills=[load_skill(make_skill())])


def test_the_arms_take_turns_and_the_baselines_failures_do_not_count(suite):
    order = []

    def agent(request, workspace):
        order.append((request.prompt[-1], len(workspace.skills)))
        return reader(request, workspace)

    results = run_suite(suite, FunctionHarness(agent), trials=2, concurrency=1)
    assert order == [("0", 1), ("0", 0)] * 2 + [("1", 1), ("1", 0)] * 2
    assert (results.passed, results.lift().value) == (True, 1)


def test_ten_trials_at_once_each_see_exactly_their_own_skills(suite, temp):
    together = threading.Barrier(10)

    def agent(request, workspace):
        workspace.link_skills("skills")
        together.wait(30)
        return workspace.run(["sh", "-c", "ls skills; find ../.. -name SKILL.md | xargs cat | grep -c French"]).stdout

    [case] = run_suite(suite.select(ids="c0"), FunctionHarness(agent), trials=5, concurrency=10).cases
    assert [trial.replies[0].text for trial in case.trials] == ["greeter\n1\n"] * 5
    assert [trial.replies[0].text for trial in case.baseline] == ["0\n"] * 5
    assert list(temp.iterdir()) == []


def test_an_older_version_can_be_the_baseline(suite, tmp_path):
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "SKILL.md").write_text("---\nname: greeter\ndescription: Greets.\n---\nGreet in Latin.")
    results = run_suite(suite, FunctionHarness(reader), baseline=tmp_path / "old")
    assert "Latin" in results.cases[0].baseline[0].replies[0].text
    assert results.lift().value == 1


def test_there_is_no_baseline_without_a_skill_or_when_it_is_declined(suite):
    assert run_suite(Suite("plain", cases()), FunctionHarness(reader)).lift() is None
    assert run_suite(suite, FunctionHarness(reader), baseline=False).lift() is None


def test_models_are_kept_apart_and_an_excluded_one_is_named(make_skill):
    suite = Suite("s", cases(1), skills=[load_skill(make_skill())], models=["good", "mute"], trials=2)
    agents = {"good/a": reader, "mute/b": lambda *_: "", "other/c": reader}
    results = run_suite(suite, [FunctionHarness(agent, model=model) for model, agent in agents.items()])
    assert [(case.model, case.status, len(case.trials)) for case in results.cases] == [
        ("good/a", "pass", 2),
        ("mute/b", "fail", 2),
    ]
    assert "was not run on other/c" in str(results)


def test_a_case_that_cannot_start_has_one_trial_and_costs_no_run(make_skill, tmp_path):
    broken = Case("broken", "p", [Contains("x")], files={"a.csv": tmp_path / "gone.csv"})
    suite = Suite("s", [broken, *cases(1)], skills=[load_skill(make_skill())])
    first, second = run_suite(suite, FunctionHarness(reader), trials=3).cases
    assert [trial.error.partition(":")[0] for trial in (*first.trials, *first.baseline)] == ["file_copy_error"]
    assert (first.trials[0].usage, second.status) == (None, "pass")


def test_a_refused_key_ends_that_models_trials_alone(suite):
    calls = []

    def refused(request, workspace):
        calls.append(request)
        raise HarnessError("bad key", kind="auth_error")

    results = run_suite(suite, [FunctionHarness(refused), FunctionHarness(reader)], trials=3, concurrency=1)
    assert len(calls) == 1
    errors = {trial.error for trial in all_trials(results.select(model="function/refused"))}
    assert errors == {
        "auth_error: bad key",
        "auth_error: bad key (It said so earlier and was not asked again, so this one was not run.)",
    }
    assert results.select(model="function/reader").passed


def test_a_refused_judge_stops_only_the_cases_that_need_it():
    def refused(request, workspace):
        raise HarnessError("bad key", kind="auth_error")

    prompts = []
    agent = FunctionHarness(lambda request, _: prompts.append(request.prompt) or "French")
    suite = Suite("s", [*cases(3, [Criterion("Polite")]), Case("plain", "last", [Contains("French")])])
    results = run_suite(suite, agent, judge=Judge(FunctionHarness(refused)), concurrency=1)
    assert [case.status for case in results.cases] == ["error", "error", "error", "pass"]
    assert prompts == ["prompt 0", "last"]


@pytest.mark.parametrize("how", ["cancel", "ctrl-c"])
def test_stopping_keeps_finished_trials_and_grades_no_half_run(how, temp):
    cancel = threading.Event()

    def agent(request, workspace):
        if request.prompt != "prompt 0":
            stop = cancel.set if how == "cancel" else lambda: os.kill(os.getpid(), signal.SIGINT)
            threading.Timer(0.2, stop).start()
            workspace.run(["sleep", "60"])
        return "French"

    try:
        results = run_suite(Suite("s", cases(3)), FunctionHarness(agent), concurrency=1, cancel=cancel)
        assert how == "cancel"
    except KeyboardInterrupt as interrupt:
        results = interrupt.results
    assert [case.status for case in results.cases] == ["pass", "error", "error"]
    assert all(trial.error.startswith("cancelled") for trial in all_trials(results)[1:])
    assert list(temp.iterdir()) == []


def test_the_result_is_the_same_under_an_event_loop_and_off_the_main_thread(suite):
    def run():
        return [(case.id, case.score) for case in run_suite(suite, FunctionHarness(reader)).cases]

    async def notebook():
        return run()

    with ThreadPoolExecutor() as threads:
        assert run() == asyncio.run(notebook()) == threads.submit(run).result() == [("c0", 1), ("c1", 1)]


def test_progress_is_shown_only_where_someone_watches(suite, capsys):
    run_suite(suite, FunctionHarness(reader))
    assert tuple(capsys.readouterr()) == ("", "")
    run_suite(suite, FunctionHarness(reader), progress=True)
    assert "/4" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ({"trials": 0}, "trials must be a whole number"),
        ({"concurrency": 1.5}, "concurrency must be"),
        ({"tiers": "eval"}, 'Did you mean "evals"'),
        ({"sandbox": "yes"}, "sandbox is True, False"),
        ({"harness": "antropic/claude-sonnet-4-6"}, 'Did you mean "anthropic"'),
        ({"harness": [FunctionHarness(reader)] * 2}, "label="),
        ({"harness": []}, "no harness"),
        ({"suite": "no/such/folder"}, "does not exist"),
        ({"suite": cases()}, "is not a suite"),
        ({"suite": [Suite("s", cases())] * 2}, "Pass each once"),
    ],
)
def test_a_wrong_argument_is_refused_with_its_fix(suite, arguments, hint):
    with pytest.raises(SkillEvalError, match=hint):
        run_suite(**{"suite": suite, "harness": FunctionHarness(reader), **arguments})


def test_the_table_names_the_harness_with_its_version_and_repeats_its_notes(suite):
    reply = Reply("French", agent=Agent("Codex", "1.2"), notes=["it has no allow-list"], unlisted={"greeter": "cut"})
    printed = str(run_suite(suite, FunctionHarness(lambda *_: reply, model="a/b"), baseline=False))
    assert printed.startswith("greeter on a/b (Codex 1.2)\n")
    assert "2 runs: it has no allow-list" in printed
    assert "2 runs: the description of greeter was not shown whole: cut" in printed
