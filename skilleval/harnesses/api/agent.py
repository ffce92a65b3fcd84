"""An agent that needs nothing but an account with a model's API."""

import functools
import os
from collections.abc import Iterable, Mapping
from typing import Literal

from attrs import evolve, field, frozen

from skilleval.core.conversation import Reply, Request
from skilleval.core.errors import ArgumentError
from skilleval.core.secrets import secrets_in
from skilleval.harnesses.accounts import claude, google, openai
from skilleval.harnesses.accounts.sources import NO_KEY, describe_credential, host_of
from skilleval.harnesses.api.providers.base import Provider
from skilleval.harnesses.api.providers.servers import SERVERS
from skilleval.harnesses.base import ModelHarness
from skilleval.harnesses.models import PROVIDERS, VENDORS, split_model
from skilleval.workspace.workspace import Workspace

_OWN_FIELDS = ("model", "system", "instructions", "messages", "input", "tools", "stream", "background")
_FOR_THE_SHELL = (*claude.WITHOUT_CLOUD, "ANTHROPIC_CUSTOM_HEADERS", *openai.KEYS, openai.URL, "GEMINI_API_KEY")


@frozen
class ApiAgent(ModelHarness):
    """A short tool loop on a model's API, as in `ApiAgent("claude-sonnet-4-6")` or `ApiAgent("openai/gpt-6.2-sol")`.

    It lists the workspace's skills by description, loads one on request, and has Read, Write, Edit, Glob, Grep and
    Bash, confined to the workspace. Beside `anthropic`, `openai`, `google`, `ollama` and `openrouter`, a provider is
    any name for the OpenAI-compatible server at `base_url`. `api` picks one of OpenAI's two APIs: by default
    `"responses"` for `openai` and `"chat"` for the others. `settings` are further fields of each request. `max_turns`
    counts model calls. Time lost to retries counts towards neither `timeout` nor a reply's `seconds`.
    """

    api: Literal["responses", "chat"] | None = field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        provider = self._provider_name()
        if provider not in PROVIDERS and not self.base_url:
            raise ArgumentError(
                f'ApiAgent does not know where "{self._model}" runs. Begin it with anthropic/, openai/, google/, '
                "ollama/ or openrouter/, or name a server that speaks OpenAI's API, such as "
                'base_url="http://localhost:8000/v1".'
            )
        if self.api not in (None, "responses", "chat"):
            raise ArgumentError(f'api is "responses" or "chat", not {self.api!r}.')
        if self.api and provider == "anthropic":
            raise ArgumentError(
                'api= picks one of OpenAI\'s APIs. Leave it out, or name the server: "proxy/claude-...".'
            )
        _require_free(self.settings)

    def preflight(self) -> None:
        """Raise `HarnessError` if there are no credentials. Nothing is sent."""
        self._connect()

    def run(self, request: Request, workspace: Workspace) -> Reply:
        """Do one turn in `workspace`. Raises `HarnessError`, with the usage so far, if the agent got no fair try."""
        from skilleval.harnesses.api.turn import Turn

        provider, request = self._connect(), self._completed(request)
        _require_free(request.settings)
        for secret in (*provider.keys, *secrets_in(request.env)):
            workspace.add_secret(secret)
        return self._stamped(Turn(self, provider, request, workspace).run(), request)

    def _provider_name(self) -> str:
        return split_model(self._model)[0]

    def _model_id(self) -> str:
        return split_model(self._model)[1]

    def _variables(self) -> Mapping[str, str]:
        return os.environ if self._provider_name() in VENDORS else {**os.environ, **self.env}

    def _server(self) -> str | None:
        if self.base_url or self._provider_name() in VENDORS:
            return super()._server()
        return SERVERS[self._provider_name()].base_url(self._variables())

    def _claude_account(self) -> claude.ClaudeAccount:
        return claude.choose(self._model_id(), self._account_env(), self.base_url, self.api_key)

    def _other_account(self) -> openai.Endpoint | google.GeminiOnVertex | None:
        """The cloud or gateway that is chosen in place of OpenAI's or Google's own API."""
        if self._provider_name() == "openai":
            return openai.choose(self._account_env(), self.base_url, self.api_key)
        if self._provider_name() == "google":
            return google.gemini_on_vertex(self._account_env(), self.base_url, self.api_key)
        return None

    def _account_env(self) -> Mapping[str, str]:
        """A vendor's own key, base URL or headers in `env` are for the agent's shell, and not for our requests."""
        env = {name: value for name, value in self.env.items() if name not in _FOR_THE_SHELL}
        return self.env if claude.switches_on(self.env) and self._provider_name() == "anthropic" else env

    def _account(self) -> str:
        provider = self._provider_name()
        if provider == "anthropic":
            account = self._claude_account()
            if account.credential and account.credential.name == claude.LOGIN:  # That is for Claude Code alone.
                account = evolve(account, credential=None)
            return account.describe("an Anthropic profile" if claude.has_profile() else NO_KEY)
        if other := self._other_account():
            return other.describe()
        if provider not in VENDORS:
            title = SERVERS[provider].title if provider in SERVERS else provider
            return f"{title} at {host_of(self._server() or '')}"
        names = (name for name in SERVERS[provider].key_variables if os.environ.get(name, "").strip())
        return describe_credential("api_key=" if self.api_key else next(names, NO_KEY), self._server())

    def _account_identity(self) -> list[object]:
        account = self._claude_account() if self._provider_name() == "anthropic" else self._other_account()
        return account.identity() if account else []

    def _version(self) -> str:
        return _sdk_version("anthropic" if self._provider_name() == "anthropic" else "openai")

    def _connect(self) -> Provider:
        provider, model = split_model(self._model)
        if provider == "anthropic":
            from skilleval.harnesses.api.providers.anthropic_api import AnthropicProvider, connect_to_claude

            return AnthropicProvider(connect_to_claude(self._claude_account(), self.base_url, self.api_key))
        from skilleval.harnesses.api.providers.openai_api import (
            ChatProvider,
            ResponsesProvider,
            connect,
            connect_to_endpoint,
            connect_to_vertex,
        )

        api = self.api or ("responses" if provider == "openai" else "chat")
        match self._other_account():
            case openai.Endpoint() as endpoint:
                connection = connect_to_endpoint(endpoint, model)
            case google.GeminiOnVertex() as vertex:
                connection = connect_to_vertex(vertex, model)
            case _:
                connection = connect(provider, model, self.base_url, self.api_key, self._variables())
        return ResponsesProvider(connection) if api == "responses" else ChatProvider(connection)


def _require_free(settings: Iterable[str]) -> None:
    for name in settings:
        if name in _OWN_FIELDS:
            raise ArgumentError(f'ApiAgent fills in "{name}" itself. Take it out of the settings.')


@functools.cache
def _sdk_version(package: str) -> str:
    import importlib.metadata  # slow to import

    return f"{package} {importlib.metadata.version(package)}"
