import pytest
from attrs import evolve

from skilleval import Finding, Results, SkillEvalError, Trial, TriggerResult, gate
from skilleval.core.results import Missing
from skilleval.core.trial import Fingerprints
from skilleval.core.trigger_result import TriggerRun
from tests.core.records import results

STATUSES = {"p": "pass", "f": "fail", "e": "error", "s": "skip"}
FAULT = Finding(None, None, "name-missing", "error", "It has no name.")
WARNING = evolve(FAULT, severity="warning")


def run(*, model="m", name="suite", policy="usually", prints=None, **cases):
    """Each case is its trials' first letters, with the baseline's after a slash."""
    trials = [
        Trial(
            case_id=id,
            model=model,
            arm=arm,
            status=STATUSES[letter],
            score={"p": 1, "f": 0}.get(letter),
            error="rate_limit: HTTP 429" if letter == "e" else None,
            fingerprints=prints,
        )
        for id, written in cases.items()
        for arm, letters in zip(("skill", "baseline"), written.split("/"), strict=False)
        for letter in letters
    ]
    return results(*trials, name=name, policy=policy)


def queries(letters, **details):
    runs = {"p": TriggerRun(activated={"k": 1}), "f": TriggerRun(), "e": TriggerRun(error="timeout: too slow")}
    place = {"suite": "suite", "model": "m", "skill": "k", "should_trigger": True, **details}
    return Results(
        triggers=tuple(TriggerResult(query=f"q{n}", attempts=[runs[x]], **place) for n, x in enumerate(letters))
    )


@pytest.mark.parametrize(
    ("found", "options", "code", "said"),
    [
        (run(a="p", b="p", c="f"), {}, 0, "passed"),
        (run(a="p", b="f"), {}, 1, "suite on m: the pass rate is 0.50, below 0.66: 1/2 trials passed"),
        (run(a="ppf"), {"min_pass_rate": 0.667}, 1, "0.6667, below 0.667"),
        (run(a="pppppppfff"), {"min_pass_rate": 0.7}, 0, "passed"),
        (run(a="ppp/fee"), {}, 0, "passed"),
        (run(a="ppp", b="ppf", policy="always"), {}, 1, "b must always pass, and passed 2/3"),
        (run(a="peee"), {}, 2, "1 of 4 graded"),
        (run(a="peee"), {"min_pass_rate": 0}, 2, "rate_limit: HTTP 429"),
        (run(a="ppe"), {}, 0, "Note: suite on m: 1 of 3 trials in error"),
        (run(a="ppe"), {"min_pass_rate": 0.9}, 2, "either side of 0.9"),
        (run(a="ffe"), {}, 1, "0/2 (2 of 3 graded)"),
        (run(a="fff", b="e"), {}, 2, "the pass rate is 0.00"),
        (run(a="s"), {}, 2, "nothing was graded"),
        (run(a="p", b="s"), {}, 0, "1 of 2 cases skipped"),
        (run(a="p") + run(a="s", model="other"), {}, 2, "suite on other: nothing was graded"),
        (run(a="p" * 9) + run(a="f", model="weak"), {}, 1, "suite on weak"),
        (run(a="p" * 9) + run(a="f", name="other"), {}, 1, "other on m"),
        (Results(), {}, 2, "Nothing was graded"),
        (queries("pf"), {}, 0, "passed"),
        (queries("pff") + run(a="p"), {}, 1, 'trigger score is 0.33, below 0.5: 1/3 passed, and not "q1", "q2"'),
        (queries("pf"), {"min_trigger_score": 1}, 1, "below 1"),
        (queries("pppe"), {}, 2, "1 of 4 triggers in error. The cause: timeout"),
        (queries("p", void="not listed"), {}, 2, "void: not listed"),
        (evolve(run(a="p"), findings=(FAULT,)), {}, 1, "It has no name."),
        (evolve(run(a="p"), findings=(WARNING,)), {}, 0, "passed"),
        (run(a="ppp/fff", b="ppp/fff"), {"min_lift": 0}, 0, "passed"),
        (run(a="ppp/fff", b="ppf/ppf", c="ppp/ppf"), {"min_lift": 0.3}, 1, "low end is not above +0.30"),
        (run(a="p/f", b="p/f", c="p/f"), {"min_lift": 0}, 2, "use trials=2 or more"),
        (run(a="ppp/ppp"), {"min_lift": 0.9}, 1, "low end is not above +0.90"),
        (run(a="ppp"), {"min_lift": 0}, 2, "no baseline ran"),
        (queries("p"), {"min_lift": 0}, 2, "no baseline ran"),
        (run(a="ppp/eee"), {"min_lift": 0}, 2, "the lift is unknown"),
        (run(a="ppp/fee"), {"min_lift": 0}, 2, "leaves out trials in error, of a"),
        (run(a="ppp/fff", b="ppp/fff", c="ppp/eee"), {"min_lift": 0}, 2, "leaves out c"),
        (run(a="pppppp/ffffff") + run(a="p", name="agent"), {"min_lift": 0}, 0, "agent on m: it has no skill"),
    ],
)
def test_the_decision_and_its_words(found, options, code, said):
    decision = gate(found, **options)
    assert decision.exit_code == code, decision
    assert decision.passed == bool(decision) == (code == 0) == (not decision.reasons)
    assert said in str(decision)


def test_the_checks_alone_are_judged_by_their_findings():
    assert [gate(findings).exit_code for findings in ([], [WARNING], [WARNING, FAULT])] == [0, 0, 1]
    assert gate(Results(findings=(FAULT,))).exit_code == 1
    assert "gate(results.findings)" in gate(Results(findings=(WARNING,))).reasons[0]


def test_missing_and_stale_results_cannot_tell_unless_they_are_allowed():
    fresh = run(a="p")
    stale = evolve(fresh, cases=(evolve(fresh.cases[0], stale=True),))
    lacking = evolve(fresh, missing=(Missing(suite="suite", model="m", case="b"),))
    assert [gate(each).exit_code for each in (stale, lacking, queries("p", stale=True))] == [2, 2, 2]
    assert (gate(stale, allow_missing=True).exit_code, gate(lacking, allow_stale=True).exit_code) == (2, 2)
    for allowed in (gate(stale, allow_stale=True), gate(lacking, allow_missing=True)):
        assert (allowed.exit_code, len(allowed.notes)) == (0, 1)


def test_a_regression_fails_though_the_rate_rose():
    before, now = run(a="p", b="f", c="f") + queries("pp"), run(a="f", b="p", c="p") + queries("pf")
    assert gate(now).passed
    assert gate(now, previous=before).reasons == (
        "suite on m: a passed before (1/1) and fails now (0/1)",
        'suite on m: "q1" passed before (opened in 1/1) and fails now (opened in 0/1)',
    )


@pytest.mark.parametrize(
    "before", [run(a="p", gone="p"), run(b="f"), run(b="e"), run(b="p", model="x"), run(b="p", name="x"), Results()]
)
def test_what_did_not_pass_before_cannot_regress(before):
    assert gate(run(a="p", b="f"), previous=before, min_pass_rate=0).passed


@pytest.mark.parametrize(("part", "code"), [("case", 0), ("checks", 0), ("judge", 0), ("skills", 1), ("agent", 1)])
def test_an_edited_case_is_no_regression_but_an_edited_skill_is(part, code):
    prints = Fingerprints(case="1", skills="1", agent="1", checks="1", judge="1")
    now = run(a="f", prints=evolve(prints, **{part: "2"}))
    decision = gate(now, previous=run(a="p", prints=prints), min_pass_rate=0)
    assert (decision.exit_code, "not compared: a" in str(decision)) == (code, code == 0)


@pytest.mark.parametrize(
    "options",
    [
        {"min_pass_rate": 80},
        {"min_trigger_score": float("nan")},
        {"min_lift": 1},
        {"min_lift": True},
        {"previous": "x"},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(SkillEvalError, match=next(iter(options))):
        gate(run(a="p"), **options)


def test_a_list_of_results_is_not_taken_for_findings():
    with pytest.raises(SkillEvalError, match="must be Results"):
        gate([run(a="f")])


def test_a_name_cannot_start_a_line_of_the_log():
    assert str(gate(run(**{"a\n::error::\x1b[2J": "f"}))).count("\n") == 1
