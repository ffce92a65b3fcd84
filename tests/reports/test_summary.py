import contextlib
import io
import re
import unicodedata
from html.parser import HTMLParser
from pathlib import Path

import pytest

from skilleval import Finding, Reply, Results, Usage, Verdict
from tests.core.records import crash, results, scored, trial

MISSING = Verdict("fail", text="notes.md exists", evidence="the agent wrote nothing")
HOSTILE = '<script>alert("x")</script>|$a$ &amp; \x1b[2J\r\u202e../'


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.words = set(), []
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.words += data.split()


@pytest.fixture(params=["terminal", "notebook"])
def show(request):
    """What a person reads, without the layout."""
    return lambda run: " ".join(str(run).split() if request.param == "terminal" else Page(run._repr_html_()).words)


def columns(text):
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in text)


def test_a_whole_table():
    run = results(
        *(trial("totals", activated=True) for _ in range(2)),
        trial("notes", ["pass", MISSING], activated=False),
        trial("notes", activated=True),
        *(trial(case, ["fail"], arm="baseline") for case in ("totals", "notes") * 2),
    )
    assert str(run).splitlines() == [
        "suite on acme/small",
        "===================",
        "",
        "case        status   skill passes   score   baseline passes   score",
        "---------   ------   ------------   -----   ---------------   -----",
        "totals      PASS     2/2             1.00   0/2                0.00",
        "notes       FAIL     1/2             0.75   0/2                0.00",
        "---------   ------   ------------   -----   ---------------   -----",
        "all cases            3/4             0.88   0/4                0.00",
        "",
        "Why trials failed",
        "  notes",
        "    expected, but not so in 1 of 2 trials: notes.md exists",
        "      the agent wrote nothing",
        "",
        "Lift   +0.88 (95% interval +0.17 to +1.00): helps; opened in 3 of 4 trials",
        "       0.88 with the skill, 0.00 in the baseline, over 2 cases",
        "",
        "per trial   tokens    time      cost",
        "---------   ------   -----   -------",
        "skill        1,200   2.0 s   $0.0500",
        "baseline     1,200   2.0 s   $0.0500",
        "",
        "Agent  9,600 tokens, $0.4000 over 8 trials",
        "FAIL   1 of 2 cases passed, 1 failed",
    ]


def test_a_rate_says_how_many_trials_were_graded(show):
    text = show(results(trial(), crash(), crash(), crash(), trial(arm="baseline"), crash("b", arm="baseline")))
    assert "a ERROR 1/1 (1 of 4 graded) 1.00 1/1 1.00" in text
    assert "b SKIP not run - 0 of 1 graded -" in text
    assert "all cases 1/1 (1 of 4 graded) 1.00 1/1 (1 of 2 graded)" in text
    assert "over 1 of 2 cases (2 of 6 trials graded)" in text
    assert "harness_error in 4 trials, 1 of them in the baseline a, b: it crashed" in text


def test_a_skill_that_was_never_opened_is_said_beside_the_lift(show):
    trials = [trial(arm=arm, activated=False) for arm in ("skill", "baseline") * 6]
    assert "inconclusive; opened in 0 of 6 trials" in show(results(*trials))
    assert "opened in 0 of 6 trials (1 more unknown)" in show(results(*trials, crash()))
    assert "not known whether the skill was opened" in show(scored(([1], [0])))


def test_without_a_baseline_there_is_no_such_column(show):
    assert not re.search("baseline|Lift|opened", show(results(trial())))
    assert "opened in 1 of 1 trial" in show(results(trial(skills=("csv",), activated=True)))


def test_each_suite_and_model_has_its_own_lift(show):
    other = results(trial("a", [0], model="x/y"), trial(model="x/y", arm="baseline"))
    assert re.search(r"acme/small .* Lift \+1\.00 .* suite on x/y .* Lift -1\.00", show(scored(([1], [0])) + other))


def test_failures_give_their_cause(show):
    late = trial("late", [Verdict("fail", text="answers", turn=2)], reply=Reply("", stop_reason="timeout"))
    low = trial("low", [Verdict("pass", score=0.8)], threshold=0.9)
    text = show(results(late, low, trial("flaky"), trial("flaky"), trial("flaky", [MISSING, MISSING])))
    assert "late 1 of 1 trial: the agent ran out of time expected, but not so in 1 of 1 trial: turn 2: answers" in text
    assert "the score was too low (0.80)" in text
    assert "flaky (passed overall) expected, but not so in 1 of 3 trials: notes.md exists" in text


def test_usage_is_unknown_or_partial_and_never_zero(show):
    silent = trial(reply=Reply("Done."))
    assert "agent unknown unknown unknown Agent tokens unknown, cost unknown" in show(results(silent))
    text = show(results(silent, trial()))
    assert "agent 1,200 (partial) 2.0 s (partial) $0.0500 (partial)" in text
    assert "Agent 1,200 tokens (partial), $0.0500 (partial) over 2 trials" in text


def test_the_judge_is_counted_apart_and_its_lost_quotes_are_shown(show):
    usage = Usage(input_tokens=70, output_tokens=7, cost=0.00001)
    text = show(
        results(trial("a", [Verdict("pass", text="Is polite", evidence="please", verified=False, usage=usage)]))
    )
    assert "Agent 1,200 tokens, $0.0500 over 1 trial Judge 77 tokens, <$0.0001 over 1 trial" in text
    assert 'a, 1 trial: Is polite (quote not found: "please")' in text


def test_skips_workspaces_and_findings_are_listed(show):
    skipped = trial("a", ["pass", Verdict("skip", text="lints", evidence="no linter")], workspace=Path("/kept/a"))
    text = show(results(skipped, findings=[Finding(Path("evals.json"), 3, "bad-case", "error", "No prompt.")]))
    assert "1 trial: lints no linter" in text
    assert "/kept/a (a, skill, pass)" in text
    assert "evals.json:3: error: No prompt. [bad-case]" in text
    assert text.endswith("FAIL 1 of 1 case passed; 1 error among the findings")


def test_the_verdict_comes_last(show):
    assert show(results(trial())).endswith("PASS 1 of 1 case passed")
    assert "ERROR 0 of 1 case passed, 1 in error; 1 of 1 trial in error; nothing was graded" in show(results(crash()))
    assert show(Results()) == "SKIP nothing was graded"


def test_markup_and_control_characters_stay_text(show):
    verdict = Verdict("fail", text=HOSTILE, evidence=HOSTILE)
    findings = [Finding(None, None, "rule", "warning", HOSTILE)]
    run = results(trial(HOSTILE, [verdict]), crash(error=HOSTILE), name=HOSTILE, findings=findings)
    assert show(run).count('<script>alert("x")</script>|$a$') == 7
    assert r"\x1b[2J\r\u202e../" in show(run)
    assert not re.search("[\x1b\r\u202e]", str(run) + run._repr_html_())
    assert "script" not in Page(run._repr_html_()).tags


@pytest.mark.parametrize("encoding", ["utf-8", "ascii", "cp1252", "shift_jis"])
def test_it_prints_aligned_under_any_encoding(encoding):
    run = results(
        trial("売上の集計", [Verdict("fail", evidence="見つかりません😀" * 30)]), trial("x" * 200), trial("長" * 90)
    )
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)
    with contextlib.redirect_stdout(stream):
        print(run)
    lines = stream.buffer.getvalue().decode(encoding).splitlines()
    starts = [columns(found[1]) for line in lines if (found := re.match("(.+ )(status|PASS|FAIL) ", line))]
    assert starts == [starts[0]] * 4
    assert max(map(columns, lines)) <= 100
    assert ("売上の集計" in "".join(lines)) == (encoding in ("utf-8", "shift_jis"))


def test_hundreds_of_cases_with_one_cause_give_it_once():
    failing = [trial(f"failing-{number}", [MISSING]) for number in range(200)]
    lines = str(results(*failing, *(crash(f"crashing-{number}") for number in range(100)))).splitlines()
    assert sum(bool(re.match(r"\w+-\d+ +(FAIL|ERROR)", line)) for line in lines) == 300
    assert sum("the agent wrote nothing" in line or "it crashed" in line for line in lines) == 2
    assert len(lines) < 360
    assert max(map(len, lines)) <= 100
