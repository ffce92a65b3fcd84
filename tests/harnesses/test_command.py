import json
import sys

import pytest

from skilleval import Case, HarnessError, SkillEvalError, Suite, run_suite, run_trial
from skilleval.assertions import Contains, FileExists
from skilleval.harnesses import CommandHarness


def shell(script, **options):
    return CommandHarness(["sh", "-c", script], model="local/sh", **options)


def test_a_long_prompt_in_japanese_goes_in_and_comes_out_whole(sandbox):
    prompt = "こんにちは $HOME `x`\n" * 10_000 + "end"
    [reply] = run_trial(Case("a", prompt), CommandHarness(["cat"], model="local/cat"), sandbox=sandbox).replies
    assert (reply.text, reply.tool_calls, reply.agent.name) == (prompt, None, "CommandHarness")


def test_the_program_is_confined_and_gets_only_the_keys_that_it_is_given(tmp_path, monkeypatch):
    monkeypatch.setenv("OTHER_API_KEY", "not-for-the-agent")
    harness = shell(f'touch {tmp_path}/out; echo "$OTHER_API_KEY|$MY_KEY|$MODE"', env={"MY_KEY": "my-own-secret"})
    assert run_trial(Case("a", "Go.", env={"MODE": "dry"}), harness).replies[0].text == "|[secret]|dry"
    assert not (tmp_path / "out").exists()


def test_skills_are_found_through_a_variable_and_the_baseline_has_none(make_skill):
    harness = shell('cat "$SKILLEVAL_SKILLS"/*/SKILL.md; true', skills_folder="my/skills")
    case = Case("a", "Go.", [Contains("French")])
    assert run_trial(case, harness, skills=[make_skill()]).status == "pass"
    assert run_trial(case, harness, arm="baseline").status == "fail"


def test_system_and_history_come_before_the_prompt_or_apart_as_json():
    case = Case("a", turns=["One", "Two"], system="On {{threadContext.channel}}.", context={"channel": "api"})
    first, second = run_trial(case, shell("cat", system="Be kind.")).replies
    assert (first.text, first.system) == ("Be kind.\n\nOn api.\n\nOne", "Be kind.\n\nOn api.")
    assert '{"role": "user", "text": "One"}' in second.text
    assert second.text.endswith("My next message:\n\nTwo")
    stdin = json.loads(run_trial(case, shell("cat", input="json")).replies[1].text)
    assert (stdin["prompt"], stdin["system"], stdin["history"][0]) == (
        "Two",
        "On api.",
        {"role": "user", "text": "One"},
    )


def test_an_exit_code_is_an_error_and_never_graded():
    trial = run_trial(Case("a", "Go.", [Contains("hello")]), shell("echo hello; echo out of credit >&2; exit 3"))
    assert (trial.status, trial.verdicts) == ("error", ())
    assert trial.error == "harness_error: sh ended with exit code 3. It said: out of credit"


def test_what_a_program_left_when_its_time_ran_out_is_graded():
    case = Case("a", "Go.", [FileExists("a"), Contains("so far")], timeout=2)
    trial = run_trial(case, shell("touch a; echo so far; sleep 600"))
    assert (trial.status, trial.replies[0].stop_reason) == ("pass", "timeout")


def test_limits_that_a_command_cannot_honour_are_noted():
    [reply] = run_trial(Case("a", "Go.", allowed_tools=[], max_turns=2), shell("true")).replies
    assert [note.split()[0] for note in reply.notes] == ["allowed_tools", "max_turns"]


def test_a_missing_program_raises_before_anything_runs():
    with pytest.raises(HarnessError, match="no-such-program"):
        run_suite(Suite("s", [Case("a", "Go.")]), CommandHarness(["no-such-program"], model="local/x"))


@pytest.mark.parametrize("argv", ["cat -n", [], ["cat", 3]])
def test_argv_is_a_list_of_words(argv):
    with pytest.raises(SkillEvalError, match="argv" if argv else "argv is empty. Name the program"):
        CommandHarness(argv, model="local/x")


def test_a_script_is_found_from_the_callers_folder_and_its_content_is_the_fingerprint(tmp_path, monkeypatch):
    harnesses = []
    for name in ("here", "there"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "agent.py").write_text("print(input().upper())")
        monkeypatch.chdir(tmp_path / name)
        harnesses.append(CommandHarness([sys.executable, "agent.py"], model="local/x", env={"A_KEY": name * 3}))
    here, there = harnesses
    [reply] = run_trial(Case("a", "Go."), here).replies
    assert (reply.text, reply.agent.fingerprint) == ("GO.", there.fingerprint())
    (tmp_path / "here/agent.py").write_text("print(input().lower()) ")
    assert here.fingerprint() != there.fingerprint()
