"""The request and answer types that all APIs share, and the functions that encode responses."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

from attrs import field, frozen

from skilleval.testing.steps import Fail, Say

Json = Mapping[str, Any]
Content = tuple[str, str]
"""A content type and a body."""


@frozen
class Text:
    """Text in a conversation. The role `system` stands for the system prompt."""

    role: str
    text: str


@frozen
class ToolUse:
    """A tool call, by the name that the agent knows. `namespace` is how Codex tells MCP servers apart."""

    id: str
    name: str
    arguments: Json = field(hash=False)
    namespace: str | None = None


@frozen
class ToolResult:
    """The result of the tool call `id`."""

    id: str
    output: str
    failed: bool = False


Part = Text | ToolUse | ToolResult
Answer = Sequence[Say | ToolUse]


@frozen(kw_only=True)
class ParsedRequest:
    """One request, in the same form for every API.

    `direct_response` is set for a request that an agent makes for its own purposes, which no script sees. `signature`
    is sent with the answer, as a thinking block or on its first tool call.
    """

    model: str
    parts: Sequence[Part]
    tools: Sequence[str]
    stream: bool
    body: Json
    direct_response: Content | None = None
    signature: str | None = None


class Api(Protocol):
    """One vendor's API: which paths it serves, how to parse a request, and how to format an answer or an error."""

    def serves(self, path: str) -> bool: ...
    def parse(self, path: str, headers: Mapping[str, str], body: Json) -> ParsedRequest: ...
    def answer(self, parsed: ParsedRequest, blocks: Answer) -> Content: ...
    def error(self, failure: Fail) -> Json: ...


def text_of(content: Any) -> str:
    """Return the text of content that is either a string or a list of parts."""
    if isinstance(content, str):
        return content
    return "\n".join(part["text"] for part in content or () if "text" in part)


def stop_reason(blocks: Answer) -> str | None:
    """Return the reason that the script gave for ending the answer, if any."""
    return next((b.stop_reason for b in reversed(blocks) if isinstance(b, Say) and b.stop_reason), None)


def as_json(data: object) -> Content:
    return "application/json", json.dumps(data)


def as_events(events: Iterable[Json], end: str = "") -> Content:
    """Encode server-sent events. Each is named after its `type`, if it has one."""
    lines = ((f"event: {e['type']}\n" if "type" in e else "") + f"data: {json.dumps(e)}\n\n" for e in events)
    return "text/event-stream", "".join(lines) + end


def garbled(content: Content) -> Content:
    """Cut a response off inside its first JSON object."""
    kind, body = content
    start = body[: body.index("{") + 12]
    return kind, f"{start}\n\n" if kind == "text/event-stream" else start
