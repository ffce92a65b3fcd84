"""Turning the tool calls of a script, which have the common names, into those that an agent understands."""

import re
import shlex
import uuid
from collections.abc import Iterable, Sequence

from skilleval.harnesses.tools.mcp_server import MCP_SERVER_NAME
from skilleval.testing.steps import Call
from skilleval.testing.wires.wire import Json, ToolUse

# MERGED FROM testing.conventions: How agents mix their own text into a conversation, and how to tell it from the user's and the tools'.


_REMINDER = re.compile(r"\n{0,2}^<system-reminder>.*?</system-reminder>\n*", re.DOTALL | re.MULTILINE)
_PRELOADED = re.compile(r"<loaded_skill>\n.*?\n</loaded_skill>\n\n", re.DOTALL)
_LISTING = re.compile(
    r"The following skills are available for use with the Skill tool:\n\n(.*?)(?:\n\n(?!- )|</system-reminder>|\Z)",
    re.DOTALL,
)
_ENTRY = re.compile(r"^- (\S+?)(?:: |:?$)", re.MULTILINE)
_COMMAND = re.compile(r"<command-name>(.*?)</command-name>(?:\s*<command-args>(.*)</command-args>)?", re.DOTALL)
_SKILL_BODY = "Base directory for this skill: "
_AGENTS_OWN = (
    _SKILL_BODY,
    "[Your previous response had no visible output",
    "<environment_context>",
    "# AGENTS.md instructions",
    "<skill>\n<name>",
    "<turn_aborted>",
    "<session_context>",
)

_CODEX_LISTING = re.compile(r"<skills_instructions>.*?</skills_instructions>", re.DOTALL)
_CODEX_ROOT = re.compile(r"^- `(r\d+)` = `(.*)`$", re.MULTILINE)
_CODEX_ENTRY = re.compile(r"^- (.+?):? (?:(?<=: )(.*) )?\(file: (.*)\)$", re.MULTILINE)
_CODEX_RESULT = re.compile(
    r"(?:Chunk ID: .*\n)?Wall time: .*\n(?:Process exited with code (.+)\n)?(?:.*\n)*?Output:\n?"
)
_CODEX_REFUSALS = ("unsupported call: ", "apply_patch verification failed")
_GEMINI_ENTRY = re.compile(r"<skill>\s*<name>(.*?)</name>\s*<description>(.*?)</description>\s*<location>", re.DOTALL)
_GEMINI_WRAPPING = re.compile(r"<untrusted_context>\n(.*)\n</untrusted_context>", re.DOTALL)
_GEMINI_SHELL = re.compile(r"Output: (.*?)(?:\nExit Code: (-?\d+))?\nProcess Group PGID: \d+", re.DOTALL)
_FAILURE = re.compile(r"<tool_error>(.*)</tool_error>", re.DOTALL)


def user_text(text: str) -> str:
    """The part of a user message's text that the user typed, which may be none of it."""
    text = _PRELOADED.sub("", _REMINDER.sub("", text)).partition(f"\n\n{_SKILL_BODY}")[0]
    if text.startswith("<command-") and (command := _COMMAND.search(text)):
        return " ".join(filter(None, command.groups()))
    return "" if text.startswith(_AGENTS_OWN) else text


def tool_output(text: str) -> tuple[str, bool]:
    """What a tool gave, without the agent's wrapping, and whether that wrapping tells of a failure."""
    if failure := _FAILURE.fullmatch(text):
        return failure[1], True
    if head := _CODEX_RESULT.match(text):
        return text[head.end() :], head[1] not in (None, "0")
    if wrapped := _GEMINI_WRAPPING.fullmatch(text):
        text = wrapped[1]
    if shell := _GEMINI_SHELL.fullmatch(text):
        return shell[1], bool(int(shell[2] or 0))
    return _REMINDER.sub("", text), text.startswith(_CODEX_REFUSALS)


def listed_skills(texts: Iterable[str]) -> dict[str, str]:
    """The description of each skill that these texts offer."""
    skills: dict[str, str] = {}
    for text in texts:
        for listing in _LISTING.findall(text):
            _, *parts = _ENTRY.split(listing)
            skills.update(zip(parts[::2], map(str.strip, parts[1::2]), strict=True))
        for listing in _CODEX_LISTING.findall(text):
            skills.update((name, description) for name, description, _ in _CODEX_ENTRY.findall(listing))
        if "<available_skills>" in text:
            skills.update(_GEMINI_ENTRY.findall(text))
    return skills


def skill_files(text: str) -> dict[str, str]:
    """Where Codex says that each skill's SKILL.md lies."""
    files = {}
    for listing in _CODEX_LISTING.findall(text):
        roots = dict(_CODEX_ROOT.findall(listing))
        for name, _, file in _CODEX_ENTRY.findall(listing):
            root, _, rest = file.partition("/")
            files[name] = f"{roots.get(root, root)}/{rest}"
    return files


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


class OfferedTools:
    """The tools in one request. `agent` is the `User-Agent` that sent it."""

    def __init__(self, tools: Sequence[str], system: str, agent: str) -> None:
        self._tools, self._system = tools, system
        self._codex, self._gemini = agent.startswith("codex"), agent.startswith("GeminiCLI")

    def common_names(self) -> tuple[str, ...]:
        names = [_OURS.sub("", _FROM_GEMINI.get(name, name) if self._gemini else name) for name in self._tools]
        if self._codex and {"exec", "exec_command"} & set(names):
            names += [*_THROUGH_SHELL, *(["Skill"] if skill_files(self._system) else [])]
        return tuple(names)

    def use(self, call: Call) -> ToolUse:
        """The call as this agent takes it. A name that fits nothing is sent as it is, for the agent to refuse."""
        key, name, arguments = f"call_{uuid.uuid4().hex}", call.name, call.arguments
        if name in self._tools:
            return ToolUse(key, name, arguments)
        if self._gemini and name in _GEMINI:
            native, renamed = _GEMINI[name]
            needed = {"instruction": "Make this change."} if name == "Edit" else {}
            return ToolUse(key, native, needed | {renamed.get(k, k): value for k, value in arguments.items()})
        if self._codex and name in (*_THROUGH_SHELL, "Skill"):
            return ToolUse(key, "exec_command", {"cmd": self._command(name, arguments)})
        found = self._find(name)
        if self._codex and found.startswith("mcp__"):
            server, _, tool = found.removeprefix("mcp__").partition("__")
            return ToolUse(key, tool, arguments, f"mcp__{server}")
        return ToolUse(key, found, arguments)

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
                return shlex.join(["cat", skill_files(self._system).get(skill, missing)])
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
