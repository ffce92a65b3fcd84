import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from skilleval import Case, Outcome, Reply, SkillEvalError, Workspace
from skilleval.assertions import Contains, Equals, NotRegex, Regex

ON_A_FILE = [Regex("x", "out"), NotRegex("y", "out"), Contains("x", path="out"), Equals("x", path="out")]
KEY = "dummy-key-QZQZQZQZQZQZQZQZQZQZ"


@pytest.mark.parametrize(
    ("assertion", "text", "status"),
    [
        (Contains("Total"), "The Total is 3", "pass"),
        (Contains("total"), "The Total is 3", "fail"),
        (Contains("STRASSE", ignore_case=True), "Straße", "pass"),
        (Contains("a.c"), "abc", "fail"),
        (Contains("one\r\ntwo"), "one\ntwo", "pass"),
        (Contains("all green"), "all \x1b[32mgreen\x1b[0m", "pass"),
        (Equals("42"), " 42\n", "pass"),
        (Equals("42"), "42.", "fail"),
        (Equals(""), "\n", "pass"),
        (Regex("^ok$"), "first\r\nok\r\nlast", "pass"),
        (Regex("^ok$"), "not ok", "fail"),
        (Regex("a.b"), "a\nb", "fail"),
        (Regex("ÉTÉ", ignore_case=True), "été", "pass"),
        (Regex("^合計"), "答え\n合計 3", "pass"),
        (NotRegex("TODO"), "done", "pass"),
        (NotRegex("TODO"), "a TODO", "fail"),
    ],
)
def test_text_checks_read_the_reply(make_outcome, assertion, text, status):
    assert assertion.check(make_outcome(text)).status == status


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_people_save_it_reads_like_a_clean_one(make_outcome, encoding):
    outcome = make_outcome("other", wrote={"docs/a.md": "# Café\r\n\x1b[1mend\x1b[0m\r\n".encode(encoding)})
    assert Regex("^# Café$", "docs/a.md").check(outcome).status == "pass"
    assert Equals("# Café\nend", path="docs\\a.md").check(outcome).status == "pass"


@pytest.mark.parametrize("assertion", ON_A_FILE)
def test_a_missing_file_fails_a_negative_check_too(make_outcome, assertion):
    assert assertion.check(make_outcome(wrote={"out": "x"})).status == "pass"
    verdict = assertion.check(make_outcome("x", wrote={"out.txt": "x"}))
    assert (verdict.status, verdict.evidence) == ("fail", "there is no out; the agent wrote out.txt")


@pytest.mark.parametrize("assertion", ON_A_FILE)
def test_a_link_out_of_the_workspace_or_a_pipe_is_not_read(make_outcome, tmp_path, assertion):
    (tmp_path / "answer").write_text("x")
    linked, piped = make_outcome(), make_outcome()
    (linked.workspace.path / "out").symlink_to(tmp_path / "answer")
    os.mkfifo(piped.workspace.path / "out")
    assert [(verdict.status, verdict.evidence) for verdict in map(assertion.check, (linked, piped))] == [
        ("fail", "out is a link that leads out of the workspace"),
        ("fail", "out is a pipe, socket or device"),
    ]


def test_a_huge_file_is_an_error_that_says_how_to_fix_it(make_outcome):
    outcome = make_outcome(wrote={"out": "x"})
    os.truncate(outcome.workspace.path / "out", 2**33)
    verdict = NotRegex("y", "out").check(outcome)
    assert verdict.status == "error"
    assert "Check it with a command" in verdict.reason


@pytest.mark.parametrize(
    ("assertion", "text", "evidence"),
    [
        (Contains("yes"), "no", 'the reply is "no"'),
        (Regex("yes"), " ", "the reply is empty"),
        (NotRegex("TODO"), "one\n  a TODO here\nthree", 'line 2: "a TODO here"'),
        (Equals("a\nb\nc"), "\na\nB\nc", 'the reply first differs at line 3: "B"'),
        (Equals("a\nb\nc"), "a\nb", 'the reply ends early, after line 2: "b"'),
        (Equals("a\nb"), "a\nb\nc", 'the reply first differs at line 3: "c"'),
    ],
)
def test_a_failure_shows_what_was_there_instead(make_outcome, assertion, text, evidence):
    verdict = assertion.check(make_outcome(text))
    assert (verdict.status, verdict.evidence) == ("fail", evidence)


def test_evidence_from_a_long_line_is_short_and_holds_the_match(make_outcome):
    outcome = make_outcome("é" * 100_000 + "TODO" + "b" * 100_000)
    evidence = NotRegex("TODO").check(outcome).evidence
    assert "éTODOb" in evidence
    assert len(evidence) < 400
    assert Regex("TODO").check(outcome).evidence == "line 1, character 100,001"


def test_cutting_evidence_never_leaves_half_a_key(make_outcome, monkeypatch):
    monkeypatch.setenv("SOME_API_KEY", KEY)
    for padding in range(100, 320, 7):
        outcome = make_outcome("!" + "a" * padding + KEY + "b" * 1000)
        assert "dummy" not in Contains("absent").check(outcome).evidence
        assert "dummy" not in NotRegex("!").check(outcome).evidence


@given(st.text(st.characters()), st.text(st.characters()))
def test_any_text_equals_itself_and_a_pattern_agrees_with_its_negation(text, other):
    outcome = Outcome(Case("case", "Do it."), [Reply(text)], Workspace())
    assert Equals(text).check(outcome).status == "pass"
    assert Equals(f"{other}\n{text}").check(outcome).status.graded
    assert {kind(r"\d").check(outcome).status for kind in (Regex, NotRegex)} == {"pass", "fail"}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Contains(""), "everything contains"),
        (lambda: Equals(42), "Put it in quotes"),
        (lambda: Regex("x", "../answers"), "not a place in the workspace"),
        (lambda: Contains("x", weight=-1), "weight must be"),
        (lambda: Contains("x", name=" "), "needs text as its name"),
    ],
)
def test_a_check_that_makes_no_sense_is_refused_when_it_is_made(make, message):
    with pytest.raises(SkillEvalError, match=message):
        make()
