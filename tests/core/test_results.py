import pickle

import pytest

from skilleval import Case, Finding, Reply, Results, SkillEvalError, Suite, Trigger, Turn, Usage, Verdict
from tests.core.records import crash, results, trial

FAULT = Finding(None, None, "bad-case", "error", "No prompt.")
WARNING = Finding(None, None, "unknown-key", "warning", "Unread key.")


def test_passed_is_the_strict_reading():
    assert results(trial(), trial("b", ["skip"]), findings=[WARNING]).passed
    assert not Results().passed
    assert not results(trial("a", ["skip"])).passed
    assert not results(trial(), trial("b", ["fail"])).passed
    assert not results(trial(), crash("b")).passed
    assert not results(trial(), findings=[FAULT]).passed


def test_the_baseline_does_not_count():
    assert results(trial(), trial("a", ["fail"], arm="baseline"), crash(arm="baseline")).passed
    assert not results(trial(arm="baseline")).passed


def test_trials_are_grouped_in_the_order_of_the_suite():
    suite = Suite("s", [Case(id, "Go.") for id in "abc"])
    run = Results.from_trials(suite, iter([trial("b"), trial("a", arm="baseline"), trial("a"), trial(model="x/y")]))
    grouped = [(case.model, case.id, len(case.trials), len(case.baseline)) for case in run.cases]
    assert grouped == [("acme/small", "a", 1, 1), ("acme/small", "b", 1, 0), ("x/y", "a", 1, 0)]


def test_a_trial_of_another_suite_is_refused():
    with pytest.raises(SkillEvalError, match=r'no case "totls"\. Did you mean "totals"'):
        Results.from_trials(Suite("s", [Case("totals", "Go.")]), [trial("totls")])


def test_adding_pools_trials_and_counts_each_once():
    first, second = results(trial(), findings=[WARNING]), results(trial(), trial("b"), findings=[WARNING])
    assert [len(case.trials) for case in (first + second + first).cases] == [2, 1]
    assert (first + second).findings == (WARNING,)
    assert first + Results() == first
    with pytest.raises(TypeError):
        first + 1


def test_select_keeps_one_suite_with_its_own_findings():
    run = results(trial(), name="sound") + results(trial(), trial(model="x/y"), name="broken", findings=[FAULT])
    run += Results(findings=(WARNING,))
    assert run.select(suite="sound").passed
    assert run.select(suite="sound").findings == (WARNING,)
    assert run.select(suite="broken").findings == (FAULT, WARNING)
    assert [case.model for case in run.select(suite="broken", model="x/y").cases] == ["x/y"]


@pytest.mark.parametrize("wanted", [{"suite": "c"}, {"model": "x/z"}, {"suite": "a", "model": "x/y"}])
def test_selecting_nothing_is_an_error(wanted):
    with pytest.raises(SkillEvalError, match="These results have no"):
        (results(trial(), name="a") + results(trial(model="x/y"), name="b")).select(**wanted)


def test_usage_covers_both_arms_and_keeps_the_judge_apart():
    judged = Verdict("pass", usage=Usage(input_tokens=7, output_tokens=3))
    run = results(trial("a", [judged]), trial(arm="baseline"), crash())
    assert run.usage == Usage(input_tokens=2000, output_tokens=400, cost=0.1)
    assert (run.judge_usage.tokens, run.judge_usage.cost) == (10, None)


def test_unknown_usage_is_not_zero():
    silent = trial(reply=Reply("Done."))
    assert results(silent).usage.tokens is None
    assert results(silent, trial()).usage == Usage(input_tokens=1000, output_tokens=200, cost=0.05, partial=True)


def test_a_sum_of_usage_stays_partial():
    assert Usage() + Usage() == Usage()
    assert Usage(cost=0) + Usage(cost=0, cached_tokens=5) == Usage(cost=0, cached_tokens=5)
    assert Usage(cost=1) + Usage() + Usage(cost=2) == Usage(cost=3, partial=True)
    with pytest.raises(TypeError):
        Usage() + 1


def test_records_survive_pickling():
    suite = Suite("s", [Case("a", "Go."), Case("b", turns=[Turn("Hi.")])], triggers=[Trigger("Go.", True)])
    run = results(trial(), trial("a", [0.5], arm="baseline"), crash("b"), findings=[WARNING])
    for record in (suite, run, run.lift()):
        assert pickle.loads(pickle.dumps(record)) == record
    assert pickle.loads(pickle.dumps(run)) + run == run
    assert pickle.loads(pickle.dumps(suite)).select(ids="a").cases[0].request().prompt == "Go."


def test_repr_is_short():
    assert repr(results(trial(), crash("b"))) == "<Results: 1 of 2 cases passed, 1 trial in error>"


@pytest.mark.parametrize(
    ("mistake", "said"),
    [
        (lambda suite: Results.from_trials([trial()], suite), "The Suite comes first"),
        (lambda suite: Results.from_trials(suite, trial()), "not one Trial"),
        (lambda suite: Results.from_trials(suite, [], triggers=[Trigger("Hi", True)]), "run_trigger"),
        (lambda suite: results(trial()).select(model=["acme/small"]), "one at a time"),
    ],
)
def test_a_slip_in_wiring_by_hand_names_the_fix(mistake, said):
    with pytest.raises(SkillEvalError, match=said):
        mistake(Suite("s", [Case("a", "Do it.")]))


def test_a_finding_cannot_move_the_cursor():
    assert str(Finding(None, None, "r", "error", "a\n\x1b[2J")) == "error: a\\n\\x1b[2J [r]"
