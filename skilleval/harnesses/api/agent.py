"""An agent that needs nothing but an API key."""

from typing import ClassVar

from attrs import frozen

from skilleval.core.conversation import Reply, Request
from skilleval.core.errors import ArgumentError
from skilleval.core.secrets import secrets_in
from skilleval.harnesses.api.provider import Provider
from skilleval.harnesses.base import ModelHarness
from skilleval.workspace.workspace import Workspace


@frozen
class ApiAgent(ModelHarness):
    """A short tool loop on the Anthropic API, as in `ApiAgent("claude-sonnet-4-6")`.

    It lists the workspace's skills by description, loads one on request, and has Read, Write, Edit, Glob, Grep and
    Bash, confined to the workspace. Without `api_key` it uses the credentials that the `anthropic` SDK finds.
    `max_turns` counts model calls. Time lost to retries counts towards neither `timeout` nor a reply's `seconds`.
    """

    _provider: ClassVar[str] = "anthropic"

    def __attrs_post_init__(self) -> None:
        provider, slash, model = self._model.strip().partition("/")
        if slash and not (provider == self._provider and model):
            raise ArgumentError(f'ApiAgent can\'t run "{self._model}". Write "anthropic/" and then the model\'s id.')

    def preflight(self) -> None:
        """Raise `HarnessError` if there are no credentials. Nothing is sent."""
        self._connect()

    def run(self, request: Request, workspace: Workspace) -> Reply:
        """Do one turn in `workspace`. Raises `HarnessError`, with the usage so far, if the agent got no fair try."""
        from skilleval.harnesses.api.turn import Turn

        provider = self._connect()
        for secret in (*provider.keys, *secrets_in(self.env)):
            workspace.add_secret(secret)
        return Turn(self, provider, self._completed(request), workspace).run()

    def _connect(self) -> Provider:
        from skilleval.harnesses.api.anthropic_provider import AnthropicProvider

        return AnthropicProvider(self._model_id(), self.base_url, self.api_key)
