"""The page as text. test_page_browser.py opens it."""

import json
import re
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from html.parser import HTMLParser
from pathlib import Path

import pytest
from attrs import evolve

from skilleval import Finding, Reply, Results, SkillEvalError, ToolCall, TriggerResult, Usage, Verdict
from skilleval.core.results import Missing
from skilleval.core.trigger_result import TriggerRun
from skilleval.reports import to_html, to_markdown
from skilleval.reports.page import details
from skilleval.store import Run, RunSummary
from tests.core.records import MODEL, crash, results, scored, trial
from tests.reports.page_samples import ROOT, many


class Words(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.words = []
        self.feed(markup)

    def handle_data(self, data):
        self.words += data.split()


def part(page, name):
    """The words of the header, or of the section with this id."""
    pattern = "<header.*?</header>" if name == "header" else f'<section id="{name}">.*?</section>'
    return " ".join(Words(re.search(pattern, page, re.DOTALL)[0]).words)


def texts(page):
    return json.loads(re.search(r'id="details">(.*?)</script>', page)[1])["texts"]


def query(text, *runs, **changes):
    defaults = {"suite": "suite", "skill": "notes", "model": MODEL, "should_trigger": True, "planned": len(runs)}
    return TriggerResult(query=text, attempts=runs, **defaults | changes)


def test_the_verdict_comes_first_and_then_why():
    page = to_html(results(trial("a"), trial("b", [Verdict("fail", text="b.md exists", evidence="no b.md")])))
    assert "FAIL suite 1 of 2 cases passed, 1 failed" in part(page, "header")
    assert re.findall(r'<section id="(\w+)"', page) == ["why", "suites", "cases"]
    assert "b expected, but not so in 1 of 1 trial: b.md exists no b.md" in part(page, "why")


def test_one_pass_and_three_crashes_are_counted_wherever_the_rate_is_shown():
    page = to_html(results(trial(), crash(), crash(), crash()))
    assert "ERROR suite" in part(page, "header")
    assert "3 of 4 trials in error" in part(page, "header")
    assert "harness_error in 3 trials a: it crashed" in part(page, "why")
    for name in ("suites", "cases"):
        assert "1/1 (1 of 4 graded)" in part(page, name)
        assert "3 in error" in part(page, name)
    assert "1/1 (1 of 4 graded)" in texts(page)


def test_an_error_in_the_baseline_is_shown_though_the_run_passes():
    page = to_html(results(trial(), crash(arm="baseline")))
    assert "PASS suite 1 of 1 case passed; 1 of 2 trials in error" in part(page, "header")
    assert "harness_error in 1 baseline trial" in part(page, "why")
    assert "unknown, since no case has a score" in part(page, "lift")


def test_usage_that_is_not_reported_is_unknown_and_makes_the_total_partial():
    page = to_html(results(trial(), trial(reply=Reply("Done."))))
    assert "1,200 tokens (partial), $0.0500 (partial) over 2 trials" in part(page, "header")
    assert "1,200 (partial)" in part(page, "suites")
    assert "score 1.00 · tokens unknown, cost unknown" in texts(page)


def test_nothing_is_no_pass():
    assert "SKIP Results nothing was graded" in part(to_html(Results()), "header")


def test_findings_are_listed_with_their_errors_first():
    found = [Finding(Path("SKILL.md"), 2, severity, severity, f"a {severity}") for severity in ("warning", "error")]
    why = part(to_html(results(trial(), findings=found)), "why")
    assert f"FAIL Findings 1 error, 1 warning {found[1]} {found[0]}" in why


def test_a_lift_is_plotted_where_its_figures_say():
    run = scored(([1, 1, 1], [0, 0, 1]), ([1, 1, 0], [0, 0, 0]))
    page, lift = to_html(run), run.lift()
    drawn = re.search(r'"interval" x1="(.*?)%" x2="(.*?)%".*?<circle cx="(.*?)%"', page, re.DOTALL).groups()
    assert [float(x) / 50 - 1 for x in drawn] == pytest.approx([lift.low, lift.high, lift.value], abs=1e-3)
    assert str(lift) in part(page, "lift")


def test_each_query_says_who_took_it():
    own, other = TriggerRun(activated={"notes": 1}), TriggerRun(activated={"mailer": 1})
    runs = own, other, TriggerRun(), TriggerRun(error="api_error: 500")
    shown = part(to_html(Results(triggers=(query("Draft it", *runs),))), "triggers")
    assert "Draft it ERROR yes mailer 1/4 notes 1/4 no skill 1/4 in error 1/4" in shown


def test_stale_missing_reused_and_void_are_marked():
    run = results(trial("old"), trial("cached", reused=True))
    run = evolve(
        run,
        cases=(evolve(run.cases[0], stale=True), run.cases[1]),
        triggers=(query("Draft it", TriggerRun(), void="its description was cut"),),
        missing=(Missing(suite="suite", model=MODEL, case="new"), Missing(suite="unrun", model=None, case="first")),
    )
    page = to_html(run)
    assert "PASS, BUT STALE AND INCOMPLETE suite, unrun" in part(page, "header")
    assert "1 result stale; 2 results missing 1 void 1 run reused" in part(page, "header")
    assert "old PASS 1/1 · 1.00 stale cached PASS 1/1 · 1.00 reused new missing" in part(page, "cases")
    assert part(page, "cases").endswith("first missing")
    assert "unrun SKIP 1 missing" in part(page, "suites")
    assert "Draft it SKIP void" in part(page, "triggers")
    assert "its description was cut" in part(page, "why")


def test_the_change_is_over_the_cases_that_both_results_have_as_the_markdown_says():
    now = results(trial("a", ["fail"]), trial("b"), trial("c"), trial("d"))
    previous = results(trial("a"), trial("b"), trial("gone", ["fail"]))
    page, change = to_html(now, previous=previous), "pass rate -0.50 over 2 cases; 1 regressed, 2 new"
    assert change in part(page, "suites")
    assert change in to_markdown(now, previous=previous)
    assert "Passed before, and fails now a: 1/1 before, 0/1 now" in part(page, "why")
    assert "a FAIL 0/1 · 0.00 was PASS b PASS 1/1 · 1.00 c PASS 1/1 · 1.00 new" in part(page, "cases")


def test_the_history_has_the_latest_run_first_and_invents_no_figure():
    start, usage = datetime(2026, 3, 1, 2, 30, tzinfo=UTC), Usage(input_tokens=900, output_tokens=100, partial=True)
    summary = RunSummary(suites=("notes",), passed=1, errors=3, score=1.0, trials=4, usage=usage)
    first = Run(id="a", state="finished", label="nightly", started=start, ended=start + timedelta(seconds=125))
    cut = Run(id="b", state="interrupted", started=start + timedelta(days=1), summary=RunSummary(trials=1))
    shown = part(to_html(Results(), history=[evolve(first, summary=summary), cut]), "history")
    assert "2026-03-02 02:30 interrupted nothing not run - unknown unknown unknown 2026-03-01" in shown
    assert shown.endswith(
        "nightly finished notes 1/1 (1 of 4 graded) 3 in error 1.00 2 min 5 s 1,000 (partial) unknown"
    )


def test_the_same_input_gives_the_same_bytes_in_any_process():
    code = """
from skilleval import Reply, ToolCall
from skilleval.reports import to_html
from tests.core.records import crash, results, trial
import sys
assert "jinja2" not in sys.modules
call = ToolCall("Own", {"names": set("abcdefgh"), "thing": object()})
print(to_html(results(trial("é", reply=Reply("Done.", tool_calls=[call])), crash("b"), trial("b", arm="baseline"))))
"""
    pages = [
        subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=env, capture_output=True, check=True).stdout
        for env in ({"PYTHONHASHSEED": "1", "TZ": "UTC"}, {"PYTHONHASHSEED": "2", "TZ": "Asia/Tokyo"})
    ]
    assert pages[0] == pages[1]
    assert pages[0].isascii()


def test_a_long_text_keeps_its_ends_and_says_what_is_left_out():
    call = ToolCall("Bash", {"command": "make"}, output=f"start {'x' * 1_000_000} end")
    page = to_html(results(trial(reply=Reply("Done.", tool_calls=[call]))))
    assert len(page) < 100_000
    assert any(re.fullmatch(r"start x+ \[\.\.\. 980,010 characters left out \.\.\.\] x+ end", t) for t in texts(page))


def test_trials_share_the_page_and_failures_get_more_of_it(monkeypatch):
    monkeypatch.setattr(details, "PAGE_CHARACTERS", 200_000)
    pooled = texts(to_html(many(20, 2, output=10_000)))
    assert sum(map(len, pooled)) < 230_000
    passed, failed = (next(text for text in pooled if text.startswith(f"{case} skill 0 0 x")) for case in (0, 9))
    assert len(failed) > 3 * len(passed)


def test_of_very_many_calls_the_first_and_the_last_are_kept(monkeypatch):
    monkeypatch.setattr(details, "PAGE_CHARACTERS", 4000)
    calls = [ToolCall(f"tool-{number}") for number in range(100)]
    pooled = texts(to_html(results(trial(reply=Reply("Done.", tool_calls=calls)))))
    assert {"tool-0", "90 calls left out", "tool-99"} <= set(pooled)


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ({"results": [trial]}, "Results.*not list"),
        ({"results": Results(), "previous": "eval-results"}, "previous .*Results.*not str"),
        ({"results": Results(), "history": [Results()]}, r"store\.history\(\)"),
        ({"results": Results(), "history": Results()}, r"store\.history\(\)"),
    ],
)
def test_a_wrong_argument_says_how_to_fix_it(arguments, hint):
    with pytest.raises(SkillEvalError, match=hint):
        to_html(**arguments)
