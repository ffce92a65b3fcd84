"""Turning the tool calls of a script, which have the common names, into those that an agent understands."""

import re
import shlex
import uuid
from collections.abc import Sequence

from skilleval.harnesses.tools.mcp_server import MCP_SERVER_NAME
from skilleval.testing import conventions
from skilleval.testing.steps import Call
from skilleval.testing.wires.wire import Json, Use

_OURS = re.compile(rf"^mcp(__?){MCP_SERVER_NAME}\1")
_DEFERRED_SERVER = re.compile(r"^- (mcp__\w+)", re.MULTILINE)
_GEMINI = {
    "Bash": ("run_shell_command", {}),
    "Read": ("read_file", {}),
    "Write": ("write_file", {}),
    "Edit": ("replace", {"replace_all": "allow_multiple"}),
    "Glob": ("glob", {"path": "dir_path"}),
    "Grep": ("grep_search", {"path": "dir_path", "glob": "include_pattern"}),
    "Skill": ("activate_skill", {"skill": "name"}),
}
_FROM_GEMINI = {native: common for common, (native, _) in _GEMINI.items()}
_THROUGH_SHELL = ("Bash", "Read", "Write", "Edit", "Glob", "Grep")


class Offer:
    """The tools in one request. `agent` is the `User-Agent` that sent it."""

    def __init__(self, tools: Sequence[str], system: str, agent: str) -> None:
        self._tools, self._system = tools, system
        self._codex, self._gemini = agent.startswith("codex"), agent.startswith("GeminiCLI")

    def common_names(self) -> tuple[str, ...]:
        names = [_OURS.sub("", _FROM_GEMINI.get(name, name) if self._gemini else name) for name in self._tools]
        if self._codex and {"exec", "exec_command"} & set(names):
            names += [*_THROUGH_SHELL, *(["Skill"] if conventions.skill_files(self._system) else [])]
        return tuple(names)

    def use(self, call: Call) -> Use:
        """The call as this agent takes it. A name that fits nothing is sent as it is, for the agent to refuse."""
        key, name, arguments = f"call_{uuid.uuid4().hex}", call.name, call.arguments
        if name in self._tools:
            return Use(key, name, arguments)
        if self._gemini and name in _GEMINI:
            native, renamed = _GEMINI[name]
            needed = {"instruction": "Make this change."} if name == "Edit" else {}
            return Use(key, native, needed | {renamed.get(k, k): value for k, value in arguments.items()})
        if self._codex and name in (*_THROUGH_SHELL, "Skill"):
            return Use(key, "exec_command", {"cmd": self._command(name, arguments)})
        found = self._find(name)
        if self._codex and found.startswith("mcp__"):
            server, _, tool = found.removeprefix("mcp__").partition("__")
            return Use(key, tool, arguments, f"mcp__{server}")
        return Use(key, found, arguments)

    def _find(self, name: str) -> str:
        """The name on the wire of a `Tool` or an MCP server's tool."""
        for tool in self._tools:
            if _flat(name) in (_flat(tool), _flat(_OURS.sub("", tool))):
                return tool
        # Codex names only the servers until the model searches, but takes a call to their tools without that.
        deferred = self._codex and f"mcp__{MCP_SERVER_NAME}" in _DEFERRED_SERVER.findall(self._system)
        if deferred and not name.startswith("mcp__") and name != "exec_command":
            return f"mcp__{MCP_SERVER_NAME}__{_flat(name)}"
        return name

    def _command(self, name: str, arguments: Json) -> str:
        path = arguments.get("file_path", arguments.get("path", "."))
        match name:
            case "Skill":
                skill = arguments["skill"]
                missing = f".agents/skills/{skill}/SKILL.md"
                return shlex.join(["cat", conventions.skill_files(self._system).get(skill, missing)])
            case "Read":
                return shlex.join(["cat", path])
            case "Glob":
                return shlex.join(["find", path, "-name", arguments["pattern"].rpartition("/")[2]])
            case "Grep":
                return shlex.join(["grep", "-rnE", "-e", arguments["pattern"], path])
            case "Write":
                return _patch(f"*** Add File: {path}", *_marked("+", arguments["content"]))
            case "Edit":
                old, new = _marked("-", arguments["old_string"]), _marked("+", arguments["new_string"])
                return _patch(f"*** Update File: {path}", "@@", *old, *new)
        return str(arguments["command"])


def _flat(name: str) -> str:
    return "_".join(re.findall(r"[A-Za-z0-9]+", name))


def _marked(mark: str, text: str) -> list[str]:
    return [mark + line for line in text.removesuffix("\n").split("\n")] if text else []


def _patch(*lines: str) -> str:
    return "\n".join(["apply_patch <<'PATCH'", "*** Begin Patch", *lines, "*** End Patch", "PATCH"])
