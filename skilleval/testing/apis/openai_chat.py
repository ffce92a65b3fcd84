"""OpenAI's Chat Completions API, which Ollama, vLLM and many other servers also implement."""

import json
import time
import uuid
from collections.abc import Iterator, Mapping

from skilleval.testing import steps
from skilleval.testing.apis import base
from skilleval.testing.apis.base import Answer, Content, Json, ParsedRequest, Part, Text, ToolResult, ToolUse
from skilleval.testing.steps import Fail, Say

_FINISH = {"max_tokens": "length", "refusal": "content_filter", "end_turn": "stop"}
_CODES = {401: "invalid_api_key", 402: "insufficient_quota", 404: "model_not_found", 429: "rate_limit_exceeded"}


def serves(path: str) -> bool:
    return path.endswith("/chat/completions")


def parse(path: str, headers: Mapping[str, str], body: Json) -> ParsedRequest:
    parts = [part for message in body["messages"] for part in _parts(message)]
    tools = [tool["function"]["name"] for tool in body.get("tools", ())]
    return ParsedRequest(model=body["model"], parts=parts, tools=tools, stream=bool(body.get("stream")), body=body)


def _parts(message: Json) -> Iterator[Part]:
    role, content = message["role"].replace("developer", "system"), message.get("content")
    if role == "tool":
        yield ToolResult(message["tool_call_id"], base.text_of(content))
    else:
        yield Text(role, base.text_of(content))
    for call in message.get("tool_calls") or ():
        yield ToolUse(call["id"], call["function"]["name"], json.loads(call["function"]["arguments"]))


def answer(parsed: ParsedRequest, blocks: Answer) -> Content:
    calls = [
        {"id": b.id, "type": "function", "function": {"name": b.name, "arguments": json.dumps(dict(b.arguments))}}
        for b in blocks
        if isinstance(b, ToolUse)
    ]
    if calls and parsed.signature:
        calls[0]["extra_content"] = {"google": {"thought_signature": parsed.signature}}
    text = "\n\n".join(block.text for block in blocks if isinstance(block, Say))
    reason = base.stop_reason(blocks) or ("tool_calls" if calls else "stop")
    ending = {"index": 0, "finish_reason": _FINISH.get(reason, reason)}
    head = {"id": f"chatcmpl-{uuid.uuid4().hex}", "created": int(time.time()), "model": parsed.model}
    usage = {
        "prompt_tokens": steps.INPUT_TOKENS,
        "prompt_tokens_details": {
            "cached_tokens": steps.CACHE_READ_TOKENS,
            "cache_write_tokens": steps.CACHE_WRITE_TOKENS,
        },
        "completion_tokens": steps.OUTPUT_TOKENS,
        "completion_tokens_details": {"reasoning_tokens": steps.REASONING_TOKENS},
        "total_tokens": steps.INPUT_TOKENS + steps.OUTPUT_TOKENS,
    }
    numbered = [{"index": index, **call} for index, call in enumerate(calls)] if parsed.stream else calls
    message = {"role": "assistant", "content": text or None, **({"tool_calls": numbered} if calls else {})}
    if not parsed.stream:
        choices = [{**ending, "message": message}]
        return base.as_json({**head, "object": "chat.completion", "choices": choices, "usage": usage})
    chunks: list[Json] = [
        {"choices": [{"index": 0, "delta": message, "finish_reason": None}]},
        {"choices": [{**ending, "delta": {}}], "usage": usage},
    ]
    return base.as_events(({**head, "object": "chat.completion.chunk", **c} for c in chunks), "data: [DONE]\n\n")


def error(failure: Fail) -> Json:
    kind = "server_error" if failure.status >= 500 else "invalid_request_error"
    return {"error": {"message": failure.message, "type": kind, "param": None, "code": _CODES.get(failure.status)}}
