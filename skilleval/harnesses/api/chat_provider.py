"""Chat Completions, as OpenAI, Gemini, Ollama, vLLM and many others speak it."""

from collections.abc import Mapping, Sequence
from typing import Any

import openai

from skilleval.core.conversation import StopReason, ToolCall
from skilleval.harnesses.api.calls import as_sent_back, call_of, with_own_ids
from skilleval.harnesses.api.openai_provider import OpenAiProvider, result_of
from skilleval.harnesses.api.provider import Answer, Item, Question

_CUT_OFF: Mapping[str, StopReason] = {"length": "max_tokens", "content_filter": "refusal"}
_REASONING = ("reasoning", "reasoning_content", "reasoning_details", "extra_content")  # Each server has its own word.


class ChatProvider(OpenAiProvider):
    def said(self, role: str, texts: Sequence[str]) -> Sequence[Item]:
        """One message, since some models' templates refuse two of one role in a row."""
        text = "\n\n".join(texts)
        return [{"role": role, "content": text}] if text.strip() else []

    def results(self, calls: Mapping[str, ToolCall]) -> Sequence[Item]:
        return [{"role": "tool", "tool_call_id": key, "content": result_of(call)} for key, call in calls.items()]

    async def ask(self, question: Question) -> Answer:
        tools = [
            {"type": "function", "function": {"name": t.name, "description": t.description, "parameters": t.schema}}
            for t in question.tools
        ]
        arguments: dict[str, Any] = self._arguments(question) | {
            "messages": [{"role": "system", "content": question.system}, *question.items],
            "tools": tools or openai.omit,
        }
        create = self._client.chat.completions.with_raw_response.create
        return await self._exchange.ask(create(**arguments), self._answer)

    def _answer(self, completion: Item) -> Answer:
        choice = completion["choices"][0]
        if choice.get("finish_reason") in ("error", "abort"):  # The server gave up half-way.
            raise ValueError
        message = choice["message"]
        text = message.get("content") or message.get("refusal") or ""
        if isinstance(text, list):
            text = "".join(part.get("text") or "" for part in text if part.get("type", "text") == "text")
        uses = with_own_ids(message.get("tool_calls") or (), "id")
        calls = {key: call_of(use["function"]["name"], use["function"].get("arguments")) for key, use in uses.items()}
        for key, use in uses.items():
            use["type"] = "function"
            use["function"]["arguments"] = as_sent_back(calls[key], use["function"].get("arguments"))
        said = {
            "role": "assistant",
            "content": text,
            **{name: message[name] for name in _REASONING if message.get(name)},
        }
        return Answer(
            text=text if text.strip() else "",
            calls=calls,
            cut_off="refusal" if message.get("refusal") else _CUT_OFF.get(choice.get("finish_reason") or ""),
            usage=self._usage(completion.get("usage"), "prompt_tokens", "completion_tokens"),
            items=[{**said, "content": text or None, "tool_calls": list(uses.values())} if uses else said],
        )
