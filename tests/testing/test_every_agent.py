"""One script, on the real programs and on the `openai` SDK."""

import openai
import pytest

from skilleval import Request, Workspace
from skilleval.harnesses import ClaudeCode, Codex, GeminiCli, Tool
from skilleval.testing import Call, Say

STEPS = [
    Call("Skill", {"skill": "greeter"}),
    Call("Bash", {"command": "echo out; exit 3"}),
    Call("Write", {"file_path": "a.txt", "content": "one\ntwo\n"}),
    Call("Edit", {"file_path": "a.txt", "old_string": "two", "new_string": "2"}),
    Call("Read", {"file_path": "a.txt"}),
    Call("order.update", {"id": 7}),
]


def update(id: int) -> str:
    return f"changed {id}"


@pytest.mark.parametrize(
    ("kind", "program", "name"),
    [(ClaudeCode, "claude", "claude-sonnet-4-6"), (Codex, "codex", "gpt-6.1-sol"), (GeminiCli, "gemini", "auto")],
)
def test_one_script_serves_every_program(request, serve, make_skill, kind, program, name):
    model = serve([*STEPS, "Done."])
    tools, executable = [Tool(update, name="order.update")], request.getfixturevalue(program)
    agent = kind(name, base_url=model.url, api_key="dummy", executable=executable, system="Be brief.", tools=tools)
    with Workspace(make_skill()) as workspace:
        assert agent.run(Request("Greet me."), workspace).text == "Done."
        assert workspace.read_text("a.txt") == "one\n2\n"
    assert len(model.requests) == len(STEPS) + 1
    seen = model.requests[-1]
    assert (seen.prompt, seen.skills["greeter"]) == ("Greet me.", "Greets people. Use when asked to greet.")
    assert "Be brief." in seen.system
    assert "Greet in French." in seen.text
    assert {"Skill", "Bash", "Read", "Write", "Edit"} <= set(seen.tools)
    assert [(call.name, call.failed) for call in seen.calls] == [(step.name, step.name == "Bash") for step in STEPS]
    assert (seen.calls[0].arguments, seen.calls[-1].output) == ({"skill": "greeter"}, "changed 7")


@pytest.mark.parametrize("path", ["", "/v1"])
def test_the_openai_sdk_reads_both_streams(serve, path):
    model = serve([[Say("Hello"), Call("look", {"at": 1})]])
    with openai.OpenAI(base_url=model.url + path, api_key="dummy", max_retries=0) as client:
        with client.responses.stream(model="m", input="Hi") as stream:
            response = stream.get_final_response()
        with client.chat.completions.stream(model="m", messages=[{"role": "user", "content": "Hi"}]) as stream:
            message = stream.get_final_completion().choices[0].message
    assert (response.output_text, response.output[1].arguments) == ("Hello", '{"at": 1}')
    assert (message.content, message.tool_calls[0].function.arguments) == ("Hello", '{"at": 1}')
    assert [request.prompt for request in model.requests] == ["Hi", "Hi"]
