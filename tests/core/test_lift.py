import itertools
from statistics import fmean

import pytest
from hypothesis import given
from hypothesis import strategies as st

from skilleval import SkillEvalError, Verdict
from skilleval.core.statistics import estimate_lift
from tests.benchmarks.lift_coverage import SCORES, SKILLS, simulate
from tests.core.records import crash, results, scored, trial


def figures(lift):
    return pytest.approx((lift.value, lift.low, lift.high), abs=1e-5)


def test_one_trial_equals_the_figure_by_hand():
    # d = 1, 0.5, 0, -0.5; m = 1/6; v = 3.5/6 - 1/36 = 5/9; margin = 1.96 * sqrt(5/54) = 0.59641
    lift = scored(([1], [0]), ([1], [0.5]), ([1], [1]), ([0], [0.5])).lift()
    assert figures(lift) == (0.25, -0.42974, 0.76308)
    assert (lift.with_skill, lift.without_skill, lift.verdict) == (0.75, 0.5, "inconclusive")


def test_several_trials_equal_the_figure_by_hand():
    # n = 6; m1 = 6/8, v1 = (6/6 + 0.625) / 64; m0 = 2.5/8, v0 = (6/8 + 0.5703125) / 64; margin = 0.42047
    lift = scored(([1, 1, 1], [0, 0, 0]), ([1, 1, 0], [0, 0.5, 1])).lift()
    assert figures(lift) == (7 / 12, 0.01703, 0.85797)
    assert str(lift) == "+0.58 (95% interval +0.02 to +0.86): helps"


def test_unequal_trials_equal_the_figure_by_hand():
    # Skill: n = 4 / (1 + 1/2) = 8/3, m = 11/14, the lone variance is 0.5/3, v = (8/27 + 130/196) / (14/3)^2 = 0.044062
    # Baseline: n = 4, m = 1/6, v = 26/36 / 36 = 0.020062. Centre 0.61905, margin 0.49632.
    assert figures(scored(([1], [0, 0]), ([1, 1], [0, 0])).lift()) == (1, 0.12273, 1)


def test_a_skill_can_hurt():
    lift = scored(*[([0, 0], [1, 1])] * 3).lift()
    assert (lift.value, lift.low, lift.verdict) == (-1, -1, "hurts")


def test_each_case_weighs_the_same():
    assert scored(([1] * 5, [0] * 5), ([0], [0])).lift().value == 0.5


def test_only_cases_graded_in_both_arms_count():
    both = [trial("a"), crash("a"), trial("a", ["skip"]), trial("a", [0.25], arm="baseline")]
    lift = results(*both, trial("b", ["fail"]), crash("b", arm="baseline"), trial("c", ["fail"])).lift()
    assert (lift.value, lift.cases) == (0.75, 1)


def test_a_check_that_the_skill_was_opened_is_left_out():
    opened, unopened = Verdict("pass", in_lift=False), Verdict("fail", in_lift=False)
    assert results(trial("a", [opened, "pass"]), trial("a", [unopened, "pass"], arm="baseline")).lift().value == 0
    assert results(trial("a", [opened]), trial("a", [unopened], arm="baseline")).lift() is None


def test_there_is_no_lift_without_a_baseline():
    assert results(trial()).lift() is None
    assert results(trial(), trial(model="acme/large")).lift() is None


def test_models_are_not_pooled():
    run = results(trial(), trial("a", ["fail"], arm="baseline"), trial(model="acme/large"))
    with pytest.raises(SkillEvalError, match=r'select\(model="acme/small"\)'):
        run.lift()
    assert run.select(model="acme/small").lift().value == 1


scores = st.lists(st.floats(0, 1), min_size=1, max_size=4)


@given(st.lists(st.tuples(scores, scores), min_size=1, max_size=6))
def test_the_interval_holds_the_value_and_mirrors_with_the_arms(cases):
    lift, mirrored = estimate_lift(cases), estimate_lift([(b, a) for a, b in cases])
    assert -1 <= lift.low <= lift.value <= lift.high <= 1
    assert figures(mirrored) == (-lift.value, -lift.high, -lift.low)


@pytest.mark.parametrize("plan", ["1", "3", "mostly 1, some 2", "2, some lost", "1 to 5"])
def test_the_interval_covers_the_true_lift(plan):
    settings = itertools.product((3, 10), [plan], SKILLS, ("pass or fail", "continuous"))
    ours, wald, *_ = zip(*(simulate(*setting, runs=120) for setting in settings), strict=True)
    assert min(ours) >= 0.9
    assert fmean(ours) >= 0.95 > fmean(wald)


@pytest.mark.parametrize("score", SCORES)
def test_a_few_more_trials_do_not_widen_the_interval(score):
    one, more = (simulate(20, plan, "helps", score, runs=50)[2] for plan in ("1", "mostly 1, some 2"))
    assert more < 1.05 * one


def test_one_trial_needs_four_cases_to_show_any_lift():
    assert [scored(*[([1], [0])] * cases).lift().verdict for cases in (3, 4)] == ["inconclusive", "helps"]
