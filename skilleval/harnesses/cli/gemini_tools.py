"""Translate Gemini CLI's tool calls to the common tool names, and `allowed_tools` to its policy rules."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from skilleval.core.conversation import Request, ToolCall

_COMMON_NAMES = {
    "run_shell_command": "Bash",
    "read_file": "Read",
    "write_file": "Write",
    "replace": "Edit",
    "glob": "Glob",
    "grep_search": "Grep",
    "activate_skill": "Skill",
    "web_fetch": "WebFetch",
    "google_web_search": "WebSearch",
    "write_todos": "TodoWrite",
    "invoke_agent": "Agent",
}
_COMMON_ARGUMENTS = {
    "Skill": {"name": "skill"},
    "Glob": {"dir_path": "path"},
    "Grep": {"dir_path": "path", "include_pattern": "glob"},
    "Edit": {"allow_multiple": "replace_all"},
}
_RELATED_TOOLS = {"Bash": ["list_background_processes", "read_background_output"], "Glob": ["list_directory"]}
_ALLOW = {"decision": "allow", "priority": 200, "allowRedirection": True}
_DENY = {"decision": "deny", "priority": 100}


def common_call(native: str, arguments: Mapping[str, Any], servers: Collection[str]) -> ToolCall:
    """Return a call under its common name. `servers` are the names of the MCP servers."""
    if name := _COMMON_NAMES.get(native):
        renamed = _COMMON_ARGUMENTS.get(name, {})
        return ToolCall(name, {renamed.get(key, key): value for key, value in arguments.items()}, native_name=native)
    if not native.startswith("mcp_"):
        return ToolCall(native, arguments)
    rest = native.removeprefix("mcp_")
    server = max((name for name in servers if rest.startswith(f"{name}_")), key=len, default=rest.partition("_")[0])
    return ToolCall(f"mcp__{server}__{rest[len(server) + 1 :]}", arguments, native_name=native)


def policy(request: Request, own_server: str | None) -> tuple[list[dict[str, Any]], list[str]]:
    """Return the policy rules for `allowed_tools`, and a note for each entry that they can't express."""
    if request.allowed_tools is None and not request.bare:
        return [{"toolName": ["web_fetch", "google_web_search"], **_DENY}], []
    rules: list[dict[str, Any]] = [{"toolName": "*", **_DENY}]
    notes = []
    wanted = [*(request.allowed_tools or ()), *(() if request.bare else ("Skill",))]
    for rule in (*wanted, *([f"mcp__{own_server}"] if own_server else ())):
        name, _, pattern = rule.removesuffix(")").partition("(")
        if name == "Bash" and pattern not in ("", "*"):
            rules.append({"toolName": "run_shell_command", **_command_rule(pattern), **_ALLOW})
        elif name.startswith("mcp__"):
            server, _, tool = name.removeprefix("mcp__").partition("__")
            rules.append({"mcpName": server, "toolName": tool or "*", **_ALLOW})
        else:
            natives = [native for native, common in _COMMON_NAMES.items() if common == name] or [name]
            rules.append({"toolName": [*natives, *_RELATED_TOOLS.get(name, ())], **_ALLOW})
            if name == "Bash":
                rules[-1]["allowCommandSubstitution"] = True
            if pattern not in ("", "*"):
                notes.append(f"Gemini CLI can't honour {rule} in allowed_tools: it allowed every use of {name}.")
    return rules, notes


def _command_rule(pattern: str) -> dict[str, str]:
    if prefix := re.fullmatch(r"([^*]+)[: ]\*", pattern):
        return {"commandPrefix": prefix[1]}
    # It is matched against the arguments as JSON, so the command ends at a quote that is not escaped.
    parts = (part.replace("\\", "\\\\").replace('"', '\\"') for part in pattern.split("*"))
    escaped = (re.sub(r"[^\w\s]", lambda mark: f"\\{mark[0]}" if mark[0].isascii() else mark[0], p) for p in parts)
    return {"commandRegex": ".*".join(escaped) + '"'}
