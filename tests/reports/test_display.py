from pathlib import Path

import pytest
from IPython.core.formatters import DisplayFormatter

from skilleval import Case, Finding, Suite, gate, plan_suite
from skilleval.assertions import FileExists
from skilleval.harnesses import FunctionHarness
from tests.reports.samples import mixed, query, results, trial

FOUND = mixed()
LONG = "word " * 500


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (FOUND.cases[1], "it did not"),
        (FOUND.cases[2], "1 of 4 graded"),
        (FOUND.triggers[1], "taken by other"),
        (FOUND.lift(), "0.75 with the skill, 0.25 in the baseline, over 2 cases"),
        (FOUND.findings[0], "No name. [no-name]"),
        (gate(FOUND), "leaves shaky undecided"),
        (FOUND, "Why trials failed"),
    ],
)
def test_a_notebook_shows_the_why_and_the_repr_is_one_short_line(value, expected):
    assert expected in DisplayFormatter().format(value)[0]["text/html"]
    assert len(repr(value)) < 160
    assert "\n" not in repr(value)


def test_long_text_does_not_make_a_long_repr():
    finding = Finding(Path("/a/b/SKILL.md"), 3, "rule", "error", LONG)
    for value in (results(trial(LONG, 1)).cases[0], query(LONG, FOUND.triggers[0].attempts[0]), finding):
        assert len(repr(value)) < 160


def test_a_list_of_findings_shows_each_whole():
    findings = [Finding(Path("a/SKILL.md"), line, "rule", "error", LONG) for line in (1, 2)]
    shown = DisplayFormatter().format(findings)[0]["text/plain"]
    assert all(str(finding) in shown for finding in findings)


def test_a_list_with_nothing_in_it_has_no_heading():
    plan = plan_suite(Suite("notes", [Case("a", "Write.", [FileExists("a.md")])]), FunctionHarness(lambda *_: "Done."))
    assert not plan.warnings
    assert "Warnings" not in str(plan) + plan._repr_html_()
