"""The Responses and Chat Completions requests that a strict model refuses."""

import pytest

MODEL = "gpt-6-sol"
HI = {"role": "user", "content": "Hi"}
CALL = {"type": "function_call", "call_id": "a", "name": "look", "arguments": "{}"}
OUTPUT = {"type": "function_call_output", "call_id": "a", "output": ""}
REASONING = {"type": "reasoning", "id": "rs_1", "summary": [], "encrypted_content": "x"}


def closed(**properties):
    return {"type": "object", "properties": properties, "required": list(properties), "additionalProperties": False}


def nested(levels):
    return closed(a=nested(levels - 1)) if levels else closed()


def calling(*keys):
    calls = [{"id": key, "type": "function", "function": {"name": "look", "arguments": "{}"}} for key in keys]
    return {"role": "assistant", "content": None, "tool_calls": calls}


def result(key):
    return {"role": "tool", "tool_call_id": key, "content": ""}


@pytest.fixture
def chat(post):
    return lambda **changes: post("/v1/chat/completions", {"model": MODEL, "messages": [HI], **changes})


@pytest.fixture
def responses(post):
    return lambda **changes: post("/v1/responses", {"model": MODEL, "input": [HI], **changes})


@pytest.fixture(params=["chat", "responses"])
def either(request, chat, responses):
    """Send the same request in the spelling of each API."""

    def send(effort=None, function=None, form=None, **changes):
        if request.param == "chat":
            changes |= {"reasoning_effort": effort} if effort else {}
            changes |= {"tools": [{"type": "function", "function": function}]} if function else {}
            changes |= {"response_format": {"type": "json_schema", "json_schema": form}} if form else {}
            return chat(**changes)
        changes |= {"reasoning": {"effort": effort}} if effort else {}
        changes |= {"tools": [{"type": "function", **function}]} if function else {}
        changes |= {"text": {"format": {"type": "json_schema", **form}}} if form else {}
        return responses(**changes)

    return send


def refusal(response):
    assert (response.status_code, response.json()["error"]["type"]) == (400, "invalid_request_error")
    return response.json()["error"]["message"]


def test_the_error_has_the_parameter_and_a_code(either):
    error = either(temperature=0).json()["error"]
    assert (error["param"], error["code"]) == ("temperature", "unsupported_parameter")


@pytest.mark.parametrize(
    ("changes", "refuses", "takes", "named"),
    [
        ({"temperature": 0}, "gpt-5.5", "gpt-5.4", "'temperature'"),
        ({"temperature": 0}, "o3", "gpt-4o", "'temperature'"),
        ({"temperature": 0}, "gpt-6.2-sol", "gpt-oss-20b", "'temperature'"),
        ({"top_p": 0.5, "effort": "low"}, "gpt-5.4", "qwen3", "'top_p'"),
        ({"temperature": 0, "effort": "none"}, "gpt-6.3-astra", "gpt-6-luna", "'none'"),
        ({"effort": "minimal"}, "gpt-5.5", "gpt-5", "'minimal'"),
        ({"effort": "low"}, "gpt-4o", "o3", "effort"),
        ({"top_k": 5}, MODEL, "qwen3", "Unknown parameter: 'top_k'"),
        ({"top_k": 5}, MODEL, f"openai/{MODEL}", "Unknown parameter: 'top_k'"),
        ({"temperature": 3}, "gpt-4o", "qwen3", "'temperature'"),
    ],
)
def test_some_rules_depend_on_the_model(either, changes, refuses, takes, named):
    assert named in refusal(either(model=refuses, **changes))
    assert either(model=takes, **changes).status_code == 200


@pytest.mark.parametrize(
    ("function", "named"),
    [
        ({"name": "a.b"}, "pattern"),
        ({"name": "a" * 129}, "too long"),
        ({"parameters": {"type": "string"}}, "type 'object'"),
        ({"parameters": {"type": "object", "anyOf": [{}]}}, "top level"),
        ({"parameters": closed(a={"type": "array"})}, "('properties', 'a'), array schema missing items"),
        ({"parameters": closed(a={"type": "text"})}, "'text'"),
        ({"parameters": {"type": "object"}, "strict": True}, "additionalProperties"),
    ],
)
def test_a_bad_function_is_refused(either, function, named):
    assert named in refusal(either(model="gpt-4o", function={"name": "look", **function}))


@pytest.mark.parametrize(
    ("schema", "named"),
    [
        (closed(a={"type": "object"}), "additionalProperties"),
        ({**closed(a={"type": "string"}), "required": []}, "Missing 'a'"),
        (closed(a={"allOf": [{}]}), "'allOf'"),
        (closed(a={"type": "string", "format": "uri"}), "'uri'"),
        (closed(a={"$ref": "#/$defs/b"}), "#/$defs/b"),
        (nested(11), "nesting"),
        (closed(a={"enum": list(range(1001))}), "1001 enum values"),
        (closed(a={"enum": [f"{n:060}" for n in range(251)]}), "15000"),
    ],
)
def test_a_strict_schema_has_further_rules(either, schema, named):
    assert named in refusal(either(form={"name": "verdict", "schema": schema, "strict": True}))
    assert either(form={"name": "verdict", "schema": schema}).status_code == 200


def test_a_strict_schema_may_have_bounds_and_refer_to_itself(either):
    schema = closed(score={"type": "number", "maximum": 1}, more={"anyOf": [{"$ref": "#"}, {"type": "null"}]})
    assert either(form={"name": "verdict", "schema": schema, "strict": True}).status_code == 200
    assert "name" in refusal(either(form={"schema": schema, "strict": True}))


def test_json_mode_needs_the_word(chat, responses):
    mode, asking = {"type": "json_object"}, [{"role": "user", "content": "In JSON."}]
    assert "'json'" in refusal(chat(response_format=mode))
    assert "'json'" in refusal(responses(text={"format": mode}))
    assert chat(response_format=mode, messages=asking).status_code == 200


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"max_tokens": 9}, "max_completion_tokens"),
        ({"model": "gpt-6-luna", "stop": "."}, "'stop'"),
        ({"messages": []}, "empty array"),
        ({"messages": [{"role": "model", "content": "A"}]}, "role"),
        ({"messages": [HI, {"role": "assistant", "content": None}, HI]}, "got null"),
        ({"messages": [HI, {**calling(), "content": "A"}, HI]}, "tool_calls': empty array"),
        ({"messages": [HI, calling("a", "b"), result("a"), HI]}, "did not have response messages: b"),
        ({"messages": [HI, calling("a")], "model": "qwen3"}, "did not have response messages: a"),
        ({"messages": [HI, result("a")]}, "must be a response"),
        ({"messages": [HI, calling("a", "a"), result("a"), result("a")]}, "Duplicate"),
    ],
)
def test_chat_refuses(chat, changes, named):
    assert named in refusal(chat(**changes))


@pytest.mark.parametrize(
    ("name", "effort", "status"),
    [
        (MODEL, None, 400),
        (MODEL, "none", 200),
        ("gpt-5.4", "low", 400),
        ("gpt-5.4", None, 200),
        ("gpt-5.2", "low", 200),
    ],
)
def test_chat_takes_no_function_while_a_newer_model_reasons(chat, name, effort, status):
    tools = [{"type": "function", "function": {"name": "look"}}]
    assert chat(model=name, tools=tools, reasoning_effort=effort).status_code == status


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"max_tokens": 99}, "'max_tokens'"),
        ({"response_format": {"type": "json_object"}}, "'response_format'"),
        ({"max_output_tokens": 15}, "max_output_tokens"),
        ({"tools": [{"type": "function", "function": {"name": "look"}}]}, "'tools[0].name'"),
        ({"input": []}, "'input'"),
        ({"input": [HI, CALL]}, "No tool output found for function call a"),
        ({"input": [HI, OUTPUT]}, "No tool call found"),
        ({"input": [HI, REASONING]}, "required following item"),
        ({"input": [HI, REASONING, HI]}, "required following item"),
        ({"input": [HI, REASONING, REASONING, CALL, OUTPUT]}, "Duplicate item found with id rs_1"),
    ],
)
def test_responses_refuses(responses, changes, named):
    assert named in refusal(responses(**changes))


def test_reasoning_that_is_not_stored_must_be_sent_whole(responses):
    items = [HI, {"type": "reasoning", "id": "rs_1", "summary": []}, CALL, OUTPUT]
    assert responses(input=items, store=False).status_code == 404
    assert responses(input=items).status_code == 200
    assert responses(input=[HI, REASONING, CALL, OUTPUT], store=False).status_code == 200


def test_an_output_may_answer_a_call_of_the_previous_response(responses):
    assert responses(input=[OUTPUT], previous_response_id="resp_1").status_code == 200
