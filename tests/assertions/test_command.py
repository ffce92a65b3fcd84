import pytest

from skilleval import SkillEvalError
from skilleval.assertions import Command


@pytest.fixture
def sandboxed(make_outcome, sandbox):
    return make_outcome(wrote={"sub/a.txt": "hello\n"}, sandbox=sandbox)


def test_the_exit_code_decides_and_the_output_is_the_evidence(sandboxed):
    assert Command("grep -q hello a.txt", cwd="sub", requires="grep").check(sandboxed).status == "pass"
    assert Command("exit 3", expect_exit=3).check(sandboxed).status == "pass"
    assert Command("true", expect_exit=3).check(sandboxed).status == "fail"
    verdict = Command(r"cat sub/a.txt; printf '\033[31mbad\033[0m' >&2; exit 2").check(sandboxed)
    assert (verdict.status, verdict.evidence) == ("fail", 'exit code 2; stdout: "hello"; stderr: "bad"')


def test_a_command_is_confined_like_the_agent(sandboxed, tmp_path, monkeypatch):
    monkeypatch.setenv("SOME_API_KEY", "dummy-key-123")
    Command(f"echo x > {tmp_path}/outside").check(sandboxed)
    assert not (tmp_path / "outside").exists()
    assert Command('test -z "$SOME_API_KEY"').check(sandboxed).status == "pass"


def test_a_command_that_hangs_fails_after_the_time_of_its_case(make_outcome, sandbox):
    verdict = Command("sleep 60").check(make_outcome(sandbox=sandbox, timeout=0.3))
    assert (verdict.status, verdict.evidence) == ("fail", "still running after 0.3 s; no output")


def test_a_missing_program_skips_and_nothing_runs(make_outcome):
    outcome = make_outcome()
    verdict = Command("touch ran", requires=["sh", "no-such-program"]).check(outcome)
    assert (verdict.status, verdict.score, verdict.reason) == ("skip", None, "not installed: no-such-program")
    assert not outcome.workspace.has("ran")


def test_a_folder_that_the_agent_did_not_make_is_its_failure(make_outcome):
    verdict = Command("true", cwd="app").check(make_outcome(wrote={"main.go": ""}))
    assert verdict.status == "fail"
    assert verdict.evidence == "it needs the folder app, but there is no app; the agent wrote main.go"


def test_a_command_that_could_not_start_is_an_error(make_outcome):
    outcome = make_outcome()
    outcome.workspace.close()
    assert Command("true").check(outcome).status == "error"


@pytest.mark.parametrize(
    "arguments",
    [{"run": " "}, {"run": "a\0"}, {"expect_exit": 256}, {"expect_exit": "0"}, {"requires": [""]}, {"timeout": 0}],
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(SkillEvalError):
        Command(**{"run": "true", **arguments})
