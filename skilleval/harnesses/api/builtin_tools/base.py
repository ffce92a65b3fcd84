"""The definition of a built-in tool, and the validation of its arguments."""

from collections.abc import Callable, Mapping
from typing import Any

from attrs import frozen

from skilleval.harnesses.api.providers.base import ToolSpec
from skilleval.harnesses.tools.schemas import ToolFailure

MAX_OUTPUT = 30_000

Arguments = Mapping[str, Any]

_JSON_TYPES: Mapping[type, str] = {str: "string", int: "integer", bool: "boolean"}


@frozen
class BuiltinTool:
    """A built-in tool. `required` and `optional` give each argument's type."""

    name: str
    description: str
    function: Callable[[Arguments], str]
    required: Mapping[str, type]
    optional: Mapping[str, type]

    @property
    def spec(self) -> ToolSpec:
        properties = {name: {"type": _JSON_TYPES[kind]} for name, kind in {**self.required, **self.optional}.items()}
        schema = {"type": "object", "properties": properties, "required": list(self.required)}
        return ToolSpec(self.name, self.description, schema)

    def validate(self, arguments: Arguments) -> Arguments:
        """Check the types of a model's arguments, and drop those that are unknown or null."""
        types = {**self.required, **self.optional}
        present = {name: arguments[name] for name in types if arguments.get(name) is not None}
        for name, kind in types.items():
            if (name in present or name in self.required) and type(present.get(name)) is not kind:
                raise ToolFailure(f'{self.name} needs "{name}" of type {_JSON_TYPES[kind]}.')
        return present
