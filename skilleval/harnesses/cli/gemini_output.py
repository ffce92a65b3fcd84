"""Gemini CLI's work as far as its output tells it."""

from collections.abc import Collection, Iterator

from skilleval.harnesses.cli.events import Answered, Called, Event, Json, Returned, text_of
from skilleval.harnesses.cli.gemini_errors import subagent_failure
from skilleval.harnesses.cli.gemini_tools import common_call

LOSSES = (
    "A command that failed is not marked so, and sub-agents' calls and the text of files that were read are missing."
)


class GeminiOutput:
    def __init__(self, servers: Collection[str]) -> None:
        self._servers = servers
        self._names: dict[str, str] = {}
        self._results = 0

    def work(self, event: Json) -> Iterator[Event]:
        answer = f"after {self._results} results"  # All calls of one answer are printed before any of them runs.
        match event:
            case {"type": "message", "role": "assistant", "content": str(chunk)}:
                yield Answered(answer, chunk, continues=True)
            case {"type": "tool_use", "tool_id": str(id), "tool_name": str(name)}:
                self._names[id], arguments = name, event.get("parameters")
                yield Answered(answer)
                yield Called(id, common_call(name, arguments if isinstance(arguments, dict) else {}, self._servers))
            case {"type": "tool_result", "tool_id": str(id)}:
                self._results += 1
                error = event.get("error")
                output = text_of(error.get("message") if isinstance(error, dict) else event.get("output"))
                yield from subagent_failure(self._names.get(id, ""), output)
                yield Returned(id, output, event.get("status") != "success")
