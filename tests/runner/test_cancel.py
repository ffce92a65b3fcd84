import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from skilleval import Case, Suite, load_skill, run_suite
from skilleval.assertions import Contains
from skilleval.harnesses import FunctionHarness

SUITE = Suite("s", [Case(f"c{n}", f"prompt {n}", [Contains("ok")]) for n in range(3)])


def kinds(results):
    return [(trial.error or "ran").partition(":")[0] for case in results.cases for trial in case.trials]


def ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.parametrize("own_threads", [True, False])
def test_a_function_that_ignores_it_is_left_behind_without_workspace_or_programs(own_threads, make_skill, temp):
    cancel, release, programs = threading.Event(), threading.Event(), []

    def stubborn(request, workspace):
        workspace.link_skills("skills")
        if request.prompt == "prompt 1":
            with workspace.start(["sleep", "60"]) as process:
                programs.append(process._started.popen)
                cancel.set()
                release.wait(30)
        return "ok"

    suite = Suite("s", SUITE.cases, skills=[load_skill(make_skill())])
    with ThreadPoolExecutor(1) as pool:
        executor = None if own_threads else pool
        results = run_suite(
            suite, FunctionHarness(stubborn), baseline=False, concurrency=1, cancel=cancel, executor=executor
        )
        left, alive = list(temp.iterdir()), programs[0].poll() is None
        release.set()
    assert kinds(results) == ["ran", "cancelled", "cancelled"]
    assert "left behind" in results.cases[1].trials[0].error
    assert (left, alive) == ([], False)


def test_half_an_answer_from_a_function_that_watches_the_event_is_not_graded():
    cancel = threading.Event()

    def agent(request, workspace):
        cancel.set()
        return "ok, so far"

    results = run_suite(SUITE, FunctionHarness(agent), concurrency=1, cancel=cancel)
    assert kinds(results) == ["cancelled"] * 3
    assert [finding.rule for finding in results.findings] == ["partial-results"]


def test_an_event_that_is_set_already_starts_nothing():
    cancel, events = threading.Event(), []
    cancel.set()
    results = run_suite(SUITE, FunctionHarness(lambda *_: "ok"), cancel=cancel, on_event=events.append)
    assert kinds(results) == ["cancelled"] * 3
    assert [event.kind for event in events] == ["finish"] * 3


def test_cancelling_after_the_last_trial_leaves_whole_results():
    cancel = threading.Event()

    def at_the_end(event):
        if event.result and event.case == "c2":
            cancel.set()

    assert run_suite(SUITE, FunctionHarness(lambda *_: "ok"), concurrency=1, cancel=cancel, on_event=at_the_end).passed


def test_ctrl_c_again_and_again_loses_nothing(temp):
    before, heard = signal.getsignal(signal.SIGINT), []

    def agent(request, workspace):
        if request.prompt == "prompt 1":
            with workspace.start(["sleep", "60"]) as process:
                ctrl_c()
                process.wait()
        return "ok"

    def hammer(event):
        if event.result:
            if event.result.error:
                ctrl_c()
                time.sleep(0.01)
            heard.append(event.case)

    with pytest.raises(KeyboardInterrupt) as raised:
        run_suite(SUITE, FunctionHarness(agent), concurrency=1, on_event=hammer)
    assert kinds(raised.value.results) == ["ran", "cancelled", "cancelled"]
    assert heard == ["c0", "c1", "c2"]
    assert list(temp.iterdir()) == []
    assert signal.getsignal(signal.SIGINT) is before


def test_an_exit_in_the_callback_ends_the_sweep_and_keeps_the_results():
    with pytest.raises(SystemExit) as raised:
        run_suite(SUITE, FunctionHarness(lambda *_: "ok"), concurrency=1, on_event=lambda e: e.result and sys.exit(3))
    assert kinds(raised.value.results) == ["ran", "cancelled", "cancelled"]


SCRIPT = """
import time
from skilleval import Case, Suite, run_suite
from skilleval.harnesses import FunctionHarness

def for_ever(request, workspace):
    print(workspace.path, flush=True)
    time.sleep(600)

run_suite(Suite("s", [Case("c", "prompt")]), FunctionHarness(for_ever))
"""


def test_a_function_that_never_returns_does_not_keep_python_alive(temp):
    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SCRIPT], preexec_fn=as_in_a_terminal, **pipes) as script:
        try:
            assert os.path.isdir(script.stdout.readline().strip())
            script.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in script.communicate(timeout=20)[1]
        finally:
            script.kill()
    assert list(temp.iterdir()) == []
