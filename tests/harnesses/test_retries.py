"""One trial's rate limit and the others."""

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from attrs import evolve

from skilleval import Case, HarnessError, Request, Workspace, run_trial
from skilleval.harnesses import ApiAgent, FunctionHarness
from skilleval.harnesses.retries import remaining_pause
from skilleval.testing import Fail
from tests.errors import raises


def ask(agent, cancel=None):
    with Workspace(cancel=cancel) as workspace:
        return agent.run(Request("Hi"), workspace)


def until_paused(harness, trial):
    while not (remaining_pause(harness) or trial.done()):
        time.sleep(0.005)


@contextlib.contextmanager
def limited(agent):
    """A trial waits out a long limit for as long as the block lasts."""
    cancel = threading.Event()
    with ThreadPoolExecutor() as pool:
        trial = pool.submit(ask, agent, cancel)
        try:
            until_paused(agent, trial)
            yield
        finally:
            cancel.set()
    with raises("cancelled"):
        trial.result()


@pytest.fixture
def model(serve):
    return serve([Fail(429, retry_after=3600), "ok"])


@pytest.fixture
def agent(model):
    return ApiAgent("gpt-6.2-sol", base_url=model.url)


def test_a_limit_pauses_that_model_at_that_endpoint_within_the_cap(agent, serve):
    with limited(agent):
        assert 100 < remaining_pause(evolve(agent, label="other")) <= 120
        assert ask(evolve(agent, model="gpt-5.5")).text == "ok"
        assert ask(evolve(agent, base_url=serve("elsewhere").url)).text == "elsewhere"
    assert remaining_pause(agent) == 0


def test_a_paused_trial_sends_nothing_and_can_be_cancelled(agent, model):
    cancel = threading.Event()
    with limited(agent):
        threading.Timer(0.3, cancel.set).start()
        with raises("cancelled"):
            ask(agent, cancel)
    assert len(model.requests) == 1


def test_the_pause_is_not_the_other_trials_time(agent):
    with ThreadPoolExecutor() as pool:
        with limited(agent):
            other = pool.submit(ask, evolve(agent, timeout=1.5))
            time.sleep(1.6)
        assert other.result().text == "ok"


def test_a_limit_pauses_the_other_trials_of_any_harness():
    starts = []

    def function(request, workspace):
        starts.append(time.monotonic())
        if len(starts) == 1:
            raise HarnessError("Slow down.", kind="rate_limit", transient=True, retry_after=0.5)
        return "ok"

    harness, case = FunctionHarness(function), Case("a", "Hi")
    with ThreadPoolExecutor() as pool:
        until_paused(harness, pool.submit(run_trial, case, harness))
        run_trial(case, harness)
    assert len(starts) == 3
    assert min(starts[1:]) - starts[0] >= 0.5
