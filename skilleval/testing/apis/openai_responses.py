"""OpenAI's Responses API."""

import json
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping

from skilleval.testing import steps
from skilleval.testing.apis import base, openai_chat
from skilleval.testing.apis.base import Answer, Content, Json, ParsedRequest, Part, Text, ToolResult, ToolUse
from skilleval.testing.steps import Say

_INCOMPLETE = {"max_tokens": "max_output_tokens", "refusal": "content_filter"}

error = openai_chat.error


def serves(path: str) -> bool:
    return path.endswith("/responses")


def parse(path: str, headers: Mapping[str, str], body: Json) -> ParsedRequest:
    items = [{"role": "user", "content": body["input"]}] if isinstance(body["input"], str) else body["input"]
    parts = [Text("system", body.get("instructions") or ""), *(part for item in items for part in _parts(item))]
    tools = [name for holder in (body, *items) for name in _names(holder.get("tools", ()))]
    return ParsedRequest(model=body["model"], parts=parts, tools=tools, stream=bool(body.get("stream")), body=body)


def _names(tools: Iterable[Json]) -> Iterator[str]:
    for tool in tools:
        if tool["type"] == "namespace":
            prefix = "" if tool["name"] == "functions" else f"{tool['name'].removesuffix('__')}__"
            yield from (prefix + name for name in _names(tool["tools"]))
        else:
            yield tool.get("name", tool["type"])


def _parts(item: Json) -> Iterator[Part]:
    kind = item.get("type", "message")
    if kind == "message":
        role, content = item["role"].replace("developer", "system"), item["content"]
        texts = [content] if isinstance(content, str) else [part.get("text", "") for part in content]
        yield from (Text(role, text) for text in texts)
    elif kind == "function_call":
        yield ToolUse(item["call_id"], item["name"], json.loads(item["arguments"]))
    elif kind == "function_call_output":
        yield ToolResult(item["call_id"], base.text_of(item["output"]))


def answer(parsed: ParsedRequest, blocks: Answer) -> Content:
    output = [_item(block) for block in blocks]
    if "reasoning.encrypted_content" in parsed.body.get("include", ()):
        key = uuid.uuid4().hex
        output.insert(0, {"type": "reasoning", "id": f"rs_{key}", "summary": [], "encrypted_content": key})
    reason = _INCOMPLETE.get(base.stop_reason(blocks) or "")
    response = {
        "id": f"resp_{uuid.uuid4().hex}",
        "object": "response",
        "created_at": int(time.time()),
        "model": parsed.model,
        "status": "incomplete" if reason else "completed",
        "incomplete_details": {"reason": reason} if reason else None,
        "output": output,
        "usage": {
            "input_tokens": steps.INPUT_TOKENS,
            "input_tokens_details": {
                "cached_tokens": steps.CACHE_READ_TOKENS,
                "cache_write_tokens": steps.CACHE_WRITE_TOKENS,
            },
            "output_tokens": steps.OUTPUT_TOKENS,
            "output_tokens_details": {"reasoning_tokens": steps.REASONING_TOKENS},
            "total_tokens": steps.INPUT_TOKENS + steps.OUTPUT_TOKENS,
        },
    }
    if not parsed.stream:
        return base.as_json(response)
    return base.as_events({**event, "sequence_number": number} for number, event in enumerate(_events(response)))


def _item(block: Say | ToolUse) -> Json:
    key = uuid.uuid4().hex
    if isinstance(block, Say):
        content = [{"type": "output_text", "text": block.text, "annotations": []}]
        return {"type": "message", "id": f"msg_{key}", "status": "completed", "role": "assistant", "content": content}
    call = {"call_id": block.id, "name": block.name, "arguments": json.dumps(dict(block.arguments))}
    namespace = {"namespace": block.namespace} if block.namespace else {}
    return {"type": "function_call", "id": f"fc_{key}", "status": "completed", **call, **namespace}


def _events(response: Json) -> Iterator[Json]:
    yield {"type": "response.created", "response": {**response, "status": "in_progress", "output": [], "usage": None}}
    for index, item in enumerate(response["output"]):
        empty: Json = {**item, "content": []} if item["type"] == "message" else item
        yield {"type": "response.output_item.added", "output_index": index, "item": empty}
        for part in item.get("content", ()):
            position = {"item_id": item["id"], "output_index": index, "content_index": 0}
            yield {"type": "response.content_part.added", **position, "part": {**part, "text": ""}}
            yield {"type": "response.output_text.delta", **position, "delta": part["text"], "logprobs": []}
        yield {"type": "response.output_item.done", "output_index": index, "item": item}
    yield {"type": f"response.{response['status']}", "response": response}
