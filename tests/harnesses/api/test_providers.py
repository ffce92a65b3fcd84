"""ApiAgent on each API, with the real SDKs on a scripted model."""

import json
from importlib.metadata import version
from itertools import product

import pytest

from skilleval import Case, HarnessError, Judge, Request, Workspace, run_trial
from skilleval.assertions import Criterion
from skilleval.harnesses import ApiAgent, Tool
from skilleval.testing import Call, Fail, Say
from tests.errors import raises

MODELS = ["anthropic/claude-sonnet-4-6", "openai/gpt-6.2-sol", "google/gemini-3.8-flash", "ollama/llama3"]
LOOK = Call("Glob", {"pattern": "*"})

every_api = pytest.mark.parametrize("name", MODELS)


def run(name, model, request=None, skills=(), **settings):
    with Workspace(skills) as workspace:
        return ApiAgent(name, base_url=model.url, **settings).run(request or Request("Hi"), workspace)


@every_api
def test_a_turn_means_the_same_on_every_api(serve, make_skill, name):
    def update(id: int) -> str:
        return f"changed {id}"

    steps = [Call("Skill", {"skill": "greeter"}), [Call("order.update", {"id": 7}), Call("Read", {"file_path": "no"})]]
    model = serve([*steps, "はい"])
    reply = run(name, model, skills=make_skill(), tools=[Tool(update, name="order.update")], system="Be brief.")
    calls = [("Skill", False), ("order.update", False), ("Read", True)]
    assert (reply.text, [(call.name, call.failed) for call in reply.tool_calls]) == ("はい", calls)
    assert [call.step for call in reply.tool_calls] == [1, 2, 2]
    assert (reply.tool_calls[1].output, reply.tool_calls[1].native_name) == ("changed 7", "order_update")
    usage = reply.usage
    assert (usage.input_tokens, usage.cached_tokens, usage.output_tokens) == (450, 120, 60)
    assert (usage.cost is None) == name.startswith("ollama")
    sdk = "anthropic" if name.startswith("anthropic") else "openai"
    assert (reply.agent.name, reply.agent.version, reply.system) == ("ApiAgent", f"{sdk} {version(sdk)}", "Be brief.")
    seen = model.requests[-1]
    assert (seen.prompt, list(seen.skills), seen.model) == ("Hi", ["greeter"], name.partition("/")[2])
    assert [(c.name, c.output, c.failed) for c in seen.calls] == [
        (c.name, c.output, c.failed) for c in reply.tool_calls
    ]


@every_api
def test_a_second_turn_follows_one_that_called_tools(serve, name):
    model = serve([LOOK, "Noted.", "Blue."])
    agent = ApiAgent(name, base_url=model.url)
    with Workspace() as workspace:
        first = agent.run(Request("I like blue."), workspace)
        second = agent.run(Request("Which colour?", state=first.state), workspace)
    seen = model.requests[-1]
    assert (seen.prompt, seen.calls, second.usage.tokens) == ("Which colour?", (), 170)
    assert seen.text.index("I like blue.") < seen.text.index("Noted.")


@every_api
@pytest.mark.parametrize("reason", ["max_tokens", "refusal"])
def test_an_answer_that_is_cut_off_says_why(serve, name, reason):
    reply = run(name, serve([[Say("So far", reason), LOOK]]))
    assert (reply.text, reply.stop_reason, reply.tool_calls) == ("So far", reason, ())


@every_api
def test_a_limit_is_tried_again_and_a_refused_key_is_not(serve, name):
    model = serve([Fail(429, retry_after=0), Fail(401, "Who are you?")])
    with pytest.raises(HarnessError, match=r"Who are you.*api_key=") as caught:
        run(name, model)
    assert (caught.value.kind, len(model.requests)) == ("auth_error", 2)


@every_api
def test_settings_and_variables_of_the_case_add_to_the_agents(serve, name):
    model = serve([Call("Bash", {"command": "echo $A$B"}), "ok"])
    request = Request("Hi", settings={"metadata": {"b": "2"}}, env={"B": "2"})
    reply = run(name, model, request, settings={"metadata": {"a": "1"}}, env={"A": "1"})
    assert (reply.tool_calls[0].output, model.requests[0].body["metadata"]) == ("12", {"a": "1", "b": "2"})


@pytest.mark.parametrize(("name", "temperature"), list(zip(MODELS, [None, None, 0, 0], strict=True)))
def test_the_judge_works_at_temperature_0_where_the_model_takes_one(serve, name, temperature):
    verdicts = {"verdicts": [{"criterion": 1, "reason": "It greets.", "evidence": "Hello", "score": 1}]}
    model = serve(["Hello", LOOK, json.dumps(verdicts)])
    agent = ApiAgent(name, base_url=model.url)
    trial = run_trial(Case("a", "Greet.", [Criterion("It greets.")]), agent, judge=Judge(agent))
    assert (trial.status, trial.verdicts[0].verified) == ("pass", True)
    assert model.requests[1].body.get("temperature") == temperature


def test_responses_stores_nothing_and_gets_its_reasoning_back(serve):
    model = serve([LOOK, "ok"])
    run("gpt-6.2-sol", model)
    body = model.requests[1].body
    assert body["store"] is False
    assert [item.get("type") for item in body["input"]] == [None, "reasoning", "function_call", "function_call_output"]
    assert body["input"][1]["encrypted_content"]


@pytest.mark.parametrize(("name", "api", "field"), [("gpt-4o", "chat", "messages"), ("vllm/a/b", "responses", "input")])
def test_the_api_can_be_chosen(serve, name, api, field):
    model = serve("ok")
    run(name, model, api=api)
    assert field in model.requests[0].body


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("ollama/llama3", None),
        *product(MODELS[1:], ["", "own"]),
    ],
)
def test_nothing_of_an_account_goes_to_a_server_with_its_own_name_or_key(serve, monkeypatch, name, key):
    for variable in ("OPENAI_API_KEY", "OPENAI_ADMIN_KEY", "OPENAI_ORG_ID", "OPENAI_PROJECT_ID", "GEMINI_API_KEY"):
        monkeypatch.setenv(variable, "from-the-environment")
    monkeypatch.setenv("OPENAI_CUSTOM_HEADERS", "api-key: from-the-environment\nauthorization: from-the-environment")
    model = serve("ok")
    run(name, model, api_key=key)
    assert model.requests[0].headers["authorization"] == f"Bearer {key or 'none'}"
    assert "from-the-environment" not in str(model.requests[0].headers)


@pytest.mark.parametrize(("name", "key"), [("gpt-6.2-sol", "key-of-openai"), ("gemini-3.8-flash", "key-of-gemini")])
def test_each_provider_gets_its_own_key_from_the_environment(serve, monkeypatch, name, key):
    model = serve("ok")
    for variable in ("OPENAI_BASE_URL", "GOOGLE_GEMINI_BASE_URL"):
        monkeypatch.setenv(variable, model.url)
    with pytest.raises(HarnessError, match=f"Set {key[7:].upper()}_API_KEY"):
        ApiAgent(name).preflight()
    monkeypatch.setenv("OPENAI_API_KEY", "key-of-openai")
    monkeypatch.setenv("GEMINI_API_KEY", "key-of-gemini")
    with Workspace() as workspace:
        ApiAgent(name).run(Request("Hi"), workspace)
    gateway = serve("ok")
    run(name, gateway)
    assert [server.requests[0].headers["authorization"] for server in (model, gateway)] == [f"Bearer {key}"] * 2


def test_a_skill_that_only_users_may_call_is_reported_as_unlisted(serve, make_skill):
    skill = make_skill(description="Greets.\ndisable-model-invocation: true")
    assert "disable-model-invocation" in run("gpt-6.2-sol", serve("ok"), skills=skill).unlisted["greeter"]


@pytest.mark.parametrize(
    ("name", "settings", "hint"),
    [
        ("llama3", {"base_url": "http://127.0.0.1:0"}, "provider/model-id"),
        ("gpt-5.5", {"api": "completions"}, '"chat"'),
        ("claude-sonnet-4-6", {"api": "chat"}, "Leave it out"),
        ("gpt-5.5", {"settings": {"model": "gpt-4o"}}, "Take it out"),
    ],
)
def test_arguments_that_cannot_work_are_refused(name, settings, hint):
    with raises("argument_error", match=hint):
        ApiAgent(name, **settings)
