import json

import pytest

from skilleval import Case, HarnessError, Reply, Suite, Trigger, Usage, load_skill, run_suite
from skilleval.assertions import Contains, Criterion
from skilleval.harnesses import FunctionHarness

VERDICT = json.dumps({"verdicts": [{"criterion": 1, "reason": "It is.", "evidence": "ok", "score": 1}]})


def suite(count, check=None, **more):
    return Suite("s", [Case(f"c{n}", f"prompt {n}", [check or Contains("ok")]) for n in range(count)], **more)


def costing(cost, text="ok", model="m"):
    return FunctionHarness(lambda *_: Reply(text, tool_calls=[], usage=Usage(cost=cost)), model=model)


def kinds(results):
    return [(trial.error or "ran").partition(":")[0] for case in results.cases for trial in case.trials]


def rules(results):
    return {finding.rule: finding.severity for finding in results.findings}


@pytest.mark.parametrize(("cap", "ran"), [(0, 0), (0.25, 3), (0.8, 8)])
def test_no_trial_starts_once_the_cap_is_reached(cap, ran):
    results = run_suite(suite(10), costing(0.1), max_cost=cap, concurrency=1)
    assert kinds(results) == ["ran"] * ran + ["max_cost"] * (10 - ran)
    assert rules(results) == {"partial-results": "error"}
    assert "partial" in str(results)
    assert not results.passed


def test_a_cap_that_the_last_trial_reaches_changes_nothing():
    results = run_suite(suite(2), costing(1), max_cost=2, concurrency=1)
    assert results.passed
    assert not results.findings


def test_the_cap_is_passed_by_no_more_than_what_was_in_flight():
    assert 5 <= run_suite(suite(50), costing(1), max_cost=5, concurrency=4).usage.cost <= 8


def test_results_do_not_pass_where_only_the_baseline_is_missing(make_skill):
    results = run_suite(suite(1, skills=[load_skill(make_skill())]), costing(1), max_cost=1, concurrency=1)
    assert results.cases[0].status == "pass"
    assert not results.passed
    assert not results.select(suite="s", model="m").passed


def test_the_judge_counts():
    results = run_suite(
        suite(4, Criterion("It is ok")), costing(0), judge=costing(1, VERDICT), max_cost=2, concurrency=1
    )
    assert kinds(results) == ["ran", "ran", "max_cost", "max_cost"]


def test_triggers_count(make_skill):
    both = suite(1, skills=[load_skill(make_skill())], triggers=[Trigger("a", False), Trigger("b", False)])
    results = run_suite(both, costing(1), max_cost=2, concurrency=1)
    assert [trigger.status for trigger in results.triggers] == ["pass", "error"]
    assert (kinds(results), results.usage.cost) == (["max_cost"], 2)


def test_a_failed_trial_counts():
    def failing(request, workspace):
        raise HarnessError("broken", usage=Usage(cost=1))

    results = run_suite(suite(2), FunctionHarness(failing), max_cost=1, concurrency=1)
    assert kinds(results) == ["harness_error", "max_cost"]


def test_a_model_without_a_price_is_stopped_and_the_others_go_on():
    results = run_suite(suite(3), [costing(None, model="unpriced"), costing(0.1)], max_cost=5, concurrency=1)
    assert kinds(results) == ["ran", "max_cost", "max_cost", "ran", "ran", "ran"]
    assert "the cost of unpriced is unknown" in results.cases[1].trials[0].error
    assert rules(results) == {"cost-unknown": "warning", "partial-results": "error"}


def test_a_judge_without_a_price_is_stopped():
    judge = costing(None, VERDICT)
    results = run_suite(suite(2, Criterion("It is ok")), costing(0), judge=judge, max_cost=5, concurrency=1)
    assert "the cost of the judge is unknown" in results.cases[1].trials[0].error


def test_a_run_that_broke_off_without_a_figure_counts_like_the_dearest():
    def agent(request, workspace):
        return Reply("ok", usage=Usage(cost=1)) if request.prompt == "prompt 1" else Reply("ok", stop_reason="timeout")

    results = run_suite(suite(5), FunctionHarness(agent), max_cost=3, concurrency=1)
    assert kinds(results) == ["ran"] * 3 + ["max_cost"] * 2
    assert "The cost of 2 runs is unknown" in results.findings[0].message


def test_without_a_cap_an_unknown_cost_is_no_finding():
    assert not run_suite(suite(2), costing(None)).findings
