import pytest
from attrs import evolve

from skilleval import Reply, SkillEvalError, ToolCall
from skilleval.assertions import Contains, Equals, FileCreated, Not, NotRegex, Regex
from skilleval.harnesses import Tool


def test_the_last_message_is_the_last_turns_alone(make_outcome):
    outcome = evolve(make_outcome(), replies=[Reply("first"), Reply("last")])
    assert Equals("last", focus="last_message").check(outcome).status == "pass"


def test_created_files_leave_out_what_was_given_or_only_edited(make_outcome):
    outcome = make_outcome(
        files={"old.md": "a", "kept.md": "a"}, wrote={"old.md": "changed", "z.md": "", "doc/a b.md": ""}
    )
    assert Equals("doc/a b.md\nz.md", focus="created_files").check(outcome).status == "pass"
    passing = ["*.md", "**/z.md", "**/a b.md", "doc/**", "doc/a?b.md"]
    failing = ["old.md", "kept.md", "a b.md", "doc", "*b.md", "[z].md", "{z,y}.md"]
    assert [glob for glob in passing + failing if FileCreated(glob).check(outcome).status == "pass"] == passing
    assert FileCreated("*.txt").check(outcome).evidence == "the agent created doc/a b.md, z.md"
    assert Not(FileCreated("old.md")).check(outcome).status == "pass"


def test_the_trace_and_mock_calls_are_json_lines(make_outcome):
    calls = [ToolCall("Read", {"file_path": "a"}, output='say "hi"'), ToolCall("lookup", {"id": 7}, output="found")]
    outcome = make_outcome("Done.", calls=calls, tools=[Tool(print, name="lookup")])
    assert Contains(['"name":"Read"', r"say \"hi\"", "Done."], focus="trace").check(outcome).status == "pass"
    assert NotRegex("Do the task", focus="trace").check(outcome).status == "pass"
    mocked = Equals('{"tool":"lookup","input":{"id":7},"output":"found"}', focus="mock_calls")
    assert mocked.check(outcome).status == "pass"


@pytest.mark.parametrize("focus", ["trace", "mock_calls"])
def test_calls_that_cannot_be_seen_are_no_pass(make_outcome, focus):
    assert NotRegex("rm", focus=focus).check(make_outcome()).status == "skip"


def test_a_count_is_exact(make_outcome):
    verdicts = [Regex("^- ", count=count).check(make_outcome("- a\n- b")) for count in (1, 2, 3)]
    assert [verdict.status for verdict in verdicts] == ["fail", "pass", "fail"]
    assert verdicts[0].evidence.startswith("found 2 times")


@pytest.mark.parametrize(
    ("assertion", "status"),
    [
        (Contains(["Dear", "Bye"]), "pass"),
        (Contains(["Dear", "Hello"]), "fail"),
        (Contains(["Dear", "Hello"], need="any"), "pass"),
        (Contains(["dear", "hello"], need="any"), "fail"),
        (Contains(["dear", "hello"], need="any", ignore_case=True), "pass"),
        (Contains("Dear", at="start"), "pass"),
        (Contains("Bye", at="start"), "fail"),
        (Contains("BYE", at="end", ignore_case=True), "pass"),
        (Contains("Dear", at="end"), "fail"),
    ],
)
def test_the_contains_family(make_outcome, assertion, status):
    assert assertion.check(make_outcome(" Dear all. Bye\n")).status == status


@pytest.mark.parametrize(
    "make",
    [
        lambda: Contains([]),
        lambda: Contains(["a", ""], need="any"),
        lambda: Contains(" ", at="start"),
        lambda: Contains("a", need="some"),
        lambda: Regex("a", focus="files"),
        lambda: Regex("a", "notes.md", focus="trace"),
        lambda: Regex("a", count=-1),
    ],
)
def test_what_makes_no_sense_is_refused(make):
    with pytest.raises(SkillEvalError):
        make()
