"""Reading a JSON Schema, and the form of a tool's schema that every model API takes."""

import copy
import functools
import inspect
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any
from urllib.parse import unquote

from attrs import frozen

from skilleval.core.conversation import Tool
from skilleval.core.errors import ArgumentError
from skilleval.core.text import shorten

# MERGED FROM harnesses.tools.signature: A tool's JSON Schema, and a model's arguments checked against it.


class InvalidToolCall(Exception):
    """A call that can't be done as asked. The model is told this text."""


@frozen
class Signature:
    """`bind` turns a model's arguments into a call that is ready to be made, or raises `Refused`."""

    schema: dict[str, Any]
    bind: Callable[[Mapping[str, Any]], Callable[[], object]]


def signature_of(tool: Tool) -> Signature:
    return _from_annotations(tool) if tool.schema is None else _from_schema(tool, {"properties": {}, **tool.schema})


def _from_schema(tool: Tool, schema: dict[str, Any]) -> Signature:
    import jsonschema
    import referencing

    kind = jsonschema.validators.validator_for(schema)
    try:
        kind.check_schema(schema)
    except jsonschema.SchemaError as error:
        raise ArgumentError(
            f'The schema of the tool "{tool.name}" is wrong at {error.json_path}: {error.message}.'
        ) from None
    validator = kind(schema, registry=referencing.Registry())  # The default one would fetch a `$ref` from the web.

    def bind(arguments: Mapping[str, Any]) -> Callable[[], object]:
        if faults := [(error.absolute_path, error.message) for error in validator.iter_errors(dict(arguments))]:
            raise _refusal(faults)
        return functools.partial(tool.function, **arguments)

    return Signature(schema, bind)


def _from_annotations(tool: Tool) -> Signature:
    import pydantic

    try:
        every = inspect.signature(tool.function, eval_str=True).parameters.values()
        fixed = tool.function.keywords if isinstance(tool.function, functools.partial) else {}
        named = [p for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) and p.name not in fixed]
        # Aliases, since a parameter may be called `json` or `_id`, as no field of a model may.
        fields: dict[str, Any] = {
            f"argument_{p.name}": (
                Any if p.annotation is p.empty else p.annotation,
                ... if p.default is p.empty else p.default,
            )
            for p in named
        }
        config = pydantic.ConfigDict(
            extra="allow" if any(p.kind is p.VAR_KEYWORD for p in every) else "forbid",
            alias_generator=lambda name: name.removeprefix("argument_"),
        )
        model = pydantic.create_model("Arguments", __config__=config, **fields)
        schema = model.model_json_schema()
    except (NameError, TypeError, ValueError, pydantic.PydanticUserError) as error:
        raise ArgumentError(
            f'No JSON Schema follows from the signature of the tool "{tool.name}": {str(error).splitlines()[0]} '
            "Annotate it with plain types, or write Tool(function, schema=...)."
        ) from None
    for part in (schema, *schema["properties"].values()):
        part.pop("title", None)

    def bind(arguments: Mapping[str, Any]) -> Callable[[], object]:
        try:
            checked = model.model_validate(dict(arguments))
        except pydantic.ValidationError as error:
            raise _refusal((fault["loc"], fault["msg"]) for fault in error.errors()) from None
        values = {p.name: getattr(checked, f"argument_{p.name}") for p in named}
        by_position = [values.pop(p.name) for p in named if p.kind is p.POSITIONAL_ONLY]
        # A default is the function's own object, not the model's copy of it.
        given = {name: value for name, value in values.items() if f"argument_{name}" in checked.model_fields_set}
        return functools.partial(tool.function, *by_position, **given, **(checked.model_extra or {}))

    return Signature(schema, bind)


def _refusal(faults: Iterable[tuple[Iterable[object], str]]) -> InvalidToolCall:
    told = [": ".join(filter(None, (".".join(map(str, place)), shorten(what, 300)))) for place, what in faults]
    return InvalidToolCall(f"Wrong arguments. {'; '.join(told[:10])}.")


Schema = Mapping[str, Any]
SchemaPath = tuple[str, ...]

_BY_NAME = ("properties", "patternProperties", "dependentSchemas", "$defs", "definitions")
_COMBINATORS = ("allOf", "anyOf", "oneOf")
_NESTED = (
    *(*_COMBINATORS, "not", "if", "then", "else"),
    *("items", "prefixItems", "additionalItems", "unevaluatedItems", "contains"),
    *("additionalProperties", "unevaluatedProperties", "propertyNames"),
)
_NOT_AT_THE_TOP = (*_COMBINATORS, "$ref", "not", "enum", "const")
_ARGUMENT_NAME = re.compile(r"[a-zA-Z0-9_.-]{1,64}")  # Anthropic's rule


def subschemas(schema: Any, place: SchemaPath = ()) -> Iterator[tuple[SchemaPath, dict[str, Any]]]:
    """The schema and each one within it, with the keys that lead there. No `$ref` is followed."""
    if isinstance(schema, list):
        for index, part in enumerate(schema):
            yield from subschemas(part, (*place, str(index)))
    elif isinstance(schema, dict):
        yield place, schema
        for keyword in _BY_NAME:
            for name, part in schema[keyword].items() if isinstance(schema.get(keyword), dict) else ():
                yield from subschemas(part, (*place, keyword, name))
        for keyword in _NESTED:
            yield from subschemas(schema.get(keyword), (*place, keyword))


def resolve_ref(reference: str, root: Schema) -> Any:
    """What a `$ref` such as `#/$defs/Room` names, or `None` if that is not in this schema."""
    start, *keys = unquote(reference).split("/")
    found: Any = root if start == "#" else None
    for key in keys:
        if isinstance(found, list):
            found = {str(index): part for index, part in enumerate(found)}
        found = found.get(key.replace("~1", "/").replace("~0", "~")) if isinstance(found, Mapping) else None
    return found


def has_type(schema: Schema, name: str) -> bool:
    kind = schema.get("type")
    return name in kind if isinstance(kind, list) else kind == name


def for_every_api(description: str, schema: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """A tool's description and schema as a model is shown them. What the schema can't keep moves to the description."""
    shown = copy.deepcopy(schema)
    for _, part in subschemas(shown):
        _modernise(part)
    if shown != schema:
        shown.pop("$schema", None)  # It may name an older draft.
    if not any(keyword in shown for keyword in _NOT_AT_THE_TOP) and all(map(_is_plain, shown["properties"])):
        return description, shown
    note = f"The arguments must match this JSON Schema: {json.dumps(schema, ensure_ascii=False)}"
    return f"{description}\n\n{note}", _as_one_object(shown)


def _is_plain(name: str) -> bool:
    return _ARGUMENT_NAME.fullmatch(name) is not None


def _modernise(schema: dict[str, Any]) -> None:
    """Anthropic takes only draft 2020-12, and OpenAI wants `items` in every array."""
    if isinstance(schema.get("items"), list):
        schema["prefixItems"], schema["items"] = schema["items"], schema.pop("additionalItems", {})
    if has_type(schema, "array"):
        schema.setdefault("items", {})
    for exclusive, bound in (("exclusiveMinimum", "minimum"), ("exclusiveMaximum", "maximum")):
        if isinstance(schema.get(exclusive), bool) and schema.pop(exclusive) and bound in schema:
            schema[exclusive] = schema.pop(bound)
    if isinstance(schema.get("required"), bool):
        del schema["required"]


def _as_one_object(schema: dict[str, Any]) -> dict[str, Any]:
    """A plain object that takes at least what `schema` takes."""
    choices: dict[str, list[Any]] = {}
    required = _collect(schema, schema, choices, ())
    # An argument that the top level describes must fit that description, whichever alternative holds.
    merged = {name: parts[0] if len(parts) == 1 else {"anyOf": parts} for name, parts in choices.items()}
    properties = {name: part for name, part in (merged | schema["properties"]).items() if _is_plain(name)}
    left_out = (*_NOT_AT_THE_TOP, "additionalProperties", "unevaluatedProperties")
    plain = {keyword: value for keyword, value in schema.items() if keyword not in left_out}
    plain |= {"properties": properties, "required": [name for name in properties if name in required]}
    for _, part in subschemas(plain):
        if part.get("$ref", "").startswith("#/") and resolve_ref(part["$ref"], plain) is None:
            del part["$ref"]
    return plain


def _collect(schema: Any, root: Schema, choices: dict[str, list[Any]], followed: tuple[str, ...]) -> set[str]:
    """Add each description of each argument to `choices`, and return the names that are always required."""
    if not isinstance(schema, Mapping):
        return set()
    for name, part in schema.get("properties", {}).items():
        if part not in choices.setdefault(name, []):
            choices[name].append(part)
    required = set(schema.get("required", ()))
    if (reference := schema.get("$ref")) and reference not in followed:
        required |= _collect(resolve_ref(reference, root), root, choices, (*followed, reference))
    for keyword in _COMBINATORS:
        if branches := [_collect(branch, root, choices, followed) for branch in schema.get(keyword, ())]:
            required |= set.union(*branches) if keyword == "allOf" else set.intersection(*branches)
    return required
