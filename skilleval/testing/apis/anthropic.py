"""The Anthropic Messages API."""

import json
import uuid
from collections.abc import Iterator, Mapping, Sequence

from skilleval.testing import steps
from skilleval.testing.apis import base
from skilleval.testing.apis.base import Answer, Content, Json, ParsedRequest, Part, Text, ToolResult, ToolUse
from skilleval.testing.steps import Fail, Say

_ERROR_TYPES = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    529: "overloaded_error",
}


def serves(path: str) -> bool:
    return path.endswith("/v1/messages")


def parse(path: str, headers: Mapping[str, str], body: Json) -> ParsedRequest:
    parts = [Text("system", base.text_of(body.get("system"))), *(p for m in body["messages"] for p in _parts(m))]
    tools = [tool.get("name") or tool["type"] for tool in body.get("tools", ())]
    return ParsedRequest(model=body["model"], parts=parts, tools=tools, stream=bool(body.get("stream")), body=body)


def blocks_of(content: str | Sequence[Json] | None) -> Sequence[Json]:
    """Return a message's content as a list of blocks. A string stands for one text block."""
    if not content:
        return []
    return [{"type": "text", "text": content}] if isinstance(content, str) else content


def _parts(message: Json) -> Iterator[Part]:
    # Among the messages, the role "system" holds Claude Code's reminders, which are not part of the system prompt.
    role = message["role"].replace("system", "reminder")
    for block in blocks_of(message.get("content")):
        if block["type"] == "tool_use":
            yield ToolUse(block["id"], block["name"], block["input"])
        elif block["type"] == "tool_result":
            yield ToolResult(block["tool_use_id"], base.text_of(block.get("content")), bool(block.get("is_error")))
        elif "text" in block:
            yield Text(role, block["text"])


def answer(parsed: ParsedRequest, blocks: Answer) -> Content:
    default_reason = "tool_use" if any(isinstance(block, ToolUse) for block in blocks) else "end_turn"
    thinking = [{"type": "thinking", "thinking": "", "signature": parsed.signature}] if parsed.signature else []
    message = {
        "id": f"msg_{uuid.uuid4().hex}",
        "type": "message",
        "role": "assistant",
        "model": parsed.model,
        "content": [*thinking, *map(_content, blocks)],
        "stop_reason": base.stop_reason(blocks) or default_reason,
        "stop_sequence": None,
        "usage": {
            "input_tokens": steps.UNCACHED_TOKENS,
            "cache_read_input_tokens": steps.CACHE_READ_TOKENS,
            "cache_creation_input_tokens": steps.CACHE_WRITE_TOKENS,
            "output_tokens": steps.OUTPUT_TOKENS,
        },
    }
    return base.as_events(_events(message)) if parsed.stream else base.as_json(message)


def _content(block: Say | ToolUse) -> Json:
    if isinstance(block, Say):
        return {"type": "text", "text": block.text}
    return {"type": "tool_use", "id": block.id, "name": block.name, "input": dict(block.arguments)}


def _events(message: Json) -> Iterator[Json]:
    usage = message["usage"]
    start: Json = {**message, "content": [], "stop_reason": None, "usage": {**usage, "output_tokens": 1}}
    yield {"type": "message_start", "message": start}
    for index, block in enumerate(message["content"]):
        if block["type"] == "text":
            empty, delta = {**block, "text": ""}, {"type": "text_delta", "text": block["text"]}
        elif block["type"] == "thinking":
            empty, delta = {**block, "signature": ""}, {"type": "signature_delta", "signature": block["signature"]}
        else:
            empty = {**block, "input": {}}
            delta = {"type": "input_json_delta", "partial_json": json.dumps(block["input"])}
        yield {"type": "content_block_start", "index": index, "content_block": empty}
        yield {"type": "content_block_delta", "index": index, "delta": delta}
        yield {"type": "content_block_stop", "index": index}
    ending = {"stop_reason": message["stop_reason"], "stop_sequence": None}
    yield {"type": "message_delta", "delta": ending, "usage": usage}
    yield {"type": "message_stop"}


def error(failure: Fail) -> Json:
    kind = _ERROR_TYPES.get(failure.status, "api_error" if failure.status >= 500 else "invalid_request_error")
    return {"type": "error", "error": {"type": kind, "message": failure.message}}
