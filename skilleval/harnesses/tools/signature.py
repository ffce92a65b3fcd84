"""A tool's JSON Schema, and a model's arguments checked against it."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from attrs import frozen

from skilleval.core.conversation import Tool
from skilleval.core.errors import ArgumentError
from skilleval.core.text import shorten


class Refused(Exception):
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


def _refusal(faults: Iterable[tuple[Iterable[object], str]]) -> Refused:
    told = [": ".join(filter(None, (".".join(map(str, place)), shorten(what, 300)))) for place, what in faults]
    return Refused(f"Wrong arguments. {'; '.join(told[:10])}.")
