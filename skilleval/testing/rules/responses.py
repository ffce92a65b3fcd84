"""The rules of the Responses API. Other servers speak it too, so most hold only for OpenAI's models."""

from collections.abc import Iterator, Mapping, Sequence

from skilleval.testing.rules import openai, openai_schemas
from skilleval.testing.rules.base import Refusal, first_repeated
from skilleval.testing.rules.models import Gpt, gpt_named
from skilleval.testing.wires.wire import Json, ParsedRequest

_FIELDS = (
    *openai.FIELDS,
    *("input", "instructions", "include", "reasoning", "text", "max_output_tokens", "max_tool_calls", "truncation"),
    *("previous_response_id", "conversation", "prompt", "background", "background_options", "context_management"),
    *("access_programs", "image", "storage_routing"),
    "client_metadata",  # Codex sends it. The SDK does not list it.
)
_CALLS = ("function_call", "custom_tool_call")
_OUTPUTS = ("function_call_output", "custom_tool_call_output")

signature, error = openai.signature, openai.error


def check(heard: ParsedRequest, headers: Mapping[str, str]) -> None:
    body, model = heard.body, gpt_named(heard.model)
    items = [] if isinstance(body["input"], str) else body["input"]
    continues = any(body.get(name) for name in ("previous_response_id", "conversation", "prompt"))
    if not (body["input"] or continues):
        raise openai.missing("input")
    _check_calls(items, continues)
    tools = list(_tools("tools", body.get("tools", ())))
    for index, item in enumerate(items):
        tools += _tools(f"input[{index}].tools", item.get("tools", ()))
    for place, tool in tools:
        if "name" not in tool:
            raise openai.missing(f"{place}.name")
        openai.check_name(f"{place}.name", tool["name"], 128)
        if model:
            openai_schemas.check_function(place, tool)
    if model:
        if "openai-beta" not in headers:
            openai.check_fields(body, _FIELDS)
        _check_parameters(body, model)
        _check_format(heard)
        _check_items(items, stored=body.get("store") is not False)


def _tools(within: str, tools: Sequence[Json]) -> Iterator[tuple[str, Json]]:
    for index, tool in enumerate(tools):
        if tool["type"] == "namespace":
            yield from _tools(f"{within}[{index}].tools", tool["tools"])
        elif tool["type"] in ("function", "custom"):
            yield f"{within}[{index}]", tool


def _check_calls(items: Sequence[Json], continues: bool) -> None:
    called, answered = {}, set()
    for item in items:
        if item.get("type") in _CALLS:
            called[item["call_id"]] = item
        elif item.get("type") in _OUTPUTS and (key := item.get("call_id")):
            if key not in called and not continues:
                raise Refusal(f"No tool call found for function call output with call_id {key}.", "input")
            answered.add(key)
    for key, call in called.items():
        if key not in answered and not call.get("async"):
            raise Refusal(f"No tool output found for function call {key}.", "input")


def _check_parameters(body: Json, model: Gpt) -> None:
    openai.check_reasoning(body, model, "reasoning.effort", (body.get("reasoning") or {}).get("effort"))
    if body.get("max_output_tokens") is not None and body["max_output_tokens"] < 16:
        message = "Invalid 'max_output_tokens': integer below minimum value. Expected a value >= 16."
        raise Refusal(message, "max_output_tokens", "integer_below_min_value")


def _check_format(heard: ParsedRequest) -> None:
    form = (heard.body.get("text") or {}).get("format") or {}
    if form.get("type") == "json_schema":
        openai_schemas.check_format("text.format", form)
        if "schema" not in form:
            raise openai.missing("text.format.schema")
    elif form.get("type") == "json_object":
        openai.require_the_word_json(heard, "text.format")


def _check_items(items: Sequence[Json], stored: bool) -> None:
    if key := first_repeated(item["id"] for item in items if item.get("id")):
        raise Refusal(f"Duplicate item found with id {key}. Remove duplicate items from your input.", "input")
    for index, item in enumerate(items):
        openai.check_length(f"input[{index}].call_id", item.get("call_id") or "", 64)
        if item.get("type") != "reasoning":
            continue
        if "summary" not in item:
            raise openai.missing(f"input[{index}].summary")
        if item.get("id") and not (stored or item.get("encrypted_content")):
            message = f"Item with id '{item['id']}' not found. Items are not persisted when `store` is set to false."
            raise Refusal(message, "input", status=404)
        if not any(map(_is_the_models, items[index + 1 : index + 2])):
            message = f"Item '{item.get('id')}' of type 'reasoning' was provided without its required following item."
            raise Refusal(message, "input")


def _is_the_models(item: Json) -> bool:
    return item.get("role", "assistant") == "assistant" and not item.get("type", "").endswith("_output")
