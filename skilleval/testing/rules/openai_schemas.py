"""OpenAI's rules for the schemas of functions and of structured output."""

from collections.abc import Sequence

from skilleval.harnesses.tools.schemas import SchemaPath, has_type, resolve_ref, subschemas
from skilleval.testing.rules import openai
from skilleval.testing.rules.base import Refusal, first_unknown, schema_problem
from skilleval.testing.wires.wire import Json

_NOT_AT_THE_TOP = ("oneOf", "anyOf", "allOf", "enum", "const", "not")
_UNSUPPORTED = ("allOf", "oneOf", "not", "dependentRequired", "dependentSchemas", "if", "then", "else")
_FORMATS = ("date-time", "time", "date", "duration", "email", "hostname", "ipv4", "ipv6", "uuid")
_DEEPEST = 10


def check_function(place: str, function: Json) -> None:
    schema = function.get("parameters")
    if schema and (fault := _fault(schema, bool(function.get("strict")))):
        message = f"Invalid schema for function '{function['name']}': {fault}."
        raise Refusal(message, f"{place}.parameters", "invalid_function_parameters")


def check_format(place: str, form: Json) -> None:
    """`form` holds the name, the schema and `strict`."""
    if "name" not in form:
        raise openai.missing(f"{place}.name")
    openai.check_name(f"{place}.name", form["name"], 64)
    if form.get("strict") and "schema" not in form:
        raise openai.missing(f"{place}.schema")
    if "schema" in form and (fault := _fault(form["schema"], bool(form.get("strict")))):
        message = f"Invalid schema for response_format '{form['name']}': {fault}."
        raise Refusal(message, f"{place}.schema", "invalid_json_schema")


def _fault(schema: Json, strict: bool) -> str | None:
    if fault := schema_problem(schema):
        return fault
    if schema.get("type") != "object" or any(keyword in schema for keyword in _NOT_AT_THE_TOP):
        return f"schema must have type 'object' and not have {'/'.join(map(repr, _NOT_AT_THE_TOP))} at the top level"
    parts = list(subschemas(schema))
    for place, part in parts:
        if has_type(part, "array") and "items" not in part:
            return f"In context={place}, array schema missing items"
        if strict and (fault := _strict_fault(place, part, schema)):
            return f"In context={place}, {fault}"
    return _size_fault([part for _, part in parts]) if strict else None


def _strict_fault(place: SchemaPath, part: Json, root: Json) -> str | None:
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
    if place.count("properties") > _DEEPEST:
        return f"the schema has more than {_DEEPEST} levels of nesting"
    return None


def _size_fault(parts: Sequence[Json]) -> str | None:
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
    return next((f"{size} {what} exceed the limit of {most}" for what, size, most in sizes if size > most), None)


def _length(values: Sequence[object]) -> int:
    return sum(len(value) for value in values if isinstance(value, str))
