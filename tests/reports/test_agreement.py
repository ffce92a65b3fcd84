"""All reports give the same figures, and those are the ones that the definitions give."""

import json
from statistics import fmean

import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st
from junitparser import JUnitXml

from skilleval import Finding, Trial, Usage, gate
from skilleval.core.trigger_result import TriggerRun
from skilleval.reports import to_benchmark, to_json, to_jsonl, to_junit, to_markdown
from tests.reports.samples import query, results, trial

STATUSES = {"p": "pass", "f": "fail", "e": "error", "s": "skip"}
ARM = st.text("ppffes", min_size=1, max_size=4)


def run(*cases):
    """Each case is its trials' first letters in both arms. They are made as by hand, with a status and no score."""
    return results(
        *(
            Trial(case_id=f"c{number}", model="m", arm=arm, status=STATUSES[letter])
            for number, case in enumerate(cases)
            for arm, letters in zip(("skill", "baseline"), case, strict=False)
            for letter in letters
        )
    )


def rate(letters):
    graded = letters.count("p") + letters.count("f")
    return letters.count("p") / graded if graded else None


@settings(max_examples=40)
@given(st.lists(st.tuples(ARM, ARM), min_size=1, max_size=4))
def test_every_report_has_the_figures_worked_out_from_the_definitions(cases):
    found, own = run(*cases), "".join(skill for skill, _ in cases)
    document, benchmark = json.loads(to_json(found)), json.loads(to_benchmark(found))
    [entry], table, markdown = document["results"], " ".join(str(found).split()), to_markdown(found)

    assert entry["skill"]["pass_rate"] == pytest.approx(rate(own))
    assert [row["score"] for row in found.to_rows("cases")] == [rate(skill) for skill, _ in cases]
    assert [json.loads(line)["score"] for line in to_jsonl(found).splitlines()] == [
        rate(letter) for case in cases for letter in "".join(case)
    ]
    assert table.endswith(f"{document['status'].upper()} {document['summary']}")
    assert f"**{document['status'].upper()}**: {document['summary']}\n" in markdown
    assert (document["status"] == "pass") == found.passed

    junit, statuses = JUnitXml.fromstring(to_junit(found).encode()), [case["status"] for case in entry["cases"]]
    assert [junit.failures, junit.errors, junit.skipped] == [statuses.count(s) for s in ("fail", "error", "skip")]
    if "error" in statuses or rate(own) is None:
        assert gate(found).exit_code == 2
    elif "e" not in own:
        assert gate(found).exit_code == (rate(own) < 0.66)

    differences = [rate(a) - rate(b) for a, b in cases if None not in (rate(a), rate(b))]
    if differences:
        assert entry["lift"]["value"] == pytest.approx(fmean(differences))
        assert float(benchmark["run_summary"]["delta"]["pass_rate"]) == pytest.approx(fmean(differences), abs=0.0051)
        assert all(str(found.lift()) in text for text in (table, markdown, to_junit(found), to_benchmark(found)))
    else:
        assert (entry["lift"], benchmark["run_summary"]["delta"]) == (None, {})


def test_errors_on_different_cases_are_no_difference_and_no_change():
    uneven = run(("ppp", "pee"), ("fee", "fff"))
    assert json.loads(to_benchmark(uneven))["run_summary"]["delta"]["pass_rate"] == "+0.00"
    assert "pass rate +0.00" in to_markdown(run(("ppp",), ("ffe",)), previous=run(("ppe",), ("fff",)))


def test_a_score_left_on_a_trial_in_error_enters_nothing():
    found = results(trial("a", 1), trial("a", 0, status="error"))
    assert (found.cases[0].score, [row["score"] for row in found.to_rows()]) == (1, [1, None])


def test_a_run_with_no_usage_makes_the_total_partial():
    assert results(trial("a", 1), trial("a", 1, usage=None)).usage.partial
    assert results(trial("a", 1), triggers=[query("q", TriggerRun())]).usage.partial


@pytest.mark.parametrize("unknown", [float("nan"), -1, float("inf")])
def test_a_figure_that_is_no_amount_is_unknown(unknown):
    assert Usage(input_tokens=unknown, cost=unknown) == Usage()


def test_a_figure_that_is_text_is_refused():
    with pytest.raises(TypeError, match="are numbers"):
        Usage(input_tokens="12")


def test_a_run_that_ended_early_could_not_tell_in_any_report():
    found = results(trial("a", 1), findings=[Finding(None, None, "partial-results", "error", "It hit max_cost.")])
    junit = JUnitXml.fromstring(to_junit(found).encode())
    assert (gate(found).exit_code, gate(found.findings).exit_code, junit.errors, junit.failures) == (2, 2, 1, 0)
    assert json.loads(to_json(found))["status"] == "error"
    assert str(found).endswith("ERROR  1 of 1 case passed; the run ended early")


@pytest.mark.parametrize("report", [str, to_markdown])
def test_what_was_reused_or_is_stale_stands_beside_the_verdict(report):
    found = results(trial("a", 1, reused=True), trial("a", 1), triggers=[query("q", TriggerRun(activated={"k": 1}))])
    assert "1 of 2 trials came from the store" in report(found)
    assert json.loads(to_json(found))["reused"] == 1
    assert "Reused" not in report(results(trial("a", 1)))
    assert "PASS, BUT STALE" in report(evolve(found, cases=(evolve(found.cases[0], stale=True),)))


def test_the_benchmark_says_where_its_own_threshold_reverses_a_verdict():
    passing = trial("a", 0.5, status="pass")
    found = results(evolve(passing, verdicts=(evolve(passing.verdicts[0], status="pass"),)))
    assert "which reverses 1 verdict" in to_benchmark(found)
    assert "reverses" not in to_benchmark(results(trial("a", 1, 0)))
