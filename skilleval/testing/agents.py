"""What a scripted model knows about each agent, so that one script works for all of them.

It removes the text that agents add to prompts and tool results, reads their lists of skills, and translates the common
tool names to each agent's own.
"""

import re
import shlex
import uuid
from collections.abc import Collection, Iterable, Sequence

from skilleval.harnesses.tools.mcp_server import MCP_SERVER_NAME
from skilleval.testing.apis.base import Json, ToolUse
from skilleval.testing.steps import Call

_REMINDER = re.compile(r"\n{0,2}^<system-reminder>.*?</system-reminder>\n*", re.DOTALL | re.MULTILINE)
_PRELOADED = re.compile(r"<loaded_skill>\n.*?\n</loaded_skill>\n\n", re.DOTALL)
_LISTING = re.compile(
    r"The following skills are available for use with the Skill tool:\n\n(.*?)(?:\n\n(?!- )|</system-reminder>|\Z)",
    re.DOTALL,
)
_ENTRY = re.compile(r"^- (\S+?)(?: \(\S+:\S+\))?(?:: |:?$)", re.MULTILINE)
_COMMAND = re.compile(r"<command-name>(.*?)</command-name>(?:\s*<command-args>(.*)</command-args>)?", re.DOTALL)
_SKILL_BODY = "Base directory for this skill: "
_AGENT_TEXT_PREFIXES = (
    _SKILL_BODY,
    "Tool loaded.",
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

_OUR_MCP_PREFIX = re.compile(rf"^mcp(__?){MCP_SERVER_NAME}\1")
_DEFERRED_SERVER = re.compile(r"^- (mcp__\w+)", re.MULTILINE)
_GEMINI_TOOLS = {
    "Bash": ("run_shell_command", {}),
    "Read": ("read_file", {}),
    "Write": ("write_file", {}),
    "Edit": ("replace", {"replace_all": "allow_multiple"}),
    "Glob": ("glob", {"path": "dir_path"}),
    "Grep": ("grep_search", {"path": "dir_path", "glob": "include_pattern"}),
    "Skill": ("activate_skill", {"skill": "name"}),
}
_FROM_GEMINI = {native: common for common, (native, _) in _GEMINI_TOOLS.items()}
_CODEX_SHELL_TOOLS = ("Bash", "Read", "Write", "Edit", "Glob", "Grep")


def user_text(text: str) -> str:
    """Return the part of a user message that the user typed. It may be empty."""
    text = _PRELOADED.sub("", _REMINDER.sub("", text)).partition(f"\n\n{_SKILL_BODY}")[0]
    if text.startswith("<command-") and (command := _COMMAND.search(text)):
        return " ".join(filter(None, command.groups()))
    return "" if text.startswith(_AGENT_TEXT_PREFIXES) else text


def tool_output(text: str) -> tuple[str, bool]:
    """Return a tool's output without the text that the agent adds, and whether that text reports a failure."""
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
    """Return the description of each skill that these texts offer, by name."""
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


def _skill_files(text: str) -> dict[str, str]:
    """Return the path of each skill's SKILL.md, from Codex's list of skills."""
    files = {}
    for listing in _CODEX_LISTING.findall(text):
        roots = dict(_CODEX_ROOT.findall(listing))
        for name, _, file in _CODEX_ENTRY.findall(listing):
            root, _, rest = file.partition("/")
            files[name] = f"{roots.get(root, root)}/{rest}"
    return files


class OfferedTools:
    """The tools that one request offers. `user_agent` tells which agent sent it."""

    def __init__(self, tools: Sequence[str], system: str, user_agent: str, skills: Collection[str] = ()) -> None:
        self._tools, self._system, self._skills = tools, system, skills
        self._codex, self._gemini = user_agent.startswith("codex"), user_agent.startswith("GeminiCLI")

    def common_names(self) -> tuple[str, ...]:
        names = [
            _OUR_MCP_PREFIX.sub("", _FROM_GEMINI.get(name, name) if self._gemini else name) for name in self._tools
        ]
        if self._codex and {"exec", "exec_command"} & set(names):
            names += [*_CODEX_SHELL_TOOLS, *(["Skill"] if _skill_files(self._system) else [])]
        return tuple(names)

    def translate(self, call: Call) -> ToolUse:
        """Translate a script's call for this agent. An unknown name is sent unchanged, for the agent to refuse."""
        call_id, name, arguments = f"call_{uuid.uuid4().hex}", call.name, call.arguments
        if (
            name == "Skill" and str(arguments.get("skill")) not in self._skills
        ):  # It may be listed with its plugin's name.
            in_plugin = (each for each in self._skills if each.partition(":")[2] == arguments.get("skill"))
            arguments = {**arguments, "skill": listed} if (listed := next(in_plugin, None)) else arguments
        if name in self._tools:
            return ToolUse(call_id, name, arguments)
        if self._gemini and name in _GEMINI_TOOLS:
            native, renamed = _GEMINI_TOOLS[name]
            needed = {"instruction": "Make this change."} if name == "Edit" else {}
            return ToolUse(call_id, native, needed | {renamed.get(k, k): value for k, value in arguments.items()})
        if self._codex and name in (*_CODEX_SHELL_TOOLS, "Skill"):
            return ToolUse(call_id, "exec_command", {"cmd": self._shell_command(name, arguments)})
        found = self._native_name(name)
        if self._codex and found.startswith("mcp__"):
            server, _, tool = found.removeprefix("mcp__").partition("__")
            return ToolUse(call_id, tool, arguments, f"mcp__{server}")
        return ToolUse(call_id, found, arguments)

    def _native_name(self, name: str) -> str:
        """Return the agent's name for a `Tool` or an MCP server's tool."""
        for tool in self._tools:
            if _normalized(name) in (_normalized(tool), _normalized(_OUR_MCP_PREFIX.sub("", tool))):
                return tool
        # Codex names only the servers until the model searches, but takes a call to their tools without that.
        deferred = self._codex and f"mcp__{MCP_SERVER_NAME}" in _DEFERRED_SERVER.findall(self._system)
        if deferred and not name.startswith("mcp__") and name != "exec_command":
            return f"mcp__{MCP_SERVER_NAME}__{_normalized(name)}"
        return name

    def _shell_command(self, name: str, arguments: Json) -> str:
        """Return the shell command with which Codex does the work of a common tool."""
        path = arguments.get("file_path", arguments.get("path", "."))
        match name:
            case "Skill":
                skill = arguments["skill"]
                missing = f".agents/skills/{skill}/SKILL.md"
                return shlex.join(["cat", _skill_files(self._system).get(skill, missing)])
            case "Read":
                return shlex.join(["cat", path])
            case "Glob":
                return shlex.join(["find", path, "-name", arguments["pattern"].rpartition("/")[2]])
            case "Grep":
                return shlex.join(["grep", "-rnE", "-e", arguments["pattern"], path])
            case "Write":
                return _patch(f"*** Add File: {path}", *_diff_lines("+", arguments["content"]))
            case "Edit":
                old, new = _diff_lines("-", arguments["old_string"]), _diff_lines("+", arguments["new_string"])
                return _patch(f"*** Update File: {path}", "@@", *old, *new)
        return str(arguments["command"])


def _normalized(name: str) -> str:
    return "_".join(re.findall(r"[A-Za-z0-9]+", name))


def _diff_lines(mark: str, text: str) -> list[str]:
    return [mark + line for line in text.removesuffix("\n").split("\n")] if text else []


def _patch(*lines: str) -> str:
    return "\n".join(["apply_patch <<'PATCH'", "*** Begin Patch", *lines, "*** End Patch", "PATCH"])
