"""The settings that all of our agents share."""

import contextlib
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import attrs
from attrs import evolve, field, frozen

from skilleval.core import validators
from skilleval.core.conversation import Agent, Reply, Request, Tool, as_tools, combine_tools, join_prompts
from skilleval.core.errors import ArgumentError, HarnessError
from skilleval.fingerprints.agents import json_digest, portable
from skilleval.harnesses.accounts.claude_clouds import SECRETS
from skilleval.harnesses.models import canonical_provider
from skilleval.harnesses.settings import merge_settings
from skilleval.harnesses.tools.schemas import signature_of
from skilleval.workspace.workspace import Workspace

if TYPE_CHECKING:
    from attrs import Attribute
import json
from collections.abc import Collection

from skilleval.core.secrets import redact
from skilleval.core.text import clean, shorten
from skilleval.harnesses.settings import as_env, optional_text

# MERGED FROM harnesses.protocol: What skilleval needs of an agent.


class Harness(Protocol):
    """Anything that turns a request into a reply. One harness serves many trials at once, each in its own thread.

    `run` raises `HarnessError` where the agent got no fair try. Two further methods are optional: `preflight()` raises
    if the agent can't run here, and `fingerprint()` returns text that changes when the agent does.
    """

    @property
    def model(self) -> str:
        """`provider/model-id`: the key of its results."""

    def run(self, request: Request, workspace: Workspace) -> Reply:
        """Do one turn in `workspace`, with `workspace.skills` on offer."""


_UNSEEN = ("_model", "api_key", "label", "retries")
_SERVERS = {"anthropic": "ANTHROPIC_BASE_URL", "openai": "OPENAI_BASE_URL", "google": "GOOGLE_GEMINI_BASE_URL"}
_VERBATIM = ("system", "allowed_tools")


def _settings(value: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise ArgumentError(f"settings maps the agent's own settings to their values, and can't be {value!r}.")
    return dict(value or {})


def _max_turns(value: int | None) -> int:
    return 20 if value is None else value


def _timeout(value: float | None) -> float:
    return 600 if value is None else value


def _retries(_: object, field: "Attribute[Any]", value: object) -> None:
    validators.require_count(field.name, value, least=0)


@frozen
class ModelHarness:
    """An agent around one model, whose id is given with or without its provider.

    `system` is added to the agent's own system prompt, and may hold `{{threadContext.*}}`. `tools` are functions that
    it may call, and `settings` are the agent's own. `env` adds to the environment of the programs that it runs.
    `label` tells two set-ups of one model apart in results. `allowed_tools`, `max_turns` and `timeout` (seconds for
    one turn) hold where a case sets none. `retries` is how often a rate limit or a lost connection is tried again.
    """

    _model: str = field(validator=validators.not_blank)
    system: str | None = field(default=None, validator=optional_text, kw_only=True)
    tools: tuple[Tool, ...] = field(default=(), converter=as_tools, kw_only=True)
    settings: Mapping[str, Any] = field(default=None, converter=_settings, kw_only=True, repr=False, hash=False)
    base_url: str | None = field(default=None, validator=optional_text, kw_only=True)
    api_key: str | None = field(default=None, validator=optional_text, kw_only=True, repr=False)
    env: Mapping[str, str] = field(default=None, converter=as_env, kw_only=True, repr=False, hash=False)
    label: str | None = field(default=None, validator=optional_text, kw_only=True)
    allowed_tools: tuple[str, ...] | None = field(default=None, converter=validators.tool_rules, kw_only=True)
    max_turns: int = field(default=None, converter=_max_turns, validator=validators.count, kw_only=True)
    timeout: float = field(default=None, converter=_timeout, validator=validators.duration, kw_only=True)
    retries: int = field(default=5, validator=_retries, kw_only=True)

    _provider: ClassVar[str]
    _starts_programs: ClassVar[bool] = True

    @property
    def model(self) -> str:
        """`provider/model-id`, and `@label` if there is one."""
        return f"{self._provider_name()}/{self._model_id()}{f'@{self.label}' if self.label else ''}"

    def fingerprint(self) -> str:
        """Text that changes with the settings that the agent can notice, its cloud and the version of its program.

        Keys, ports, folders, the label and the retries are not in it, so it is the same on another machine.
        """
        names = [setting.name for setting in attrs.fields(type(self)) if setting.init and setting.name not in _UNSEEN]
        seen = {name: getattr(self, name) if name in _VERBATIM else portable(getattr(self, name)) for name in names}
        seen["timeout"] = float(self.timeout or 0)
        # What a scripted model answered must not pass for the real one's, however the server was named.
        server, account = None, []
        with contextlib.suppress(HarnessError):  # An agent that can't run still has to be planned for.
            server = self._server()
            account = self._account_identity()
        if account:
            seen["account"] = portable(account)
            seen["env"] = portable({name: value for name, value in self.env.items() if name not in SECRETS})
        seen["base_url"] = portable(server.rstrip("/")) if server else None
        if "executable" in seen:
            seen["executable"] = self._program_identity()
        schemas = [signature_of(tool).schema for tool in self.tools]
        return json_digest(type(self).__name__, self._provider_name(), self._model_id(), seen, schemas)

    def _server(self) -> str | None:
        return self.base_url or os.environ.get(_SERVERS.get(self._provider_name(), ""))

    def _account(self) -> str:
        """Where requests go and what signs in, in a few words and without secrets. Nothing is run or sent."""
        raise NotImplementedError

    def _account_identity(self) -> list[object]:
        """What the fingerprint must hold of the account, beside the settings. Nothing for a vendor's own API."""
        return []

    def _version(self) -> str | None:
        """That of the program or SDK, if it can be found. This is asked on every turn, so keep the answer."""
        return None

    def _program_identity(self) -> str | None:
        """What stands for `executable` in the fingerprint."""
        return self._version()

    def _stamped(self, reply: Reply, request: Request) -> Reply:
        """The reply with who made it, and the system prompt of the completed `request`."""
        agent = Agent(type(self).__name__, self._version(), fingerprint=self.fingerprint())
        return evolve(reply, agent=agent, system=request.system and str(request.system))

    def _provider_name(self) -> str:
        return self._provider

    def _model_id(self) -> str:
        """The model as its provider names it."""
        provider, slash, name = self._model.strip().partition("/")
        return name if slash and canonical_provider(provider) == self._provider_name() else self._model.strip()

    def _completed(self, request: Request) -> Request:
        """The request with our own settings wherever it has none, and with both system prompts."""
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


# MERGED FROM harnesses.program_text: The text that goes to an agent that is a program, and what is kept of the text that comes back.


MAX_STDERR_CHARS = 10_000
MAX_MESSAGE_CHARS = 1_000


def prompt_with_history(request: Request) -> str:
    """For a program that takes no earlier messages, or only those of a session of its own."""
    if not request.history:
        return request.prompt
    said = "\n".join(json.dumps({"role": m.role, "text": m.text}, ensure_ascii=False) for m in request.history)
    return f"Our conversation so far, one message a line:\n\n{said}\n\nMy next message:\n\n{request.prompt}"


def sanitize_output(text: str, secrets: Collection[str], limit: int) -> str:
    """Secrets go before the cut, which could leave half of one."""
    return shorten(clean(redact(text, secrets)), limit).strip()
