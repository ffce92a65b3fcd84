"""A server that rejects something optional is asked again without it, and is not sent it a second time."""

import json
import uuid

import jsonschema
import pytest

from skilleval import Case, HarnessError, Request, Suite, Workspace, load_skill, run_suite, run_trial
from skilleval.assertions import Contains, Criterion
from skilleval.harnesses import ApiAgent, ClaudeCode, FunctionHarness, GeminiCli
from skilleval.testing import Call, Fail
from tests.judge.answers import answer

PARIS = Case("c", "Capital of France?", [Criterion("The reply names Paris")])
SAYS_PARIS = FunctionHarness(lambda request, workspace: "Paris.")
NO_TOOLS = [
    Fail(400, "library/small:latest does not support tools"),
    Fail(400, '"auto" tool choice requires --enable-auto-tool-choice and --tool-call-parser to be set'),
    Fail(404, 'No endpoints found that support tool use. Try disabling "Read".'),
    Fail(500, "tools param requires --jinja flag"),
    Fail(500, "Unsupported param: tools"),
    Fail(400, "Function calling is not enabled for models/gemma-3-27b-it"),
    Fail(400, "`tool calling` is not supported with this model"),
    Fail(422, "tools: Extra inputs are not permitted"),
]


def agent_on(model, api="chat", name="small"):
    """Each has a name of its own, since what is remembered of a port and a model outlasts a test."""
    name = f"{name}-{uuid.uuid4().hex[:6]}"
    if api == "messages":
        return ApiAgent(f"anthropic/{name}", base_url=model.url, api_key="dummy")
    return ApiAgent(f"local/{name}", base_url=model.url, api=api)


def ask(agent, request=None):
    with Workspace() as workspace:
        return agent.run(request or Request("Hi"), workspace)


@pytest.mark.parametrize(
    ("api", "field", "failure"),
    [
        ("chat", "temperature", Fail(400, "Unsupported value: 'temperature' does not support 0 with this model.")),
        ("responses", "temperature", Fail(422, "temperature must be greater than 0")),
        ("chat", "response_format", Fail(400, "This response_format type is unavailable now")),
        ("chat", "response_format", Fail(400, "json mode cannot be combined with tool/function calling")),
        ("chat", "response_format", Fail(500, "Failed to parse grammar")),
        ("responses", "text", Fail(400, "Invalid parameter: 'text.format' of type 'json_schema' is not supported.")),
        ("responses", "include", Fail(400, "Encrypted content is not supported with this model.")),
        ("messages", "output_config", Fail(400, "output_config.format: Extra inputs are not permitted")),
        ("messages", "cache_control", Fail(400, "cache_control: Extra inputs are not permitted")),
        *[("chat", "tools", failure) for failure in NO_TOOLS],
        ("responses", "tools", NO_TOOLS[0]),
        ("messages", "tools", NO_TOOLS[0]),
    ],
)
def test_the_judge_does_without_it_from_then_on(serve, api, field, failure):
    model = serve(lambda request: failure if field in request.body else answer(1, evidence="Paris"))
    judge = agent_on(model, api, "claude-haiku-4-5" if api == "messages" else "small")
    assert [run_trial(PARIS, SAYS_PARIS, judge=judge).status for _ in range(2)] == ["pass", "pass"]
    assert [field in request.body for request in model.requests] == [True, False, False]


def test_several_rejections_are_handled_one_by_one(serve):
    def script(request):
        refused = [name for name in ("tools", "temperature", "response_format") if name in request.body]
        return Fail(400, f"Unsupported parameter: '{refused[0]}'") if refused else answer(1)

    model = serve(script)
    judge = agent_on(model)
    assert [run_trial(PARIS, SAYS_PARIS, judge=judge).status for _ in range(2)] == ["pass", "pass"]
    assert len(model.requests) == 5


def test_what_one_endpoint_rejects_is_still_sent_to_another(serve):
    picky = serve(lambda request: Fail(400, "no temperature here") if "temperature" in request.body else "ok")
    easy = serve("ok")
    for model in (picky, easy):
        ask(ApiAgent("local/the-same-name", base_url=model.url), Request("Hi", temperature=0))
    assert easy.requests[0].body["temperature"] == 0


def test_nothing_is_remembered_of_a_change_that_did_not_help(serve):
    model = serve([Fail(400, "bad temperature"), Fail(400, "bad temperature"), "ok"])
    agent = agent_on(model)
    with pytest.raises(HarnessError, match="bad temperature"):
        ask(agent, Request("Hi", temperature=0))
    ask(agent, Request("Hi", temperature=0))
    assert [request.body.get("temperature") for request in model.requests] == [0, None, 0]


def test_the_callers_own_settings_are_never_taken_away(serve):
    model = serve(Fail(400, "temperature is not supported"))
    with pytest.raises(HarnessError, match="temperature is not supported"):
        ask(agent_on(model), Request("Hi", temperature=0, settings={"temperature": 0.5}))
    assert [request.body["temperature"] for request in model.requests] == [0.5]


@pytest.mark.parametrize(
    ("message", "limits"),
    [
        ("max_tokens: 21000 > 8192, which is the maximum allowed number of output tokens", [21000, 8192, 8192]),
        ("max_tokens is too large. This model supports at most 8192 completion tokens", [21000, 8192, 8192]),
        ("max_tokens is out of range", [21000, None, 4096, 4096]),
        ("input length and `max_tokens` exceed context limit: 195000 + 21000 > 200000", [21000, 5000, 21000, 5000]),
    ],
)
def test_our_max_tokens_gives_way_to_the_servers_limit(serve, message, limits):
    model = serve(lambda sent: "ok" if sent.body.get("max_tokens", 9999) <= 8192 else Fail(400, message), strict=False)
    agent = agent_on(model, "messages", "claude-haiku-4-5")
    assert [ask(agent).text for _ in range(2)] == ["ok", "ok"]
    assert [request.body.get("max_tokens") for request in model.requests] == limits


@pytest.mark.parametrize(("required", "limits"), [(False, [None, None]), (True, [None, 21000, 21000])])
def test_another_vendors_messages_api_keeps_its_own_limit_unless_it_wants_one(serve, required, limits):
    def script(request):
        return Fail(400, "max_tokens: Field required") if required and "max_tokens" not in request.body else "ok"

    model = serve(script, strict=False)
    agent = agent_on(model, "messages")
    assert [ask(agent).text for _ in range(2)] == ["ok", "ok"]
    assert [request.body.get("max_tokens") for request in model.requests] == limits


@pytest.mark.parametrize("failure", NO_TOOLS)
def test_an_agent_on_a_server_without_tools_says_so_once_and_blames_no_description(serve, make_skill, failure):
    model = serve(failure)
    suite = Suite(
        "s", [Case(f"c{n}", "Greet.", [Contains("Bonjour")]) for n in range(5)], skills=[load_skill(make_skill())]
    )
    results = run_suite(suite, agent_on(model), concurrency=1)
    errors = [trial.error for case in results.cases for trial in (*case.trials, *case.baseline)]
    assert all(error.startswith("model_error: The model's server takes no tools") for error in errors)
    assert "preload=True" in errors[0]
    assert "description" not in str(results)
    assert len(model.requests) == 1


@pytest.mark.parametrize(
    "message",
    ["tools.0.custom.input_schema: oneOf is not supported", "Unsupported keyword in tools[2].function.parameters"],
)
def test_one_bad_tool_is_not_taken_for_a_server_without_tools(serve, message):
    with pytest.raises(HarnessError) as caught:
        ask(agent_on(serve(Fail(400, message))), Request("Hi", tools_optional=True))
    assert (caught.value.kind, "takes no tools" in str(caught.value)) == ("api_error", False)


def test_a_judge_without_tools_gives_no_verdict_on_a_file_that_it_could_not_open(serve):
    model = serve(lambda request: NO_TOOLS[0] if request.tools else answer(0, 1))
    criteria = [Criterion("The total matches data.csv"), Criterion("The reply names Paris")]
    case = Case("c", "Add up.", criteria, files={"data.csv": "1,2"})
    unseen, seen = run_trial(case, SAYS_PARIS, judge=agent_on(model)).verdicts
    assert (unseen.status, seen.status) == ("error", "pass")
    assert "could not open data.csv" in unseen.reason


def test_a_judge_with_files_to_open_gets_the_schema_only_after_it_has_read_them(serve):
    model = serve([Call("Read", {"file_path": "data.csv"}), "It looks right to me.", answer(1)])
    case = Case("c", "Add up.", [Criterion("The total matches data.csv")], files={"data.csv": "17,25"})
    assert run_trial(case, SAYS_PARIS, judge=agent_on(model)).status == "pass"
    assert ["response_format" in request.body for request in model.requests] == [False, False, True]
    assert "17,25" in model.requests[-1].text


def test_the_judges_schema_fits_its_answer_and_nothing_else(serve):
    model = serve(answer(1, 4))
    case = Case("c", "Go.", [Criterion("It is right"), Criterion("It is clear", scale="1-5")])
    assert run_trial(case, SAYS_PARIS, judge=agent_on(model)).status == "pass"
    validator = jsonschema.Draft202012Validator(model.requests[0].body["response_format"]["json_schema"]["schema"])
    assert [validator.is_valid(json.loads(text)) for text in (answer(1, 4), answer(1), "{}")] == [True, False, False]


@pytest.fixture(params=["claude", "gemini"])
def program_on(request):
    """An agent that is a program, on a model that takes a temperature."""
    kind, name = {"claude": (ClaudeCode, "claude-haiku-4-5"), "gemini": (GeminiCli, "gemini-2.5-flash")}[request.param]
    executable = request.getfixturevalue(request.param)
    return lambda model: kind(name, base_url=model.url, api_key="dummy", executable=executable)


def test_a_judge_that_is_a_program_does_without_a_rejected_temperature_and_tools(serve, program_on):
    def script(request):
        if request.body.get("generationConfig", request.body).get("temperature") == 0:
            return Fail(400, "temperature is not supported by this gateway")
        return NO_TOOLS[0] if request.tools else answer(1, evidence="Paris")

    model = serve(script)
    judge = program_on(model)
    first = run_trial(PARIS, SAYS_PARIS, judge=judge)
    asked = len(model.requests)
    assert (first.status, asked > 2) == ("pass", True), first.error
    assert run_trial(PARIS, SAYS_PARIS, judge=judge).status == "pass"
    assert len(model.requests) == asked + 1


def test_a_program_on_a_server_without_tools_says_so_and_ends_the_models_trials(serve, program_on):
    with pytest.raises(HarnessError, match="takes no tools, and this agent needs them") as caught:
        ask(program_on(serve(NO_TOOLS[0])))
    assert caught.value.kind == "model_error"
