from datetime import UTC, datetime, timedelta

import pytest
from attrs import evolve

from skilleval import Case, CaseResult, Results, SkillEvalError, Suite, Trial, run_suite, run_trial
from skilleval.assertions import Contains
from skilleval.harnesses import FunctionHarness
from skilleval.improve import stability
from skilleval.store import ResultStore, Run

CASE = Case("tidy", "Tidy up.", [Contains("good")])
GOOD = FunctionHarness(lambda request, workspace: "good", model="acme/one")
ERRORS = {"e": "rate_limit: slow down", "x": "test_error: KeyError"}


def history(*nights, model="acme/one", case=CASE, start=0, **run):
    """A letter for each trial: passed, failed, reused, or one of the errors."""
    fingerprints = run_trial(case, GOOD).fingerprints

    def night(number, letters):
        trials = tuple(
            Trial(
                case_id=case.id,
                model=model,
                status="error" if letter in ERRORS else "fail" if letter == "f" else "pass",
                error=ERRORS.get(letter),
                reused=letter == "r",
                fingerprints=fingerprints,
            )
            for letter in letters
        )
        results = Results(cases=(CaseResult(suite="s", id=case.id, model=model, trials=trials, policy=case.policy),))
        started = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(days=number)
        settings = {"state": "finished", "label": "nightly"} | run
        return Run(id=f"{model}{number}", started=started, load=lambda: results, **settings)

    return [night(number, letters) for number, letters in enumerate(nights, start)]


@pytest.mark.parametrize(
    ("nights", "obstacle"),
    [
        ("ppp " * 10, None),
        ("fff " * 3 + "ppp " * 7, None),
        ("ppp " * 8 + "eee ppe ppp ppp", None),
        ("ppp " * 9, "it has 9 nightly runs, and needs 10"),
        ("ppp " * 9 + "ppe", "9 nightly runs (1 more had errors"),
        ("ppp " + "rrr " * 12, "it has 1 nightly run,"),
        ("ppp " * 9 + "pfp " + "ppp " * 6, "1 of its last 7 nightly runs was below 100%"),
        ("ppp " * 10 + "fee", "below 100%"),
        ("ppp " * 10 + "pxp", "below 100%"),
    ],
)
def test_promotion_needs_ten_nights_and_the_last_seven_clean(nights, obstacle):
    [test] = stability(history(*nights.split())).tests
    assert test.ready_to_promote == (obstacle is None)
    assert obstacle in test.promotion_obstacles[0] if obstacle else "ready to promote" in str(test)


@pytest.mark.parametrize("run", [{"label": None}, {"label": "local"}, {"state": "interrupted"}])
def test_other_runs_earn_nothing(run):
    assert not stability(history(*["ppp"] * 12, **run)).tests[0].ready_to_promote


def test_a_run_counts_once_however_often_it_is_listed_or_saved(tmp_path):
    assert not stability(history("ppp") * 10).tests[0].ready_to_promote
    store, results = ResultStore(tmp_path / "store", label="nightly"), history("ppp")[0].results
    for _ in range(10):
        store.save(results)
    assert "it has 1 nightly run," in str(stability(store.history()))


def test_nightly_sweeps_earn_promotion_and_what_they_reuse_or_grade_again_earns_nothing(tmp_path):
    store = ResultStore(tmp_path / "store", label="nightly")

    def night(case=CASE, **options):
        run_suite(suite := Suite("s", [case]), GOOD, store=store, **options)
        return stability(store.history(), suite).tests[0]

    for _ in range(9):
        night()
    assert "it has 9 nightly runs," in str(night(only="new"))
    assert night().ready_to_promote
    regraded = night(evolve(CASE, assertions=[Contains("goo")]))
    assert store.history()[-1].results.cases[0].trials[0].reused
    assert "has had 0 of the 7" in regraded.promotion_obstacles[0]


@pytest.mark.parametrize(("latest", "ready"), [("ppf", True), ("ppe", True), ("pff", False), ("pee", False)])
def test_checking_in_needs_two_thirds_in_the_latest_run_of_any_label(latest, ready):
    assert stability(history("fff", "ppp", latest, label=None)).tests[0].ready_to_check_in == ready


def test_every_key_model_has_to_agree():
    runs = history(*["ppp"] * 10) + history("ppp", "pff", model="acme/two")
    [test] = stability(runs).tests
    assert (test.ready_to_check_in, test.ready_to_promote) == (False, False)
    assert stability(runs, models="acme/one").tests[0].ready_to_promote
    [test] = stability(runs, models=["acme/one", "acme/new"]).tests
    assert test.check_in_obstacles == ("on acme/new it has not run",)
    assert not test.ready_to_promote


def test_an_edit_resets_the_streak_and_a_new_policy_does_not():
    edited, runs = evolve(CASE, assertions=[Contains("goo")]), history(*["ppp"] * 10)
    [test] = stability(runs, Suite("s", [edited])).tests
    assert (test.ready_to_check_in, test.ready_to_promote) == (False, False)
    assert not stability(runs + history(*["ppp"] * 6, case=edited, start=10)).tests[0].ready_to_promote
    assert stability(runs + history(*["ppp"] * 7, case=edited, start=10)).tests[0].ready_to_promote
    assert stability(runs, Suite("s", [evolve(CASE, policy="always")])).tests[0].ready_to_promote


def test_every_unsupported_always_is_named_also_one_that_never_ran():
    cases = [evolve(CASE, id=id, policy="always") for id in ("tidy", "new", "newer")]
    unsupported = stability(history(*["ppp"] * 10), Suite("s", [*cases, evolve(CASE, id="modest")])).unsupported
    assert [finding.message.partition(" ")[0] for finding in unsupported] == ["s::new", "s::newer"]


def test_bad_arguments_name_the_fix(tmp_path):
    with pytest.raises(SkillEvalError, match=r"\.history\(\)"):
        stability(ResultStore(tmp_path))
    with pytest.raises(SkillEvalError, match="no eval test or case"):
        stability([], tmp_path)
    with pytest.raises(SkillEvalError, match="models is empty"):
        stability([], models=[])
