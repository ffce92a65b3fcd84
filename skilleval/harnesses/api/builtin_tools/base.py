"""What every tool is made of."""

from collections.abc import Callable, Mapping
from typing import Any

from attrs import frozen

from skilleval.harnesses.api.providers.base import ToolSpec

MAX_OUTPUT = 30_000

Arguments = Mapping[str, Any]

_JSON_TYPES: Mapping[type, str] = {str: "string", int: "integer", bool: "boolean"}


class ToolFailure(Exception):
    """A call failed for a reason that the model is told, so that it can try something else."""


@frozen
class BuiltinTool:
    """A tool of our own. `required` and `optional` give each argument's type."""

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

    def checked(self, arguments: Arguments) -> Arguments:
        """The arguments that this tool knows, each of its proper type."""
        known = {**self.required, **self.optional}
        given = {name: arguments[name] for name in known if arguments.get(name) is not None}
        for name, kind in known.items():
            if (name in given or name in self.required) and type(given.get(name)) is not kind:
                raise ToolFailure(f'{self.name} needs "{name}" of type {_JSON_TYPES[kind]}.')
        return given
