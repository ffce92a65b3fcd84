"""The rules of OpenAI's Chat Completions and Responses APIs, and of the schemas that both accept.

Other servers also implement these APIs, so most rules apply only to OpenAI's models.
"""

import re
from collections.abc import Container, Iterator, Mapping, Sequence

from attrs import frozen

from skilleval.harnesses.tools.schemas import SchemaPath, has_type, resolve_ref, subschemas
from skilleval.testing.apis.base import Json, ParsedRequest
from skilleval.testing.rules.base import Refusal, Version, first_repeated, first_unknown, schema_problem

_SHARED_FIELDS = (
    *("model", "stream", "stream_options", "store", "tools", "tool_choice", "parallel_tool_calls", "temperature"),
    *("top_p", "top_logprobs", "metadata", "moderation", "service_tier", "safety_identifier", "user"),
    *("prompt_cache_key", "prompt_cache_options", "prompt_cache_retention"),
)
_EFFORTS = ("none", "minimal", "low", "medium", "high", "xhigh", "max")
_SAMPLING_DEFAULTS = {"temperature": 1, "top_p": 1, "top_logprobs": 0, "logprobs": False}
_NAME = re.compile(r"[a-zA-Z0-9_-]+")

CHAT_FIELDS = (
    *_SHARED_FIELDS,
    *("messages", "max_tokens", "max_completion_tokens", "reasoning_effort", "response_format", "verbosity", "n"),
    *("stop", "seed", "frequency_penalty", "presence_penalty", "logit_bias", "logprobs", "audio", "modalities"),
    *("functions", "function_call", "prediction", "web_search_options"),
)
_ROLES = ("system", "developer", "user", "assistant", "tool", "function")
_WITHOUT_STOP = ("gpt-6.3-astra", "gpt-6-luna")

_RESPONSES_FIELDS = (
    *_SHARED_FIELDS,
    *("input", "instructions", "include", "reasoning", "text", "max_output_tokens", "max_tool_calls", "truncation"),
    *("previous_response_id", "conversation", "prompt", "background", "background_options", "context_management"),
    *("access_programs", "image", "storage_routing"),
    "client_metadata",  # Codex sends it. The SDK does not list it.
)
_CALLS = ("function_call", "custom_tool_call")
_OUTPUTS = ("function_call_output", "custom_tool_call_output")

_FORBIDDEN_AT_TOP = ("oneOf", "anyOf", "allOf", "enum", "const", "not")
_UNSUPPORTED = ("allOf", "oneOf", "not", "dependentRequired", "dependentSchemas", "if", "then", "else")
_FORMATS = ("date-time", "time", "date", "duration", "email", "hostname", "ipv4", "ipv6", "uuid")
_MAX_DEPTH = 10

_GPT = re.compile(r"gpt-(\d)(?:\.(\d+))?")
_OTHER_OPENAI = re.compile(r"o\d(?:-|$)|codex-|chatgpt-")
_ALWAYS_REASONING = re.compile(r"-astra|^gpt-6\.[12]-sol")


@frozen
class Gpt:
    """One of OpenAI's models. Those whose name does not start with `gpt` have the version (0, 0)."""

    name: str
    version: Version

    @property
    def reasons(self) -> bool:
        return "chat" not in self.name and (self.version >= (5, 0) or self.version == (0, 0))

    @property
    def default_effort(self) -> str:
        off = (5, 1) <= self.version <= (5, 4) and not re.search("-codex|-pro", self.name)
        return "none" if off or not self.reasons else "medium"

    def takes_effort(self, effort: str) -> bool:
        if effort == "none":
            return self.version >= (5, 1) and not _ALWAYS_REASONING.search(self.name)
        return effort != "minimal" or self.version == (5, 0)


def _gpt_named(name: str) -> Gpt | None:
    """Parse an OpenAI model's name. Return `None` for an open model, and for a gateway's `openai/gpt-5`."""
    if found := _GPT.match(name):
        return Gpt(name, (int(found[1]), int(found[2] or 0)))
    return Gpt(name, (0, 0)) if _OTHER_OPENAI.match(name) else None


def error(refusal: Refusal) -> Json:
    details = {"type": "invalid_request_error", "param": refusal.param, "code": refusal.code}
    return {"error": {"message": refusal.message, **details}}


def _unsupported(param: str, hint: str = "") -> Refusal:
    message = f"Unsupported parameter: '{param}' is not supported with this model. {hint}"
    return Refusal(message.strip(), param, "unsupported_parameter")


def _missing(param: str) -> Refusal:
    return Refusal(f"Missing required parameter: '{param}'.", param, "missing_required_parameter")


def _check_fields(fields: Json, allowed: Container[str], prefix: str = "") -> None:
    if name := first_unknown(fields, allowed):
        raise Refusal(f"Unknown parameter: '{prefix}{name}'.", f"{prefix}{name}", "unknown_parameter")


def _check_length(param: str, text: str, max_length: int) -> None:
    if len(text) > max_length:
        message = f"Invalid '{param}': string too long. Expected a string with maximum length {max_length}."
        raise Refusal(message, param, "string_above_max_length")


def _check_name(param: str, name: str, max_length: int) -> None:
    _check_length(param, name, max_length)
    if not _NAME.fullmatch(name):
        message = (
            f"Invalid '{param}': string does not match pattern. Expected a string that matches '^{_NAME.pattern}$'."
        )
        raise Refusal(message, param, "invalid_value")


def _check_reasoning(body: Json, model: Gpt, param: str, effort: str | None) -> None:
    """Check the reasoning effort, which this API calls `param`. A model that reasons takes no sampling parameters."""
    if effort is not None:
        if not model.reasons and model.version < (5, 0):
            raise _unsupported(param)
        if effort not in _EFFORTS or not model.takes_effort(effort):
            message = f"Unsupported value: '{param}' does not support '{effort}' with this model."
            raise Refusal(message, param, "unsupported_value")
    for name, default in _SAMPLING_DEFAULTS.items():
        if body.get(name) not in (None, default) and (effort or model.default_effort) != "none":
            raise _unsupported(name)
    for name, highest in (("temperature", 2), ("top_p", 1)):
        if not 0 <= (body.get(name) or 0) <= highest:
            raise Refusal(f"Invalid '{name}': expected a value from 0 to {highest}.", name, "invalid_value")


def _require_the_word_json(parsed: ParsedRequest, param: str) -> None:
    """Check that a request in JSON mode mentions JSON."""
    if not any("json" in getattr(part, "text", "").lower() for part in parsed.parts):
        raise Refusal(f"The messages must contain the word 'json' to use '{param}' of type 'json_object'.", param)


def check_chat(parsed: ParsedRequest, headers: Mapping[str, str]) -> None:
    body = parsed.body
    _check_messages(body["messages"])
    for index, tool in enumerate(body.get("tools", ())):
        _check_name(f"tools[{index}].function.name", tool["function"]["name"], 64)
    if model := _gpt_named(parsed.model):
        _check_fields(body, CHAT_FIELDS)
        _check_chat_parameters(body, model)
        _check_chat_schemas(parsed)


def _check_messages(messages: Sequence[Json]) -> None:
    if not messages:
        raise Refusal("Invalid 'messages': empty array.", "messages", "empty_array")
    unanswered: list[str] = []
    for index, message in enumerate(messages):
        path, role, calls = f"messages[{index}]", message["role"], message.get("tool_calls")
        if role not in _ROLES:
            raise Refusal(f"Invalid value for '{path}.role': '{role}'.", f"{path}.role", "invalid_value")
        if message.get("content") is None and not (calls or message.get("function_call") or message.get("refusal")):
            raise Refusal("Invalid value for 'content': expected a string, got null.", f"{path}.content")
        for name in ("content", "tool_calls"):
            if message.get(name) == []:
                raise Refusal(f"Invalid '{path}.{name}': empty array.", f"{path}.{name}", "empty_array")
        if role != "tool":
            _require_all_answered(unanswered)
            unanswered = [call["id"] for call in calls or ()]
            if key := first_repeated(unanswered):
                raise Refusal(f"Duplicate value for 'tool_call_id' of '{key}' in {path}.", f"{path}.tool_calls")
        elif message["tool_call_id"] in unanswered:
            unanswered.remove(message["tool_call_id"])
        else:
            raise Refusal(
                "Invalid parameter: messages with role 'tool' must be a response to a preceding message with "
                f"'tool_calls', and no call waits for '{message['tool_call_id']}'.",
                f"{path}.tool_call_id",
            )
    _require_all_answered(unanswered)


def _require_all_answered(unanswered: Sequence[str]) -> None:
    if unanswered:
        raise Refusal(
            "An assistant message with 'tool_calls' must be followed by tool messages responding to each "
            f"'tool_call_id'. The following tool_call_ids did not have response messages: {', '.join(unanswered)}",
            "messages",
        )


def _check_chat_parameters(body: Json, model: Gpt) -> None:
    effort = body.get("reasoning_effort")
    _check_reasoning(body, model, "reasoning_effort", effort)
    if model.reasons and body.get("max_tokens") is not None:
        raise _unsupported("max_tokens", "Use 'max_completion_tokens' instead.")
    if body.get("stop") and model.name.startswith(_WITHOUT_STOP):
        raise _unsupported("stop")
    if model.version >= (5, 6):
        effort = effort or model.default_effort
    if body.get("tools") and model.version >= (5, 4) and effort not in (None, "none"):
        raise Refusal(
            f"Function tools with reasoning_effort are not supported for {model.name} in /v1/chat/completions. "
            "To use function tools, use /v1/responses or set reasoning_effort to 'none'.",
            "reasoning_effort",
        )


def _check_chat_schemas(parsed: ParsedRequest) -> None:
    for index, tool in enumerate(parsed.body.get("tools", ())):
        _check_function(f"tools[{index}].function", tool["function"])
    output_format = parsed.body.get("response_format") or {}
    _check_fields(output_format, ("type", "json_schema"), "response_format.")
    if output_format.get("type") == "json_schema":
        _check_schema_format("response_format.json_schema", output_format.get("json_schema") or {})
    elif output_format.get("type") == "json_object":
        _require_the_word_json(parsed, "response_format")


def check_responses(parsed: ParsedRequest, headers: Mapping[str, str]) -> None:
    body, model = parsed.body, _gpt_named(parsed.model)
    items = [] if isinstance(body["input"], str) else body["input"]
    continues = any(body.get(name) for name in ("previous_response_id", "conversation", "prompt"))
    if not (body["input"] or continues):
        raise _missing("input")
    _check_calls(items, continues)
    tools = list(_tools("tools", body.get("tools", ())))
    for index, item in enumerate(items):
        tools += _tools(f"input[{index}].tools", item.get("tools", ()))
    for path, tool in tools:
        if "name" not in tool:
            raise _missing(f"{path}.name")
        _check_name(f"{path}.name", tool["name"], 128)
        if model:
            _check_function(path, tool)
    if model:
        if "openai-beta" not in headers:
            _check_fields(body, _RESPONSES_FIELDS)
        _check_responses_parameters(body, model)
        _check_text_format(parsed)
        _check_items(items, stored=body.get("store") is not False)


def _tools(prefix: str, tools: Sequence[Json]) -> Iterator[tuple[str, Json]]:
    for index, tool in enumerate(tools):
        if tool["type"] == "namespace":
            yield from _tools(f"{prefix}[{index}].tools", tool["tools"])
        elif tool["type"] in ("function", "custom"):
            yield f"{prefix}[{index}]", tool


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


def _check_responses_parameters(body: Json, model: Gpt) -> None:
    _check_reasoning(body, model, "reasoning.effort", (body.get("reasoning") or {}).get("effort"))
    if body.get("max_output_tokens") is not None and body["max_output_tokens"] < 16:
        message = "Invalid 'max_output_tokens': integer below minimum value. Expected a value >= 16."
        raise Refusal(message, "max_output_tokens", "integer_below_min_value")


def _check_text_format(parsed: ParsedRequest) -> None:
    output_format = (parsed.body.get("text") or {}).get("format") or {}
    if output_format.get("type") == "json_schema":
        _check_schema_format("text.format", output_format)
        if "schema" not in output_format:
            raise _missing("text.format.schema")
    elif output_format.get("type") == "json_object":
        _require_the_word_json(parsed, "text.format")


def _check_items(items: Sequence[Json], stored: bool) -> None:
    if key := first_repeated(item["id"] for item in items if item.get("id")):
        raise Refusal(f"Duplicate item found with id {key}. Remove duplicate items from your input.", "input")
    for index, item in enumerate(items):
        _check_length(f"input[{index}].call_id", item.get("call_id") or "", 64)
        if item.get("type") != "reasoning":
            continue
        if "summary" not in item:
            raise _missing(f"input[{index}].summary")
        if item.get("id") and not (stored or item.get("encrypted_content")):
            message = f"Item with id '{item['id']}' not found. Items are not persisted when `store` is set to false."
            raise Refusal(message, "input", status=404)
        if not any(map(_is_from_model, items[index + 1 : index + 2])):
            message = f"Item '{item.get('id')}' of type 'reasoning' was provided without its required following item."
            raise Refusal(message, "input")


def _is_from_model(item: Json) -> bool:
    return item.get("role", "assistant") == "assistant" and not item.get("type", "").endswith("_output")


def _check_function(path: str, function: Json) -> None:
    schema = function.get("parameters")
    if schema and (problem := _parameters_problem(schema, bool(function.get("strict")))):
        message = f"Invalid schema for function '{function['name']}': {problem}."
        raise Refusal(message, f"{path}.parameters", "invalid_function_parameters")


def _check_schema_format(path: str, output_format: Json) -> None:
    """Check an output format, which has a name, a schema and `strict`."""
    if "name" not in output_format:
        raise _missing(f"{path}.name")
    _check_name(f"{path}.name", output_format["name"], 64)
    if output_format.get("strict") and "schema" not in output_format:
        raise _missing(f"{path}.schema")
    if "schema" in output_format and (
        problem := _parameters_problem(output_format["schema"], bool(output_format.get("strict")))
    ):
        message = f"Invalid schema for response_format '{output_format['name']}': {problem}."
        raise Refusal(message, f"{path}.schema", "invalid_json_schema")


def _parameters_problem(schema: Json, strict: bool) -> str | None:
    if problem := schema_problem(schema):
        return problem
    if schema.get("type") != "object" or any(keyword in schema for keyword in _FORBIDDEN_AT_TOP):
        return f"schema must have type 'object' and not have {'/'.join(map(repr, _FORBIDDEN_AT_TOP))} at the top level"
    parts = list(subschemas(schema))
    for path, part in parts:
        if has_type(part, "array") and "items" not in part:
            return f"In context={path}, array schema missing items"
        if strict and (problem := _strict_problem(path, part, schema)):
            return f"In context={path}, {problem}"
    return _size_problem([part for _, part in parts]) if strict else None


def _strict_problem(path: SchemaPath, part: Json, root: Json) -> str | None:
    if keyword := next((keyword for keyword in _UNSUPPORTED if keyword in part), None):
        return f"'{keyword}' is not permitted"
    if "format" in part and part["format"] not in _FORMATS:
        return f"'{part['format']}' is not a valid format"
    if "$ref" in part and resolve_ref(part["$ref"], root) is None:
        return f"'$ref' must name a part of this schema, and {part['$ref']} does not"
    if not has_type(part, "object"):
        return None
    if part.get("additionalProperties") is not False:
        return "'additionalProperties' is required to be supplied and to be false"
    if name := first_unknown(part.get("properties", ()), part.get("required", ())):
        return f"'required' is required to be an array including every key in properties. Missing '{name}'"
    if path.count("properties") > _MAX_DEPTH:
        return f"the schema has more than {_MAX_DEPTH} levels of nesting"
    return None


def _size_problem(parts: Sequence[Json]) -> str | None:
    properties = [name for part in parts for name in part.get("properties", ())]
    definitions = [name for part in parts for name in (*part.get("$defs", ()), *part.get("definitions", ()))]
    values = [value for part in parts for value in part.get("enum", ())]
    constants = [part["const"] for part in parts if "const" in part]
    long_enums = [part["enum"] for part in parts if len(part.get("enum", ())) > 250]
    sizes = (
        ("object properties", len(properties), 5000),
        ("enum values", len(values), 1000),
        ("characters in names and values", _length([*properties, *definitions, *values, *constants]), 120_000),
        ("characters in an enum of over 250 values", max(map(_length, long_enums), default=0), 15_000),
    )
    return next((f"{size} {what} exceed the limit of {limit}" for what, size, limit in sizes if size > limit), None)


def _length(values: Sequence[object]) -> int:
    return sum(len(value) for value in values if isinstance(value, str))
