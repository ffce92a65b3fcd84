"""A tool's JSON Schema: deriving it, validating a model's arguments against it, and adapting it to every model API."""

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

_Schema = Mapping[str, Any]
SchemaPath = tuple[str, ...]

_NESTED_BY_NAME = ("properties", "patternProperties", "dependentSchemas", "$defs", "definitions")
_COMBINATORS = ("allOf", "anyOf", "oneOf")
_NESTED = (
    *(*_COMBINATORS, "not", "if", "then", "else"),
    *("items", "prefixItems", "additionalItems", "unevaluatedItems", "contains"),
    *("additionalProperties", "unevaluatedProperties", "propertyNames"),
)
_FORBIDDEN_AT_TOP = (*_COMBINATORS, "$ref", "not", "enum", "const")
_ARGUMENT_NAME = re.compile(r"[a-zA-Z0-9_.-]{1,64}")  # Anthropic's rule


class ToolFailure(Exception):
    """A tool call failed. The model gets this message, so that it can try something else."""


@frozen
class Signature:
    """A tool's schema, and `bind`, which turns a model's arguments into a ready call or raises `ToolFailure`."""

    schema: dict[str, Any]
    bind: Callable[[Mapping[str, Any]], Callable[[], object]]


def signature_of(tool: Tool) -> Signature:
    """Build a tool's signature from its own schema, or else from its function's annotations."""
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
        if errors := [(error.absolute_path, error.message) for error in validator.iter_errors(dict(arguments))]:
            raise _wrong_arguments(errors)
        return functools.partial(tool.function, **arguments)

    return Signature(schema, bind)


def _from_annotations(tool: Tool) -> Signature:
    import pydantic

    try:
        parameters = inspect.signature(tool.function, eval_str=True).parameters.values()
        fixed = tool.function.keywords if isinstance(tool.function, functools.partial) else {}
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) and p.name not in fixed]
        # Aliases, since a parameter may be called `json` or `_id`, but a pydantic field may not.
        fields: dict[str, Any] = {
            f"argument_{p.name}": (
                Any if p.annotation is p.empty else p.annotation,
                ... if p.default is p.empty else p.default,
            )
            for p in named
        }
        config = pydantic.ConfigDict(
            extra="allow" if any(p.kind is p.VAR_KEYWORD for p in parameters) else "forbid",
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
            raise _wrong_arguments((item["loc"], item["msg"]) for item in error.errors()) from None
        values = {p.name: getattr(checked, f"argument_{p.name}") for p in named}
        by_position = [values.pop(p.name) for p in named if p.kind is p.POSITIONAL_ONLY]
        # Defaults are not passed, so the function uses its own objects and not pydantic's copies.
        by_name = {name: value for name, value in values.items() if f"argument_{name}" in checked.model_fields_set}
        return functools.partial(tool.function, *by_position, **by_name, **(checked.model_extra or {}))

    return Signature(schema, bind)


def _wrong_arguments(errors: Iterable[tuple[Iterable[object], str]]) -> ToolFailure:
    problems = [": ".join(filter(None, (".".join(map(str, path)), shorten(message, 300)))) for path, message in errors]
    return ToolFailure(f"Wrong arguments. {'; '.join(problems[:10])}.")


def subschemas(schema: Any, path: SchemaPath = ()) -> Iterator[tuple[SchemaPath, dict[str, Any]]]:
    """Yield the schema and each schema nested in it, with the keys that lead to it. No `$ref` is followed."""
    if isinstance(schema, list):
        for index, part in enumerate(schema):
            yield from subschemas(part, (*path, str(index)))
    elif isinstance(schema, dict):
        yield path, schema
        for keyword in _NESTED_BY_NAME:
            for name, part in schema[keyword].items() if isinstance(schema.get(keyword), dict) else ():
                yield from subschemas(part, (*path, keyword, name))
        for keyword in _NESTED:
            yield from subschemas(schema.get(keyword), (*path, keyword))


def resolve_ref(reference: str, root: _Schema) -> Any:
    """Find the target of a `$ref` such as `#/$defs/Room`. Returns `None` if it is not in `root`."""
    start, *keys = unquote(reference).split("/")
    found: Any = root if start == "#" else None
    for key in keys:
        if isinstance(found, list):
            found = {str(index): part for index, part in enumerate(found)}
        found = found.get(key.replace("~1", "/").replace("~0", "~")) if isinstance(found, Mapping) else None
    return found


def has_type(schema: _Schema, name: str) -> bool:
    kind = schema.get("type")
    return name in kind if isinstance(kind, list) else kind == name


def adapt_for_apis(description: str, schema: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Adapt a tool's description and schema so that every model API accepts them.

    If the schema has to be simplified, the original is appended to the description.
    """
    adapted = copy.deepcopy(schema)
    for _, part in subschemas(adapted):
        _upgrade_draft(part)
    if adapted != schema:
        adapted.pop("$schema", None)  # It may name an older draft.
    if not any(keyword in adapted for keyword in _FORBIDDEN_AT_TOP) and all(map(_is_valid_name, adapted["properties"])):
        return description, adapted
    note = f"The arguments must match this JSON Schema: {json.dumps(schema, ensure_ascii=False)}"
    return f"{description}\n\n{note}", _flatten(adapted)


def _is_valid_name(name: str) -> bool:
    return _ARGUMENT_NAME.fullmatch(name) is not None


def _upgrade_draft(schema: dict[str, Any]) -> None:
    """Upgrade a schema in place. Anthropic accepts only draft 2020-12, and OpenAI needs `items` in every array."""
    if isinstance(schema.get("items"), list):
        schema["prefixItems"], schema["items"] = schema["items"], schema.pop("additionalItems", {})
    if has_type(schema, "array"):
        schema.setdefault("items", {})
    for exclusive, bound in (("exclusiveMinimum", "minimum"), ("exclusiveMaximum", "maximum")):
        if isinstance(schema.get(exclusive), bool) and schema.pop(exclusive) and bound in schema:
            schema[exclusive] = schema.pop(bound)
    if isinstance(schema.get("required"), bool):
        del schema["required"]


def _flatten(schema: dict[str, Any]) -> dict[str, Any]:
    """Flatten a schema to one plain object schema, which accepts at least what `schema` accepts."""
    choices: dict[str, list[Any]] = {}
    required = _collect_properties(schema, schema, choices, ())
    # An argument that the top level describes must match that description, whichever alternative applies.
    merged = {name: parts[0] if len(parts) == 1 else {"anyOf": parts} for name, parts in choices.items()}
    properties = {name: part for name, part in (merged | schema["properties"]).items() if _is_valid_name(name)}
    left_out = (*_FORBIDDEN_AT_TOP, "additionalProperties", "unevaluatedProperties")
    plain = {keyword: value for keyword, value in schema.items() if keyword not in left_out}
    plain |= {"properties": properties, "required": [name for name in properties if name in required]}
    for _, part in subschemas(plain):
        if part.get("$ref", "").startswith("#/") and resolve_ref(part["$ref"], plain) is None:
            del part["$ref"]
    return plain


def _collect_properties(
    schema: Any, root: _Schema, choices: dict[str, list[Any]], followed: tuple[str, ...]
) -> set[str]:
    """Add each description of each argument to `choices`, and return the names that are always required."""
    if not isinstance(schema, Mapping):
        return set()
    for name, part in schema.get("properties", {}).items():
        if part not in choices.setdefault(name, []):
            choices[name].append(part)
    required = set(schema.get("required", ()))
    if (reference := schema.get("$ref")) and reference not in followed:
        required |= _collect_properties(resolve_ref(reference, root), root, choices, (*followed, reference))
    for keyword in _COMBINATORS:
        if branches := [_collect_properties(branch, root, choices, followed) for branch in schema.get(keyword, ())]:
            required |= set.union(*branches) if keyword == "allOf" else set.intersection(*branches)
    return required
