import os
import random

import pytest

from skilleval import Case, HarnessError, Reply, SkillEvalError, Trial, Turn, Usage, run_trial
from skilleval.assertions import Contains, Criterion, FileAbsent, FileExists
from skilleval.harnesses import FunctionHarness


def test_each_turn_is_graded_on_its_own_reply_and_the_files_at_that_time():
    def agent(request, workspace):
        if request.history:
            (workspace.path / "name").touch()
        return f"You said {request.history[0].text}" if request.history else "Noted"

    turns = [Turn("Alex", [FileAbsent("name"), Contains("Alex")]), Turn("Who?", [Contains("Noted"), Contains("Alex")])]
    trial = run_trial(
        Case("c", turns=turns, assertions=[Contains("Noted"), FileExists("name")]), FunctionHarness(agent)
    )
    assert [(verdict.turn, verdict.status) for verdict in trial.verdicts] == [
        *[(1, "pass"), (1, "fail"), (2, "fail"), (2, "pass")],
        *[(None, "pass"), (None, "pass")],
    ]


def test_a_second_try_starts_in_a_fresh_workspace_and_both_are_paid_for():
    tries = []

    def agent(request, workspace):
        tries.append(workspace.list_files())
        if len(tries) == 1:
            (workspace.path / "half").touch()
            raise HarnessError("busy", transient=True, retry_after=0, usage=Usage(cost=0.25))
        return Reply("done", usage=Usage(cost=1.0))

    trial = run_trial(Case("c", "p", [FileAbsent("half")], files={"a": "1"}), FunctionHarness(agent))
    assert (trial.status, trial.usage, tries) == ("pass", Usage(cost=1.25), [["a"], ["a"]])


def test_a_limit_that_outlasts_the_retries_is_an_error_and_is_never_graded():
    def agent(request, workspace):
        raise HarnessError("slow down", kind="rate_limit", transient=True, retry_after=0, log="429")

    trial = run_trial(Case("c", "p", [FileAbsent("x")]), FunctionHarness(agent))
    assert (trial.error, trial.log) == ("rate_limit: slow down (tried 6 times)", "429")
    assert (trial.status, trial.score, trial.verdicts) == ("error", None, ())


def test_a_key_in_an_exception_is_not_kept(monkeypatch):
    monkeypatch.setenv("MY_API_KEY", "made-up-key-0123")

    def agent(request, workspace):
        raise ValueError("refused " + "-".join(["made", "up", "key", "0123"]))

    trial = run_trial(Case("c", "p", [Contains("x")]), FunctionHarness(agent))
    assert trial.error == "harness_error: ValueError: refused [secret]"
    assert "made-up-key" not in trial.log


@pytest.mark.parametrize("crashes", [False, True])
def test_a_kept_workspace_is_named(crashes):
    def agent(request, workspace):
        (workspace.path / "out").write_text("left")
        return 1 / 0 if crashes else "done"

    trial = run_trial(Case("c", "p", [FileExists("out")]), FunctionHarness(agent), keep_workspace=True)
    assert (trial.workspace / "out").read_text() == "left"


def test_without_a_judge_that_can_run_no_agent_is_started():
    started = []
    with pytest.raises(SkillEvalError, match=r"(?s)judge=None.*ANTHROPIC_API_KEY"):
        run_trial(Case("c", "p", [Criterion("Polite")]), FunctionHarness(lambda request, _: started.append(request)))
    assert started == []


def test_a_bare_function_is_refused_with_the_fix():
    with pytest.raises(SkillEvalError, match="FunctionHarness"):
        run_trial(Case("c", "p"), lambda request, workspace: "hi")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_ids_differ_whatever_the_caller_seeds_and_in_a_fork():
    def new_id():
        random.seed(0)
        return Trial(case_id="a", model="acme/small", status="pass").id

    reading, writing = os.pipe()
    if not (child := os.fork()):
        os.write(writing, new_id().encode())
        os._exit(0)
    os.waitpid(child, 0)
    os.close(writing)
    with open(reading) as forked:
        assert len({forked.read(), new_id(), new_id()}) == 3
