"""The Messages API requests that a strict model refuses."""

import anthropic
import pytest

from skilleval.testing import Call, Say

OLD, NEW = "2023-06-01", "2026-10-21"
HAIKU, SONNET, BINDING = "claude-haiku-4-5-20251001", "claude-sonnet-4-6", "claude-opus-5-5"
CACHE, HOUR = {"type": "ephemeral"}, {"type": "ephemeral", "ttl": "1h"}
ENABLED = {"type": "enabled", "budget_tokens": 1024}
DOCUMENT = {"type": "document", "source": {"type": "text", "media_type": "text/plain", "data": "A"}}


def text(words="Hi", **more):
    return {"type": "text", "text": words, **more}


def user(*blocks):
    return {"role": "user", "content": list(blocks)}


def assistant(*blocks):
    return {"role": "assistant", "content": list(blocks)}


def use(key="a", **more):
    return {"type": "tool_use", "id": key, "name": "look", "input": {}, **more}


def result(key="a", **more):
    return {"type": "tool_result", "tool_use_id": key, **more}


def after_hi(*messages, **more):
    return {"messages": [HI, *messages], **more}


def tool(name="look", **schema):
    return {"name": name, "input_schema": {"type": "object", **schema}}


def closed(**properties):
    return {"type": "object", "properties": properties, "required": list(properties), "additionalProperties": False}


def output(schema, **more):
    return {"output_config": {"format": {"type": "json_schema", "schema": schema, **more}}}


HI = user(text())
SYSTEM = {"role": "system", "content": "Be brief."}
THOUGHT = {"type": "thinking", "thinking": "", "signature": "x"}


@pytest.fixture
def send(post):
    def send(changes, version=OLD, beta=None):
        headers = {"anthropic-version": version, "anthropic-beta": beta}
        body = {"model": SONNET, "max_tokens": 2000, "messages": [HI], **changes}
        return post("/v1/messages", body, {name: value for name, value in headers.items() if value})

    return send


def refusal(response):
    assert (response.status_code, response.json()["type"]) == (400, "error")
    assert response.json()["error"]["type"] == "invalid_request_error"
    return response.json()["error"]["message"]


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"temperature": 1}, "temperature"),
        ({"top_p": 0.5}, "top_p"),
        ({"top_k": 5}, "top_k"),
        (after_hi(assistant(DOCUMENT), HI), "messages.1.content.0: `document`"),
        ({"messages": [user(text(citations=[{"type": "char_location"}]))]}, "`citations`"),
        ({"messages": [user({"type": "search_result", "content": [text(citations=[{}])]})]}, "`citations`"),
    ],
)
def test_only_the_newer_version_refuses_what_it_removed(send, changes, named):
    assert named in refusal(send(changes, NEW))
    assert send(changes, OLD).status_code == 200


@pytest.mark.parametrize("version", [None, "2024-01-01"])
def test_the_version_must_be_a_real_one(send, version):
    assert "anthropic-version" in refusal(send({}, version))


@pytest.mark.parametrize(
    ("changes", "refuses", "takes", "named"),
    [
        ({"temperature": 0}, "claude-opus-4-7", "claude-opus-4-6", "`temperature`"),
        ({"top_k": 5}, "us.anthropic.claude-sonnet-5-v1:0", "qwen3", "`top_k`"),
        ({"temperature": 0, "top_p": 0.5}, HAIKU, "claude-sonnet-4-20250514", "both"),
        (after_hi(assistant(text("{"))), SONNET, HAIKU, "prefill"),
        (after_hi(SYSTEM), SONNET, BINDING, "role 'system'"),
        ({"tools": [tool()], "tool_choice": {"type": "any"}}, "claude-fable-5-1", "claude-fable-5", "tool_choice"),
        ({"tools": [tool()], "tool_choice": {"type": "any"}}, BINDING, "claude-haiku-5-5", "tool_choice"),
        ({"thinking": ENABLED}, "claude-opus-4-7", SONNET, "thinking.type.enabled"),
        ({"thinking": {"type": "adaptive"}}, HAIKU, SONNET, "adaptive"),
        ({"thinking": {"type": "disabled"}}, BINDING, "claude-haiku-5-5", "thinking.type.disabled"),
        ({"thinking": {"type": "disabled"}}, "claude-sonnet-5-5", "claude-sonnet-5", "between_tools"),
        ({"thinking": {"type": "between_tools"}}, BINDING, "claude-sonnet-5-5", "between_tools"),
        ({"thinking": {"type": "disabled"}, "output_config": {"effort": "max"}}, "claude-haiku-5-5", SONNET, "'max'"),
        ({"output_config": {"effort": "low"}}, HAIKU, "claude-opus-4-5", "effort"),
        ({"max_tokens": 64_001}, HAIKU, SONNET, "max_tokens"),
    ],
)
def test_some_rules_depend_on_the_model(send, changes, refuses, takes, named):
    assert named in refusal(send({**changes, "model": refuses}))
    assert send({**changes, "model": takes}).status_code == 200


@pytest.mark.parametrize(
    ("changes", "beta"),
    [
        ({"context_management": {"edits": []}}, "context-management-2025-06-27"),
        ({"fallbacks": []}, "server-side-fallback-2026-07-01"),
        ({"output_config": {"task_budget": {}}}, "task-budgets-2026-03-13"),
        ({"thinking": {"type": "adaptive", "block_binding": {}}}, "thinking-binding-controls-2026-08-01"),
    ],
)
def test_a_beta_header_allows_more_fields(send, changes, beta):
    assert "Extra inputs are not permitted" in refusal(send(changes))
    assert send(changes, beta=beta).status_code == 200


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"seed": 1}, "seed: Extra inputs"),
        ({"max_tokens": None}, "max_tokens"),
        ({"temperature": 1.5}, "temperature"),
        ({"thinking": ENABLED, "temperature": 0}, "`temperature`"),
        ({"thinking": ENABLED, "top_p": 0.5}, "`top_p`"),
        ({"thinking": ENABLED, "max_tokens": 1024}, "budget_tokens"),
        ({"thinking": {**ENABLED, "budget_tokens": 5}}, "budget_tokens"),
        ({"thinking": ENABLED, "tool_choice": {"type": "any"}}, "tool_choice"),
        ({"thinking": "on"}, "malformed"),
        ({"tool_choice": "auto"}, "tool_choice"),
        ({"messages": []}, "at least one message"),
        ({"messages": [{"role": "tool", "content": "A"}]}, "messages.0.role"),
        ({"messages": [{**HI, "name": "Ada"}]}, "messages.0.name"),
        ({"messages": [{"role": "user", "content": ""}]}, "non-empty content"),
        ({"messages": [user(text(""))]}, "messages.0.content.0: text content blocks must be non-empty"),
        ({"system": " "}, "system: text content blocks must contain non-whitespace"),
        (after_hi(assistant(), HI), "messages.1: all messages must have non-empty"),
        (after_hi(assistant(THOUGHT), HI), "cannot be `thinking`"),
        (after_hi(assistant({**THOUGHT, "signature": ""}, text()), HI), "`signature`"),
        (after_hi(assistant(text("So ")), model=HAIKU), "trailing whitespace"),
        (after_hi(assistant(text()), model=HAIKU, **output(closed())), "prefill"),
        (after_hi(SYSTEM, HI, model=BINDING), "role 'system' must follow"),
        ({"messages": [SYSTEM, HI], "model": BINDING}, "role 'system' must follow"),
        (after_hi(assistant(use())), "messages.1: `tool_use` ids were found without"),
        (after_hi(assistant(use(), use("b")), user(result())), "immediately after: b"),
        (after_hi(assistant(use()), user(text(), result())), "immediately after: a"),
        (after_hi(assistant(text()), user(result())), "unexpected `tool_use_id`"),
        (after_hi(assistant(use()), user(result(), result())), "single result"),
        (after_hi(*[assistant(use()), user(result())] * 2), "messages.3.content.0: `tool_use` ids must be unique"),
        (after_hi(assistant(use("a:1")), user(result("a:1"))), "tool_use.id"),
        (after_hi(assistant(use(input="{}")), user(result())), "tool_use.input"),
        (after_hi(assistant(use()), user(result(content="", is_error=True))), "cannot be empty"),
        ({"tools": [tool("a.b")]}, "tools.0.custom.name"),
        ({"tools": [tool("a" * 129)]}, "tools.0.custom.name"),
        ({"tools": [tool(), tool()]}, "must be unique"),
        ({"tools": [{"name": "look"}]}, "input_schema: Field required"),
        ({"tools": [tool(type="string")]}, "input_schema.type"),
        ({"tools": [tool(anyOf=[{}])]}, "at the top level"),
        ({"tools": [tool(properties={"a b": {}})]}, "Property keys"),
        ({"tools": [tool(properties={"a": {"type": "text"}})]}, "draft 2020-12"),
        ({"tools": [{**tool(), "strict": True}]}, "additionalProperties"),
        ({"tools": [{**tool(f"t{n}", **closed()), "strict": True} for n in range(21)]}, "strict tools"),
        (output(closed(), name="verdict"), "output_config.format.name"),
        (output(closed(a={"type": "object"})), "additionalProperties"),
        (output(closed(a={"type": "number", "maximum": 1})), "'maximum'"),
        (output(closed(a={"type": "array", "minItems": 2})), "'minItems'"),
        (output(closed(a={"type": "string", "format": "path"})), "'path'"),
        (output(closed(a={"type": "string", "pattern": r"\bA"})), "'pattern'"),
        (output(closed(a={"enum": [[1]]})), "'enum'"),
        (output(closed(a={"$ref": "#"})), "Recursive"),
        (output(closed(a={"$ref": "other.json"})), "other.json"),
        (output({**closed(**{f"p{n}": {} for n in range(25)}), "required": []}), "optional parameters (25)"),
        (output(closed(**{f"p{n}": {"type": ["string", "null"]} for n in range(17)})), "union types (17)"),
        ({"system": [text(cache_control=CACHE)] * 5}, "Found 5"),
        ({"system": [text(cache_control=CACHE)] * 4, "cache_control": CACHE}, "Found 5"),
        ({"system": [text(cache_control=CACHE)], "cache_control": HOUR}, "must not come after"),
        ({"messages": [user(text(cache_control=HOUR))], "cache_control": CACHE}, "cache_control.ttl"),
        ({"cache_control": {"type": "lasting"}}, "ephemeral"),
    ],
)
def test_a_refusal_names_the_problem(send, changes, named):
    assert named in refusal(send(changes))


@pytest.mark.parametrize(
    "changes",
    [
        {"messages": [assistant(text()), HI, HI]},
        after_hi(assistant(use(), use("b")), user(result("b")), user(result(content=""), text())),
        after_hi(assistant(use()), user(result(status="running")), assistant(text()), user(result())),
        {"tools": [tool("a" * 128), {"type": "web_search_20250305", "name": "web_search"}]},
        {"tools": [tool("a", properties={"a": {"pattern": r"\p{L}", "anyOf": [{"minimum": 1}]}})]},
        output({**closed(minimum={"$ref": "#/$defs/a"}, b={"$ref": "#/$defs/a"}), "$defs": {"a": closed()}}),
        {
            "system": [text(cache_control=HOUR)] * 3,
            "messages": [user(text(cache_control=CACHE))],
            "cache_control": CACHE,
        },
    ],
)
def test_what_only_looks_wrong_is_answered(send, changes):
    assert send(changes, NEW).json()["content"] == [text("Done.")]


def ask(model, /, stream=False, **arguments):
    arguments = {"model": BINDING, "max_tokens": 9, "messages": [HI], **arguments}
    with anthropic.Anthropic(base_url=model.url, api_key="dummy", max_retries=0) as client:
        if not stream:
            return [block.to_dict() for block in client.messages.create(**arguments).content]
        with client.messages.stream(**arguments) as events:
            return [block.to_dict(exclude_none=True) for block in events.get_final_message().content]


def test_a_refused_request_is_listed_and_uses_up_no_step(serve):
    model = serve(["one", "two"])
    with pytest.raises(anthropic.BadRequestError, match="temperature"):
        ask(model, extra_body={"temperature": 0})
    assert ask(model)[-1] == text("one")
    assert ["temperature" in request.body for request in model.requests] == [True, False]


def test_a_script_does_not_see_a_refused_request(serve):
    seen = []
    with pytest.raises(anthropic.BadRequestError):
        ask(serve(seen.append), messages=[])
    assert not seen


def test_without_strict_nothing_is_refused_or_signed(serve):
    assert ask(serve("one", strict=False), extra_body={"temperature": 0}) == [text("one")]


@pytest.mark.parametrize(
    "arguments", [{"model": "claude-opus-5"}, {"model": "claude-haiku-5-5", "thinking": {"type": "disabled"}}]
)
def test_only_a_model_that_binds_its_thinking_sends_any(serve, arguments):
    assert ask(serve("one"), **arguments) == [text("one")]


@pytest.fixture(params=[False, True], ids=["whole", "streamed"])
def conversation(request, serve):
    """A model, and the arguments of a request after three of its answers."""
    model = serve([[Say("Looking."), Call("look")], "Seen.", "Yes."])
    arguments = {"system": "Be brief.", "tools": [tool()], "messages": [HI]}
    for _ in range(3):
        blocks = ask(model, request.param, **arguments)
        assert blocks[0]["type"] == "thinking"
        reply = result(blocks[-1]["id"], content="A") if blocks[-1]["type"] == "tool_use" else text()
        arguments["messages"] += [assistant(*blocks), user(reply)]
    return model, arguments


def test_a_change_before_a_thinking_block_is_refused(conversation):
    model, arguments = conversation
    messages = arguments["messages"]
    without_the_second = [*messages[:3], assistant(*messages[3]["content"][1:]), *messages[4:]]
    for changes, named in [
        ({"system": "Be kind."}, "messages.1.content.0.*`system`"),
        ({"tools": [{**tool(), "description": "Look."}]}, "messages.1.content.0.*`tools`"),
        ({"messages": [*messages[:4], user(text("Bye")), *messages[5:]]}, "messages.5.content.0.*earlier message"),
        ({"messages": without_the_second}, "messages.5.content.0.*thinking block before it"),
    ]:
        with pytest.raises(anthropic.BadRequestError, match=named) as caught:
            ask(model, **arguments | changes)
        assert "The block is bound to a different conversation" in caught.value.message


def test_what_the_api_does_not_compare_may_change(conversation):
    model, arguments = conversation
    messages = arguments["messages"]
    dropping = {"thinking": {"type": "adaptive", "block_binding": {"prefix_mismatch_behavior": "drop_block"}}}
    for changes in [
        {"system": [text("Be brief.", cache_control=CACHE)], "max_tokens": 10},
        {"tools": [tool(), {**tool("later"), "defer_loading": True}]},
        {"messages": [{"role": "user", "content": "Hi"}, assistant(*messages[1]["content"][1:]), *messages[2:]]},
        {"system": "Be kind.", "model": SONNET},
        {
            "system": "Be kind.",
            "extra_body": dropping,
            "extra_headers": {"anthropic-beta": "thinking-binding-controls-2026-08-01"},
        },
    ]:
        assert ask(model, **arguments | changes)[-1] == text("Yes.")


def test_an_edited_thinking_block_is_refused(conversation):
    model, arguments = conversation
    block = arguments["messages"][5]["content"][0]
    block["thinking"] = "Hm."
    with pytest.raises(anthropic.BadRequestError, match="cannot be modified"):
        ask(model, **arguments)
    block.update(thinking="", signature=block["signature"][:-1])
    with pytest.raises(anthropic.BadRequestError, match=r"Invalid `signature` in `thinking` block(?!. The block)"):
        ask(model, **arguments)
