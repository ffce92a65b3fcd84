"""The rules of Chat Completions. Other servers speak it too, so most hold only for OpenAI's models."""

from collections.abc import Mapping, Sequence

from skilleval.testing.rules import openai, openai_schemas
from skilleval.testing.rules.base import Refusal, first_repeated
from skilleval.testing.rules.models import Gpt, gpt_named
from skilleval.testing.wires.wire import Json, ParsedRequest

FIELDS = (
    *openai.FIELDS,
    *("messages", "max_tokens", "max_completion_tokens", "reasoning_effort", "response_format", "verbosity", "n"),
    *("stop", "seed", "frequency_penalty", "presence_penalty", "logit_bias", "logprobs", "audio", "modalities"),
    *("functions", "function_call", "prediction", "web_search_options"),
)
_ROLES = ("system", "developer", "user", "assistant", "tool", "function")
_WITHOUT_STOP = ("gpt-6.3-astra", "gpt-6-luna")

signature, error = openai.signature, openai.error


def check(heard: ParsedRequest, headers: Mapping[str, str]) -> None:
    body = heard.body
    check_messages(body["messages"])
    for index, tool in enumerate(body.get("tools", ())):
        openai.check_name(f"tools[{index}].function.name", tool["function"]["name"], 64)
    if model := gpt_named(heard.model):
        openai.check_fields(body, FIELDS)
        _check_parameters(body, model)
        _check_schemas(heard)


def check_messages(messages: Sequence[Json]) -> None:
    if not messages:
        raise Refusal("Invalid 'messages': empty array.", "messages", "empty_array")
    waiting: list[str] = []
    for index, message in enumerate(messages):
        place, role, calls = f"messages[{index}]", message["role"], message.get("tool_calls")
        if role not in _ROLES:
            raise Refusal(f"Invalid value for '{place}.role': '{role}'.", f"{place}.role", "invalid_value")
        if message.get("content") is None and not (calls or message.get("function_call") or message.get("refusal")):
            raise Refusal("Invalid value for 'content': expected a string, got null.", f"{place}.content")
        for name in ("content", "tool_calls"):
            if message.get(name) == []:
                raise Refusal(f"Invalid '{place}.{name}': empty array.", f"{place}.{name}", "empty_array")
        if role != "tool":
            _require_none(waiting)
            waiting = [call["id"] for call in calls or ()]
            if key := first_repeated(waiting):
                raise Refusal(f"Duplicate value for 'tool_call_id' of '{key}' in {place}.", f"{place}.tool_calls")
        elif message["tool_call_id"] in waiting:
            waiting.remove(message["tool_call_id"])
        else:
            raise Refusal(
                "Invalid parameter: messages with role 'tool' must be a response to a preceding message with "
                f"'tool_calls', and no call waits for '{message['tool_call_id']}'.",
                f"{place}.tool_call_id",
            )
    _require_none(waiting)


def _require_none(waiting: Sequence[str]) -> None:
    if waiting:
        raise Refusal(
            "An assistant message with 'tool_calls' must be followed by tool messages responding to each "
            f"'tool_call_id'. The following tool_call_ids did not have response messages: {', '.join(waiting)}",
            "messages",
        )


def _check_parameters(body: Json, model: Gpt) -> None:
    effort = body.get("reasoning_effort")
    openai.check_reasoning(body, model, "reasoning_effort", effort)
    if model.reasons and body.get("max_tokens") is not None:
        raise openai.unsupported("max_tokens", "Use 'max_completion_tokens' instead.")
    if body.get("stop") and model.name.startswith(_WITHOUT_STOP):
        raise openai.unsupported("stop")
    if model.version >= (5, 6):
        effort = effort or model.default_effort
    if body.get("tools") and model.version >= (5, 4) and effort not in (None, "none"):
        raise Refusal(
            f"Function tools with reasoning_effort are not supported for {model.name} in /v1/chat/completions. "
            "To use function tools, use /v1/responses or set reasoning_effort to 'none'.",
            "reasoning_effort",
        )


def _check_schemas(heard: ParsedRequest) -> None:
    for index, tool in enumerate(heard.body.get("tools", ())):
        openai_schemas.check_function(f"tools[{index}].function", tool["function"])
    form = heard.body.get("response_format") or {}
    openai.check_fields(form, ("type", "json_schema"), "response_format.")
    if form.get("type") == "json_schema":
        openai_schemas.check_format("response_format.json_schema", form.get("json_schema") or {})
    elif form.get("type") == "json_object":
        openai.require_the_word_json(heard, "response_format")
