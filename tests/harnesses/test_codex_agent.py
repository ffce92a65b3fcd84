"""Behaviour that is specific to the real Codex binary, against a scripted model."""

import json
import shlex

import pytest

from skilleval import HarnessError, Request, ToolCall, Workspace
from skilleval.harnesses import Codex
from skilleval.testing import Call, Drop, Fail, Say, Stall

KEY = "made-up-key-for-tests"


@pytest.fixture
def ask(codex):
    def run(model, prompt="Greet Ada.", *, name="gpt-5.5", skills=(), files=None, options=(), **request):
        agent = Codex(name, base_url=f"{model.url}/v1", api_key=KEY, executable=codex, **dict(options))
        with Workspace(skills, files) as workspace:
            return agent.run(Request(prompt, **request), workspace)

    return run


@pytest.fixture
def stand_in(tmp_path):
    """A program that writes `records` to its session file, runs the shell command `then`, and answers."""

    def make(*records, then=""):
        saved = [{"type": kind, "payload": payload} for kind, payload in records]
        printed = [
            {"type": "thread.started", "thread_id": "one"},
            {"type": "item.completed", "item": {"id": "item_0", "type": "agent_message", "text": "Hi."}},
            {"type": "turn.completed"},
        ]
        saved, printed = (shlex.quote("\n".join(map(json.dumps, lines))) for lines in (saved, printed))
        program = tmp_path / "codex"
        program.write_text(
            '#!/bin/sh\n[ "$1" = --version ] && exit\nFILE="$CODEX_HOME/sessions/1/2/3/rollout-one.jsonl"\n'
            f'mkdir -p "${{FILE%/*}}"\necho {saved} > "$FILE"\n{then}\necho {printed}\n'
        )
        program.chmod(0o755)
        return Codex("gpt-5.5", api_key=KEY, executable=program)

    return make


def shell(command):
    return Call("Bash", {"command": command})


def test_calls_get_the_common_names_and_their_step(ask, serve):
    write = Call("Write", {"file_path": "a.txt", "content": "hi\n"})
    edit = Call("Edit", {"file_path": "a.txt", "old_string": "hi", "new_string": "ho"})
    reply = ask(serve([["Writing.", write], edit, [shell("cat 'a.txt'"), shell("exit 3")], Call("nope"), "Done."]))
    assert [(call.name, call.native_name, call.step, call.failed) for call in reply.tool_calls] == [
        ("Write", "apply_patch", 1, False),
        ("Edit", "apply_patch", 2, False),
        ("Bash", "exec_command", 3, False),
        ("Bash", "exec_command", 3, True),
        ("nope", None, 4, True),
    ]
    assert reply.tool_calls[0].arguments["content"] == "hi\n"
    assert (reply.tool_calls[2].arguments, reply.tool_calls[2].output) == ({"command": "cat 'a.txt'"}, "ho\n")
    assert (reply.text, reply.stop_reason, reply.notes) == ("Done.", "finished", ())
    assert (reply.agent.name, reply.agent.version) == ("Codex", "0.169.0")
    assert reply.usage.output_tokens == 100
    assert reply.usage.cost > 0
    assert not reply.usage.partial


def test_the_commands_of_a_script_in_code_mode_are_calls(stand_in):
    ran = {"type": "CommandExecution", "id": "inner", "command": ["bash", "-c", "ls"], "aggregated_output": "a"}
    harness = stand_in(
        ("response_item", {"type": "custom_tool_call", "call_id": "c", "name": "exec", "input": "text(...)"}),
        ("event_msg", {"type": "item_completed", "item": ran}),
        ("response_item", {"type": "custom_tool_call_output", "call_id": "c", "output": "a"}),
    )
    with Workspace() as workspace:
        reply = harness.run(Request("Go.", max_turns=1), workspace)
    assert reply.tool_calls == (ToolCall("Bash", {"command": "ls"}, output="a", native_name="exec_command"),)
    assert reply.stop_reason == "max_turns"


def test_a_pipe_in_place_of_the_session_file_is_not_waited_for(stand_in):
    with Workspace() as workspace:
        reply = stand_in(then='rm "$FILE"; mkfifo "$FILE"').run(Request("Go."), workspace)
    assert (reply.text, "only its output was read" in reply.notes[0]) == ("Hi.", True)


def test_the_turn_limit_counts_answers_even_those_that_print_nothing(ask, serve):
    reply = ask(serve([[shell("echo 1"), shell("echo 2")], Call("nope"), Stall()]), max_turns=2, timeout=60)
    assert (reply.stop_reason, len(reply.tool_calls)) == ("max_turns", 3)
    assert (reply.usage.output_tokens, reply.usage.partial) == (40, True)
    assert ask(serve([shell("true"), "Just in time."]), max_turns=2).stop_reason == "finished"


def test_a_command_that_outlasts_the_time_is_an_open_call(ask, serve):
    reply = ask(serve([shell("sleep 100")]), timeout=3)
    assert reply.stop_reason == "timeout"
    assert [(call.arguments, call.output) for call in reply.tool_calls] == [({"command": "sleep 100"}, None)]


def test_a_skill_named_with_a_dollar_is_preloaded(ask, serve, make_skill):
    model = serve(["Bonjour."])
    assert ask(model, "Use $greeter, not $other.", skills=make_skill()).preloaded == ("greeter",)
    assert "Greet in French." in model.requests[0].text


def test_leaving_out_the_descriptions_is_an_option_and_is_reported(ask, serve, make_skill):
    model = serve(["Hi."])
    reply = ask(model, skills=make_skill(), options={"omit_skill_descriptions": True})
    assert model.requests[0].skills == {"greeter": ""}
    assert "Codex sent no descriptions" in reply.unlisted["greeter"]


def test_allowed_tools_that_can_not_be_honoured_are_noted(ask, serve):
    assert "can't honour allowed_tools" in ask(serve(["Hi."]), allowed_tools=["Read"]).notes[0]


def test_settings_reach_the_program_as_they_are_written(ask, serve):
    model, system = serve(["Hi."]), 'Say "hi"\\ \x7f \x1b\t\r 🙂\nand go.'
    settings = {"model_reasoning_effort": "low", "no_such_setting": 1, "odd.key": {"": [None, 1]}, "notify": None}
    reply = ask(model, system=system, settings=settings)
    assert model.requests[0].body["reasoning"]["effort"] == "low"
    assert system in model.requests[0].system
    assert any("no_such_setting" in note for note in reply.notes)


def test_a_bare_request_loads_nothing_from_the_workspace(ask, serve):
    skill = "---\nname: planted\ndescription: PLANTED\n---\nPLANTED"
    model = serve(["Hi."])
    ask(model, "Grade $planted.", files={"AGENTS.md": "PLANTED", ".agents/skills/planted/SKILL.md": skill}, bare=True)
    assert "PLANTED" not in model.requests[0].text


@pytest.mark.parametrize(
    ("step", "kind", "transient"),
    [
        (Fail(404), "model_error", False),
        (Fail(400), "api_error", False),
        (Fail(500), "api_error", True),
        (Drop(), "connection_error", True),
    ],
)
def test_failures_are_classified_by_their_message(ask, serve, step, kind, transient):
    with pytest.raises(HarnessError) as raised:
        ask(serve(lambda request: step), options={"retries": 0})
    assert (raised.value.kind, raised.value.transient) == (kind, transient)


@pytest.mark.parametrize("stop_reason", ["max_tokens", "refusal"])
def test_an_answer_that_is_cut_off_is_a_reply_and_not_an_error(ask, serve, stop_reason):
    assert ask(serve(lambda request: Say("Half", stop_reason)), options={"retries": 0}).stop_reason == stop_reason


def test_without_a_key_the_error_names_the_fix(codex):
    with pytest.raises(HarnessError, match="Set OPENAI_API_KEY") as raised:
        Codex("gpt-5.5", executable=codex).preflight()
    assert raised.value.kind == "auth_error"


def test_a_prompt_that_is_too_long_is_not_tried_again(ask, serve):
    with pytest.raises(HarnessError, match="maximum length") as raised:
        ask(serve(["Hi."]), "x" * 1_100_000)
    assert not raised.value.transient
