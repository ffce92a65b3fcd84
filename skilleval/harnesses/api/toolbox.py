"""The tools that one request may use."""

from attrs import evolve

from skilleval.core.conversation import Request, ToolCall
from skilleval.core.text import encodable, listing
from skilleval.harnesses.api.clock import Clock
from skilleval.harnesses.api.files import FileTools
from skilleval.harnesses.api.permissions import Permissions
from skilleval.harnesses.api.places import Places
from skilleval.harnesses.api.provider import ToolSpec
from skilleval.harnesses.api.search import SearchTools
from skilleval.harnesses.api.shell import Shell
from skilleval.harnesses.api.skills import SkillShelf
from skilleval.harnesses.api.tool import ToolFailure
from skilleval.harnesses.event_loop import OutOfTime
from skilleval.harnesses.tools.binding import tools_for
from skilleval.workspace.workspace import Workspace


class Toolbox:
    def __init__(self, request: Request, workspace: Workspace, shelf: SkillShelf, clock: Clock) -> None:
        self._shelf, self._places, self._clock = shelf, Places(workspace, shelf), clock
        self._permissions = Permissions(request.allowed_tools)
        usual = [
            *FileTools(self._places).tools(),
            *SearchTools(self._places, clock).tools(),
            *Shell(workspace, request.env, clock).tools(),
        ]
        allowed = [tool for tool in usual if self._permissions.offers(tool.name)]
        self._tools = {tool.name: tool for tool in (*shelf.tools(), *allowed)}
        self._callers = {tool.wire_name: tool for tool in tools_for(request, workspace)}
        self.specs = [
            *(tool.spec for tool in self._tools.values()),
            *(ToolSpec(tool.wire_name, tool.description, tool.schema) for tool in self._callers.values()),
        ]

    def use(self, call: ToolCall) -> ToolCall:
        """The call with its result. Whatever the model got wrong is a failed call, not an error."""
        if own := self._callers.get(call.name):
            call = evolve(call, name=own.name, native_name=None if own.name == call.name else call.name)
        if call.failed:
            return call
        try:
            output, failed = own.call(call.arguments, timeout=self._clock.left) if own else (self._output(call), False)
        except OutOfTime:
            output, failed = "The time ran out.", True
        except OSError as error:
            output, failed = f"{call.name} failed: {error.strerror or error}.", True
        except ToolFailure as error:
            output, failed = str(error), True
        return evolve(call, output=encodable(output) if output.strip() else "(no output)", failed=failed)

    def _output(self, call: ToolCall) -> str:
        tool = self._tools.get(call.name)
        if tool is None:
            names = listing((spec.name for spec in self.specs), len(self.specs))
            raise ToolFailure(f'The tool "{call.name}" is not available. You have: {names}.')
        arguments = tool.checked(call.arguments)
        if tool.name == "Bash":
            self._permissions.require_command(arguments["command"])
        elif tool.name != "Skill":
            path = self._places.readable(arguments.get("file_path", arguments.get("path", ".")))
            self._permissions.require_path(tool.name, self._places.shown(path))
        self._shelf.link()
        return tool.function(arguments)
