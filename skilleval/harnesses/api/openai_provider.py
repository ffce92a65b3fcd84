"""What OpenAI's two APIs share. Importing this module loads the SDK."""

from typing import Any

import openai

from skilleval.core.conversation import ToolCall
from skilleval.core.text import excerpt
from skilleval.core.usage import Usage
from skilleval.harnesses.api import openai_client
from skilleval.harnesses.api.exchange import Exchange, sound
from skilleval.harnesses.api.prices import priced
from skilleval.harnesses.api.provider import Item, Question
from skilleval.harnesses.temperature import refuses_temperature


class OpenAiProvider:
    def __init__(self, provider: str, model: str, base_url: str | None, api_key: str | None) -> None:
        connection = openai_client.connect(provider, base_url, api_key)
        self._client = client = connection.client
        self._provider, self._model, self._headers = provider, model, connection.headers
        self._exchange = Exchange(openai, client.base_url.netloc.decode(), connection.cures)
        self.keys = [key for key in (client.api_key, client.base_url.password) if key]

    def _arguments(self, question: Question) -> dict[str, Any]:
        sampled = question.temperature is not None and not refuses_temperature(self._model)
        return {
            "model": self._model,
            "temperature": question.temperature if sampled else openai.omit,
            "extra_body": dict(question.settings),
            "extra_headers": self._headers,
        }

    def _usage(self, counts: Item, read: str, written: str) -> Usage:
        """`read` and `written` are this API's words for input and output."""
        if counts.get(read) is None or counts.get(written) is None:
            return Usage()
        whole, details = int(counts[read]), counts.get(f"{read}_details") or {}
        output = max(int(counts[written]), (counts.get("total_tokens") or 0) - whole)  # Some leave out the reasoning.
        usage = Usage(input_tokens=whole, cached_tokens=details.get("cached_tokens"), output_tokens=output)
        return priced(usage, details.get("cache_write_tokens") or 0, self._provider, self._model)


def call_of(function: Item) -> ToolCall:
    """The model writes the arguments as text. If that is no JSON object, the call has failed already."""
    name, written = str(function["name"]), function.get("arguments") or "{}"
    try:
        return ToolCall(name, {**(sound(written) if isinstance(written, str) else written)})
    except (ValueError, TypeError):
        return ToolCall(name, output=f"The arguments must be a JSON object, not {excerpt(str(written))}.", failed=True)


def result_of(call: ToolCall) -> str:
    """These APIs have no mark for a call that failed."""
    return f"<tool_error>{call.output}</tool_error>" if call.failed else call.output or ""
