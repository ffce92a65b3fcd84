"""Translate Codex's tool calls to the common tool names, such as Bash and Write."""

import json
import re
import shlex
from collections.abc import Iterator
from typing import Any

from skilleval.core.conversation import ToolCall
from skilleval.harnesses.cli.events import Called, Event, Json, Returned, text_of

_PATCHED = re.compile(r"^\*\*\* (Add|Update|Delete) File: (.+)$", re.MULTILINE)
_REFUSAL = re.compile(
    r"unsupported (?:custom tool )?call|failed to parse|aborted|[\w ]{0,30}(?:failed|rejected)\b", re.IGNORECASE
)


def requested_call(item: Json) -> ToolCall | None:
    """Return a call as the model made it, or `None` for a code mode script, whose calls are reported one by one."""
    name, arguments = str(item.get("name") or str(item["type"]).removesuffix("_call")), _arguments(item)
    namespace = str(item.get("namespace") or "")
    if namespace.startswith("mcp__"):
        return ToolCall(f"{namespace.removesuffix('__')}__{name}", arguments)
    match name, arguments:
        case "exec", _ if item["type"] == "custom_tool_call":
            return None
        case "exec_command" | "shell_command", {"cmd": str(command)} | {"command": str(command)}:
            return ToolCall("Bash", {"command": command}, native_name=name)
        case "apply_patch", {"input": str(patch)} if first := _PATCHED.search(patch):
            return ToolCall("Write" if first[1] == "Add" else "Edit", {"file_path": first[2]}, native_name=name)
        case "view_image", {"path": path}:
            return ToolCall("Read", {"file_path": path}, native_name=name)
    return ToolCall(name, arguments)


def _arguments(item: Json) -> dict[str, Any]:
    raw = item.get("arguments", item.get("input"))
    try:
        parsed = json.loads(raw) if isinstance(raw, str) else raw
    except (ValueError, RecursionError):
        parsed = None
    return parsed if isinstance(parsed, dict) else {"input": raw}


def was_refused(output: str) -> bool:
    """Tell from a call's output whether Codex refused it. This is for calls that have no status."""
    return _REFUSAL.match(output) is not None


def completed_calls(id: str, item: Json) -> Iterator[Event]:
    """Yield the events for a call that has run. A patch counts as one call for each of its files."""
    failed = item.get("status", "completed") != "completed"
    match item:
        case {"type": "CommandExecution", "command": list(words)}:
            yield Called(id, _command([str(word) for word in words]))
            yield Returned(id, text_of(item.get("aggregated_output")), failed)
        case {"type": "FileChange", "changes": dict(changes)}:
            for number, (path, change) in enumerate(sorted(changes.items())):
                part = f"{id}/{number}" if number else id
                yield Called(part, _change(path, change))
                yield Returned(part, text_of(item.get("stdout")) + text_of(item.get("stderr")), failed)
        case {"type": "McpToolCall", "server": server, "tool": tool}:
            yield Called(id, ToolCall(f"mcp__{server}__{tool}", _arguments(item) if item.get("arguments") else {}))
            result, error = item.get("result") or {}, item.get("error") or {}
            yield Returned(id, text_of(result.get("content")) or text_of(error.get("message")), failed)
        case {"type": "WebSearch"}:
            yield Called(id, ToolCall("WebSearch", {"query": item.get("query")}, native_name="web_search"))
            yield Returned(id, "", failed)


def printed_command(line: str) -> ToolCall:
    """Return the Bash call for a command line in Codex's output."""
    try:
        return _command(shlex.split(line))
    except ValueError:
        return _command(["sh", "-c", line])


def _command(words: list[str]) -> ToolCall:
    wrapped = len(words) == 3 and words[1] in ("-c", "-lc")
    return ToolCall("Bash", {"command": words[2] if wrapped else shlex.join(words)}, native_name="exec_command")


def _change(path: str, change: object) -> ToolCall:
    match change:
        case {"type": "add", "content": content}:
            return ToolCall("Write", {"file_path": path, "content": content}, native_name="apply_patch")
        case {"unified_diff": diff}:
            return ToolCall("Edit", {"file_path": path, "diff": diff}, native_name="apply_patch")
    return ToolCall("Edit", {"file_path": path}, native_name="apply_patch")
