import pytest
from attrs import evolve

from skilleval import Reply, SkillEvalError, ToolCall, Usage
from skilleval.assertions import Limits

CALLS = [ToolCall("Read", step=1), ToolCall("Edit", step=1)]
KNOWN = Reply("", usage=Usage(input_tokens=90, output_tokens=10, cost=0.1), seconds=2, tool_calls=CALLS)
FIGURES = {"tokens": 300, "input_tokens": 270, "output_tokens": 30, "cost": 0.3, "seconds": 6, "tool_calls": 6}


@pytest.mark.parametrize(("name", "spent"), [*FIGURES.items(), ("model_calls", 6)])
def test_a_limit_is_on_all_turns_together_and_an_unknown_figure_never_passes(make_outcome, name, spent):
    def status(limit, replies):
        return Limits(**{name: limit}).check(evolve(make_outcome(), replies=replies)).status

    assert status(spent, [KNOWN] * 3) == "pass"
    assert status(spent * 0.99, [KNOWN] * 3) == "fail"
    assert status(spent, [KNOWN, Reply("")]) == "skip"
    assert status(spent / 10, [KNOWN, Reply("")]) == "fail"
    assert status(spent, []) == "skip"


def test_usage_that_leaves_something_out_is_no_pass(make_outcome):
    outcome = evolve(make_outcome(), replies=[Reply("", usage=Usage(cost=0.1, partial=True))])
    assert Limits(cost=1).check(outcome).status == "skip"


def test_an_unknown_figure_decides_nothing_under_a_minimum_score(make_outcome):
    outcome = evolve(make_outcome(), replies=[evolve(KNOWN, seconds=None)])
    assert Limits(tokens=1, cost=1, seconds=9, min_score=0.5).check(outcome).status == "skip"


def test_the_score_is_the_share_of_limits_kept(make_outcome):
    verdict = Limits(tokens=50, exploration=(0.4, 0.6)).check(evolve(make_outcome(), replies=[KNOWN]))
    assert (verdict.status, verdict.score) == ("fail", 0.5)
    assert verdict.evidence == "100 tokens, over 50; 50% of the calls read or search"


@pytest.mark.parametrize("limits", [{}, {"cost": -1}, {"tokens": "9"}, {"exploration": 0.5}])
def test_what_is_no_limit_is_refused(limits):
    with pytest.raises(SkillEvalError):
        Limits(**limits)
