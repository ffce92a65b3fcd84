import asyncio
import threading
import time

import pytest

from skilleval import Case, Reply, SkillEvalError, Suite, Usage, run_suite, run_trial
from skilleval.assertions import Contains, FileExists
from skilleval.harnesses import FunctionHarness

HELLO = Case("hello", "Say hello", [Contains("hello")])


def echo(request, workspace):
    return f"\x1b[1m{request.prompt}\x1b[0m\r\n"


def test_text_becomes_a_clean_reply_whose_calls_and_usage_are_unknown():
    trial = run_trial(HELLO, FunctionHarness(echo))
    [reply] = trial.replies
    assert (trial.model, trial.status, reply.text) == ("function/echo", "pass", "Say hello\n")
    assert (reply.tool_calls, reply.usage, trial.activated) == (None, Usage(), None)
    assert reply.seconds >= 0


def test_an_agent_that_needs_no_folder_gets_none(temp):
    harness = FunctionHarness(lambda request, workspace: f"hello {list(temp.iterdir())}")
    assert run_trial(HELLO, harness).replies[0].text == "hello []"


def test_async_functions_share_one_loop_and_run_at_once():
    loops, barrier = set(), asyncio.Barrier(3)

    async def agent(request, workspace):
        loops.add(asyncio.get_running_loop())
        await asyncio.wait_for(barrier.wait(), 20)
        return Reply("hello")

    assert run_suite(Suite("s", [HELLO]), FunctionHarness(agent), trials=3).passed
    assert len(loops) == 1


def test_an_async_function_works_under_a_running_loop():
    async def agent(request, workspace):
        return "hello"

    async def notebook():
        return run_trial(HELLO, FunctionHarness(agent))

    assert asyncio.run(notebook()).status == "pass"


@pytest.mark.parametrize("kind", ["plain", "async"])
def test_what_a_function_left_when_its_time_ran_out_is_graded(kind):
    release = threading.Event()

    def plain(request, workspace):
        (workspace.path / "done").touch()
        release.wait(30)
        return "late"

    async def waiting(request, workspace):
        (workspace.path / "done").touch()
        await asyncio.sleep(30)

    trial = run_trial(
        Case("c", "p", [FileExists("done")], timeout=1), FunctionHarness(plain if kind == "plain" else waiting)
    )
    release.set()
    assert (trial.status, trial.replies[0].stop_reason, trial.replies[0].text) == ("pass", "timeout", "")


@pytest.mark.parametrize("timeout", [None, 30])
def test_a_time_out_inside_the_function_is_an_error_and_not_the_agents_own(timeout):
    def agent(request, workspace):
        time.sleep(0.01)
        raise TimeoutError("the service did not answer")

    trial = run_trial(Case("c", "p", [Contains("x")], timeout=timeout), FunctionHarness(agent))
    assert trial.error == "harness_error: TimeoutError: the service did not answer"
    assert "in agent" in trial.log


def test_returning_nothing_is_an_error_and_not_an_empty_answer():
    assert "returned NoneType" in run_trial(HELLO, FunctionHarness(lambda request, workspace: None)).error


def test_a_function_of_the_wrong_arguments_is_refused_at_once():
    with pytest.raises(SkillEvalError, match=r"\(request, workspace\)"):
        FunctionHarness(lambda prompt: prompt)
