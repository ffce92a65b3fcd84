import logging
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from skilleval import Case, HarnessError, Reply, SkillEvalError, Suite, Trigger, load_skill, run_suite
from skilleval.assertions import Contains
from skilleval.harnesses import ApiAgent, FunctionHarness
from skilleval.testing import Call


def cases(count):
    return [Case(f"c{n}", f"prompt {n}", [Contains("ok")]) for n in range(count)]


class Gauge:
    """Counts the agents that are at work."""

    def __init__(self):
        self.lock, self.now, self.most = threading.Lock(), 0, 0

    def __enter__(self):
        with self.lock:
            self.now += 1
            self.most = max(self.most, self.now)

    def __exit__(self, *_):
        with self.lock:
            self.now -= 1


@pytest.mark.parametrize("own_threads", [True, False])
def test_all_suites_and_models_share_the_slots_and_fill_them(own_threads):
    gauge, together = Gauge(), threading.Barrier(3, timeout=20)

    def agent(request, workspace):
        with gauge:
            together.wait()
        return "ok"

    suites = [Suite(name, cases(1)) for name in "xyz"]
    harnesses = [FunctionHarness(agent, model=model) for model in "ab"]
    with ThreadPoolExecutor(8) as pool:
        results = run_suite(suites, harnesses, concurrency=3, executor=None if own_threads else pool)
        assert pool.submit(int).result() == 0
    assert results.passed
    assert gauge.most == 3


def test_results_have_the_same_order_whenever_trials_end():
    delays = random.Random(0)

    def agent(request, workspace):
        time.sleep(delays.random() / 100)
        return f"ok {request.prompt}"

    suites = [Suite(name, cases(4)) for name in "yx"]
    results = run_suite(suites, [FunctionHarness(agent, model=model) for model in "ba"], trials=2, concurrency=8)
    found = [(case.suite, case.model, trial.replies[0].text) for case in results.cases for trial in case.trials]
    assert found == [(s, m, f"ok prompt {n}") for s in "yx" for m in "ba" for n in range(4) for _ in range(2)]


@pytest.mark.parametrize(
    ("kind", "concurrency", "own_threads"),
    [("rate_limit", 1, True), ("rate_limit", 4, True), ("rate_limit", 2, False), ("api_error", 2, True)],
)
def test_a_model_that_backs_off_does_not_hold_up_the_others(kind, concurrency, own_threads):
    cancel, done = threading.Event(), []

    def limited(request, workspace):
        raise HarnessError("later", kind=kind, transient=True, retry_after=100)

    def count(event):
        if event.kind == "finish" and event.model == "quick":
            done.append(event.result.status)
            if len(done) == 20:
                cancel.set()

    (watchdog := threading.Timer(20, cancel.set)).start()
    harnesses = [FunctionHarness(limited, model="slow"), FunctionHarness(lambda *_: "ok", model="quick")]
    with ThreadPoolExecutor(concurrency) as pool:
        options = {"concurrency": concurrency, "executor": None if own_threads else pool}
        run_suite(Suite("s", cases(20)), harnesses, cancel=cancel, on_event=count, **options)
    watchdog.cancel()
    assert done == ["pass"] * 20


def test_a_trial_that_has_waited_out_a_limit_waits_for_a_slot_too():
    gauge, refused = Gauge(), set()

    def agent(request, workspace):
        with gauge:
            time.sleep(0.03)
        return "ok"

    def limited(request, workspace):
        if request.prompt not in refused:
            refused.add(request.prompt)
            raise HarnessError("later", kind="rate_limit", transient=True, retry_after=0.04)
        return agent(request, workspace)

    assert run_suite(Suite("s", cases(8)), [FunctionHarness(limited), FunctionHarness(agent)], concurrency=2).passed
    assert gauge.most == 2


def test_each_start_and_finish_is_reported_in_the_callers_thread(make_skill):
    events, threads = [], set()

    def note(event):
        events.append(event)
        threads.add(threading.current_thread())

    suite = Suite("s", cases(1), triggers=[Trigger("hello", False)], skills=[load_skill(make_skill())])
    harness = FunctionHarness(lambda *_: Reply("ok", tool_calls=[]), model="m")
    results = run_suite(suite, harness, trigger_runs=1, concurrency=1, on_event=note)
    subjects = [(None, None, None, "hello"), ("s", "c0", "skill", None), ("s", "c0", "baseline", None)]
    assert [(e.kind, e.model, (e.suite, e.case, e.arm, e.query)) for e in events] == [
        (kind, "m", subject) for subject in subjects for kind in ("start", "finish")
    ]
    [case], [trigger] = results.cases, results.triggers
    assert [event.result for event in events[1::2]] == [*trigger.attempts, *case.trials, *case.baseline]
    assert threads == {threading.current_thread()}


def test_an_error_in_the_callback_is_logged_once_and_loses_nothing(caplog):
    heard = []

    def broken(event):
        heard.append(event)
        raise RuntimeError("my bug")

    with caplog.at_level(logging.WARNING, "skilleval"):
        assert run_suite(Suite("s", cases(3)), FunctionHarness(lambda *_: "ok"), on_event=broken).passed
    assert len(heard) == 6
    assert [str(record.exc_info[1]) for record in caplog.records] == ["my bug"]


def test_no_thread_outlives_a_sweep():
    before = set(threading.enumerate())
    run_suite(Suite("s", cases(8)), FunctionHarness(lambda *_: "ok"))
    assert set(threading.enumerate()) <= before


def test_the_api_agent_reads_a_skill_that_trials_share(make_skill, serve):
    skill = load_skill(make_skill(files={"notes.md": "ok from the notes"}))
    model = serve([Call("Read", {"file_path": ".claude/skills/greeter/notes.md"}), "ok"])
    agent = ApiAgent("anthropic/claude-sonnet-4-6", base_url=model.url, api_key="dummy")
    results = run_suite(Suite("s", cases(1), skills=[skill]), agent, baseline=False)
    [call] = results.cases[0].trials[0].replies[0].tool_calls
    assert "ok from the notes" in call.output


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ({"executor": "tcp://scheduler"}, "client.get_executor()"),
        ({"on_event": []}, "plain function"),
        ({"cancel": True}, "threading.Event"),
        *(({"max_cost": amount}, "US dollars") for amount in ("5", -1, True, float("nan"))),
    ],
)
def test_a_wrong_argument_names_the_fix(arguments, hint):
    with pytest.raises(SkillEvalError, match=hint):
        run_suite(Suite("s", cases(1)), FunctionHarness(lambda *_: "ok"), **arguments)
