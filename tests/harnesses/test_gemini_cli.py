"""Behaviour that is specific to the real Gemini CLI, against a scripted model."""

import pytest

from skilleval import HarnessError, Request, Workspace
from skilleval.harnesses import GeminiCli
from skilleval.testing import Call, Fail

KEY = "made-up-key-for-tests"


@pytest.fixture
def ask(gemini):
    def run(model, prompt="Greet Ada.", *, skills=(), files=None, **request):
        agent = GeminiCli("gemini-2.5-flash", base_url=model.url, api_key=KEY, executable=gemini)
        with Workspace(skills, files) as workspace:
            return agent.run(Request(prompt, **request), workspace)

    return run


def shell(command):
    return Call("Bash", {"command": command})


def test_calls_have_what_its_output_leaves_out(ask, serve, make_skill):
    skill = make_skill("skill-creator", files={"more.md": "More."})
    read = Call("Read", {"file_path": ".gemini/skills/skill-creator/more.md"})
    model = serve([Call("Skill", {"skill": "skill-creator"}), [read, shell("echo oops; exit 3")], "Done."])
    reply = ask(model, skills=skill, system="Be brief with @ada.")
    assert [(call.name, call.native_name, call.step, call.failed) for call in reply.tool_calls] == [
        ("Skill", "activate_skill", 1, False),
        ("Read", "read_file", 2, False),
        ("Bash", "run_shell_command", 2, True),
    ]
    assert reply.tool_calls[0].arguments == {"skill": "skill-creator"}
    assert [call.output for call in reply.tool_calls[1:]] == ["More.", "oops\nExit Code: 3"]
    assert (reply.text, reply.notes, reply.agent.version) == ("Done.", (), "0.72.0")
    assert (reply.usage.output_tokens, reply.usage.partial) == (60, False)
    assert reply.usage.cost > 0
    assert model.requests[0].skills == {"skill-creator": "Greets people. Use when asked to greet."}
    assert "Be brief with @ada." in model.requests[0].system


def test_allowed_tools_become_a_policy_and_a_loop_that_it_stops_has_not_finished(ask, serve, make_skill):
    commands = ["echo yes", "pwd -P", "pwd -L", "touch no", "echo yes; touch no"]
    model = serve([[*map(shell, commands), Call("Write", {"file_path": "no", "content": ""})], shell("echo again")])
    reply = ask(model, skills=make_skill(), allowed_tools=["Bash(echo *)", "Bash(pwd -P)", "Read(docs/**)"])
    assert [call.failed for call in reply.tool_calls[:6]] == [False, False, True, True, True, True]
    assert set(model.requests[0].tools) == {"Bash", "Read", "Skill"}
    unhonoured, loop = reply.notes
    assert unhonoured == "Gemini CLI can't honour Read(docs/**) in allowed_tools: it allowed every use of Read."
    assert (reply.stop_reason, "Loop detected" in loop) == ("max_turns", True)


def test_a_bare_request_has_no_skills_and_settings_are_merged_into_ours(ask, serve):
    model = serve(["Hi."])
    files = {".gemini/skills/planted/SKILL.md": "---\nname: planted\ndescription: PLANTED\n---\n", "GEMINI.md": ""}
    settings = {"tools": {"exclude": ["glob"]}, "general": {"vimMode": "yes"}}
    reply = ask(model, files=files, bare=True, allowed_tools=["Read", "Glob", "Grep"], settings=settings, temperature=0)
    assert "PLANTED" not in model.requests[0].text
    assert set(model.requests[0].tools) == {"Read", "Grep", "list_directory"}
    assert model.requests[0].body["generationConfig"]["temperature"] == 0
    assert reply.notes == (
        "Gemini CLI loaded the workspace's GEMINI.md.",
        "Gemini CLI can't use the setting general.vimMode: Expected boolean, received string.",
    )


def test_a_long_prompt_and_a_long_answer_arrive_whole(ask, serve):
    prompt, answer = "語" * 400_000, " ".join(map(str, range(50_000)))
    model = serve([answer])
    reply = ask(model, prompt)
    assert (model.requests[0].prompt == prompt, reply.text == answer, reply.stop_reason) == (True, True, "finished")


@pytest.mark.parametrize(("step", "kind"), [(Fail(400, "API key not valid"), "auth_error"), (Fail(404), "model_error")])
def test_a_failure_that_the_exit_code_does_not_show_is_classified_by_its_message(ask, serve, step, kind):
    with pytest.raises(HarnessError) as raised:
        ask(serve(step))
    assert (raised.value.kind, raised.value.transient) == (kind, False)


def test_a_sub_agents_rate_limit_is_an_error(gemini, serve):
    delegate = Call("invoke_agent", {"agent_name": "generalist", "prompt": "Look around."})
    model = serve([delegate, Fail(429, "You exceeded your quota."), "Done."])
    agent = GeminiCli("gemini-2.5-flash", base_url=model.url, api_key=KEY, executable=gemini, retries=0)
    with Workspace() as workspace, pytest.raises(HarnessError) as raised:
        agent.run(Request("Go."), workspace)
    assert (raised.value.kind, raised.value.transient) == ("rate_limit", True)


def test_a_server_error_is_classified_by_the_exit_code(tmp_path):
    program = tmp_path / "gemini"
    program.write_text(f"""#!/bin/sh\necho '{{"type": "result", "status": "error"}}'\nexit {503 % 256}\n""")
    program.chmod(0o755)
    with Workspace() as workspace, pytest.raises(HarnessError) as raised:
        GeminiCli("gemini-2.5-flash", api_key=KEY, executable=program).run(Request("Go."), workspace)
    assert (raised.value.kind, raised.value.transient) == ("api_error", True)


def test_without_a_key_the_error_names_the_fix(gemini):
    with pytest.raises(HarnessError, match="Set GEMINI_API_KEY"):
        GeminiCli("gemini-2.5-flash", executable=gemini).preflight()
