"""The scripted model, as the real SDK and the real Claude Code binary see it."""

import http.client
import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import anthropic
import pytest

from skilleval import ToolCall
from skilleval.testing import Call, Drop, Fail, Garble, Say, ScriptedModel, Stall
from tests.errors import raises


def ask(model, content="Hi", *, stream=False, timeout=20, **arguments):
    messages = [{"role": "user", "content": content}] if isinstance(content, str) else content
    arguments |= {"model": "claude-sonnet-4-6", "max_tokens": 9, "messages": messages}
    with anthropic.Anthropic(base_url=model.url, api_key="dummy", max_retries=0, timeout=timeout) as client:
        if not stream:
            return client.messages.create(**arguments)
        with client.messages.stream(**arguments) as events:
            return events.get_final_message()


@pytest.mark.parametrize("stream", [False, True])
def test_a_message_arrives_whole_with_fixed_usage(serve, stream):
    message = ask(serve([[Say("日本語\n\n"), Call("Read", {"file_path": "a"})]]), stream=stream)
    text, call = message.content
    assert (text.text, call.name, call.input) == ("日本語\n\n", "Read", {"file_path": "a"})
    assert message.stop_reason == "tool_use"
    usage = message.usage
    assert (usage.input_tokens, usage.cache_read_input_tokens, usage.cache_creation_input_tokens) == (100, 40, 10)
    assert usage.output_tokens == 20


def test_listed_steps_come_in_order_and_the_last_repeats(serve):
    model = serve(["one", Say("two", stop_reason="max_tokens")])
    answers = [ask(model, prompt) for prompt in "abc"]
    assert [answer.content[0].text for answer in answers] == ["one", "two", "two"]
    assert [answer.stop_reason for answer in answers] == ["end_turn", "max_tokens", "max_tokens"]
    assert [request.prompt for request in model.requests] == ["a", "b", "c"]


def test_the_prompt_has_the_users_text_and_not_the_agents(serve):
    def used(call_id, name):
        return {"role": "assistant", "content": [{"type": "tool_use", "id": call_id, "name": name, "input": {"a": 1}}]}

    def result(call_id, **rest):
        return {"role": "user", "content": [{"type": "tool_result", "tool_use_id": call_id, **rest}]}

    listing = "The following skills are available for use with the Skill tool:\n\n- p:a: One: two\nthree\n- bare\n"
    model = serve("ok")
    conversation = [
        {"role": "user", "content": "First"},
        used("1", "Bash"),
        result("1", content="early"),
        {"role": "user", "content": f"<system-reminder>\n{listing}</system-reminder>\nSecond"},
        used("2", "Skill"),
        result("2", content=[{"type": "text", "text": "no"}], is_error=True),
        {"role": "user", "content": "Base directory for this skill: /x\n\nBody"},
    ]
    ask(model, conversation, system="Be brief.", tools=[{"name": "Skill", "input_schema": {"type": "object"}}])
    [request] = model.requests
    assert (request.model, request.prompt, request.system) == ("claude-sonnet-4-6", "Second", "Be brief.")
    assert request.skills == {"p:a": "One: two\nthree", "bare": ""}
    assert request.tools == ("Skill",)
    assert request.calls == (ToolCall("Skill", {"a": 1}, output="no", failed=True),)
    assert all(words in request.text for words in ("First", "early", "Body", "Be brief."))
    assert (request.body["max_tokens"], request.headers["authorization"]) == (9, "Bearer dummy")


def test_a_failure_has_its_status_message_and_wait(serve):
    with pytest.raises(anthropic.RateLimitError, match="Slow down") as caught:
        ask(serve(Fail(429, "Slow down", retry_after=7)))
    assert caught.value.response.headers["retry-after"] == "7"


@pytest.mark.parametrize("step", [Drop(), Stall(0.05)])
def test_a_connection_can_be_lost(serve, step):
    with pytest.raises(anthropic.APIConnectionError) as caught:
        ask(serve(step))
    assert not isinstance(caught.value, anthropic.APITimeoutError)


@pytest.mark.parametrize("stream", [False, True])
def test_a_garbled_answer_does_not_parse(serve, stream):
    with pytest.raises(json.JSONDecodeError):
        ask(serve(Garble()), stream=stream)


def test_a_stall_delays_no_other_request_and_ends_with_the_server():
    with ThreadPoolExecutor() as pool:
        with ScriptedModel([Stall(), "next"], strict=True) as model:
            stalled = pool.submit(ask, model)
            while not (model.requests or stalled.done()):
                time.sleep(0.01)
            assert ask(model).content[0].text == "next"
            assert not stalled.done()
        assert type(stalled.exception()) is anthropic.APIConnectionError


@pytest.mark.parametrize(
    ("script", "expectation"),
    [(lambda _: 1 / 0, pytest.raises(ZeroDivisionError)), (lambda _: None, raises("argument_error"))],
)
def test_an_exception_in_the_script_is_raised_again(script, expectation):
    with expectation, ScriptedModel(script, strict=True) as model, pytest.raises(anthropic.BadRequestError):
        ask(model)


@pytest.mark.parametrize("script", [[], [3], None, [[Fail(500), "text"]]])
def test_an_invalid_script_is_refused_at_once(script):
    with raises("argument_error", match="step"):
        ScriptedModel(script, strict=True)


@pytest.mark.parametrize(("path", "status"), [("/v1/messages", 400), ("/v1/v1/models", 404)])
def test_an_unrelated_request_uses_no_step(serve, path, status):
    model = serve(["one", "two"])
    connection = http.client.HTTPConnection(model.url.removeprefix("http://"))
    connection.request("POST", path, "{}")
    assert connection.getresponse().status == status
    connection.close()
    assert ask(model).content[0].text == "one"


@pytest.mark.parametrize("model_id", ["claude-sonnet-4-6", "claude-opus-5-5"])
def test_claude_code_opens_a_skill_from_the_scripted_model(serve, claude, make_skill, home, tmp_path, model_id):
    (tmp_path / ".claude").mkdir()
    make_skill().parent.rename(tmp_path / ".claude" / "skills")
    model = serve([Call("Skill", {"skill": "greeter"}), "", "Bonjour"])
    env = {
        "HOME": str(home),
        "ANTHROPIC_API_KEY": "dummy",
        "ANTHROPIC_BASE_URL": model.url,
        "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
        "DISABLE_TELEMETRY": "1",
    }
    argv = [claude, "-p", "--model", model_id, "--allowedTools", "Skill"]
    done = subprocess.run(argv, input="Greet me", cwd=tmp_path, env=env, capture_output=True, text=True, timeout=90)
    assert done.stdout.strip() == "Bonjour"
    before, after, again = model.requests  # It asks again after an empty answer.
    assert before.prompt == after.prompt == again.prompt == "Greet me"
    assert before.skills["greeter"] == "Greets people. Use when asked to greet."
    assert after.calls == (ToolCall("Skill", {"skill": "greeter"}, output="Launching skill: greeter"),)
    assert ("Greet in French." in before.text, "Greet in French." in after.text) == (False, True)
