"""OpenAI's Chat Completions and Responses APIs, on any compatible server. Importing this module loads the SDK."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import urlsplit

import openai
from attrs import evolve

from skilleval.core.conversation import StopReason, ToolCall
from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.core.text import excerpt
from skilleval.core.usage import Usage
from skilleval.harnesses.accounts import google
from skilleval.harnesses.accounts.openai import Endpoint
from skilleval.harnesses.accounts.sources import auth_error, parse_headers, pick
from skilleval.harnesses.api.providers.base import (
    Answer,
    Connection,
    Item,
    Question,
    arguments_json,
    assign_call_ids,
    parse_tool_call,
    token_count,
)
from skilleval.harnesses.api.providers.servers import SERVERS
from skilleval.harnesses.api.providers.transport import (
    CONNECT_SECONDS,
    PLACEHOLDER_KEY,
    EnvSnapshot,
    Transport,
    check_key_and_scheme,
    connection_pool,
    env_snapshot,
)
from skilleval.harnesses.models import VENDORS, refuses_temperature
from skilleval.harnesses.prices import with_cost
from skilleval.harnesses.provider_errors import Hints, http_error
from skilleval.harnesses.rejected_options import Option
from skilleval.harnesses.settings import merge_settings

# Gemini sends its own finish reasons, alone or after OpenAI's, as in "content_filter: RECITATION".
_CHAT_STOP_REASONS: Mapping[StopReason, re.Pattern[str]] = {
    "max_tokens": re.compile(r"length|max_tokens"),
    "refusal": re.compile(r"content_filter|safety|recitation|blocklist|prohibited|spii|sensitive|refusal|^language"),
}
_ABORTED = re.compile(r"error|abort|function_call_filter|malformed|unexpected_tool_call|too_many_tool|insufficient")
_FINISHED = re.compile(r"|stop.*|end_turn|eos.*|tool_calls|function_call")
_REASONING_FIELDS = (
    "reasoning",
    "reasoning_content",
    "reasoning_details",
    "extra_content",
)  # The name varies by server.

_STATUS_BY_ERROR_CODE = {"server_error": 500, "rate_limit_exceeded": 429}
_TEXT_PARTS = ("output_text", "text", "refusal")
_WITHOUT_REASONING = re.compile(r"gpt-[34]|^chatgpt-|-chat-latest$")  # These reject a request for reasoning.

_SDK_VARIABLES = re.compile(r"OPENAI_.*")
_CA_VARIABLES = {"openai": ["CODEX_CA_CERTIFICATE"], "google": ["NODE_EXTRA_CA_CERTS"]}


class _OpenAiProvider:
    """What the providers for the two APIs share."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._client = connection.client
        self._transport = Transport(openai, connection.client.base_url.netloc.decode(), connection.hints)
        self.model = connection.priced_as[1]
        self.endpoint = type(self).__name__, str(connection.client.base_url), connection.model
        self.default_options: Mapping[Option, Any] = {}

    def _arguments(self, question: Question, output_format: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments that both APIs take. `output_format` has the fields that ask for structured output."""
        has_temperature = "temperature" in question.options and not refuses_temperature(self.model)
        return {
            "model": self.connection.model,
            "temperature": question.options["temperature"] if has_temperature else openai.omit,
            "extra_body": merge_settings(output_format, question.settings),
            "extra_headers": {**self.connection.headers, **question.headers},
        }

    def _usage(self, counts: Any, input_field: str, output_field: str) -> Usage:
        """Parse and price a usage report. `input_field` and `output_field` are this API's names for the two counts."""
        input_tokens, output = token_count(counts, input_field), token_count(counts, output_field)
        if not input_tokens or output is None:  # No request is empty, so 0 means that a gateway does not know.
            return Usage()
        details = counts.get(f"{input_field}_details")
        # Some servers count the reasoning only in the total.
        output = max(output, (token_count(counts, "total_tokens") or 0) - input_tokens)
        usage = Usage(
            input_tokens=input_tokens, cached_tokens=token_count(details, "cached_tokens"), output_tokens=output
        )
        return with_cost(usage, token_count(details, "cache_write_tokens") or 0, *self.connection.priced_as)


def _named_schema(question: Question) -> dict[str, Any] | None:
    schema = question.options.get("schema")
    return {"name": "answer", "schema": schema, "strict": True} if schema else None


def _tool_output(call: ToolCall) -> str:
    """The text of a tool result. These APIs have no field for a failure, so it is marked with a tag."""
    return f"<tool_error>{call.output}</tool_error>" if call.failed else call.output or ""


class ChatProvider(_OpenAiProvider):
    """The `Provider` for Chat Completions, which OpenAI, Gemini, Ollama, vLLM and many others serve."""

    length_field = "max_tokens"

    def message(self, role: str, texts: Sequence[str]) -> Sequence[Item]:
        """Join the texts into one message, since some chat templates reject two in a row with the same role."""
        text = "\n\n".join(texts)
        return [{"role": role, "content": text}] if text.strip() else []

    def tool_results(self, calls: Mapping[str, ToolCall]) -> Sequence[Item]:
        return [{"role": "tool", "tool_call_id": key, "content": _tool_output(call)} for key, call in calls.items()]

    async def ask(self, question: Question) -> Answer:
        tools = [
            {"type": "function", "function": {"name": t.name, "description": t.description, "parameters": t.schema}}
            for t in question.tools
        ]
        schema = _named_schema(question)
        output_format = {"response_format": {"type": "json_schema", "json_schema": schema}} if schema else {}
        arguments: dict[str, Any] = self._arguments(question, output_format) | {
            "messages": [{"role": "system", "content": question.system}, *question.items],
            "tools": tools or openai.omit,
        }
        create = self._client.chat.completions.with_raw_response.create
        return await self._transport.send(create(**arguments), self._parse_answer)

    def _parse_answer(self, completion: Item) -> Answer:
        choice = completion["choices"][0]
        usage = self._usage(completion.get("usage"), "prompt_tokens", "completion_tokens")
        # OpenRouter keeps the vendor's own finish reason in a second field.
        reason, native = (str(choice.get(name) or "").lower() for name in ("finish_reason", "native_finish_reason"))
        cut_off = next(
            (stop for stop, pattern in _CHAT_STOP_REASONS.items() if pattern.search(reason) or pattern.search(native)),
            None,
        )
        message = (choice.get("message") or {}) if reason and not _FINISHED.fullmatch(reason) else choice["message"]
        is_empty = not (message.get("content") or message.get("refusal") or message.get("tool_calls"))
        if not cut_off and (_ABORTED.search(f"{reason} {native}") or (is_empty and not _FINISHED.fullmatch(reason))):
            cause = choice.get("error") or choice.get("native_finish_reason") or choice["finish_reason"]
            problem = f"The server gave up on the model's answer: {excerpt(str(cause))}"
            raise HarnessError(
                problem, kind=ErrorKind.API, transient=True, usage=evolve(usage, partial=not usage.tokens)
            )
        text = message.get("content") or message.get("refusal") or ""
        if isinstance(text, list):
            text = "".join(part.get("text") or "" for part in text if part.get("type", "text") == "text")
        uses = assign_call_ids(message.get("tool_calls") or (), "id")
        calls = {
            key: parse_tool_call(use["function"]["name"], use["function"].get("arguments")) for key, use in uses.items()
        }
        for key, use in uses.items():
            use["type"] = "function"
            use["function"]["arguments"] = arguments_json(calls[key], use["function"].get("arguments"))
        reply = {
            "role": "assistant",
            "content": text,
            **{name: message[name] for name in _REASONING_FIELDS if message.get(name)},
        }
        items = [{**reply, "content": text or None, "tool_calls": list(uses.values())} if uses else reply]
        if not (uses or text.strip()) and "gemini" in self.model:
            items = []  # Gemini refuses an empty turn, while some chat templates refuse a missing one.
        return Answer(
            text=text if text.strip() else "",
            calls=calls,
            cut_off="refusal" if message.get("refusal") else cut_off,
            usage=usage,
            items=items,
            model=completion.get("model"),
            reasoned=any(message.get(name) for name in _REASONING_FIELDS),
        )


class ResponsesProvider(_OpenAiProvider):
    """The `Provider` for the Responses API. Nothing is stored on the server."""

    length_field = "max_output_tokens"

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self.default_options = {} if _WITHOUT_REASONING.search(self.model) else {"reasoning": True}

    def message(self, role: str, texts: Sequence[str]) -> Sequence[Item]:
        return [{"role": role, "content": text} for text in texts if text.strip()]

    def tool_results(self, calls: Mapping[str, ToolCall]) -> Sequence[Item]:
        return [{"type": "function_call_output", "call_id": key, "output": _tool_output(c)} for key, c in calls.items()]

    async def ask(self, question: Question) -> Answer:
        # A tool is strict unless it says otherwise, and then every argument is required.
        tools = [
            {"type": "function", "name": t.name, "description": t.description, "parameters": t.schema, "strict": False}
            for t in question.tools
        ]
        schema = _named_schema(question)
        output_format = {"text": {"format": {"type": "json_schema", **schema}}} if schema else {}
        arguments: dict[str, Any] = self._arguments(question, output_format) | {
            "instructions": question.system,
            "input": list(question.items),
            "tools": tools or openai.omit,
            "store": False,
            "include": ["reasoning.encrypted_content"] if "reasoning" in question.options else openai.omit,
        }
        return await self._transport.send(
            self._client.responses.with_raw_response.create(**arguments), self._parse_answer
        )

    def _parse_answer(self, response: Item) -> Answer:
        usage = self._usage(response.get("usage"), "input_tokens", "output_tokens")
        if response.get("status") not in ("completed", "incomplete", None):
            error = response["error"]
            message = f"The response failed: {excerpt(str(error['message']), 1000)}"
            spent = usage if usage.tokens else None
            raise http_error(_STATUS_BY_ERROR_CODE.get(error.get("code"), 400), message, usage=spent)
        items = list(response["output"])
        reasoning = [item for item in items if item["type"] == "reasoning"]
        parts = [part for item in items if item["type"] == "message" for part in item.get("content") or ()]
        while items and items[-1]["type"] == "reasoning":  # The API rejects reasoning that nothing follows.
            items.pop()
        texts = (part.get("text") or part.get("refusal") or "" for part in parts if part["type"] in _TEXT_PARTS)
        uses = assign_call_ids((item for item in items if item["type"] == "function_call"), "call_id")
        calls = {key: parse_tool_call(use["name"], use.get("arguments")) for key, use in uses.items()}
        for key, use in uses.items():
            use["arguments"] = arguments_json(calls[key], use.get("arguments"))
        return Answer(
            text="\n\n".join(text for text in texts if text.strip()),
            calls=calls,
            cut_off=_stop_reason(response, parts),
            usage=usage,
            items=items,
            model=response.get("model"),
            reasoned=any(item.get("summary") or item.get("content") for item in reasoning),
        )


def _stop_reason(response: Item, parts: Sequence[Item]) -> StopReason | None:
    reason = (response.get("incomplete_details") or {}).get("reason")
    if reason == "content_filter" or any(part["type"] == "refusal" for part in parts):
        return "refusal"
    return "max_tokens" if response.get("status") == "incomplete" else None


def connect_to_server(
    provider: str, model: str, base_url: str | None, api_key: str | None, env: Mapping[str, str]
) -> Connection:
    """Connect to a provider's server, or to `base_url`. Raises `HarnessError` if a key is needed and missing."""
    url, key = base_url or "", (api_key or "").strip()
    uses_vendor_account = False  # OpenAI's organisation, project and custom headers may be sent only if this is true.
    hints: dict[int | None, str] = {
        401: "Pass this server's key as api_key=.",
        404: "Check the model's id, that the base URL ends in /v1, and that the server has the API that api= picks.",
    }
    with _as_harness_error(provider):
        if (vendor := SERVERS.get(provider)) and (provider in VENDORS or not base_url):
            default_url = vendor.base_url(env)
            url = (url or default_url).rstrip("/")
            uses_vendor_account = url == default_url or (
                url.startswith("https:") and f".{urlsplit(url).hostname}".endswith(".api.openai.com")
            )
            if api_key is None:  # As in the vendor's SDK, whatever the base URL.
                uses_vendor_account = True
                key = next(filter(None, (env.get(name, "").strip() for name in vendor.key_variables)), "")
                hints[401] = f"Check {vendor.key_variables[0]}, or pass api_key=."
            if vendor.needs_key and not (key or base_url):
                hint = f"Set {vendor.key_variables[0]}, or pass api_key= to ApiAgent."
                raise auth_error(f"There is no {vendor.title} API key. {hint}")
            if vendor.path:
                url, hints[404] = url.removesuffix(vendor.path) + vendor.path, "Check the model's id and the base URL."
            if provider == "ollama":
                hints[404] = f"Run `ollama pull {model}`, and check OLLAMA_HOST."
                hints[None] = "Check that `ollama serve` is running, and OLLAMA_HOST."
        key = key or PLACEHOLDER_KEY
        client = _client_for(provider, url, key)
    headers = {} if uses_vendor_account and provider == "openai" else _omit_openai_headers()
    if headers or api_key is not None:
        headers["Authorization"] = f"Bearer {key}"
    return Connection(
        client=client, model=model, headers=headers, hints=hints, keys=_keys(client), priced_as=(provider, model)
    )


def connect_to_endpoint(endpoint: Endpoint, model: str) -> Connection:
    """Connect to Azure OpenAI, where `model` names a deployment, or to a provider in the user's Codex settings."""
    key = endpoint.key()
    with _as_harness_error(endpoint.title):
        client = _client_for("openai", endpoint.url, key or PLACEHOLDER_KEY, tuple(endpoint.query.items()))
    headers = {name.lower(): value for name, value in (_omit_openai_headers() | dict(endpoint.headers)).items()}
    authorization = headers.pop("authorization", openai.omit)
    headers["Authorization"] = f"Bearer {key}" if key else authorization
    noun = "deployment" if endpoint.is_azure else "model"
    hints: Hints = {401: endpoint.auth_hint, 404: f'Check that {endpoint.describe()} has a {noun} named "{model}".'}
    keys = (*_keys(client), *endpoint.secret_headers().values())
    return Connection(client=client, model=model, headers=headers, hints=hints, keys=keys, priced_as=("openai", model))


def connect_to_vertex(vertex: google.GeminiOnVertex, model: str) -> Connection:
    """Connect to Gemini on Google Vertex AI, through its OpenAI-compatible API."""
    if vertex.key:
        raise auth_error(
            f"The API that ApiAgent uses on Google Vertex AI takes no API key. Use GeminiCli, or unset "
            f"{google.VERTEX_KEY} and set GOOGLE_CLOUD_PROJECT and GOOGLE_CLOUD_LOCATION."
        )
    token = vertex.token()
    with _as_harness_error("Google Vertex AI"):
        client = _client_for("google", vertex.chat_url(), token.value)
    headers = {**_omit_openai_headers(), "Authorization": f"Bearer {token.value}"}
    if token.quota_project:
        headers[google.QUOTA_HEADER] = token.quota_project
    name = model if "/" in model else f"google/{model}"
    hints: Hints = {401: google.AUTH_HINT, 403: google.AUTH_HINT, 404: f'Check that {vertex.describe()} has "{name}".'}
    return Connection(
        client=client, model=name, headers=headers, hints=hints, keys=_keys(client), priced_as=("google", model)
    )


@contextlib.contextmanager
def _as_harness_error(server: str) -> Iterator[None]:
    try:
        yield
    except HarnessError:
        raise
    except Exception as error:  # A broken proxy or URL, for which each library has its own exception.
        raise auth_error(
            f"No client for {server} can be made: {error}. Check the base URL and the proxy variables."
        ) from None


def _omit_openai_headers() -> dict[str, Any]:
    """Headers that remove OpenAI's account headers, which the SDK adds from the environment for any server."""
    custom = parse_headers(os.environ.get("OPENAI_CUSTOM_HEADERS", ""))
    names = ("OpenAI-Organization", "OpenAI-Project", *custom)
    return {name: openai.omit for name in names if name.lower() != "authorization"}


def _keys(client: openai.AsyncOpenAI) -> tuple[str, ...]:
    return tuple(secret for secret in (client.api_key, client.base_url.password) if secret)


def _client_for(provider: str, url: str, key: str, query: EnvSnapshot = ()) -> openai.AsyncOpenAI:
    certificates = pick(os.environ, _CA_VARIABLES.get(provider, ()))
    pool = connection_pool(openai.DefaultAsyncHttpxClient, certificates, url, local=provider == "ollama")
    client = _client(url, key, query, pool, env_snapshot(_SDK_VARIABLES))
    check_key_and_scheme(key, client.base_url.scheme)
    return client


@functools.lru_cache(maxsize=32)
def _client(url: str, key: str, query: EnvSnapshot, pool: Any, _environment: EnvSnapshot) -> openai.AsyncOpenAI:
    timeout = openai.Timeout(None, connect=CONNECT_SECONDS)
    return openai.AsyncOpenAI(
        base_url=url, api_key=key, default_query=dict(query), http_client=pool, max_retries=0, timeout=timeout
    )
