"""The parts of an outcome that an assertion can focus on, each as text."""

import json
from collections.abc import Iterator
from typing import Any, Literal

from skilleval.assertions.base import require_choice
from skilleval.core.case import Outcome
from skilleval.core.errors import ArgumentError
from skilleval.core.text import encodable

Focus = Literal["last_message", "created_files", "trace", "mock_calls"]

FOCUS_LABELS = {
    "last_message": "the last message",
    "created_files": "the list of created files",
    "trace": "the trace of calls and replies",
    "mock_calls": "the list of calls to mocked tools",
}


def require_one_subject(assertion: Any, _: object, focus: object) -> None:
    if focus is not None:
        require_choice("focus", focus, FOCUS_LABELS)
        if assertion.path is not None:
            raise ArgumentError("An assertion reads either a path or a focus. Remove one.")


def focus_text(view: Focus | None, outcome: Outcome) -> str | None:
    """`None` where that takes tool calls, and the agent can't report them."""
    if view is None:
        return outcome.text
    if view == "last_message":
        return outcome.replies[-1].text if outcome.replies else ""
    if view == "created_files":
        return encodable("\n".join(outcome.workspace.created_files()))
    if outcome.tool_calls is None:
        return None
    records = _trace(outcome) if view == "trace" else _mock_calls(outcome)
    return encodable("\n".join(json.dumps(r, ensure_ascii=False, separators=(",", ":"), default=str) for r in records))


def _trace(outcome: Outcome) -> Iterator[object]:
    """In the shape of Claude Code's messages, whichever agent ran, and without the prompt."""
    for reply in outcome.replies:
        for call in reply.tool_calls or ():
            yield _message("assistant", {"type": "tool_use", "name": call.name, "input": dict(call.arguments)})
            if call.output is not None:
                yield _message("user", {"type": "tool_result", "content": call.output, "is_error": call.failed})
        yield _message("assistant", {"type": "text", "text": reply.text})


def _message(role: str, block: object) -> object:
    return {"type": role, "message": {"role": role, "content": [block]}}


def _mock_calls(outcome: Outcome) -> Iterator[object]:
    mocked = {tool.name for tool in outcome.case.tools}
    for call in outcome.tool_calls or ():
        if call.name in mocked:
            yield {"tool": call.name, "input": dict(call.arguments), "output": call.output}
