"""The Anthropic Messages API. Importing this module loads the SDK."""

from collections.abc import Mapping, Sequence
from typing import Any

import anthropic

from skilleval.core.conversation import StopReason, ToolCall
from skilleval.core.usage import Usage
from skilleval.harnesses.api import anthropic_client
from skilleval.harnesses.api.exchange import Exchange
from skilleval.harnesses.api.prices import priced
from skilleval.harnesses.api.provider import Answer, Item, Question
from skilleval.harnesses.temperature import takes_temperature

_MAX_TOKENS = 21_000  # About the most that the SDK expects to arrive in time without streaming.
_CACHE = {"type": "ephemeral"}
_CUT_OFF: Mapping[str, StopReason] = {
    "max_tokens": "max_tokens",
    "model_context_window_exceeded": "max_tokens",
    "refusal": "refusal",
}
_CURES = {
    401: "Check ANTHROPIC_API_KEY, or api_key=.",
    404: "Check the model's id, and that the base URL does not end in /v1.",
}


class AnthropicProvider:
    def __init__(self, model: str, base_url: str | None, api_key: str | None) -> None:
        client = anthropic_client.client(base_url, api_key)
        self.keys = [key for key in (client.api_key, client.auth_token, client.base_url.password) if key]
        self._model, self._exchange = model, Exchange(anthropic, client.base_url.netloc.decode(), _CURES)
        self._create = client.messages.with_raw_response.create
        self._headers: dict[str, Any] = {}
        if api_key is not None:  # ANTHROPIC_CUSTOM_HEADERS may hold another key.
            self._headers = {"Authorization": f"Bearer {client.api_key}", "X-Api-Key": anthropic.omit}

    def said(self, role: str, texts: Sequence[str]) -> Sequence[Item]:
        return _message(role, [{"type": "text", "text": text} for text in texts])

    def results(self, calls: Mapping[str, ToolCall]) -> Sequence[Item]:
        blocks = [
            {"type": "tool_result", "tool_use_id": call_id, "content": call.output, "is_error": call.failed}
            for call_id, call in calls.items()
        ]
        return _message("user", blocks)

    async def ask(self, question: Question) -> Answer:
        return await self._exchange.ask(self._create(**self._arguments(question)), self._answer)

    def _arguments(self, question: Question) -> dict[str, Any]:
        tools = [{"name": t.name, "description": t.description, "input_schema": t.schema} for t in question.tools]
        sampled = question.temperature is not None and takes_temperature(self._model)
        return {
            "model": self._model,
            "max_tokens": _MAX_TOKENS,
            # One cache entry that all trials of an arm share, and one that follows the conversation.
            "system": [{"type": "text", "text": question.system, "cache_control": _CACHE}],
            "cache_control": _CACHE,
            "messages": list(question.items),
            "tools": tools or anthropic.omit,
            "extra_body": {**({"temperature": question.temperature} if sampled else {}), **question.settings},
            "extra_headers": self._headers,
        }

    def _answer(self, message: Item) -> Answer:
        blocks = message["content"]
        if not isinstance(blocks, list):
            raise TypeError
        uses = [block for block in blocks if block["type"] == "tool_use"]
        return Answer(
            text="\n\n".join(block["text"] for block in blocks if block["type"] == "text" and block["text"].strip()),
            calls={use["id"]: ToolCall(str(use["name"]), {**use["input"]}) for use in uses},
            cut_off=_CUT_OFF.get(message.get("stop_reason") or ""),
            usage=self._usage(message.get("usage") or {}),
            items=_message("assistant", blocks),
        )

    def _usage(self, counts: Item) -> Usage:
        if counts.get("input_tokens") is None or counts.get("output_tokens") is None:
            return Usage()
        read, written = (counts.get(f"cache_{way}_input_tokens") or 0 for way in ("read", "creation"))
        whole = counts["input_tokens"] + read + written
        usage = Usage(input_tokens=whole, cached_tokens=read, output_tokens=int(counts["output_tokens"]))
        return priced(usage, written, "anthropic", self._model)


def _message(role: str, blocks: Sequence[Item]) -> Sequence[Item]:
    """The API refuses blank text and empty messages, though it sends both."""
    content = [block for block in blocks if block["type"] != "text" or block["text"].strip()]
    return [{"role": role, "content": content}] if content else []
