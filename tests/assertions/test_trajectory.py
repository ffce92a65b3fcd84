import pytest

from skilleval import SkillEvalError, ToolCall
from skilleval.assertions import Not, SkillOpened, ToolCalled, ToolTrajectory

CALLS = [
    ToolCall("Read", {"path": "a"}),
    ToolCall("Edit", {"to": {"x": 1, "y": 2}, "n": 1}),
    ToolCall("Read", {"path": "b"}),
]


def reads(path):
    return ToolCalled("Read", arguments={"path": path})


@pytest.mark.parametrize(
    ("mode", "steps", "score"),
    [
        ("in_order", ["Read", "Read"], 1),
        ("in_order", [reads("b")], 1),
        ("in_order", ["Edit", "Read", "Read"], 2 / 3),
        ("in_order", ["Bash", "Read"], 0),
        ("in_order", [reads("c"), "Edit"], 1 / 2),
        ("any_order", ["Edit", ToolCalled("Read", at_least=2)], 1),
        ("any_order", [ToolCalled("Read", at_least=3), "Edit"], 1 / 2),
        ("any_order", ["Read", reads("a")], 1),
        ("any_order", ["Edit", "Edit"], 1 / 2),
        ("exact", ["Read", "Edit", "Read"], 1),
        ("exact", ["Read", "Edit"], 2 / 3),
        ("exact", ["Read", "Edit", "Read", "Bash"], 3 / 4),
        ("exact", [], 0),
        ("only", ["Read", "Edit", "Bash"], 1),
        ("only", ["Read"], 2 / 3),
        ("first_use", ["Read", "Edit"], 1),
        ("first_use", ["Edit", "Read"], 0),
        ("first_use", ["Edit", reads("b")], 1),
        ("first_use", ["Read", "Bash"], 0),
        ("first_use", ["Bash", "Read"], 0),
    ],
)
def test_each_mode_scores_the_share_that_holds(make_outcome, mode, steps, score):
    verdict = ToolTrajectory(steps, mode=mode).check(make_outcome(calls=CALLS))
    assert (verdict.score, verdict.status) == (pytest.approx(score), "pass" if score == 1 else "fail")


def test_a_failure_names_the_step_and_the_calls_and_a_minimum_score_can_let_it_pass(make_outcome):
    verdict = ToolTrajectory(["Edit", "Bash"], min_score=0.5).check(make_outcome(calls=CALLS))
    assert (verdict.status, verdict.evidence) == ("pass", "step 2, Bash, is missing; the agent called Read, Edit, Read")


@pytest.mark.parametrize(
    ("tool", "how", "status"),
    [
        ("Read", {"at_least": 2, "at_most": 2}, "pass"),
        ("Read", {"at_least": 3}, "fail"),
        ("Read", {"at_most": 1}, "fail"),
        ("Bash", {"at_least": 0, "at_most": 0}, "pass"),
        ("Edit", {"arguments": {"to": {"x": 1}}}, "pass"),
        ("Edit", {"arguments": {"n": True}}, "fail"),
        ("Edit", {"arguments": {"to": {"x": 1}}, "match": "superset"}, "fail"),
        ("Edit", {"arguments": {"n": 1}, "match": "superset"}, "pass"),
        ("Edit", {"arguments": {"n": 1}, "match": "exact"}, "fail"),
        ("Edit", {"arguments": {"n": 1}, "match": "exact", "ignore": "t*"}, "pass"),
        ("Edit", {"arguments": {}, "match": "exact", "ignore": "to", "defaults": {"n": 1}}, "pass"),
        ("Edit", {"arguments": {}, "match": "exact", "ignore": "to", "defaults": {"n": 2}}, "fail"),
        ("Read", {"arguments": {"path": "a", "limit": 5}, "match": "subset"}, "pass"),
        ("Read", {"arguments": '"PATH":"a"', "js_flags": "i"}, "pass"),
        ("Read", {"arguments": '"path": "a"', "js_flags": ""}, "fail"),
    ],
)
def test_calls_are_counted_and_their_values_compared(make_outcome, tool, how, status):
    assert ToolCalled(tool, **how).check(make_outcome(calls=CALLS)).status == status


@pytest.mark.parametrize("assertion", [ToolTrajectory([], mode="only"), SkillOpened("sums"), Not(SkillOpened("sums"))])
def test_calls_that_cannot_be_seen_are_skipped(make_outcome, assertion):
    assert assertion.check(make_outcome()).status == "skip"


def test_opening_a_skill_is_told_by_name_and_stays_out_of_the_lift(make_outcome, make_skill):
    outcome = make_outcome(calls=[ToolCall("Skill", {"skill": "plugin:sums"})], skills=make_skill("sums"))
    checks = [
        SkillOpened(),
        SkillOpened("plugin:sums"),
        SkillOpened("other"),
        Not(SkillOpened()),
        ToolTrajectory(["Skill"]),
    ]
    verdicts = [check.check(outcome) for check in checks]
    assert [verdict.status for verdict in verdicts] == ["pass", "pass", "fail", "fail", "pass"]
    assert not any(verdict.in_lift for verdict in verdicts)
    assert ToolCalled("Skill", in_lift=True).check(outcome).in_lift
    assert not ToolCalled("Read", in_lift=False).check(outcome).in_lift


@pytest.mark.parametrize(
    "make",
    [
        lambda: ToolTrajectory([]),
        lambda: ToolTrajectory("Read"),
        lambda: ToolTrajectory({"Read", "Edit"}),
        lambda: ToolTrajectory([{"tool": "Read"}]),
        lambda: ToolTrajectory(["Read"], required=0.6),
        lambda: ToolTrajectory(["Read"], mode="ordered"),
        lambda: ToolTrajectory([ToolCalled("Read", at_least=2)]),
        lambda: ToolCalled("Read", at_most=0),
    ],
)
def test_what_makes_no_sense_is_refused(make):
    with pytest.raises(SkillEvalError):
        make()
