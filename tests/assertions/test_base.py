import functools
import pickle
import sys

import pytest

from skilleval import SkillEvalError, Verdict, assertions, grade
from skilleval.assertions import Contains, Criterion


def says_nothing(outcome):
    pass


def is_short(outcome, limit=3):
    if len(outcome.text) > limit:
        raise AssertionError(f"it has {len(outcome.text)} characters")


def divides(outcome):
    return 1 / 0


async def waits(outcome):
    return True


def yields(outcome):
    yield False


class Silent:
    def check(self, outcome):
        pass


@pytest.mark.parametrize(
    ("function", "status"),
    [
        (says_nothing, "pass"),
        (is_short, "fail"),
        (functools.partial(is_short, limit=9), "pass"),
        (lambda outcome: "hell" in outcome.text, "pass"),
        (lambda outcome: False, "fail"),
        (lambda outcome: Verdict("skip"), "skip"),
        (lambda outcome: None, "error"),
        (functools.partial(lambda outcome: None), "error"),
        (lambda outcome: 1, "error"),
        (lambda outcome: "fail", "error"),
        (lambda outcome: sys.exit(0), "error"),
        (divides, "error"),
        (waits, "error"),
        (yields, "error"),
        (Silent(), "error"),
    ],
)
def test_a_function_is_an_assertion_and_never_stops_the_others(make_outcome, function, status):
    assert [verdict.status for verdict in grade([function, Contains("hello")], make_outcome("hello"))] == [
        status,
        "pass",
    ]


def test_a_function_is_named_and_its_failure_explained(make_outcome):
    failed, broken, partly = grade([is_short, divides, lambda _: Verdict("pass", score=0.5)], make_outcome("hello"))
    assert (failed.text, failed.evidence) == ("is_short", "it has 5 characters")
    assert (broken.reason, broken.evidence) == ("ZeroDivisionError: division by zero", "return 1 / 0")
    assert partly.score == 0.5
    assert partly.text.startswith("lambda at test_base.py:")


def test_ctrl_c_passes_through(make_outcome):
    def interrupted(outcome):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        grade([interrupted], make_outcome())


@pytest.mark.parametrize("name", assertions.__all__)
def test_every_assertion_takes_weight_name_and_required_and_pickles(make_outcome, name):
    operands = {
        "Composite": [[Contains("a")]],
        "IsJson": [],
        "JsonField": ["a", {"b": [1]}],
        "Limits": [],
        "Not": [Contains("a")],
        "ToolTrajectory": [["Read"]],
    }.get(name, ["true"])
    limit = {"cost": 1} if name == "Limits" else {}
    assertion = getattr(assertions, name)(*operands, **limit, weight=2, name="mine", required=True)
    assert {pickle.loads(pickle.dumps(assertion))} == {assertion}
    [verdict] = grade([assertion], make_outcome(sandbox=False), judge=None)
    assert (verdict.weight, verdict.text, verdict.required) == (2, "mine", True)


@pytest.mark.parametrize("wrong", [Contains("a"), ["It is polite"], [Contains]])
def test_what_is_no_list_of_assertions_is_refused(make_outcome, wrong):
    with pytest.raises(SkillEvalError, match=r"in a list|not an assertion"):
        grade(wrong, make_outcome())


def test_an_unknown_scale_is_refused():
    with pytest.raises(SkillEvalError, match="is not a scale"):
        Criterion("It is polite", scale="1-10")
