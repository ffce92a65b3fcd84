"""`ApiAgent`: its settings, and the choice of its account and provider. Its tool loop is in `turn`."""

import functools
import os
from collections.abc import Iterable, Mapping
from typing import Literal

from attrs import evolve, field, frozen

from skilleval.core.conversation import Reply, Request
from skilleval.core.errors import ArgumentError
from skilleval.core.secrets import secrets_in
from skilleval.core.skill import Skill
from skilleval.harnesses.accounts import claude, google, openai
from skilleval.harnesses.accounts.sources import NO_KEY, describe_credential, host_of
from skilleval.harnesses.api.providers.base import Provider
from skilleval.harnesses.api.providers.servers import SERVERS
from skilleval.harnesses.base import ModelHarness
from skilleval.harnesses.models import PROVIDERS, VENDORS, split_model
from skilleval.reading.skill_file import disables_model_invocation
from skilleval.workspace.workspace import Workspace

_RESERVED_FIELDS = ("model", "system", "instructions", "messages", "input", "tools", "stream", "background")
_SHELL_ONLY_VARIABLES = (*claude.WITHOUT_CLOUD, "ANTHROPIC_CUSTOM_HEADERS", *openai.KEYS, openai.URL, "GEMINI_API_KEY")


@frozen
class ApiAgent(ModelHarness):
    """An agent that is a short tool loop on a model's API, as in `ApiAgent("claude-sonnet-4-6")`.

    It lists the workspace's skills by description and loads one on request. It has the tools Read, Write, Edit, Glob,
    Grep and Bash, which are confined to the workspace. Time spent on retries counts towards neither `timeout` nor a
    reply's `seconds`.

    Args:
        model: `provider/model-id`, or an id that shows its vendor. The providers are `anthropic`, `openai`, `google`,
            `ollama` and `openrouter`. Any other name means the OpenAI-compatible server at `base_url`.
        system: Added to the agent's own system prompt. It may use `{{threadContext.*}}`.
        tools: Functions or `Tool`s that the agent may call.
        settings: More fields for each API request. A case's settings are merged over them.
        base_url, api_key: As the provider's SDK takes them. By default they come from the provider's variables.
        env: More environment variables for the agent's commands. Those that select a cloud or a server apply to the
            agent too.
        label: Tells two set-ups of one model apart. Results are stored under `provider/model-id@label`.
        allowed_tools: Rules such as `Read` or `Bash(git *)`, unless the case sets its own. By default all are allowed.
        max_turns: The most model calls for one reply, unless the case sets its own. The default is 20.
        timeout: The seconds for one reply, unless the case sets its own. The default is 600.
        retries: How often a request is repeated after a rate limit, an overload or a lost connection.
        api: Which of OpenAI's APIs to use. The default is `"responses"` for `openai`, and `"chat"` for the others.

    Raises:
        SkillEvalError: An argument is invalid, the provider is unknown and has no `base_url`, or `settings` has a field
            that the agent sets itself, such as `messages`.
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
        _reject_reserved_fields(self.settings)

    def preflight(self) -> None:
        """Check that the agent can run here. No request is sent to the model.

        Raises:
            HarnessError: There are no credentials, or the key, base URL, proxy or certificate can't be used.
        """
        self._connect()

    def run(self, request: Request, workspace: Workspace) -> Reply:
        """Run one turn: call the model and run its tool calls, until it answers or reaches a limit.

        Args:
            request: The prompt, the earlier messages and the limits of the turn.
            workspace: Where the agent works, with the skills that it is offered.

        Returns:
            The reply, with its tool calls and usage. Its `stop_reason` says whether a limit ended it.

        Raises:
            HarnessError: The agent got no fair try, for example because the API failed. It has the usage so far.
            SkillEvalError: The request's `settings` has a field that the agent sets itself.
        """
        from skilleval.harnesses.api.turn import Turn  # It loads asyncio, which is slow to import.

        provider, request = self._connect(), self._completed(request)
        _reject_reserved_fields(request.settings)
        for secret in (*provider.connection.keys, *secrets_in(request.env)):
            workspace.add_secret(secret)
        return self._stamped(Turn(self, provider, request, workspace).run(), request)

    def _leaves_to_user(self, skill: Skill) -> bool:
        return disables_model_invocation(skill.path)

    def _provider_name(self) -> str:
        return split_model(self._model)[0]

    def _model_id(self) -> str:
        return split_model(self._model)[1]

    def _variables(self) -> Mapping[str, str]:
        """The variables in which to look up the server and its key. `env` counts except for the three vendors."""
        return os.environ if self._provider_name() in VENDORS else {**os.environ, **self.env}

    def _server(self) -> str | None:
        if self.base_url or self._provider_name() in VENDORS:
            return super()._server()
        return SERVERS[self._provider_name()].base_url(self._variables())

    def _claude_account(self) -> claude.ClaudeAccount:
        return claude.choose(self._model_id(), self._account_env(), self.base_url, self.api_key)

    def _non_claude_account(self) -> openai.Endpoint | google.GeminiOnVertex | None:
        """The cloud or gateway that is chosen in place of OpenAI's or Google's own API."""
        if self._provider_name() == "openai":
            return openai.choose(self._account_env(), self.base_url, self.api_key)
        if self._provider_name() == "google":
            return google.gemini_on_vertex(self._account_env(), self.base_url, self.api_key)
        return None

    def _account_env(self) -> Mapping[str, str]:
        """The part of `env` that selects the account. A vendor's key, base URL and headers are only for the shell."""
        env = {name: value for name, value in self.env.items() if name not in _SHELL_ONLY_VARIABLES}
        return self.env if claude.switches_on(self.env) and self._provider_name() == "anthropic" else env

    def _account(self) -> str:
        provider = self._provider_name()
        if provider == "anthropic":
            account = self._claude_account()
            if account.credential and account.credential.name == claude.LOGIN:  # Only Claude Code can use it.
                account = evolve(account, credential=None)
            return account.describe("an Anthropic profile" if claude.has_profile() else NO_KEY)
        if other := self._non_claude_account():
            return other.describe()
        if provider not in VENDORS:
            title = SERVERS[provider].title if provider in SERVERS else provider
            return f"{title} at {host_of(self._server() or '')}"
        names = (name for name in SERVERS[provider].key_variables if os.environ.get(name, "").strip())
        return describe_credential("api_key=" if self.api_key else next(names, NO_KEY), self._server())

    def _account_identity(self) -> list[object]:
        account = self._claude_account() if self._provider_name() == "anthropic" else self._non_claude_account()
        return account.identity() if account else []

    def _version(self) -> str:
        return _sdk_version("anthropic" if self._provider_name() == "anthropic" else "openai")

    def _connect(self) -> Provider:
        """Make the provider for this model and account. This is the first place that loads an SDK."""
        provider, model = split_model(self._model)
        if provider == "anthropic":
            from skilleval.harnesses.api.providers.anthropic_api import AnthropicProvider, connect_to_claude

            return AnthropicProvider(connect_to_claude(self._claude_account(), self.base_url, self.api_key))
        from skilleval.harnesses.api.providers.openai_api import (
            ChatProvider,
            ResponsesProvider,
            connect_to_endpoint,
            connect_to_server,
            connect_to_vertex,
        )

        api = self.api or ("responses" if provider == "openai" else "chat")
        match self._non_claude_account():
            case openai.Endpoint() as endpoint:
                connection = connect_to_endpoint(endpoint, model)
            case google.GeminiOnVertex() as vertex:
                connection = connect_to_vertex(vertex, model)
            case _:
                connection = connect_to_server(provider, model, self.base_url, self.api_key, self._variables())
        return ResponsesProvider(connection) if api == "responses" else ChatProvider(connection)


def _reject_reserved_fields(settings: Iterable[str]) -> None:
    for name in settings:
        if name in _RESERVED_FIELDS:
            raise ArgumentError(f'ApiAgent fills in "{name}" itself. Take it out of the settings.')


@functools.cache
def _sdk_version(package: str) -> str:
    import importlib.metadata  # slow to import

    return f"{package} {importlib.metadata.version(package)}"
