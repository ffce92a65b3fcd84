"""The requests that a strict model refuses on Gemini's own API and on its OpenAI-compatible one."""

import pytest

from skilleval.testing import Call, Say

MODEL, OLDER = "gemini-3.8-flash", "gemini-2.5-flash"
HI = {"role": "user", "parts": [{"text": "Hi"}]}
SAID = {"role": "model", "parts": [{"text": "Hello"}]}
ASKING = {"role": "user", "content": "Hi"}
TWO_CALLS = [[Say("Looking."), Call("look"), Call("look")]]


def calling(*keys, signature="c2ln"):
    first, *others = [{"functionCall": {"id": key, "name": "look"}} for key in keys]
    return {"role": "model", "parts": [{**first, "thoughtSignature": signature}, *others]}


def results(*keys):
    return {"role": "user", "parts": [{"functionResponse": {"id": k, "name": "look", "response": {}}} for k in keys]}


def functions(*declarations):
    return {"tools": [{"functionDeclarations": [{"name": "look", **one} for one in declarations]}]}


@pytest.fixture
def native(post):
    def send(model=MODEL, script="Done.", **changes):
        return post(f"/v1beta/models/{model}:generateContent", {"contents": [HI], **changes}, script=script)

    return send


@pytest.fixture
def chat(post):
    def send(script="Done.", **changes):
        return post("/v1beta/openai/chat/completions", {"model": MODEL, "messages": [ASKING], **changes}, script=script)

    return send


def refusal(body):
    assert (body["error"]["code"], body["error"]["status"]) == (400, "INVALID_ARGUMENT")
    return body["error"]["message"]


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"temperature": 0}, 'Unknown name "temperature"'),
        ({"contents": []}, "contents is not specified"),
        ({"contents": [HI, {"role": "model", "parts": []}, HI]}, "contents[1].parts"),
        ({"contents": [{"parts": [{"thought": True}]}]}, "parts[0].data"),
        ({"contents": [{**HI, "role": "assistant"}]}, "valid role"),
        ({"contents": [HI, SAID, results("a")]}, "immediately after a function call"),
        ({"contents": [HI, calling("a", "b"), results("a"), results("b")]}, "number of function response parts"),
        (functions({"name": "1st"}), "Invalid function name"),
        (functions({}, {}), "Duplicate function declaration found: look"),
        (functions({"parameters": {"properties": {"a": {"const": 1}}}}), '"const" at \'tools[0].function_decl'),
        (functions({"parameters": {}, "parametersJsonSchema": {}}), "mutually exclusive"),
        ({"generationConfig": {"responseSchema": {"additionalProperties": False}}}, "additionalProperties"),
    ],
)
def test_a_refusal_names_the_problem(native, changes, named):
    assert named in refusal(native(**changes).json())


@pytest.mark.parametrize(
    ("changes", "refuses", "named"),
    [
        ({"contents": [HI, SAID]}, MODEL, "ending with a model turn"),
        ({"contents": [HI, calling("a"), results("b")]}, MODEL, "id and name"),
        ({"contents": [HI, calling("a", signature=None), results("a")]}, "gemini-3-pro", "thought_signature"),
        ({"generationConfig": {"presencePenalty": 1}}, MODEL, "presencePenalty"),
        ({"generation_config": {"thinking_config": {"thinking_level": "minimal"}}}, MODEL, "MINIMAL"),
        ({"generationConfig": {"thinkingConfig": {"thinkingBudget": 9}}}, "gemini-4-argon", "thinkingBudget"),
    ],
)
def test_some_rules_depend_on_the_model(native, changes, refuses, named):
    assert named in refusal(native(refuses, **changes).json())
    assert native(OLDER, **changes).status_code == 200


@pytest.mark.parametrize(
    "changes",
    [
        {"contents": [HI, calling("a", signature=None), results("a"), SAID, HI]},
        {"generationConfig": {"temperature": 0}},
        functions({"name": "a.b:c", "parametersJsonSchema": {"type": "object", "additionalProperties": False}}),
    ],
)
def test_what_only_looks_wrong_is_answered(native, changes):
    assert native(**changes).status_code == 200


def test_the_first_call_of_an_answer_is_signed(native):
    said = native(script=TWO_CALLS).json()["candidates"][0]["content"]
    assert ["thoughtSignature" in part for part in said["parts"]] == [False, True, False]
    keys = [part["functionCall"]["id"] for part in said["parts"][1:]]
    assert native(contents=[HI, said, results(*keys)]).status_code == 200
    assert "thoughtSignature" not in native(OLDER, script=TWO_CALLS).text


def test_the_compatible_endpoint_wants_its_signature_back(chat):
    said = chat(TWO_CALLS).json()["choices"][0]["message"]
    messages = [ASKING, said, *({"role": "tool", "tool_call_id": c["id"], "content": ""} for c in said["tool_calls"])]
    assert chat(messages=messages).status_code == 200
    assert "number of function response parts" in refusal(*chat(messages=messages[:-1]).json())
    assert said["tool_calls"][0].pop("extra_content")["google"]["thought_signature"]
    assert "thought_signature" in refusal(*chat(messages=messages).json())


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"store": False}, '"store"'),
        ({"top_k": 5}, '"top_k"'),
        ({"n": 2}, "candidateCount"),
        ({"messages": [ASKING, {"role": "assistant", "content": ""}, ASKING]}, "must not be empty"),
        ({"messages": [ASKING, {"role": "assistant", "content": "So"}]}, "ending with a model turn"),
        ({"tools": [{"type": "function", "function": {"name": "look"}}] * 2}, "Duplicate"),
    ],
)
def test_the_compatible_endpoint_refuses_in_googles_form(chat, changes, named):
    assert named in refusal(*chat(**changes).json())
    assert chat(model="qwen3", **changes).status_code == 200
