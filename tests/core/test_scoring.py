import itertools

import pytest

from skilleval import SkillEvalError, Status, Verdict
from tests.core.records import results, trial

WORDS = {"p": "pass", "f": "fail", "s": "skip", "e": "error"}


def case(letters, policy="usually"):
    return results(*(trial("a", [WORDS[letter]]) for letter in letters), policy=policy).cases[0]


@pytest.mark.parametrize(
    ("verdicts", "status", "score"),
    [
        ("pp", "pass", 1),
        ("pf", "fail", 0.5),
        ("ps", "pass", 1),
        ("fs", "fail", 0),
        ("ss", "skip", None),
        ("", "skip", None),
        ("pe", "error", None),
        ("fe", "error", None),
    ],
)
def test_a_trial_goes_by_its_graded_verdicts(verdicts, status, score):
    graded = trial("a", [WORDS[letter] for letter in verdicts])
    assert (graded.status, graded.score) == (status, score)


def test_the_score_is_a_weighted_mean():
    verdicts = [Verdict("pass", weight=3), Verdict("fail", score=0.5), Verdict("skip", weight=9)]
    assert trial("a", verdicts).score == 0.875
    assert trial("a", [Verdict("pass", weight=0), Verdict("fail", weight=0)]).score == 0.5


@pytest.mark.parametrize(
    ("threshold", "required", "status"), [(0.8, False, "pass"), (0.81, False, "fail"), (0.8, True, "fail")]
)
def test_a_threshold_needs_the_score_and_every_required_verdict(threshold, required, status):
    verdicts = [
        Verdict("pass", weight=0.7),
        Verdict("pass", weight=0.1),
        Verdict("fail", weight=0.2, required=required),
    ]
    assert trial("a", verdicts, threshold=threshold).status == status


def test_a_threshold_of_zero_is_a_threshold():
    assert trial("a", ["fail"], threshold=0).status == "pass"


@pytest.mark.parametrize(
    ("trials", "usually", "always"),
    [
        ("ppp", "pass", "pass"),
        ("ppf", "pass", "fail"),
        ("pf", "fail", "fail"),
        ("pppff", "fail", "fail"),
        ("ppe", "pass", "error"),
        ("pfe", "error", "fail"),
        ("ffe", "fail", "fail"),
        ("peee", "error", "error"),
        ("e", "error", "error"),
        ("pss", "pass", "pass"),
        ("ss", "skip", "skip"),
    ],
)
def test_a_case_goes_by_its_policy(trials, usually, always):
    assert (case(trials).status, case(trials, "always").status) == (usually, always)


@pytest.mark.parametrize("policy", ["usually", "always"])
def test_a_case_is_in_error_exactly_when_its_errors_could_change_it(policy):
    for letters in map("".join, itertools.combinations_with_replacement("pfes", 5)):
        best, worst = (case(letters.replace("e", letter), policy).status for letter in "pf")
        assert case(letters, policy).status == (best if best == worst else "error")


def test_errors_and_skips_enter_no_rate_or_score():
    assert (case("pfes").pass_rate, case("pfes").score) == (0.5, 0.5)
    assert (case("es").pass_rate, case("es").score) == (None, None)


def test_a_status_is_its_word():
    assert [str(status) for status in Status] == ["pass", "fail", "skip", "error"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"status": "passed"}, '"pass", "fail"'),
        ({"status": "pass", "score": 5}, "from 0 to 1"),
        ({"status": "pass", "score": float("nan")}, "from 0 to 1"),
        ({"status": "pass", "weight": -1}, "0 or more"),
    ],
)
def test_a_bad_verdict_is_refused(arguments, message):
    with pytest.raises(SkillEvalError, match=message):
        Verdict(**arguments)


def test_any_evidence_becomes_text():
    verdict = Verdict("fail", text="half \ud83d", evidence=[1, 2], reason=None)
    assert (verdict.text, verdict.evidence, verdict.reason) == ("half \ufffd", "[1, 2]", "")
