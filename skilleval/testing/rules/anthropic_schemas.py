"""The Messages API's rules for tools and structured output."""

import re
from collections.abc import Sequence

from skilleval.harnesses.tools.schemas import has_type, resolve_ref, subschemas
from skilleval.testing.rules.base import Refusal, first_repeated, first_unknown, schema_problem
from skilleval.testing.wires.wire import Json

_TOOL_NAME = re.compile(r"[a-zA-Z0-9_-]{1,128}")
_PROPERTY = re.compile(r"[a-zA-Z0-9_.-]{1,64}")
_UNSUPPORTED = (
    *("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "multipleOf", "minLength", "maxLength"),
    *("maxItems", "uniqueItems", "contains", "minContains", "maxContains", "oneOf"),
)
_FORMATS = ("date-time", "time", "date", "duration", "email", "hostname", "uri", "ipv4", "ipv6", "uuid")
_UNSUPPORTED_PATTERN = re.compile(r"(?<!\\)(?:\\\\)*(?:\\[1-9bB]|\(\?<?[=!])")
_MOST_STRICT_TOOLS, _MOST_OPTIONAL, _MOST_UNIONS = 20, 24, 16


def check(body: Json) -> None:
    tools = body.get("tools", ())
    if first_repeated(tool["name"] for tool in tools if "name" in tool) is not None:
        raise Refusal("tools: Tool names must be unique.")
    strict = {}
    for index, tool in enumerate(tools):
        if tool.get("type") in (None, "custom"):
            _check_tool(f"tools.{index}.custom", tool)
            if tool.get("strict"):
                strict[f"tools.{index}.custom.input_schema"] = tool["input_schema"]
    if len(strict) > _MOST_STRICT_TOOLS:
        raise Refusal(f"tools: Too many strict tools ({len(strict)}). The maximum is {_MOST_STRICT_TOOLS}.")
    if form := (body.get("output_config") or {}).get("format"):
        _check_format(form)
        strict["output_config.format.schema"] = form["schema"]
    for place, schema in strict.items():
        for _, part in subschemas(schema):
            if fault := _unsupported(part, schema):
                raise Refusal(f"{place}: {fault}")
    _check_complexity(list(strict.values()))


def _check_tool(place: str, tool: Json) -> None:
    if not _TOOL_NAME.fullmatch(tool["name"]):
        raise Refusal(f"{place}.name: String should match pattern '^{_TOOL_NAME.pattern}$'")
    if "input_schema" not in tool:
        raise Refusal(f"{place}.input_schema: Field required")
    place, schema = f"{place}.input_schema", tool["input_schema"]
    _require_valid(place, schema)
    if schema.get("type") != "object":
        raise Refusal(f"{place}.type: Input should be 'object'")
    if {"oneOf", "allOf", "anyOf"} & schema.keys():
        raise Refusal(f"{place}: input_schema does not support oneOf, allOf, or anyOf at the top level")
    if not all(map(_PROPERTY.fullmatch, schema.get("properties", ()))):
        raise Refusal(f"{place}.properties: Property keys should match pattern '^{_PROPERTY.pattern}$'")


def _check_format(form: Json) -> None:
    if form.get("type") != "json_schema":
        raise Refusal("output_config.format.type: Input should be 'json_schema'")
    if extra := first_unknown(form, ("type", "schema")):
        raise Refusal(f"output_config.format.{extra}: Extra inputs are not permitted")
    if "schema" not in form:
        raise Refusal("output_config.format.schema: Field required")
    _require_valid("output_config.format.schema", form["schema"])


def _require_valid(place: str, schema: Json) -> None:
    if fault := schema_problem(schema):
        raise Refusal(f"{place}: JSON schema is invalid. It must match JSON Schema draft 2020-12: {fault}")


def _unsupported(part: Json, root: Json) -> str | None:
    """Why this part of a schema can't constrain the output."""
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
    if "$ref" in part and _leads_to_itself(part["$ref"], root):
        return f"Recursive schemas are not supported: {part['$ref']}"
    return None


def _leads_to_itself(reference: str, root: Json) -> bool:
    reached: set[str] = set()
    waiting = [reference]
    while waiting:
        found = {part["$ref"] for _, part in subschemas(resolve_ref(waiting.pop(), root)) if "$ref" in part}
        waiting += found - reached
        reached |= found
    return reference in reached


def _check_complexity(schemas: Sequence[Json]) -> None:
    """The limits hold for all strict schemas of a request together."""
    optional = unions = 0
    for _, part in subschemas(list(schemas)):
        for name, value in part.get("properties", {}).items():
            optional += name not in part.get("required", ())
            unions += isinstance(value, dict) and ("anyOf" in value or isinstance(value.get("type"), list))
    if optional > _MOST_OPTIONAL:
        raise Refusal(f"Schemas contain too many optional parameters ({optional}). The limit is {_MOST_OPTIONAL}.")
    if unions > _MOST_UNIONS:
        raise Refusal(f"Schemas contain too many parameters with union types ({unions}). The limit is {_MOST_UNIONS}.")
