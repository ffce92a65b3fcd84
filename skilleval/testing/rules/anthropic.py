"""The Messages API's rules for a request's parameters, tools and structured output."""

import re
from collections.abc import Mapping, Sequence

from skilleval.harnesses.tools.schemas import has_type, resolve_ref, subschemas
from skilleval.testing.apis import anthropic
from skilleval.testing.apis.base import Json, ParsedRequest
from skilleval.testing.rules.anthropic_messages import Claude, check_messages, check_thinking_blocks, claude_named
from skilleval.testing.rules.base import Refusal, first_repeated, first_unknown, schema_problem
from skilleval.testing.steps import Fail

_VERSIONS = ("2023-01-01", "2023-06-01", "2026-10-21")
_SAMPLING = ("temperature", "top_p", "top_k")
_FIELDS = (
    *("model", "messages", "system", "max_tokens", "stream", "stop_sequences", "tools", "tool_choice", "thinking"),
    *("output_config", "cache_control", "container", "diagnostics", "inference_geo", "metadata", "service_tier"),
    *("speed", *_SAMPLING),
)
_BETA_FIELDS = {"context_management": ("context-management-", "compact-"), "mcp_servers": ("mcp-client-",)}
_ADAPTIVE = 'Use "thinking.type.adaptive" and "output_config.effort" to control thinking behavior.'


_TOOL_NAME = re.compile(r"[a-zA-Z0-9_-]{1,128}")
_PROPERTY = re.compile(r"[a-zA-Z0-9_.-]{1,64}")
_UNSUPPORTED = (
    *("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "multipleOf", "minLength", "maxLength"),
    *("maxItems", "uniqueItems", "contains", "minContains", "maxContains", "oneOf"),
)
_FORMATS = ("date-time", "time", "date", "duration", "email", "hostname", "uri", "ipv4", "ipv6", "uuid")
_UNSUPPORTED_PATTERN = re.compile(r"(?<!\\)(?:\\\\)*(?:\\[1-9bB]|\(\?<?[=!])")
_MAX_STRICT_TOOLS, _MAX_OPTIONAL, _MAX_UNIONS = 20, 24, 16


def error(refusal: Refusal) -> Json:
    return anthropic.error(Fail(refusal.status, refusal.message))


def check(parsed: ParsedRequest, headers: Mapping[str, str]) -> None:
    body, model = parsed.body, claude_named(parsed.model)
    version, betas = headers.get("anthropic-version"), headers.get("anthropic-beta", "")
    if version is None:
        raise Refusal("anthropic-version: header is required")
    if version not in _VERSIONS:
        raise Refusal(f'anthropic-version: "{version}" is not a valid version')
    _check_fields(body, version, betas)
    _check_thinking(body, betas)
    if model:
        _check_sampling(body, model)
        _check_thinking_mode(body, model)
        _check_output(body, model)
    _check_tool_choice(body, model)
    _check_schemas(body)
    check_messages(body, version, model)
    if model and model.binds_thinking:
        check_thinking_blocks(body)


def _check_fields(body: Json, version: str, betas: str) -> None:
    for name in _SAMPLING:
        if name in body and version >= "2026-10-21":
            raise Refusal(f"{name}: Extra inputs are not permitted. It was removed in API version 2026-10-21.")
    for name, prefixes in _BETA_FIELDS.items():
        if name in body and not any(prefix in betas for prefix in prefixes):
            raise Refusal(f"{name}: Extra inputs are not permitted")
    if not betas:  # Not every field that a beta adds is published.
        if extra := first_unknown(body, _FIELDS):
            raise Refusal(f"{extra}: Extra inputs are not permitted")
        if extra := first_unknown(body.get("output_config") or {}, ("effort", "format")):
            raise Refusal(f"output_config.{extra}: Extra inputs are not permitted")
    if "max_tokens" not in body:
        raise Refusal("max_tokens: Field required")
    if type(body["max_tokens"]) is not int or body["max_tokens"] < 0:
        raise Refusal("max_tokens: Input should be a valid integer, greater than or equal to 0")
    for name in ("temperature", "top_p"):
        if not 0 <= (body.get(name) or 0) <= 1:
            raise Refusal(f"{name}: range: 0..1")


def _thinking_type(body: Json) -> str | None:
    return (body.get("thinking") or {}).get("type")


def _check_thinking(body: Json, betas: str) -> None:
    thinking, kind = body.get("thinking") or {}, _thinking_type(body)
    if thinking and kind not in ("enabled", "adaptive", "disabled", "between_tools"):
        raise Refusal(f"thinking: Input tag '{kind}' found using 'type' does not match any of the expected tags")
    is_off = kind in ("disabled", "between_tools")
    if "block_binding" in thinking and (is_off or "thinking-binding-controls-" not in betas):
        raise Refusal(f"thinking.{kind}.block_binding: Extra inputs are not permitted")
    if kind == "enabled":
        if thinking.get("budget_tokens", 0) < 1024:
            raise Refusal("thinking.enabled.budget_tokens: Input should be greater than or equal to 1024")
        if thinking["budget_tokens"] >= body["max_tokens"] and "interleaved-thinking-" not in betas:
            raise Refusal("`max_tokens` must be greater than `thinking.budget_tokens`.")


def _check_sampling(body: Json, model: Claude) -> None:
    temperature, top_p, top_k = (body.get(name) for name in _SAMPLING)
    if model.version >= (4, 7):
        for name, default in zip(_SAMPLING, (1, 1, None), strict=True):
            if body.get(name) not in (None, default):
                raise Refusal(f"`{name}` is deprecated for this model.")
    elif _thinking_type(body) in ("enabled", "adaptive"):
        if temperature not in (None, 1):
            raise Refusal("`temperature` may only be set to 1 when thinking is enabled.")
        if top_k is not None:
            raise Refusal("`top_k` must be unset when thinking is enabled.")
        if top_p is not None and top_p < 0.95:
            raise Refusal("`top_p` must be greater than or equal to 0.95 or unset when thinking is enabled.")
    if model.version >= (4, 5) and temperature is not None and top_p is not None:
        raise Refusal("`temperature` and `top_p` cannot both be specified for this model. Please use only one.")


def _check_thinking_mode(body: Json, model: Claude) -> None:
    kind, effort = _thinking_type(body), (body.get("output_config") or {}).get("effort")
    has_between_tools = model == Claude("sonnet", (5, 5))
    always_thinks = model.family in ("fable", "mythos") or (model.family == "opus" and model.version >= (5, 5))
    if (kind == "enabled" and model.version >= (4, 7)) or (kind == "disabled" and always_thinks):
        raise Refusal(f'"thinking.type.{kind}" is not supported for this model. {_ADAPTIVE}')
    if kind == "adaptive" and model.version <= (4, 5):
        raise Refusal("adaptive thinking is not supported on this model")
    if kind == "disabled" and has_between_tools:
        raise Refusal('To turn thinking off on this model, send "thinking": {"type": "between_tools"} instead.')
    if kind == "between_tools" and not has_between_tools:
        raise Refusal('"thinking.type.between_tools" is not supported for this model.')
    if kind in ("disabled", "between_tools") and effort in ("xhigh", "max") and model.version >= (5, 5):
        raise Refusal(f"output_config.effort '{effort}' is not supported when thinking is disabled on this model.")


def _check_output(body: Json, model: Claude) -> None:
    limit = 64_000 if model.version == (4, 5) else 128_000
    if (4, 5) <= model.version <= (5, 0) and body["max_tokens"] > limit:
        raise Refusal(f"max_tokens: {body['max_tokens']} > {limit}, which is the maximum for {body['model']}")
    takes_effort = model.version >= ((4, 5) if model.family == "opus" else (4, 6))
    if (body.get("output_config") or {}).get("effort") and not takes_effort:
        raise Refusal("output_config.effort: This model does not support the effort parameter.")


def _check_tool_choice(body: Json, model: Claude | None) -> None:
    choice = body.get("tool_choice") or {"type": "auto"}
    if not isinstance(choice, Mapping) or choice.get("type") not in ("auto", "none", "any", "tool"):
        raise Refusal("tool_choice: Input should be an object whose type is 'auto', 'any', 'tool' or 'none'")
    if choice["type"] in ("any", "tool"):
        if model and model.binds_thinking and model.family != "haiku":
            raise Refusal('tool_choice: type "tool" and "any" are not supported for this model.')
        if _thinking_type(body) == "enabled":
            raise Refusal("Thinking may not be enabled when tool_choice forces tool use.")


def _check_schemas(body: Json) -> None:
    tools = body.get("tools", ())
    if first_repeated(tool["name"] for tool in tools if "name" in tool) is not None:
        raise Refusal("tools: Tool names must be unique.")
    strict = {}
    for index, tool in enumerate(tools):
        if tool.get("type") in (None, "custom"):
            _check_tool(f"tools.{index}.custom", tool)
            if tool.get("strict"):
                strict[f"tools.{index}.custom.input_schema"] = tool["input_schema"]
    if len(strict) > _MAX_STRICT_TOOLS:
        raise Refusal(f"tools: Too many strict tools ({len(strict)}). The maximum is {_MAX_STRICT_TOOLS}.")
    if output_format := (body.get("output_config") or {}).get("format"):
        _check_format(output_format)
        strict["output_config.format.schema"] = output_format["schema"]
    for path, schema in strict.items():
        for _, part in subschemas(schema):
            if problem := _unsupported(part, schema):
                raise Refusal(f"{path}: {problem}")
    _check_complexity(list(strict.values()))


def _check_tool(path: str, tool: Json) -> None:
    if not _TOOL_NAME.fullmatch(tool["name"]):
        raise Refusal(f"{path}.name: String should match pattern '^{_TOOL_NAME.pattern}$'")
    if "input_schema" not in tool:
        raise Refusal(f"{path}.input_schema: Field required")
    path, schema = f"{path}.input_schema", tool["input_schema"]
    _require_valid(path, schema)
    if schema.get("type") != "object":
        raise Refusal(f"{path}.type: Input should be 'object'")
    if {"oneOf", "allOf", "anyOf"} & schema.keys():
        raise Refusal(f"{path}: input_schema does not support oneOf, allOf, or anyOf at the top level")
    if not all(map(_PROPERTY.fullmatch, schema.get("properties", ()))):
        raise Refusal(f"{path}.properties: Property keys should match pattern '^{_PROPERTY.pattern}$'")


def _check_format(output_format: Json) -> None:
    if output_format.get("type") != "json_schema":
        raise Refusal("output_config.format.type: Input should be 'json_schema'")
    if extra := first_unknown(output_format, ("type", "schema")):
        raise Refusal(f"output_config.format.{extra}: Extra inputs are not permitted")
    if "schema" not in output_format:
        raise Refusal("output_config.format.schema: Field required")
    _require_valid("output_config.format.schema", output_format["schema"])


def _require_valid(path: str, schema: Json) -> None:
    if problem := schema_problem(schema):
        raise Refusal(f"{path}: JSON schema is invalid. It must match JSON Schema draft 2020-12: {problem}")


def _unsupported(part: Json, root: Json) -> str | None:
    """Return why this part of a schema can't constrain the output, if it can't."""
    if keyword := next((keyword for keyword in _UNSUPPORTED if keyword in part), None):
        return f"For '{part.get('type', 'any')}' type, property '{keyword}' is not supported"
    if has_type(part, "object") and part.get("additionalProperties") is not False:
        return "For 'object' type, 'additionalProperties' must be explicitly set to false"
    if part.get("minItems", 0) > 1:
        return "For 'array' type, 'minItems' values other than 0 or 1 are not supported"
    if "format" in part and part["format"] not in _FORMATS:
        return f"For 'string' type, format '{part['format']}' is not supported"
    if _UNSUPPORTED_PATTERN.search(part.get("pattern", "")):
        return "Backreferences, lookaround and word boundaries are not supported in 'pattern'"
    if any(isinstance(value, dict | list) for value in part.get("enum", ())):
        return "Complex types are not supported in 'enum'"
    if any(isinstance(branch, dict) and "$ref" in branch for branch in part.get("allOf", ())):
        return "'allOf' with '$ref' is not supported"
    if "$ref" in part and resolve_ref(part["$ref"], root) is None:
        return f"'$ref' must name a part of this schema, and {part['$ref']} does not"
    if "$ref" in part and _is_recursive(part["$ref"], root):
        return f"Recursive schemas are not supported: {part['$ref']}"
    return None


def _is_recursive(reference: str, root: Json) -> bool:
    reached: set[str] = set()
    pending = [reference]
    while pending:
        found = {part["$ref"] for _, part in subschemas(resolve_ref(pending.pop(), root)) if "$ref" in part}
        pending += found - reached
        reached |= found
    return reference in reached


def _check_complexity(schemas: Sequence[Json]) -> None:
    """Check the limits that apply to all strict schemas of a request together."""
    optional = unions = 0
    for _, part in subschemas(list(schemas)):
        for name, value in part.get("properties", {}).items():
            optional += name not in part.get("required", ())
            unions += isinstance(value, dict) and ("anyOf" in value or isinstance(value.get("type"), list))
    if optional > _MAX_OPTIONAL:
        raise Refusal(f"Schemas contain too many optional parameters ({optional}). The limit is {_MAX_OPTIONAL}.")
    if unions > _MAX_UNIONS:
        raise Refusal(f"Schemas contain too many parameters with union types ({unions}). The limit is {_MAX_UNIONS}.")
