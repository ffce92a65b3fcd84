import asyncio
import inspect
import threading

import pytest

from skilleval import Case, SkillEvalError, Suite, run_suite, run_suite_async
from skilleval.assertions import Contains
from skilleval.harnesses import FunctionHarness

SUITE = Suite("s", [Case(f"c{n}", f"prompt {n}", [Contains("ok")]) for n in range(3)])


def test_it_has_the_same_arguments():
    assert inspect.signature(run_suite_async) == inspect.signature(run_suite)
    assert inspect.iscoroutinefunction(run_suite_async)
    assert run_suite_async.__name__ == "run_suite_async"


def test_the_loop_stays_free_while_it_runs():
    async def main():
        loop = asyncio.get_running_loop()

        def agent(request, workspace):
            return asyncio.run_coroutine_threadsafe(asyncio.sleep(0, "ok"), loop).result(20)

        return await run_suite_async(SUITE, FunctionHarness(agent))

    assert asyncio.run(main()).passed


def test_what_run_suite_raises_is_raised():
    with pytest.raises(SkillEvalError, match="trials"):
        asyncio.run(run_suite_async(SUITE, FunctionHarness(lambda *_: "ok"), trials=0))


@pytest.mark.parametrize("how", ["task", "event"])
def test_cancelling_cleans_up_first_and_keeps_what_was_finished(how, temp):
    cancel, running = threading.Event(), threading.Event()

    def agent(request, workspace):
        if request.prompt == "prompt 1":
            with workspace.start(["sleep", "60"]) as process:
                running.set()
                process.wait()
        return "ok"

    async def main():
        task = asyncio.create_task(run_suite_async(SUITE, FunctionHarness(agent), concurrency=1, cancel=cancel))
        await asyncio.to_thread(running.wait, 20)
        if how == "event":
            cancel.set()
            return await task, list(temp.iterdir())
        task.cancel()
        await asyncio.sleep(0)
        task.cancel()
        with pytest.raises(asyncio.CancelledError) as raised:
            await task
        return raised.value.results, list(temp.iterdir())

    results, left = asyncio.run(main())
    assert [case.status for case in results.cases] == ["pass", "error", "error"]
    assert left == []
    assert cancel.is_set() == (how == "event")
