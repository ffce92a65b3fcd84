import re
from pathlib import Path

import pytest
from attrs import evolve
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from skilleval import Finding, Results, SkillEvalError, Suite, load_skill
from skilleval.core.text import printable
from skilleval.reports import to_markdown
from skilleval.reports.blocks import escape_markdown
from tests.reports.samples import HOSTILE, crash, hostile, mixed, results, trial

PARSER = MarkdownIt("commonmark").enable(["table", "strikethrough"])
PIECES = [*"\\`*_[]()<>|~$#@&!:-+=. \n1a", "    ", "1. ", "---", "http://", "&amp;", "<b>"]


def tokens(text):
    return [token for block in PARSER.parse(text) for token in (block, *(block.children or ()))]


def words(text):
    return "".join(token.content for token in tokens(text) if token.type == "text").replace("\u200b", "")


def test_the_verdict_leads_then_what_failed_and_why():
    text = to_markdown(mixed())
    assert text.splitlines()[2] == (
        "**FAIL**: 1 of 4 triggers passed, 1 failed, 1 in error, 1 skipped; 1 of 4 cases passed, 1 failed, 1 in error, "
        "1 skipped; 3 of 9 trials in error; 1 error among the findings; 1 of 4 trigger runs in error; 1 result stale; "
        "1 result missing"
    )
    order = ["1 of 8 stale", "0.67 (2/3; 3 of 7 graded)", "No name.", "later", "it did not", "it crashed", "taken by"]
    positions = [
        text.index(expected) for expected in (*order, "it was not listed", "Tokens, time and cost", "## Details")
    ]
    assert positions == sorted(positions)


def test_a_stale_pass_does_not_read_as_a_plain_one():
    found = results(trial("a", 1))
    assert "**PASS, BUT STALE**" in to_markdown(evolve(found, cases=(evolve(found.cases[0], stale=True),)))


def test_an_unopened_skill_stands_beside_its_lift():
    text = to_markdown(results(trial("a", 1, activated=False), trial("a", 1, arm="baseline")))
    assert "inconclusive; opened in 0 of 1 trial |" in text


def test_unknown_usage_is_not_zero():
    unknown = trial("a", 1, usage=None)
    assert "1,200 tokens (partial)" in to_markdown(results(trial("a", 1), unknown))
    assert "tokens unknown, cost unknown" in to_markdown(results(unknown))


def test_the_change_covers_only_what_is_in_both():
    before = results(trial("a", 1), trial("b", 1), trial("gone", 0))
    text = to_markdown(results(trial("a", 1), trial("b", 0), trial("new", 0)), previous=before)
    assert "pass rate -0.50 over 2 cases; 1 regressed, 1 new" in text
    assert "- b: 1/1 before, 0/1 now" in text


def test_hostile_text_adds_no_markup_and_calls_nobody():
    text, plain = to_markdown(hostile()), to_markdown(hostile("plain"))
    assert [token.type for token in tokens(text)] == [token.type for token in tokens(plain)]
    assert printable(HOSTILE) in words(text)
    assert not re.search(r"@\w|#\d", PARSER.render(text))
    assert not re.search(r"www\.|http:", text)


@given(st.lists(st.sampled_from(PIECES), max_size=8).map("".join).filter(str.strip))
def test_any_text_reads_back_as_itself(text):
    for frame in ("{}", "- {}", "## {}", "| {} |\n|---|"):
        made = frame.format(escape_markdown(text))
        assert [token.type for token in tokens(made)] == [token.type for token in tokens(frame.format("x"))]
        assert words(made) == printable(text).strip()


@pytest.mark.parametrize(("suites", "cases"), [(1, 600), (600, 1)])
def test_it_fits_a_comment_and_keeps_the_verdict_and_the_errors(suites, cases):
    parts = [
        results(*(trial(f"c{n}", 0, evidence=f"{n}" + "日本|" * 200) for n in range(cases)), crash("x"), name=f"s{s}")
        for s in range(suites)
    ]
    found = Results(cases=tuple(case for part in parts for case in part.cases))
    text, whole = to_markdown(found), to_markdown(found, limit=None)
    assert 50_000 < len(text.encode()) <= 65_536 < len(whole.encode())
    assert text.splitlines()[:5] == whole.splitlines()[:5]
    assert f"{suites} of {600 + suites:,} trials in error" in text
    assert "Why trials failed" in text
    assert "left out to fit" in text


@pytest.mark.parametrize("limit", range(1000, 5000, 333))
def test_any_limit_is_kept(limit):
    assert len(to_markdown(mixed() + hostile(), limit=limit).encode()) <= limit


def test_a_limit_too_small_for_the_verdict_is_refused():
    with pytest.raises(SkillEvalError, match="at least 1,000"):
        to_markdown(mixed(), limit=10)


def test_it_names_no_path_of_the_machine(make_skill, tmp_path):
    skill = load_skill(make_skill())
    suite = Suite("s", skills=[skill], findings=[Finding(skill.path / "SKILL.md", 2, "rule", "error", "Bad.")])
    text = to_markdown(Results.from_trials(suite, []) + results(trial("a", 0, workspace=Path(tmp_path))))
    assert "- greeter/SKILL.md:2: error" in text
    assert tmp_path.name not in text
