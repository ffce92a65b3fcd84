"""The Anthropic Messages API, as far as a scripted model speaks it."""

import json
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

from attrs import evolve

from skilleval.core.conversation import ToolCall
from skilleval.testing import conventions, steps
from skilleval.testing.request import ModelRequest
from skilleval.testing.steps import Blocks, Call, Say

_Json = Mapping[str, Any]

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


def read(body: _Json, headers: Mapping[str, str]) -> ModelRequest:
    messages = body["messages"]
    system = _text(body.get("system"))
    prompt, calls = _latest_turn(messages)
    blocks = [block for message in messages for block in _blocks(message["content"])]
    return ModelRequest(
        model=body["model"],
        prompt=prompt,
        system=system,
        skills=conventions.listed_skills([system, *(block.get("text", "") for block in blocks)]),
        tools=tuple(tool["name"] for tool in body.get("tools", ())),
        calls=calls,
        text="\n".join(filter(None, [system, *(block.get("text") or _text(block.get("content")) for block in blocks)])),
        body=body,
        headers=headers,
    )


def _blocks(content: Any) -> list[_Json]:
    return [{"type": "text", "text": content}] if isinstance(content, str) else list(content or ())


def _text(content: Any) -> str:
    return "\n".join(block["text"] for block in _blocks(content) if block["type"] == "text")


def _latest_turn(messages: list[_Json]) -> tuple[str, tuple[ToolCall, ...]]:
    prompt = ""
    calls: dict[str, ToolCall] = {}
    for message in messages:
        for block in _blocks(message["content"]):
            if block["type"] == "tool_use":
                calls[block["id"]] = ToolCall(block["name"], block["input"])
            elif block["type"] == "tool_result" and (call := calls.get(block["tool_use_id"])):
                output = conventions.without_reminders(_text(block.get("content")))
                calls[block["tool_use_id"]] = evolve(call, output=output, failed=bool(block.get("is_error")))
            elif message["role"] == "user" and (words := conventions.own_words(block.get("text", ""))).strip():
                prompt, calls = words, {}
    return prompt, tuple(calls.values())


def answer(request: ModelRequest, blocks: Blocks) -> tuple[str, str]:
    """The content type and body of a message."""
    asked = [block.stop_reason for block in blocks if isinstance(block, Say) and block.stop_reason]
    usual = "tool_use" if any(isinstance(block, Call) for block in blocks) else "end_turn"
    message = {
        "id": f"msg_{uuid.uuid4().hex}",
        "type": "message",
        "role": "assistant",
        "model": request.model,
        "content": [_content(block) for block in blocks],
        "stop_reason": asked[-1] if asked else usual,
        "stop_sequence": None,
        "usage": {
            "input_tokens": steps.UNCACHED_TOKENS,
            "cache_read_input_tokens": steps.CACHE_READ_TOKENS,
            "cache_creation_input_tokens": steps.CACHE_WRITE_TOKENS,
            "output_tokens": steps.OUTPUT_TOKENS,
        },
    }
    if not request.body.get("stream"):
        return "application/json", json.dumps(message)
    return "text/event-stream", "".join(
        f"event: {kind}\ndata: {json.dumps({'type': kind, **data})}\n\n" for kind, data in _events(message)
    )


def _content(block: Say | Call) -> _Json:
    if isinstance(block, Say):
        return {"type": "text", "text": block.text}
    return {"type": "tool_use", "id": f"toolu_{uuid.uuid4().hex}", "name": block.name, "input": dict(block.arguments)}


def _events(message: _Json) -> Iterator[tuple[str, _Json]]:
    usage = message["usage"]
    start: _Json = {**message, "content": [], "stop_reason": None, "usage": {**usage, "output_tokens": 1}}
    yield "message_start", {"message": start}
    for index, block in enumerate(message["content"]):
        if block["type"] == "text":
            empty, delta = {**block, "text": ""}, {"type": "text_delta", "text": block["text"]}
        else:
            empty = {**block, "input": {}}
            delta = {"type": "input_json_delta", "partial_json": json.dumps(block["input"])}
        yield "content_block_start", {"index": index, "content_block": empty}
        yield "content_block_delta", {"index": index, "delta": delta}
        yield "content_block_stop", {"index": index}
    yield "message_delta", {"delta": {"stop_reason": message["stop_reason"], "stop_sequence": None}, "usage": usage}
    yield "message_stop", {}


def garbled(request: ModelRequest) -> tuple[str, str]:
    """The content type and body of a message that breaks off."""
    if request.body.get("stream"):
        return "text/event-stream", 'event: message_start\ndata: {"type": "message_start", "mess\n\n'
    return "application/json", '{"type": "message", "cont'


def error(status: int, message: str) -> str:
    kind = _ERROR_TYPES.get(status, "api_error" if status >= 500 else "invalid_request_error")
    return json.dumps({"type": "error", "error": {"type": kind, "message": message}})
