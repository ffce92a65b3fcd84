import pytest

from skilleval import SkillEvalError, Trial, Usage, Verdict, grade
from skilleval.assertions import CodeJudge, Command, Composite, Contains, Criterion, Not, SkillOpened, ToolCalled
from skilleval.core.case import needs_judge

YES, NO, SKIPPED = Contains("yes"), Contains("no"), ToolCalled("Read")


class Marker:
    """A caller's own judge, which gives every criterion one score."""

    def __init__(self, score):
        self.score, self.asked, self.files = score, [], []

    def grade(self, criteria, outcome):
        self.asked.append([criterion.text for criterion in criteria])
        self.files += outcome.workspace.list_files()
        status = "pass" if self.score >= 0.8 else "fail"
        return [Verdict(status, score=self.score, usage=None if n else Usage(cost=1)) for n in range(len(criteria))]


@pytest.mark.parametrize(
    ("assertion", "status", "score"),
    [
        (Composite([Contains("yes", weight=4), NO]), "fail", 0.8),
        (Composite([Contains("yes", weight=4), NO], min_score=0.8), "pass", 0.8),
        (Composite([YES, Contains("no", weight=0)]), "pass", 1),
        (Composite([YES, NO], aggregate="all"), "fail", 0),
        (Composite([YES, NO], aggregate="any"), "pass", 1),
        (Composite([SKIPPED, NO], aggregate="any"), "skip", None),
        (Composite([Contains("yes", weight=9), NO], aggregate="share", min_score=0.5), "pass", 0.5),
        (Composite([YES, SKIPPED]), "pass", 1),
        (Composite([SKIPPED]), "skip", None),
        (Composite([YES, lambda outcome: 1 / 0]), "error", None),
        (Composite([Composite([YES, NO]), Not(NO)]), "fail", 0.75),
        (Not(YES), "fail", 0),
        (Not(Composite([YES, NO, NO, NO])), "pass", 0.75),
        (Not(SKIPPED), "skip", None),
        (Not(lambda outcome: 1 / 0), "error", None),
        (Not(Contains("a", path="missing.md")), "fail", 0),
    ],
)
def test_members_make_one_verdict(make_outcome, assertion, status, score):
    [verdict] = grade([assertion], make_outcome("yes"))
    assert (verdict.status, verdict.score) == (status, score)


def test_a_required_member_fails_the_trial_whatever_the_score(make_outcome):
    outcome = make_outcome("yes", threshold=0.8)
    verdicts = grade([Composite([Contains("yes", weight=9), Contains("no", required=True)], min_score=0.8)], outcome)
    trial = Trial.from_outcome(outcome, verdicts, model="test/agent")
    assert (trial.status, trial.score) == ("fail", 0.9)
    assert verdicts[0].evidence.startswith('fail: the reply contains "no" (the reply is "yes")')


def test_nested_criteria_share_one_conversation_on_the_files_as_left_and_its_cost_is_kept(make_outcome):
    judge, outcome = Marker(1), make_outcome(wrote={"a": ""})
    rubric = Composite([Command("touch later"), Criterion("A"), Composite([Not(Criterion("B"))])])
    trial = Trial.from_outcome(outcome, grade([rubric], outcome, judge=judge), model="test/agent")
    assert (judge.asked, judge.files, trial.judge_usage.cost) == ([["A", "B"]], ["a"], 1)
    assert trial.score == pytest.approx(2 / 3)
    assert needs_judge([rubric])
    assert needs_judge([Composite([YES], aggregate=Criterion("A"))])
    assert not needs_judge([Composite([YES])])


def test_a_judge_that_breaks_inside_is_still_the_judges_error(make_outcome):
    outcome = make_outcome()
    verdicts = grade([Composite([lambda outcome: 1 / 0, Criterion("A")])], outcome, judge=Marker(None))
    assert Trial.from_outcome(outcome, verdicts, model="test/agent").error.startswith("judge_error")


def test_a_program_or_the_judge_can_aggregate(make_outcome):
    members, judge = [Contains("yes", name="safe"), Criterion("A")], Marker(0.9)
    program = CodeJudge("""grep -q '"safe": {"score": 1.0, "verdict": "pass"' && echo '{"score": 0.3}'""")
    assert grade([Composite(members, aggregate=program)], make_outcome("yes"), judge=None)[0].score == 0.3
    [verdict] = grade(
        [Composite(members, aggregate=Criterion("Weigh {{EVALUATOR_RESULTS_JSON}}"))], make_outcome(), judge=judge
    )
    assert (verdict.score, verdict.usage.cost) == (0.9, 2)
    assert judge.asked[1][0].startswith('Weigh {"safe": {"score": 0.0')


def test_a_member_that_the_baseline_cannot_pass_keeps_the_whole_out_of_the_lift(make_outcome):
    assert not Composite([YES, SkillOpened()]).check(make_outcome(calls=[])).in_lift
    assert Composite([YES, NO]).check(make_outcome()).in_lift


def test_a_criterion_tells_the_judge_its_levels_and_focus_and_has_its_own_minimum(make_outcome):
    judge = Marker(0.7)
    criteria = [
        Criterion("Is there", path="missing.md"),
        Criterion("Clear", scale="0-10", levels={"0-4": "vague"}, focus="last_message", min_score=0.7, in_lift=False),
    ]
    missing, clear = grade(criteria, make_outcome(), judge=judge)
    assert (missing.status, clear.status, clear.text, clear.in_lift) == ("fail", "pass", "Clear", False)
    [[question]] = judge.asked
    assert "0-4 means: vague" in question
    assert "the last message alone" in question


@pytest.mark.parametrize("make", [lambda: Composite([]), lambda: Composite([YES], aggregate="sum"), lambda: Not("a")])
def test_what_makes_no_sense_is_refused(make):
    with pytest.raises(SkillEvalError):
        make()


def test_a_member_that_weighs_nothing_gives_any_no_score(make_outcome):
    verdict = Composite([Contains("yes", weight=0), NO], aggregate="any").check(make_outcome("yes"))
    assert (verdict.status, verdict.score) == ("fail", 0)


def test_a_score_is_shown_on_its_own_scale_in_a_composite_too(make_outcome):
    kind = Criterion("It is kind", scale="1-5")
    alone, inside, plain = grade([kind, Composite([kind]), Criterion("It is")], make_outcome(), judge=Marker(0.25))
    assert (alone.score, alone.reason[:6]) == (0.25, "2 of 5")
    assert "2 of 5" in inside.evidence
    assert " of " not in plain.reason
