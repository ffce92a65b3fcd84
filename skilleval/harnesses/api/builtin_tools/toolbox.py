"""The tools of one turn, built in or the caller's, and the `allowed_tools` rules that limit them."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from attrs import evolve

from skilleval.core.activation import simple_commands
from skilleval.core.conversation import Request, ToolCall
from skilleval.core.text import encodable, listing
from skilleval.harnesses.api.builtin_tools.files import FileTools, PathResolver, SearchTools, compile_glob
from skilleval.harnesses.api.builtin_tools.shell import ShellTool
from skilleval.harnesses.api.builtin_tools.skills import SkillTool
from skilleval.harnesses.api.clock import Clock
from skilleval.harnesses.api.providers.base import ToolSpec
from skilleval.harnesses.event_loop import OutOfTime
from skilleval.harnesses.tools.binding import OUT_OF_TIME, tools_for
from skilleval.harnesses.tools.schemas import ToolFailure
from skilleval.workspace.workspace import Workspace

# The usual way to pass a commit message, which runs nothing but `cat`.
_QUOTED_TEXT = re.compile(r"\$\(cat <<-? *(['\"])(\w+)\1\n(?:(?!\t*\2\n)[^\n]*\n)*+\t*\2\n\s*\)")
_SHELL_PART = re.compile(
    r"""\\.|'[^']*'|<<<|(?P<quoted>"(?:[^"\\]|\\.)*+")|(?P<comment>(?<![^\s;&|(])#[^\n]*)"""
    r"""|<<-? *(?P<mark>['"]?)(?P<end>\w+)(?P=mark)(?P<rest>[^\n]*)(?P<body>.*?)\n\t*(?P=end)(?=\n|\Z)"""
    r"""|(?P<unclear>[$<>]\(|\$'|[`'"])""",
    re.DOTALL,
)
_SUBSTITUTION = re.compile(r"(?<!\\)(?:\\\\)*(?:`|\$\()")


class Toolbox:
    """Runs a model's tool calls. `specs` are the definitions of the tools that it may call."""

    def __init__(self, request: Request, workspace: Workspace, skills: SkillTool, clock: Clock) -> None:
        self._skills, self._paths, self._clock = skills, PathResolver(workspace, skills), clock
        self._permissions = _Permissions(request.allowed_tools)
        self._shell = ShellTool(workspace, request.env, clock)
        standard = [
            *FileTools(self._paths).tools(),
            *SearchTools(self._paths, clock).tools(),
            *self._shell.tools(),
        ]
        allowed = [tool for tool in standard if self._permissions.offers(tool.name)]
        self._builtin_tools = {tool.name: tool for tool in (*skills.tools(), *allowed)}
        self._user_tools = {tool.wire_name: tool for tool in tools_for(request, workspace)}
        self.specs = [
            *(tool.spec for tool in self._builtin_tools.values()),
            *(ToolSpec(tool.wire_name, tool.description, tool.schema) for tool in self._user_tools.values()),
        ]

    def run(self, call: ToolCall) -> ToolCall:
        """Run a call and return it with its result. A mistake by the model is a failed call, not an error."""
        if user_tool := self._user_tools.get(call.name):
            call = evolve(call, name=user_tool.name, native_name=None if user_tool.name == call.name else call.name)
        if call.failed:
            return call
        try:
            if user_tool:
                output, failed = user_tool.call(call.arguments, timeout=self._clock.left)
            else:
                output, failed = self._run_builtin(call), False
        except OutOfTime:
            output, failed = OUT_OF_TIME, True
        except OSError as error:
            output, failed = f"{call.name} failed: {error.strerror or error}.", True
        except ToolFailure as error:
            output, failed = str(error), True
        return evolve(call, output=encodable(output) if output.strip() else "(no output)", failed=failed)

    def close(self) -> None:
        """End whatever the agent's commands left running."""
        self._shell.close()

    def _run_builtin(self, call: ToolCall) -> str:
        tool = self._builtin_tools.get(call.name)
        if tool is None:
            names = listing((spec.name for spec in self.specs), len(self.specs))
            raise ToolFailure(f'The tool "{call.name}" is not available. You have: {names}.')
        arguments = tool.validate(call.arguments)
        if tool.name == "Bash":
            self._permissions.require_command(arguments["command"])
        elif tool.name != "Skill":
            path = self._paths.readable(arguments.get("file_path", arguments.get("path", ".")))
            self._permissions.require_path(tool.name, self._paths.display_path(path))
        self._skills.install()
        return tool.function(arguments)


class _Permissions:
    """Rules such as `Read`, `Edit(docs/**)` and `Bash(git *)`. They guide the agent; only the sandbox confines it."""

    def __init__(self, rules: Sequence[str] | None) -> None:
        self._rules = rules

    def offers(self, tool: str) -> bool:
        return self._patterns(tool) != []

    def require_path(self, tool: str, path: str) -> None:
        patterns = self._patterns(tool)
        if patterns is not None and not any(
            compile_glob(rule_pattern.lstrip("/")).fullmatch(path) for rule_pattern in patterns
        ):
            raise ToolFailure(f"Permission denied: {tool} is allowed only on {', '.join(patterns)}.")

    def require_command(self, script: str) -> None:
        if (patterns := self._patterns("Bash")) is None:
            return
        denial = f"Permission denied: each command must match one of: {', '.join(patterns)}."
        stripped = _strip_script(script)
        if stripped is None:
            raise ToolFailure(f"{denial} Write it without command substitution, and close every quote.")
        if not all(
            any(_matches(" ".join(words), rule_pattern) for rule_pattern in patterns)
            for words in simple_commands(stripped)
        ):
            raise ToolFailure(denial)

    def _patterns(self, tool: str) -> list[str] | None:
        """The patterns that a use of the tool must match one of, or `None` if any use is allowed."""
        if self._rules is None or tool in self._rules or f"{tool}(*)" in self._rules:
            return None
        return [rule[len(tool) + 1 : -1].strip() for rule in self._rules if rule.startswith(f"{tool}(")]


def _matches(command: str, rule_pattern: str) -> bool:
    pattern = " ".join(next(simple_commands(re.sub(r":\*$", " *", rule_pattern)), []))
    pattern = re.sub(r"[\[?]", r"[\g<0>]", pattern)  # Only * is a wildcard.
    return fnmatchcase(command, pattern) or command == pattern.removesuffix(" *")


def _strip_script(script: str) -> str | None:
    """Strip a script's comments and here-documents. Returns `None` if it may hide a command, as `$(...)` does."""
    script = _QUOTED_TEXT.sub("text", script)
    for part in _SHELL_PART.finditer(script):
        expanded = part["quoted"] or ("" if part["mark"] else part["body"]) or ""
        if part["unclear"] or _SUBSTITUTION.search(expanded) or (part["end"] and _strip_script(part["rest"]) is None):
            return None
    return _SHELL_PART.sub(lambda part: part["rest"] if part["end"] else "" if part["comment"] else part[0], script)
