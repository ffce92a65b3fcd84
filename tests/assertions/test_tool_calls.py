import pytest

from skilleval import SkillEvalError, ToolCall
from skilleval.assertions import ToolCalled, ToolNotCalled

CALLS = [
    ToolCall("Bash", {"command": "git commit -m été"}),
    ToolCall("TodoWrite"),
    ToolCall("mcp__db__drop", {"table": "users"}, failed=True),
]


@pytest.mark.parametrize(
    ("tool", "arguments", "called"),
    [
        ("Bash", None, True),
        ("Write", None, False),
        ("Write|Bash", None, True),
        ("mcp__db__.*", None, True),
        ("Bash", "commit -m été", True),
        ("Bash", '"command":"git', True),
        ("Bash", '"command": "git', True),
        ("Bash", "users", False),
    ],
)
def test_calls_are_found_by_whole_name_and_arguments(make_outcome, tool, arguments, called):
    outcome = make_outcome(calls=CALLS)
    assert ToolCalled(tool, arguments=arguments).check(outcome).status == ("pass" if called else "fail")
    assert ToolNotCalled(tool, arguments=arguments).check(outcome).status == ("fail" if called else "pass")


def test_calls_that_cannot_be_seen_skip_but_no_calls_are_graded(make_outcome):
    checks = [ToolCalled("Bash"), ToolNotCalled("Bash")]
    assert [check.check(make_outcome(calls=None)).status for check in checks] == ["skip", "skip"]
    assert [check.check(make_outcome(calls=[])).status for check in checks] == ["fail", "pass"]


@pytest.mark.parametrize(
    ("assertion", "seen"),
    [
        (ToolCalled("Read"), "Bash, TodoWrite, mcp__db__drop"),
        (ToolCalled("Bash", arguments="push"), 'Bash {"command": "git commit -m été"}'),
        (ToolNotCalled("mcp__db__drop"), 'mcp__db__drop {"table": "users"} (it failed)'),
    ],
)
def test_a_failure_shows_the_calls_that_were_made(make_outcome, assertion, seen):
    assert assertion.check(make_outcome(calls=CALLS)).evidence == f"the agent called {seen}"


@pytest.mark.parametrize(
    ("assertion", "in_lift"),
    [
        (ToolCalled("Skill"), False),
        (ToolNotCalled("^Skill$"), False),
        (ToolCalled("Skill|Read", arguments="greeter"), False),
        (ToolCalled("Read", arguments=r"SKILL\.md"), False),
        (ToolCalled("Bash", arguments=r"cat .*SKILL\.md"), False),
        (ToolCalled("Read", arguments="data.csv"), True),
        (ToolCalled("Write", arguments=r"SKILL\.md"), True),
        (ToolCalled(".*"), True),
    ],
)
def test_a_check_that_the_skill_was_opened_stays_out_of_the_lift(make_outcome, assertion, in_lift):
    assert assertion.check(make_outcome(calls=[])).in_lift is in_lift


@pytest.mark.parametrize(
    ("tool", "hint"),
    [("Bash(rm *)", 'Write "Bash"'), ("Bash(git:*)", 'Write "Bash"'), ("mcp__db__*", r"mcp__db__\.\*")],
)
def test_a_permission_rule_that_could_never_match_is_refused(tool, hint):
    with pytest.raises(SkillEvalError, match=hint):
        ToolNotCalled(tool)


def test_a_name_in_the_wrong_case_does_not_pass_for_a_tool_that_was_not_called(make_outcome):
    verdict = ToolNotCalled("bash").check(make_outcome(calls=CALLS))
    assert (verdict.status, '"Bash"' in verdict.reason) == ("error", True)
