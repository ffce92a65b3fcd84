"""The Gemini API."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from attrs import evolve

from skilleval.testing import steps
from skilleval.testing.apis import base
from skilleval.testing.apis.base import Answer, Content, Json, ParsedRequest, Part, Text, ToolResult, ToolUse
from skilleval.testing.steps import Fail, Say

_PATH = re.compile(r"/models/(.+):(generateContent|streamGenerateContent|countTokens)$")
_FINISH = {"max_tokens": "MAX_TOKENS", "refusal": "SAFETY"}
_STATUSES = {
    400: "INVALID_ARGUMENT",
    401: "UNAUTHENTICATED",
    403: "PERMISSION_DENIED",
    404: "NOT_FOUND",
    429: "RESOURCE_EXHAUSTED",
    503: "UNAVAILABLE",
}
_SIMPLEST_VALUES: Mapping[str, object] = {
    "string": "Scripted.",
    "integer": 1,
    "number": 0,
    "boolean": False,
    "array": [],
}


def serves(path: str) -> bool:
    return bool(_PATH.search(path))


def parse(path: str, headers: Mapping[str, str], body: Json) -> ParsedRequest:
    model, method = _PATH.findall(path)[0]
    system = Text("system", base.text_of(body.get("systemInstruction", {}).get("parts")))
    parsed = ParsedRequest(
        model=model,
        parts=[system, *(part for content in body.get("contents", ()) for part in _parts(content))],
        tools=[f["name"] for tool in body.get("tools", ()) for f in tool.get("functionDeclarations", ())],
        stream=method == "streamGenerateContent",
        body=body,
    )
    if method == "countTokens":
        return evolve(parsed, direct_response=base.as_json({"totalTokens": steps.INPUT_TOKENS}))
    if not parsed.stream and headers.get("user-agent", "").startswith("GeminiCLI"):
        # Gemini CLI streams the conversation. Its other requests ask which model to use and whether it is in a loop.
        schema = body.get("generationConfig", {}).get("responseJsonSchema")
        return evolve(
            parsed,
            direct_response=answer(parsed, [Say(json.dumps(_simplest_value(schema)) if schema else "Scripted.")]),
        )
    return parsed


def _simplest_value(schema: Json) -> Any:
    """Return a simple value that fits `schema`."""
    if "properties" in schema:
        return {name: _simplest_value(part) for name, part in schema["properties"].items()}
    return schema["enum"][0] if "enum" in schema else _SIMPLEST_VALUES.get(str(schema.get("type")).lower())


def _parts(content: Json) -> Iterator[Part]:
    for part in content["parts"]:
        if call := part.get("functionCall"):
            yield ToolUse(call.get("id", call["name"]), call["name"], call.get("args", {}))
        elif result := part.get("functionResponse"):
            response = result["response"]
            output = response.get("error", response.get("output", response))
            text = output if isinstance(output, str) else json.dumps(output)
            yield ToolResult(result.get("id", result["name"]), text, "error" in response)
        elif "text" in part:
            yield Text(content.get("role", "user"), part["text"])


def answer(parsed: ParsedRequest, blocks: Answer) -> Content:
    parts: list[dict[str, Any]] = [
        {"text": b.text}
        if isinstance(b, Say)
        else {"functionCall": {"id": b.id, "name": b.name, "args": {**b.arguments}}}
        for b in blocks
    ]
    if parsed.signature and parts:
        next((part for part in parts if "functionCall" in part), parts[-1])["thoughtSignature"] = parsed.signature
    reason = _FINISH.get(base.stop_reason(blocks) or "", "STOP")
    response = {
        "candidates": [{"index": 0, "content": {"role": "model", "parts": parts}, "finishReason": reason}],
        "modelVersion": parsed.model,
        "usageMetadata": {
            "promptTokenCount": steps.INPUT_TOKENS,
            "cachedContentTokenCount": steps.CACHE_READ_TOKENS,
            "candidatesTokenCount": steps.OUTPUT_TOKENS - steps.REASONING_TOKENS,
            "thoughtsTokenCount": steps.REASONING_TOKENS,
            "totalTokenCount": steps.INPUT_TOKENS + steps.OUTPUT_TOKENS,
        },
    }
    return base.as_events([response]) if parsed.stream else base.as_json(response)


def error(failure: Fail) -> Json:
    status = _STATUSES.get(failure.status, "INTERNAL")
    details = []
    if failure.retry_after is not None:
        details.append({"@type": "type.googleapis.com/google.rpc.RetryInfo", "retryDelay": f"{failure.retry_after:g}s"})
    return {"error": {"code": failure.status, "message": failure.message, "status": status, "details": details}}
