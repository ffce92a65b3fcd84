from datetime import UTC, datetime

from skilleval import CaseResult, Results, Trial
from skilleval.reports import nightly_summary
from skilleval.store import Run

STATUSES = {"p": "pass", "r": "pass", "f": "fail", "e": "error", "s": "skip"}


def night(day, tests, model="acme/one", label="nightly"):
    def case(id, letters):
        trials = tuple(Trial(case_id=id, model=model, status=STATUSES[x], reused=x == "r") for x in letters)
        return CaseResult(suite="s", id=id, model=model, trials=trials)

    results = Results(cases=tuple(case(*test) for test in tests.items()))
    started = datetime(2026, 3, day, 2, tzinfo=UTC)
    return Run(id=f"{model}{day}", state="finished", label=label, started=started, load=lambda: results)


def test_it_shows_the_last_seven_runs_with_totals_and_drops():
    plans = ["fff", "ppp", "ppf", "ppp", "eee", "pee", "rrr", "pff"]
    history = [night(day, {"a": plan} | ({"new": "ppp"} if day == 8 else {})) for day, plan in enumerate(plans, 1)]
    summary = nightly_summary([*history, night(9, {"a": "fff"}, label=None)])
    assert "**Total pass rate: 66%**, 4 of 6 graded trials passed" in summary
    assert "| Test | 03-02 02:00 | 03-03 02:00 |" in summary
    cells = "100% | **66%** ▼ | 100% | error | 100% (1 of 3 graded) | reused | **33%** ▼ | 76% (13 of 18 graded)"
    assert f"| s::a | {cells} |" in summary
    assert "| s::new | - | - | - | - | - | - | 100% | 100% |" in summary
    assert summary.count("dropped") == 1


def test_models_that_run_in_separate_jobs_each_have_their_own_nights():
    history = [night(day, {"a": plan}, model) for day in range(1, 9) for model, plan in (("a/1", "p"), ("a/2", "f"))]
    summary = nightly_summary(history)
    assert "Total pass rate: 50%" in summary
    assert f"| s::a |{' 100% |' * 8}\n" in summary
    assert f"| s::a |{' 0% |' * 8}\n" in summary


def test_names_stay_text():
    summary = nightly_summary([night(1, {"a|b\n<img> [x](y) _z_ test_it": "p"}, "*m*")])
    assert r"| s::a\|b\\n&lt;img&gt; \[x\](y) \_z\_ test_it | 100% | 100% |" in summary
    assert r"## \*m\*" in summary


def test_skips_are_counted_beside_the_rate():
    summary = nightly_summary([night(1, {"a": "pss", "b": "s"})])
    assert "| s::a | 100% (1 of 3 graded) |" in summary
    assert "| s::b | skipped |" in summary


def test_a_history_without_nightly_runs_says_so():
    history = [night(1, {"a": "p"}, label=None)]
    assert 'No run with the label "nightly"' in nightly_summary(history)
    assert "100%" in nightly_summary(history, label=None)


def test_old_figures_do_not_pass_for_the_latest():
    history = [night(1, {"a": "f"}, "acme/retired"), night(2, {"a": "p"}), night(3, {"a": "p"})]
    assert "Total pass rate: 100%**, 1 of 1" in nightly_summary(history)
    assert "has no results" not in nightly_summary(history)
    assert "The newest run, 03-04 02:00, has no results" in nightly_summary([*history, night(4, {})])
