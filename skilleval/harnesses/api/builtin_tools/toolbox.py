"""Rules such as `Read`, `Edit(docs/**)` and `Bash(git *)`. They steer the agent; the sandbox is what confines it."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from attrs import evolve

from skilleval.core.activation import simple_commands
from skilleval.core.conversation import Request, ToolCall
from skilleval.core.text import encodable, listing
from skilleval.harnesses.api.builtin_tools.base import ToolFailure
from skilleval.harnesses.api.builtin_tools.files import FileTools, PathResolver, SearchTools, compile_glob
from skilleval.harnesses.api.builtin_tools.shell import ShellTool
from skilleval.harnesses.api.builtin_tools.skills import SkillTool
from skilleval.harnesses.api.clock import Clock
from skilleval.harnesses.api.providers.base import ToolSpec
from skilleval.harnesses.event_loop import OutOfTime
from skilleval.harnesses.tools.binding import tools_for
from skilleval.workspace.workspace import Workspace

# MERGED FROM harnesses.api.toolbox: The tools that one request may use.


class Toolbox:
    def __init__(self, request: Request, workspace: Workspace, shelf: SkillTool, clock: Clock) -> None:
        self._shelf, self._places, self._clock = shelf, PathResolver(workspace, shelf), clock
        self._permissions = Permissions(request.allowed_tools)
        usual = [
            *FileTools(self._places).tools(),
            *SearchTools(self._places, clock).tools(),
            *ShellTool(workspace, request.env, clock).tools(),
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


# The usual way to pass a commit message, which runs nothing but `cat`.
_QUOTED_TEXT = re.compile(r"\$\(cat <<-? *(['\"])(\w+)\1\n(?:(?!\t*\2\n)[^\n]*\n)*+\t*\2\n\s*\)")
_SHELL_PART = re.compile(
    r"""\\.|'[^']*'|<<<|(?P<quoted>"(?:[^"\\]|\\.)*+")|(?P<comment>(?<![^\s;&|(])#[^\n]*)"""
    r"""|<<-? *(?P<mark>['"]?)(?P<end>\w+)(?P=mark)(?P<rest>[^\n]*)(?P<body>.*?)\n\t*(?P=end)(?=\n|\Z)"""
    r"""|(?P<unclear>[$<>]\(|\$'|[`'"])""",
    re.DOTALL,
)
_SUBSTITUTION = re.compile(r"(?<!\\)(?:\\\\)*(?:`|\$\()")


class Permissions:
    def __init__(self, rules: Sequence[str] | None) -> None:
        self._rules = rules

    def offers(self, tool: str) -> bool:
        return self._limits(tool) != []

    def require_path(self, tool: str, path: str) -> None:
        limits = self._limits(tool)
        if limits is not None and not any(compile_glob(limit.lstrip("/")).fullmatch(path) for limit in limits):
            raise ToolFailure(f"Permission denied: {tool} is allowed only on {', '.join(limits)}.")

    def require_command(self, script: str) -> None:
        if (limits := self._limits("Bash")) is None:
            return
        denial = f"Permission denied: each command must match one of: {', '.join(limits)}."
        plain = _plain(script)
        if plain is None:
            raise ToolFailure(f"{denial} Write it without command substitution, and close every quote.")
        if not all(any(_fits(" ".join(words), limit) for limit in limits) for words in simple_commands(plain)):
            raise ToolFailure(denial)

    def _limits(self, tool: str) -> list[str] | None:
        """The patterns that a use of the tool must match one of, or `None` if any use is allowed."""
        if self._rules is None or tool in self._rules or f"{tool}(*)" in self._rules:
            return None
        return [rule[len(tool) + 1 : -1].strip() for rule in self._rules if rule.startswith(f"{tool}(")]


def _fits(command: str, limit: str) -> bool:
    pattern = " ".join(next(simple_commands(re.sub(r":\*$", " *", limit)), []))
    pattern = re.sub(r"[\[?]", r"[\g<0>]", pattern)  # Only * is a wildcard.
    return fnmatchcase(command, pattern) or command == pattern.removesuffix(" *")


def _plain(script: str) -> str | None:
    """The script without comments and here-documents, or `None` if it may run a command that its words don't show."""
    script = _QUOTED_TEXT.sub("text", script)
    for part in _SHELL_PART.finditer(script):
        expanded = part["quoted"] or ("" if part["mark"] else part["body"]) or ""
        if part["unclear"] or _SUBSTITUTION.search(expanded) or (part["end"] and _plain(part["rest"]) is None):
            return None
    return _SHELL_PART.sub(lambda part: part["rest"] if part["end"] else "" if part["comment"] else part[0], script)
