"""The `Harness` protocol, and what the built-in harnesses share."""

import contextlib
import json
import os
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Protocol

import attrs
from attrs import evolve, field, frozen

from skilleval.core import validators
from skilleval.core.conversation import Agent, Reply, Request, Tool, as_tools, combine_tools, join_prompts
from skilleval.core.errors import HarnessError
from skilleval.core.secrets import redact
from skilleval.core.skill import Skill
from skilleval.core.text import clean, shorten
from skilleval.fingerprints.agents import json_digest, portable
from skilleval.fingerprints.doubts import marks_doubts
from skilleval.fingerprints.named_files import with_file_digests
from skilleval.harnesses.accounts.claude_clouds import SECRETS
from skilleval.harnesses.models import canonical_provider
from skilleval.harnesses.settings import (
    as_env,
    as_settings,
    max_turns_or_default,
    merge_settings,
    optional_text,
    retry_count,
    timeout_or_default,
)
from skilleval.harnesses.tools.schemas import signature_of
from skilleval.workspace.workspace import Workspace

MAX_STDERR_CHARS = 10_000
MAX_MESSAGE_CHARS = 1_000

_NOT_IN_FINGERPRINT = ("_model", "api_key", "label", "retries")
_VERBATIM_IN_FINGERPRINT = ("system", "allowed_tools", "executable")
_BASE_URL_VARIABLES = {
    "anthropic": "ANTHROPIC_BASE_URL",
    "openai": "OPENAI_BASE_URL",
    "google": "GOOGLE_GEMINI_BASE_URL",
}


class Harness(Protocol):
    """Anything that turns a request into a reply. One harness serves many trials at once, each in its own thread.

    Two further methods are optional. `preflight()` raises if the agent can't run here. `fingerprint()` returns text
    that changes when the agent does.
    """

    @property
    def model(self) -> str:
        """The key of its results, as `provider/model-id`."""

    def run(self, request: Request, workspace: Workspace) -> Reply:
        """Run one turn.

        Args:
            request: The prompt, the earlier messages and the limits of the turn.
            workspace: Where the agent works. Offer it `workspace.skills`.

        Returns:
            The agent's reply. If it ran out of time or turns, return what there is, with that `stop_reason`.

        Raises:
            HarnessError: The agent got no fair try, so there is nothing to grade.
        """


@frozen
class ModelHarness:
    """The base class of the agents that are built on one model: `ApiAgent` and the three CLIs.

    It has their shared settings, which each subclass documents. Methods with an underscore are for the subclasses and
    for the rest of skilleval: without one they would be part of the public API.
    """

    _model: str = field(validator=validators.not_blank)
    system: str | None = field(default=None, validator=optional_text, kw_only=True)
    tools: tuple[Tool, ...] = field(default=(), converter=as_tools, kw_only=True)
    settings: Mapping[str, Any] = field(default=None, converter=as_settings, kw_only=True, repr=False, hash=False)
    base_url: str | None = field(default=None, validator=optional_text, kw_only=True)
    api_key: str | None = field(default=None, validator=optional_text, kw_only=True, repr=False)
    env: Mapping[str, str] = field(default=None, converter=as_env, kw_only=True, repr=False, hash=False)
    label: str | None = field(default=None, validator=optional_text, kw_only=True)
    allowed_tools: tuple[str, ...] | None = field(default=None, converter=validators.tool_rules, kw_only=True)
    max_turns: int = field(default=None, converter=max_turns_or_default, validator=validators.count, kw_only=True)
    timeout: float = field(default=None, converter=timeout_or_default, validator=validators.duration, kw_only=True)
    retries: int = field(default=5, validator=retry_count, kw_only=True)

    _provider: ClassVar[str]
    _starts_programs: ClassVar[bool] = True
    _loads_plugins: ClassVar[bool] = False

    @property
    def model(self) -> str:
        """The key of its results: `provider/model-id`, followed by `@label` if it has a label."""
        return f"{self._provider_name()}/{self._model_id()}{f'@{self.label}' if self.label else ''}"

    @marks_doubts
    def fingerprint(self) -> str:
        """Identify this agent, so that results of a different one are not reused.

        Returns:
            A digest of the settings that the agent can notice, the files that they name, its tools, its cloud and the
            version of its program. It leaves out keys, ports, places, `label` and `retries`, so it is the same on
            another machine.
        """
        values = {}
        for setting in attrs.fields(type(self)):
            if setting.init and setting.name not in _NOT_IN_FINGERPRINT:
                value = getattr(self, setting.name)
                values[setting.name] = value if setting.name in _VERBATIM_IN_FINGERPRINT else portable(value)
        values["system"] = self.system and with_file_digests(self.system, folders=False)
        values["timeout"] = float(self.timeout or 0)
        # The server counts even if a variable names it: a scripted model's results must not be reused for the real one.
        server, account = None, []
        with contextlib.suppress(HarnessError):  # Planning needs a fingerprint even if the agent can't run.
            server = self._server()
            account = self._account_identity()
        if account:
            values["account"] = portable(account, reads_files=False)
            values["env"] = portable({name: value for name, value in self.env.items() if name not in SECRETS})
        values["base_url"] = portable(server.rstrip("/")) if server else None
        if "executable" in values:
            values["executable"] = self._program_identity()
        schemas = [signature_of(tool).schema for tool in self.tools]
        return json_digest(type(self).__name__, self._provider_name(), self._model_id(), values, schemas)

    def _server(self) -> str | None:
        """The base URL that requests go to, if an argument or a variable sets one."""
        return self.base_url or os.environ.get(_BASE_URL_VARIABLES.get(self._provider_name(), ""))

    def _account(self) -> str:
        """Describe the server and the credential in a few words, without secrets. Nothing is run or sent."""
        raise NotImplementedError

    def _account_identity(self) -> list[object]:
        """The facts about the account that belong in the fingerprint. There are none for a vendor's own API."""
        return []

    def _version(self) -> str | None:
        """The version of the program or SDK, if it can be found. This is called on every turn, so cache it."""
        return None

    def _program_identity(self) -> str | None:
        """The value that replaces `executable` in the fingerprint."""
        return self._version()

    def _listing_limits(self) -> tuple[int, int] | None:
        """The characters that its whole list of skills may have, and those of one description, if there are limits."""
        return None

    def _leaves_to_user(self, skill: Skill) -> bool:
        """Whether this agent keeps a skill from its model, because the skill says that only a user may invoke it."""
        return False

    def _stamped(self, reply: Reply, request: Request) -> Reply:
        """Record in the reply which agent made it, and its system prompt. `request` comes from `_completed`."""
        agent = Agent(type(self).__name__, self._version(), fingerprint=self.fingerprint())
        return evolve(reply, agent=agent, system=request.system and str(request.system))

    def _provider_name(self) -> str:
        return self._provider

    def _model_id(self) -> str:
        """The model's id, without the provider's prefix."""
        provider, slash, name = self._model.strip().partition("/")
        return name if slash and canonical_provider(provider) == self._provider_name() else self._model.strip()

    def _completed(self, request: Request) -> Request:
        """Add this harness's settings, tools and system prompt to a request. The request's own values win."""
        return evolve(
            request,
            system=join_prompts(self.system, request.system, context=request.context),
            tools=combine_tools(self.tools, request.tools),
            env={**self.env, **as_env(request.env)},
            settings=merge_settings(self.settings, request.settings),
            allowed_tools=self.allowed_tools if request.allowed_tools is None else request.allowed_tools,
            max_turns=request.max_turns or self.max_turns,
            timeout=request.timeout or self.timeout,
        )


def prompt_with_history(request: Request) -> str:
    """Put the earlier messages into the prompt, for a program that can't be given a history in another way."""
    if not request.history:
        return request.prompt
    history = "\n".join(json.dumps({"role": m.role, "text": m.text}, ensure_ascii=False) for m in request.history)
    return f"Our conversation so far, one message a line:\n\n{history}\n\nMy next message:\n\n{request.prompt}"


def sanitize_output(text: str, secrets: Collection[str], limit: int) -> str:
    """Make a program's output safe to store. Secrets are redacted first, since shortening could split one."""
    return shorten(clean(redact(text, secrets)), limit).strip()


def loads_plugins(harness: Harness) -> bool:
    """Whether a harness is known to run whole plugins. Any other gets only their skills."""
    return isinstance(harness, ModelHarness) and harness._loads_plugins
