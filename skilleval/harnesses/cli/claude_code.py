"""Claude Code: its command line, its settings and its environment."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from attrs import frozen

from skilleval.core.conversation import Request
from skilleval.core.skill import Skill
from skilleval.harnesses.accounts import claude, claude_clouds
from skilleval.harnesses.accounts.claude import AUTH_HINT, login_token
from skilleval.harnesses.accounts.claude_clouds import dated_id
from skilleval.harnesses.accounts.credentials import MissingExtra
from skilleval.harnesses.accounts.sources import first_value, get_strings, pick
from skilleval.harnesses.cli.access import CLIENT_CERTIFICATE, CLIENT_KEY, Access, proxy_variables, shell_script
from skilleval.harnesses.cli.claude_events import ClaudeReader
from skilleval.harnesses.cli.config_files import as_json
from skilleval.harnesses.cli.harness import CliHarness, Invocation, TurnContext
from skilleval.harnesses.models import takes_temperature
from skilleval.harnesses.settings import merge_settings
from skilleval.workspace.environment import PROXIES

_USUAL_TOOLS = ("Bash", "Read", "Write", "Edit", "NotebookEdit", "Glob", "Grep")
_MEMORY = ("CLAUDE.md", "CLAUDE.local.md", "AGENTS.md", ".claude/**")
_OWN_RETRIES = 2  # Enough to save a long run from one hiccup. Its default of 10 takes three minutes.
_SYSTEM_FILE, _SHELL_FILE = ".claude/added-system-prompt.md", ".claude/shell-set-up.sh"
_SETTINGS_FILE, _SERVERS_FILE = ".claude/added-settings.json", ".claude/added-servers.json"
_GATEWAY = (claude.URL, claude_clouds.HEADERS)
_PASSPHRASE = "CLAUDE_CODE_CLIENT_KEY_PASSPHRASE"
_SECRETS = (claude.KEY, claude.LOGIN, *claude_clouds.SECRETS, _PASSPHRASE)
_NETWORK = (
    *(*PROXIES, "CLAUDE_CODE_PROXY_RESOLVES_HOSTS", "CLAUDE_CODE_CERT_STORE"),
    *("SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", CLIENT_CERTIFICATE, CLIENT_KEY, _PASSPHRASE),
)
_FOR_GATEWAYS = (
    *("ANTHROPIC_BETAS", "CLAUDE_CODE_DISABLE_EXPERIMENTAL_BETAS", "CLAUDE_CODE_ATTRIBUTION_HEADER"),
    *("DISABLE_PROMPT_CACHING", "API_TIMEOUT_MS"),
)
_REPLACED_ON_A_CLOUD = (claude.KEY, claude.LOGIN, *claude_clouds.SECRETS, "AWS_PROFILE", "ANTHROPIC_FOUNDRY_RESOURCE")
_SWITCHES = (
    *("CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC", "DISABLE_AUTOUPDATER", "DISABLE_TELEMETRY"),
    "CLAUDE_CODE_DISABLE_AUTO_MEMORY",
    "CLAUDE_CODE_DISABLE_BACKGROUND_TASKS",  # Else a sub-agent works on after the closing event.
    "CLAUDE_CODE_DISABLE_REFUSAL_FALLBACK",  # Else another model's answer is scored as this one's.
)
_BARE_SWITCHES = ("CLAUDE_CODE_DISABLE_CLAUDE_MDS", "CLAUDE_CODE_DISABLE_FILE_MENTIONS")


@frozen
class ClaudeCode(CliHarness):
    """The Claude Code program as the agent, without the user's own skills, memory files or settings.

    It is `executable`, else `claude` on `PATH`, else the one inside an installed `claude-agent-sdk`. It uses `api_key`,
    else the cloud, gateway or key that the environment or the user's settings choose, else the user's own login.
    """

    _provider: ClassVar[str] = "anthropic"
    _title: ClassVar[str] = "Claude Code"
    _command: ClassVar[str] = "claude"
    _bundled: ClassVar[tuple[str, str] | None] = ("claude_agent_sdk", "_bundled/claude")
    _installation: ClassVar[str] = "pip install claude-agent-sdk"
    _skills_folder: ClassVar[str] = ".claude/skills"
    _cure: ClassVar[str] = AUTH_HINT

    def _choose(self, env: Mapping[str, str]) -> claude.ClaudeAccount:
        """Of a request's `env`, only a key or a switch counts: a profile can name a command to run unconfined."""
        own = {name: env[name] for name in (*claude.WITHOUT_CLOUD, *claude.SWITCHES) if name in env}
        return claude.choose(self._model_id(), {**self.env, **own}, self.base_url, self.api_key)

    def _left_to_program(self, env: Mapping[str, str], settings: Mapping[str, Any]) -> str | None:
        """The switch of a cloud where the program has to sign in by itself, inside the sandbox."""
        ours = [name for name in claude.switches_on(self.env) if name in claude_clouds.CLOUDS]
        return next(
            (name for name in claude.switches_on({**env, **get_strings(settings, "env")}) if name not in ours), None
        )

    def _access(self, env: Mapping[str, str], settings: Mapping[str, Any]) -> Access:
        if self._left_to_program(env, settings):
            return self._unaided(env)
        account = self._choose(env)
        try:
            found = account.sign_in()
        except MissingExtra:
            if claude.switches_on(self.env):  # Its credentials may be there too, or come from the machine's role.
                return self._unaided(env)
            raise
        if not (account.cloud or account.credential or _has_key(settings)):
            found[claude.LOGIN] = login_token(account, self.api_key)
        cloud = account.cloud
        further = (*_NETWORK, *(_FOR_GATEWAYS if cloud or account.url else ()))
        replaced = (*_REPLACED_ON_A_CLOUD, *found) if cloud else ()
        found = {**pick(account.variables, further), **account.pins, **found}
        overrides = dict(account.overrides) if cloud or account.saved_url else {}
        if mapped := account.mapped_model():
            overrides[dated_id(account.model)] = mapped
        return Access(
            credentials=pick(found, _SECRETS),
            variables={name: value for name, value in found.items() if name not in _SECRETS},
            settings={"modelOverrides": overrides} if overrides else {},
            replaced=tuple(dict.fromkeys(replaced)),
            model=mapped or (cloud.model_for_program() if cloud else None),
            cure=account.cure_for_refusal(),
        )

    def _unaided(self, env: Mapping[str, str]) -> Access:
        """For a program that signs in to its cloud by itself. It gets a key only where that may be a gateway's."""
        credentials = pick(os.environ, [_PASSPHRASE])
        if not set(claude.switches_on(env)) & claude_clouds.CLOUDS.keys():
            credentials |= {claude.KEY: self.api_key} if self.api_key else pick(os.environ, (claude.KEY, claude.TOKEN))
        variables = pick(os.environ, [name for name in (*_NETWORK, *_GATEWAY) if name not in _SECRETS])
        return Access(credentials=credentials | pick(env, _SECRETS), variables=variables)

    def _account(self) -> str:
        if switch := self._left_to_program(self.env, self.settings):
            return f"the cloud that {switch} chooses"
        return self._choose(self.env).describe(
            "the key in settings=" if _has_key(self.settings) else "the Claude Code login"
        )

    def _account_identity(self) -> list[object]:
        if self._left_to_program(self.env, self.settings):
            return []
        account = self._choose(self.env)
        identity, pins = account.identity(), {name: id for name, id in account.pins.items() if name not in self.env}
        if account.cloud and claude.switches_on(self.env):  # `env` is in the fingerprint, and may say it all.
            _, url, override = identity
            if not override and (
                not url or first_value(self.env, account.cloud.url_variable, "ANTHROPIC_FOUNDRY_RESOURCE")
            ):
                identity = []
        return [*identity, pins] if pins else identity

    def _invocation(self, start: TurnContext) -> Invocation:
        request, home, tools = start.request, start.workspace.home, start.tools
        env = self._environment(start)
        settings = merge_settings(
            {**_settings(start.workspace.path), **start.access.settings}, request.settings, join_lists=True
        )
        files = {
            _SETTINGS_FILE: as_json(settings),
            _SHELL_FILE: shell_script(env, start.access, request.env),
        }
        arguments = [
            *("-p", "--output-format=stream-json", "--verbose", "--strict-mcp-config"),
            f"--model={start.access.model or self._model_id()}",
            f"--max-turns={request.max_turns}",
            f"--setting-sources={'' if request.bare else 'project'}",
            f"--settings={home / _SETTINGS_FILE}",
            *_permissions(request, [f"mcp__{tools.name}"] if tools else []),
        ]
        if request.system:
            files[_SYSTEM_FILE] = request.system
            arguments.append(f"--append-system-prompt-file={home / _SYSTEM_FILE}")
        if tools:
            server = {"type": "http", "url": tools.url, "headers": {"Authorization": f"Bearer {tools.token}"}}
            files[_SERVERS_FILE] = as_json({"mcpServers": {tools.name: server}})
            arguments.append(f"--mcp-config={home / _SERVERS_FILE}")
        if start.session:
            arguments.append(f"--resume={start.session}")
        called = _called_outright(request.prompt, start.skills)
        # Without the space, "/clear" runs as a command, and a leading path drops the list of skills.
        prompt = f" {request.prompt}" if request.prompt.startswith("/") and not called else request.prompt
        reader = ClaudeReader(home, start.skills, request.settings)
        return Invocation(arguments=arguments, input=prompt, env=env, files=files, reader=reader, preloaded=called)

    def _environment(self, start: TurnContext) -> dict[str, str]:
        request, home, access = start.request, start.workspace.home, start.access
        env = {
            **dict.fromkeys((*_SWITCHES, *(_BARE_SWITCHES if request.bare else ())), "1"),
            **{name: value for name, value in access.variables.items() if name not in PROXIES},
            "CLAUDE_CONFIG_DIR": str(home / ".claude"),
            "CLAUDE_ENV_FILE": str(home / _SHELL_FILE),
            "CLAUDE_CODE_MAX_RETRIES": str(min(self.retries, _OWN_RETRIES)),
            **({"ENABLE_TOOL_SEARCH": "false"} if start.tools else {}),  # Else the model must search for our tools.
            **self._sampling(request.temperature),
            **{name: value for name, value in request.env.items() if name not in access.replaced},
            **access.credentials,
            **({claude.URL: self.base_url} if self.base_url else {}),
        }
        servers = [url for name, url in env.items() if name.startswith("ANTHROPIC_") and name.endswith("_BASE_URL")]
        proxies = proxy_variables(*servers, start.tools.url if start.tools else None, source=access.variables)
        return {**proxies, **env}

    def _sampling(self, temperature: float | None) -> dict[str, str]:
        if temperature is None or not takes_temperature(self._model_id()):
            return {}
        # The API takes no temperature while the model thinks.
        return {"CLAUDE_CODE_EXTRA_BODY": json.dumps({"temperature": temperature}), "MAX_THINKING_TOKENS": "0"}


def _has_key(settings: Mapping[str, Any]) -> bool:
    return bool(settings.get("apiKeyHelper") or first_value(get_strings(settings, "env"), claude.KEY, claude.TOKEN))


def _permissions(request: Request, servers: Sequence[str]) -> list[str]:
    """An allow-list, because root may not skip the permission checks."""
    named = _USUAL_TOOLS if request.allowed_tools is None else request.allowed_tools
    rules = named if request.bare else (*named, "Skill")
    arguments = ["--permission-mode=dontAsk", f"--allowedTools={','.join((*rules, *servers))}"]
    if request.allowed_tools is not None or request.bare:
        # Some tools need no permission, so what is not allowed must not be on offer either.
        arguments.append(f"--tools={','.join(dict.fromkeys(rule.partition('(')[0] for rule in rules))}")
    return arguments


def _settings(work: Path) -> dict[str, object]:
    """No built-in skills, and no memory files from above the workspace, which a git root does not shut out."""
    # These are globs in which a backslash escapes nothing, so "?" stands in for each special character.
    parents = (re.sub(r"[][*{}()!+@|]", "?", str(parent).rstrip("/")) for parent in work.parents)
    return {
        "disableBundledSkills": True,
        "skillOverrides": {"plugin-authoring": "off"},
        "claudeMdExcludes": [f"{parent}/{name}" for parent in parents for name in _MEMORY],
    }


def _called_outright(prompt: str, skills: Sequence[Skill]) -> list[str]:
    """The skill that a prompt such as `/greeter Ada` loads, of which no event tells."""
    command = re.match(r"/(\S+)", prompt)
    return [skill.name for skill in skills if command and command[1] == skill.folder_name]
