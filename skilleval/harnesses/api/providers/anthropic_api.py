"""The Anthropic Messages API, at Anthropic or on Bedrock, Vertex AI or Foundry. Importing this module loads the SDK.

SDK clients are cached for each process, set of credentials and base URL.
"""

import functools
import importlib.util
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import anthropic

from skilleval.core.conversation import StopReason, ToolCall
from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.core.secrets import secrets_in
from skilleval.core.usage import Usage
from skilleval.harnesses.accounts import claude_clouds
from skilleval.harnesses.accounts.claude import KEY, LOGIN, TOKEN, ClaudeAccount
from skilleval.harnesses.accounts.claude_clouds import HEADERS, Cloud, is_anthropic_id, undated_id
from skilleval.harnesses.accounts.credentials import missing_extra
from skilleval.harnesses.accounts.sources import first_value, parse_headers, pick
from skilleval.harnesses.api.providers.base import (
    MAX_TOKENS,
    Answer,
    Connection,
    Item,
    Question,
    assign_call_ids,
    parse_tool_call,
    token_count,
)
from skilleval.harnesses.api.providers.transport import (
    CONNECT_SECONDS,
    PLACEHOLDER_KEY,
    EnvSnapshot,
    Transport,
    check_key_and_scheme,
    connection_pool,
    env_snapshot,
)
from skilleval.harnesses.prices import with_cost
from skilleval.harnesses.provider_errors import Hints
from skilleval.harnesses.rejected_options import Option
from skilleval.harnesses.settings import merge_settings

_CACHE = {"type": "ephemeral"}
_STOP_REASONS: Mapping[str, StopReason] = {
    "max_tokens": "max_tokens",
    "model_context_window_exceeded": "max_tokens",
    "refusal": "refusal",
}

_SDK_VARIABLES = re.compile(r"ANTHROPIC_.*|HOME|XDG_CONFIG_HOME")
_HINTS: Hints = {
    401: "Check ANTHROPIC_API_KEY, or api_key=.",
    404: "Check the model's id, and that the base URL does not end in /v1.",
}
_NO_KEY = "There is no Anthropic API key. Set ANTHROPIC_API_KEY, or pass api_key= to ApiAgent."

# The SDK's own version is refused for Claude 4.6 and earlier, and an ARN does not show its model. All accept this.
_BEDROCK_VERSION = "bedrock-2023-05-31"


class AnthropicProvider:
    """The `Provider` for the Messages API. It sends no temperature, which the SDK's version of the API rejects."""

    length_field = "max_tokens"

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._transport = Transport(anthropic, connection.client.base_url.netloc.decode(), connection.hints)
        self._create = connection.client.messages.with_raw_response.create
        self.model = connection.priced_as[1]
        self.endpoint = "messages", str(connection.client.base_url), connection.model
        # Anthropic requires a limit. On other servers it would override the one that they were started with.
        limit = MAX_TOKENS if "claude" in self.model else None
        self.default_options: Mapping[Option, Any] = {"max_tokens": limit, "caching": True}

    def message(self, role: str, texts: Sequence[str]) -> Sequence[Item]:
        return _message(role, [{"type": "text", "text": text} for text in texts])

    def tool_results(self, calls: Mapping[str, ToolCall]) -> Sequence[Item]:
        blocks = [
            {"type": "tool_result", "tool_use_id": call_id, "content": call.output, "is_error": call.failed}
            for call_id, call in calls.items()
        ]
        return _message("user", blocks)

    async def ask(self, question: Question) -> Answer:
        return await self._transport.send(self._create(**self._arguments(question)), self._parse_answer)

    def _arguments(self, question: Question) -> dict[str, Any]:
        tools = [{"name": t.name, "description": t.description, "input_schema": t.schema} for t in question.tools]
        options = question.options
        # One cache entry that all trials of an arm share, and one that follows the conversation.
        cached = {"cache_control": _CACHE} if "caching" in options else {}
        output_format = {}
        if schema := options.get("schema"):  # The SDK turns the keywords that the API refuses into descriptions.
            output_format["output_config"] = {
                "format": {"type": "json_schema", "schema": anthropic.transform_schema(schema)}
            }
        return {
            "model": self.connection.model,
            "max_tokens": options.get("max_tokens", anthropic.omit),
            "system": [{"type": "text", "text": question.system, **cached}],
            **cached,
            "messages": list(question.items),
            "tools": tools or anthropic.omit,
            "extra_body": merge_settings(output_format, question.settings),
            "extra_headers": {**self.connection.headers, **question.headers},
        }

    def _parse_answer(self, message: Item) -> Answer:
        blocks = message["content"]
        if not isinstance(blocks, list):
            raise TypeError
        usage = self._usage(message.get("usage"))
        if message.get("stop_reason") == "schema_enforcement_failed":
            problem = "The API discarded an answer that did not fit its schema."
            raise HarnessError(problem, kind=ErrorKind.API, transient=True, usage=usage)
        uses = assign_call_ids((block for block in blocks if block["type"] == "tool_use"), "id")
        calls = {key: parse_tool_call(use["name"], use.get("input")) for key, use in uses.items()}
        for key, use in uses.items():
            use["input"] = calls[key].arguments
        return Answer(
            text="\n\n".join(block["text"] for block in blocks if block["type"] == "text" and not _is_blank(block)),
            calls=calls,
            cut_off=_STOP_REASONS.get(message.get("stop_reason") or ""),
            usage=usage,
            items=_message("assistant", blocks),
            model=message.get("model"),
            reasoned=any(block["type"].endswith("thinking") for block in blocks),
        )

    def _usage(self, counts: object) -> Usage:
        uncached, output = token_count(counts, "input_tokens"), token_count(counts, "output_tokens")
        read = token_count(counts, "cache_read_input_tokens")
        written = token_count(counts, "cache_creation_input_tokens") or 0
        input_tokens = (uncached or 0) + (read or 0) + written
        # No request is empty, so 0 means that a gateway does not know the count.
        if uncached is None or output is None or not input_tokens:
            return Usage()
        usage = Usage(input_tokens=input_tokens, cached_tokens=read, output_tokens=output)
        return with_cost(usage, written, *self.connection.priced_as)


def _is_blank(block: Item) -> bool:
    return block["type"] == "text" and not (block.get("text") or "").strip()


def _message(role: str, blocks: Sequence[Item]) -> Sequence[Item]:
    """Build a message without blank text or final thinking, or none if it is empty. The API sends but rejects these."""
    content = [block for block in blocks if not _is_blank(block)]
    while content and content[-1]["type"].endswith("thinking"):
        content.pop()
    return [{"role": role, "content": content}] if content else []


def connect_to_claude(account: ClaudeAccount, base_url: str | None, api_key: str | None) -> Connection:
    """Connect to Anthropic, or to the account's cloud. Raises `HarnessError` if there are no credentials."""
    try:
        url = account.cloud.url if account.cloud else account.url
        pool = connection_pool(anthropic.DefaultAsyncHttpxClient, account.variables, url)
        if account.cloud:
            return _connect_to_cloud(account, account.cloud, pool)
        return _connect_to_anthropic(account, base_url, api_key, pool)
    except HarnessError:
        raise
    except Exception as error:  # A broken profile, proxy or URL, for which each library has its own exception.
        message = f"No Anthropic client can be made: {error}. Check base_url, and the ANTHROPIC_* and proxy variables."
        raise HarnessError(message, kind=ErrorKind.AUTH) from None


def _connect_to_anthropic(account: ClaudeAccount, base_url: str | None, api_key: str | None, pool: Any) -> Connection:
    """Connect to Anthropic's API. The SDK reads exported variables, but Claude Code's settings must be passed to it."""
    credential = account.credential
    saved = account.sign_in() if credential and credential.is_saved and credential.name != LOGIN else {}
    api_key = saved.get(KEY) or saved.get(TOKEN) or api_key
    client = _anthropic_client(
        base_url, account.url if account.saved_url else None, api_key, pool, env_snapshot(_SDK_VARIABLES)
    )
    custom = account.variables.get(HEADERS, "")
    custom = "" if custom == os.environ.get(HEADERS, "").strip() else custom
    headers: dict[str, object] = {**parse_headers(custom)}
    if api_key is not None:  # ANTHROPIC_CUSTOM_HEADERS may hold another key.
        headers |= {"Authorization": f"Bearer {client.api_key}", "X-Api-Key": saved.get(KEY, anthropic.omit)}
    hints: Hints = {**_HINTS, 401: account.auth_error_hint() or _HINTS[401]}
    keys = (client.api_key, client.auth_token, client.base_url.password, *secrets_in({HEADERS: custom}))
    return _connection(account, client, headers, hints, tuple(key for key in keys if key))


def _connect_to_cloud(account: ClaudeAccount, cloud: Cloud, pool: Any) -> Connection:
    variables = cloud.sign_in()
    if isinstance(cloud, claude_clouds.Vertex):
        variables["CLOUD_ML_REGION"] = cloud.region
    client = _cloud_client(type(cloud), tuple(variables.items()), pool, env_snapshot(_SDK_VARIABLES))
    keys = (*pick(variables, claude_clouds.SECRETS).values(), *secrets_in(variables))
    check_key_and_scheme("".join(pick(variables, claude_clouds.SECRETS).values()), client.base_url.scheme)
    model_hint = (
        f'Check that {cloud.describe()} has "{account.model_id()}" for your account. To use another id, name the '
        "model by it, or map it with modelOverrides in Claude Code's settings."
    )
    auth_hint = cloud.auth_error_hint()
    hints: dict[int | None, str] = {401: auth_hint, 403: f"{auth_hint} {model_hint}", 404: model_hint}
    if isinstance(cloud, claude_clouds.Bedrock):
        hints[400] = f"If the model id is invalid, set ANTHROPIC_BEDROCK_REGION_PREFIX. {model_hint}"
    return _connection(account, client, _cloud_headers(type(cloud), variables), hints, keys)


def _connection(
    account: ClaudeAccount, client: Any, headers: Mapping[str, Any], hints: Hints, keys: tuple[str, ...]
) -> Connection:
    model = account.model
    if account.cloud and not is_anthropic_id(model):
        model = undated_id(next((own for own, id in account.overrides.items() if id == model), model))
    return Connection(
        client=client, model=account.model_id(), headers=headers, hints=hints, keys=keys, priced_as=("anthropic", model)
    )


def _client_options(pool: Any) -> dict[str, Any]:
    timeout = anthropic.Timeout(None, connect=CONNECT_SECONDS)
    return {"http_client": pool, "max_retries": 0, "timeout": timeout}


@functools.lru_cache(maxsize=32)
def _anthropic_client(
    base_url: str | None, saved_url: str | None, api_key: str | None, pool: Any, _environment: EnvSnapshot
) -> anthropic.AsyncAnthropic:
    make = functools.partial(anthropic.AsyncAnthropic, base_url=base_url or saved_url, **_client_options(pool))
    if api_key is None and ((found := make()).api_key or found.auth_token or found.credentials):
        client = found
    elif key := (api_key or "").strip() or (base_url and PLACEHOLDER_KEY):
        client = make(api_key=key)
    else:
        raise HarnessError(_NO_KEY, kind=ErrorKind.AUTH)
    check_key_and_scheme(client.api_key or client.auth_token or "", client.base_url.scheme)
    return client


class _WithoutSdkAuth:
    """Turns off the SDK's own authentication, for a token or a gateway. Unlike Claude Code, it has no such option."""

    async def _prepare_request(self, request: Any) -> None:
        pass


class _Bedrock(_WithoutSdkAuth, anthropic.AsyncAnthropicBedrock):
    pass


class _Vertex(_WithoutSdkAuth, anthropic.AsyncAnthropicVertex):
    pass


@functools.lru_cache(maxsize=32)
def _cloud_client(kind: type[Cloud], sign_in: EnvSnapshot, pool: Any, _environment: EnvSnapshot) -> Any:
    """Make a cloud's client from the variables of `Cloud.sign_in()`, which Claude Code gets too."""
    variables = dict(sign_in)
    headers: dict[str, Any] = parse_headers(variables.get(HEADERS, ""))
    if token := first_value(variables, claude_clouds.AWS_TOKEN, claude_clouds.GATEWAY_TOKEN):
        headers["Authorization"] = f"Bearer {token}"
    options = {**_client_options(pool), "base_url": variables.get(kind.url_variable), "default_headers": headers}
    if kind is claude_clouds.Vertex:
        region, project = variables["CLOUD_ML_REGION"], variables["ANTHROPIC_VERTEX_PROJECT_ID"]
        return _Vertex(region=region, project_id=project, **options)
    if kind is claude_clouds.Foundry:
        if entra := variables.get(claude_clouds.FOUNDRY_TOKEN):
            return anthropic.AsyncAnthropicFoundry(
                api_key=PLACEHOLDER_KEY, azure_ad_token_provider=lambda: entra, **options
            )
        return anthropic.AsyncAnthropicFoundry(
            api_key=variables.get(claude_clouds.FOUNDRY_KEY, PLACEHOLDER_KEY), **options
        )
    if tier := variables.get("ANTHROPIC_BEDROCK_SERVICE_TIER"):
        headers["X-Amzn-Bedrock-Service-Tier"] = tier
    return _aws_client(kind, variables, {**options, "aws_region": variables["AWS_REGION"]})


def _cloud_headers(kind: type[Cloud], variables: Mapping[str, str]) -> dict[str, Any]:
    """The headers for each request to a cloud. A gateway that signs in for us is not sent the placeholder key."""
    if kind is claude_clouds.Foundry and not first_value(
        variables, claude_clouds.FOUNDRY_TOKEN, claude_clouds.FOUNDRY_KEY
    ):
        own = {name.lower(): value for name, value in parse_headers(variables.get(HEADERS, "")).items()}
        return {name: own.get(name, anthropic.omit) for name in ("x-api-key", "api-key")}
    return {}


def _aws_client(kind: type[Cloud], variables: Mapping[str, str], options: Mapping[str, Any]) -> Any:
    access, secret, session = (variables.get(name) for name in claude_clouds.AWS_KEYS)
    if access and not importlib.util.find_spec("boto3"):
        raise missing_extra("aws")
    if kind is claude_clouds.Mantle:
        return anthropic.AsyncAnthropicBedrockMantle(
            aws_access_key=access, aws_secret_key=secret, aws_session_token=session, skip_auth=not access, **options
        )
    make = anthropic.AsyncAnthropicBedrock if access else _Bedrock
    client = make(middleware=[_adapt_for_invoke_model], **options)
    # The constructor rejects keys while AWS_BEARER_TOKEN_BEDROCK is exported, but keys from `env=` must win.
    client.api_key, client.aws_access_key, client.aws_secret_key, client.aws_session_token = (
        None,
        access,
        secret,
        session,
    )
    return client


async def _adapt_for_invoke_model(request: anthropic.APIRequest, send: Any) -> Any:
    """Adapt a request to Bedrock's InvokeModel. It has no automatic caching, so mark the last block for the cache."""
    original: Any = request.json
    body = {"anthropic_version": _BEDROCK_VERSION, **original}
    if cache := body.pop("cache_control", None):
        *earlier, last = body["messages"]
        if isinstance(last["content"], list):
            *blocks, final = last["content"]
            body["messages"] = [*earlier, {**last, "content": [*blocks, {**final, "cache_control": cache}]}]
    return await send(request.copy(body=body))
