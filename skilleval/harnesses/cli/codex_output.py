"""Codex's work as far as its output tells it."""

import re
from collections.abc import Iterator, Sequence

from skilleval.core.conversation import ToolCall
from skilleval.core.skill import Skill
from skilleval.harnesses.cli import codex_calls
from skilleval.harnesses.cli.events import Answered, Called, Event, Json, OutOfTurns, Preloaded, Returned, text_of

LOSSES = (
    "Refused calls and the text of patches are missing, and each call that ran by itself counted towards max_turns."
)


class CodexOutput:
    """It does not say which answer made a call, so calls get no step."""

    def __init__(self, prompt: str, skills: Sequence[Skill], max_turns: int | None) -> None:
        named = re.findall(r"\$([\w-]+)", prompt)
        self._preloaded = [skill.name for skill in skills if skill.name in named]
        self._max_turns, self._rounds = max_turns, 0
        self._running: set[str] = set()

    def work(self, event: Json) -> Iterator[Event]:
        match event:
            case {"type": "turn.started"}:
                yield from map(Preloaded, self._preloaded)
            case {"type": "item.completed", "item": {"type": "agent_message", "text": str(text), **item}}:
                yield Answered(str(item.get("id")), text, is_step=False)
            case {"type": "item.started" | "item.completed", "item": {"id": str(id)}}:
                yield from self._calls(id, event["item"], done=event["type"] == "item.completed")

    def _calls(self, id: str, item: Json, *, done: bool) -> Iterator[Event]:
        if not (calls := _calls_in(item)):
            return
        if not self._running:
            self._rounds += 1
        self._running.add(id)
        yield Answered(id, is_step=False)
        for number, call in enumerate(calls):
            yield Called(f"{id}/{number}", call)
            if done:
                yield Returned(f"{id}/{number}", _output(item), item.get("status", "completed") != "completed")
        if done:
            self._running.discard(id)
            if not self._running and self._rounds == self._max_turns:
                yield OutOfTurns()


def _calls_in(item: Json) -> list[ToolCall]:
    match item:
        case {"type": "command_execution", "command": str(line)}:
            return [codex_calls.printed_command(line)]
        case {"type": "file_change", "changes": list(changes)}:
            return [_change(change) for change in changes if isinstance(change, dict)]
        case {"type": "mcp_tool_call", "server": server, "tool": tool}:
            arguments = item.get("arguments")
            return [ToolCall(f"mcp__{server}__{tool}", arguments if isinstance(arguments, dict) else {})]
        case {"type": "web_search"}:
            return [ToolCall("WebSearch", {"query": item.get("query")}, native_name="web_search")]
    return []


def _change(change: Json) -> ToolCall:
    name = "Write" if change.get("kind") == "add" else "Edit"
    return ToolCall(name, {"file_path": change.get("path")}, native_name="apply_patch")


def _output(item: Json) -> str:
    match item:
        case {"result": {"content": told}} | {"error": {"message": told}} | {"aggregated_output": told}:
            return text_of(told)
    return ""
