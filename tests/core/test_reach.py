import pytest
from hypothesis import given
from hypothesis import strategies as st

from skilleval import SkillEvalError
from skilleval.core.statistics import best_low, estimate_lift, out_of_reach, trials_needed


@given(st.integers(1, 6), st.integers(1, 4), st.data())
def test_a_perfect_skill_reaches_the_best_low_end_and_nothing_passes_it(cases, trials, data):
    scores = st.lists(st.sampled_from([0, 0.1, 0.5, 0.9, 1]), min_size=trials, max_size=trials)
    drawn = data.draw(st.lists(st.tuples(scores, scores), min_size=cases, max_size=cases))
    assert estimate_lift([([1] * trials, [0] * trials)] * cases).low == pytest.approx(best_low(cases, trials))
    assert estimate_lift(drawn).low <= best_low(cases, trials) + 1e-12


@given(st.integers(1, 50), st.floats(-0.5, 0.99))
def test_the_trials_needed_are_the_fewest_that_do(cases, min_lift):
    needed = trials_needed(cases, min_lift)
    assert best_low(cases, needed - 1) <= min_lift < best_low(cases, needed)
    assert out_of_reach(cases, needed, min_lift) is None


def test_three_cases_need_a_second_trial():
    assert [trials_needed(cases) for cases in (1, 2, 3, 4)] == [3, 2, 2, 1]
    with pytest.raises(SkillEvalError, match="at least one case"):
        trials_needed(0)
