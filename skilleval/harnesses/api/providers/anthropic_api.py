"""The `anthropic` SDK's clients for Bedrock, Vertex AI and Foundry, made from the variables that Claude Code gets."""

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
from skilleval.harnesses.accounts import claude_clouds as clouds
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
    Exchange,
    connection_pool,
    env_snapshot,
    require_usable,
)
from skilleval.harnesses.prices import with_cost
from skilleval.harnesses.provider_errors import Hints
from skilleval.harnesses.rejected_options import Option
from skilleval.harnesses.settings import merge_settings

# MERGED FROM harnesses.api.anthropic_provider: The Anthropic Messages API. Importing this module loads the SDK.


_CACHE = {"type": "ephemeral"}
_CUT_OFF: Mapping[str, StopReason] = {
    "max_tokens": "max_tokens",
    "model_context_window_exceeded": "max_tokens",
    "refusal": "refusal",
}


class AnthropicProvider:
    """It sends no temperature, which the SDK's version of the API refuses on every model."""

    length_field = "max_tokens"

    def __init__(self, connection: Connection) -> None:
        self.keys, self.connection = connection.keys, connection
        self._exchange = Exchange(anthropic, connection.client.base_url.netloc.decode(), connection.hints)
        self._create = connection.client.messages.with_raw_response.create
        self.model = connection.priced_as[1]
        self.endpoint = "messages", str(connection.client.base_url), connection.model
        # Anthropic wants a limit. On other servers ours would override the one that they were started with.
        limit = MAX_TOKENS if "claude" in self.model else None
        self.usual_options: Mapping[Option, Any] = {"max_tokens": limit, "caching": True}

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
        options = question.options
        # One cache entry that all trials of an arm share, and one that follows the conversation.
        cached = {"cache_control": _CACHE} if "caching" in options else {}
        shaped = {}
        if schema := options.get("schema"):  # The SDK turns the keywords that the API refuses into descriptions.
            shaped["output_config"] = {"format": {"type": "json_schema", "schema": anthropic.transform_schema(schema)}}
        return {
            "model": self.connection.model,
            "max_tokens": options.get("max_tokens", anthropic.omit),
            "system": [{"type": "text", "text": question.system, **cached}],
            **cached,
            "messages": list(question.items),
            "tools": tools or anthropic.omit,
            "extra_body": merge_settings(shaped, question.settings),
            "extra_headers": {**self.connection.headers, **question.headers},
        }

    def _answer(self, message: Item) -> Answer:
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
            cut_off=_CUT_OFF.get(message.get("stop_reason") or ""),
            usage=usage,
            items=_message("assistant", blocks),
            model=message.get("model"),
            reasoned=any(block["type"].endswith("thinking") for block in blocks),
        )

    def _usage(self, counts: object) -> Usage:
        fresh, output = token_count(counts, "input_tokens"), token_count(counts, "output_tokens")
        read, written = (
            token_count(counts, "cache_read_input_tokens"),
            token_count(counts, "cache_creation_input_tokens") or 0,
        )
        # No request is empty: a gateway writes 0 where it was told nothing.
        if fresh is None or output is None or not (whole := fresh + (read or 0) + written):
            return Usage()
        usage = Usage(input_tokens=whole, cached_tokens=read, output_tokens=output)
        return with_cost(usage, written, *self.connection.priced_as)


def _is_blank(block: Item) -> bool:
    return block["type"] == "text" and not (block.get("text") or "").strip()


def _message(role: str, blocks: Sequence[Item]) -> Sequence[Item]:
    """The API refuses blank text, empty messages and a message that ends in thinking, though it sends them all."""
    content = [block for block in blocks if not _is_blank(block)]
    while content and content[-1]["type"].endswith("thinking"):
        content.pop()
    return [{"role": role, "content": content}] if content else []


# MERGED FROM harnesses.api.anthropic_client: Clients of the `anthropic` SDK, made once for each process, set of credentials and endpoint.


_ACCOUNT = re.compile(r"ANTHROPIC_.*|HOME|XDG_CONFIG_HOME")
_HINTS: Hints = {
    401: "Check ANTHROPIC_API_KEY, or api_key=.",
    404: "Check the model's id, and that the base URL does not end in /v1.",
}
_NO_KEY = "There is no Anthropic API key. Set ANTHROPIC_API_KEY, or pass api_key= to ApiAgent."


def connect_to_claude(account: ClaudeAccount, base_url: str | None, api_key: str | None) -> Connection:
    """Raises `HarnessError` if there are no credentials."""
    try:
        url = account.cloud.url if account.cloud else account.url
        pool = connection_pool(anthropic.DefaultAsyncHttpxClient, account.variables, url)
        if account.cloud:
            return _to_cloud(account, account.cloud, pool)
        return _to_anthropic(account, base_url, api_key, pool)
    except HarnessError:
        raise
    except Exception as error:  # A broken profile, proxy or URL, each in its own library's terms.
        message = f"No Anthropic client can be made: {error}. Check base_url, and the ANTHROPIC_* and proxy variables."
        raise HarnessError(message, kind=ErrorKind.AUTH) from None


def _to_anthropic(account: ClaudeAccount, base_url: str | None, api_key: str | None, pool: Any) -> Connection:
    """The SDK finds what is exported. What is saved in Claude Code's settings has to be given to it."""
    credential = account.credential
    saved = account.sign_in() if credential and credential.is_saved and credential.name != LOGIN else {}
    api_key = saved.get(KEY) or saved.get(TOKEN) or api_key
    made = _client(base_url, account.url if account.saved_url else None, api_key, pool, env_snapshot(_ACCOUNT))
    custom = account.variables.get(HEADERS, "")
    custom = "" if custom == os.environ.get(HEADERS, "").strip() else custom
    headers: dict[str, object] = {**parse_headers(custom)}
    if api_key is not None:  # ANTHROPIC_CUSTOM_HEADERS may hold another key.
        headers |= {"Authorization": f"Bearer {made.api_key}", "X-Api-Key": saved.get(KEY, anthropic.omit)}
    hints: Hints = {**_HINTS, 401: account.cure_for_refusal() or _HINTS[401]}
    keys = (made.api_key, made.auth_token, made.base_url.password, *secrets_in({HEADERS: custom}))
    return _connection(account, made, headers, hints, tuple(key for key in keys if key))


def _to_cloud(account: ClaudeAccount, cloud: Cloud, pool: Any) -> Connection:
    variables = cloud.sign_in()
    if isinstance(cloud, claude_clouds.Vertex):
        variables["CLOUD_ML_REGION"] = cloud.region
    made = _cloud_client(type(cloud), tuple(variables.items()), pool, env_snapshot(_ACCOUNT))
    keys = (*pick(variables, claude_clouds.SECRETS).values(), *secrets_in(variables))
    require_usable("".join(pick(variables, claude_clouds.SECRETS).values()), made.base_url.scheme)
    unknown = (
        f'Check that {cloud.describe()} has "{account.model_id()}" for your account. To use another id, name the '
        "model by it, or map it with modelOverrides in Claude Code's settings."
    )
    refused = cloud.cure_for_refusal()
    hints: dict[int | None, str] = {401: refused, 403: f"{refused} {unknown}", 404: unknown}
    if isinstance(cloud, claude_clouds.Bedrock):
        hints[400] = f"If the model id is invalid, set ANTHROPIC_BEDROCK_REGION_PREFIX. {unknown}"
    return _connection(account, made, _cloud_headers(type(cloud), variables), hints, keys)


def _connection(
    account: ClaudeAccount, made: Any, headers: Mapping[str, Any], hints: Hints, keys: tuple[str, ...]
) -> Connection:
    model = account.model
    if account.cloud and not is_anthropic_id(model):
        model = undated_id(next((own for own, id in account.overrides.items() if id == model), model))
    return Connection(
        client=made, model=account.model_id(), headers=headers, hints=hints, keys=keys, priced_as=("anthropic", model)
    )


def _options(pool: Any) -> dict[str, Any]:
    timeout = anthropic.Timeout(None, connect=CONNECT_SECONDS)
    return {"http_client": pool, "max_retries": 0, "timeout": timeout}


@functools.lru_cache(maxsize=32)
def _client(
    base_url: str | None, saved_url: str | None, api_key: str | None, pool: Any, account: EnvSnapshot
) -> anthropic.AsyncAnthropic:
    make = functools.partial(anthropic.AsyncAnthropic, base_url=base_url or saved_url, **_options(pool))
    if api_key is None and ((found := make()).api_key or found.auth_token or found.credentials):
        made = found
    elif key := (api_key or "").strip() or (base_url and PLACEHOLDER_KEY):
        made = make(api_key=key)
    else:
        raise HarnessError(_NO_KEY, kind=ErrorKind.AUTH)
    require_usable(made.api_key or made.auth_token or "", made.base_url.scheme)
    return made


@functools.lru_cache(maxsize=32)
def _cloud_client(kind: type[Cloud], variables: EnvSnapshot, pool: Any, account: EnvSnapshot) -> Any:
    return _make_cloud_client(kind, dict(variables), _options(pool))


# The SDK's own version is refused for Claude 4.6 and earlier, and an ARN does not show its model. All take this one.
_BEDROCK_VERSION = "bedrock-2023-05-31"


class _SignedInByHeaders:
    """The SDK has no switch to leave the signing in to a gateway, as Claude Code has."""

    async def _prepare_request(self, request: Any) -> None:
        pass


class _Bedrock(_SignedInByHeaders, anthropic.AsyncAnthropicBedrock):
    pass


class _Vertex(_SignedInByHeaders, anthropic.AsyncAnthropicVertex):
    pass


def _make_cloud_client(kind: type[clouds.Cloud], variables: Mapping[str, str], options: Mapping[str, Any]) -> Any:
    """`variables` are those of `Cloud.sign_in()`, and `options` those that every client takes."""
    headers: dict[str, Any] = parse_headers(variables.get(clouds.HEADERS, ""))
    if token := first_value(variables, clouds.AWS_TOKEN, clouds.GATEWAY_TOKEN):
        headers["Authorization"] = f"Bearer {token}"
    options = {**options, "base_url": variables.get(kind.url_variable), "default_headers": headers}
    if kind is clouds.Vertex:
        region, project = variables["CLOUD_ML_REGION"], variables["ANTHROPIC_VERTEX_PROJECT_ID"]
        return _Vertex(region=region, project_id=project, **options)
    if kind is clouds.Foundry:
        if entra := variables.get(clouds.FOUNDRY_TOKEN):
            return anthropic.AsyncAnthropicFoundry(
                api_key=PLACEHOLDER_KEY, azure_ad_token_provider=lambda: entra, **options
            )
        return anthropic.AsyncAnthropicFoundry(api_key=variables.get(clouds.FOUNDRY_KEY, PLACEHOLDER_KEY), **options)
    if tier := variables.get("ANTHROPIC_BEDROCK_SERVICE_TIER"):
        headers["X-Amzn-Bedrock-Service-Tier"] = tier
    return _on_aws(kind, variables, {**options, "aws_region": variables["AWS_REGION"]})


def _cloud_headers(kind: type[clouds.Cloud], variables: Mapping[str, str]) -> dict[str, Any]:
    """Those for each request. A gateway that signs in for us is not sent the placeholder for a key."""
    if kind is clouds.Foundry and not first_value(variables, clouds.FOUNDRY_TOKEN, clouds.FOUNDRY_KEY):
        own = {name.lower(): value for name, value in parse_headers(variables.get(clouds.HEADERS, "")).items()}
        return {name: own.get(name, anthropic.omit) for name in ("x-api-key", "api-key")}
    return {}


def _on_aws(kind: type[clouds.Cloud], variables: Mapping[str, str], options: Mapping[str, Any]) -> Any:
    access, secret, session = (variables.get(name) for name in clouds.AWS_KEYS)
    if access and not importlib.util.find_spec("boto3"):
        raise missing_extra("aws")
    if kind is clouds.Mantle:
        return anthropic.AsyncAnthropicBedrockMantle(
            aws_access_key=access, aws_secret_key=secret, aws_session_token=session, skip_auth=not access, **options
        )
    make = anthropic.AsyncAnthropicBedrock if access else _Bedrock
    made = make(middleware=[_for_invoke_model], **options)
    # As arguments, keys are refused while AWS_BEARER_TOKEN_BEDROCK is exported, though `env=` comes before that.
    made.api_key, made.aws_access_key, made.aws_secret_key, made.aws_session_token = None, access, secret, session
    return made


async def _for_invoke_model(request: anthropic.APIRequest, send: Any) -> Any:
    """InvokeModel has no automatic caching, so the cache breakpoint goes on the last block."""
    given: Any = request.json
    body = {"anthropic_version": _BEDROCK_VERSION, **given}
    if cache := body.pop("cache_control", None):
        *earlier, last = body["messages"]
        if isinstance(last["content"], list):
            *blocks, final = last["content"]
            body["messages"] = [*earlier, {**last, "content": [*blocks, {**final, "cache_control": cache}]}]
    return await send(request.copy(body=body))
