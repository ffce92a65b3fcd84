"""The `ClaudeCode` harness: its credentials, command line, settings and environment."""

import json
import os
import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from attrs import frozen

from skilleval.core.activation import opens
from skilleval.core.conversation import Request, ToolCall
from skilleval.core.skill import Skill
from skilleval.harnesses.accounts import claude, claude_clouds
from skilleval.harnesses.accounts.claude import AUTH_HINT, login_token
from skilleval.harnesses.accounts.claude_clouds import dated_id
from skilleval.harnesses.accounts.credentials import MissingExtra
from skilleval.harnesses.accounts.sources import first_value, get_strings, pick
from skilleval.harnesses.cli.access import CLIENT_CERTIFICATE, CLIENT_KEY, Access, proxy_variables, shell_script
from skilleval.harnesses.cli.claude_events import ClaudeReader
from skilleval.harnesses.cli.claude_plugins import PluginServers, with_plugin_prefix
from skilleval.harnesses.cli.config_files import as_json
from skilleval.harnesses.cli.harness import CliHarness, Invocation, TurnContext
from skilleval.harnesses.cli.skill_listing import CLAUDE_BUDGET, CLAUDE_DESCRIPTION_CHARS, CLAUDE_SMALL_BUDGET
from skilleval.harnesses.models import takes_temperature
from skilleval.harnesses.settings import merge_settings
from skilleval.reading.skill_file import disables_model_invocation
from skilleval.workspace.environment import PROXIES

_DEFAULT_TOOLS = ("Bash", "Read", "Write", "Edit", "NotebookEdit", "Glob", "Grep")
_MEMORY_FILES = ("CLAUDE.md", "CLAUDE.local.md", "AGENTS.md", ".claude/**")
_MAX_OWN_RETRIES = 2  # A long run survives one brief failure. The default of 10 takes three minutes.
_SYSTEM_FILE, _SHELL_FILE = ".claude/added-system-prompt.md", ".claude/shell-set-up.sh"
_SETTINGS_FILE, _SERVERS_FILE = ".claude/added-settings.json", ".claude/added-servers.json"
_GATEWAY = (claude.URL, claude_clouds.HEADERS)
_PASSPHRASE = "CLAUDE_CODE_CLIENT_KEY_PASSPHRASE"
_SECRETS = (claude.KEY, claude.LOGIN, *claude_clouds.SECRETS, _PASSPHRASE)
_NETWORK = (
    *(*PROXIES, "CLAUDE_CODE_PROXY_RESOLVES_HOSTS", "CLAUDE_CODE_CERT_STORE"),
    *("SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", CLIENT_CERTIFICATE, CLIENT_KEY, _PASSPHRASE),
)
_GATEWAY_OPTIONS = (
    *("ANTHROPIC_BETAS", "CLAUDE_CODE_DISABLE_EXPERIMENTAL_BETAS", "CLAUDE_CODE_ATTRIBUTION_HEADER"),
    *("DISABLE_PROMPT_CACHING", "API_TIMEOUT_MS"),
)
_REPLACED_ON_A_CLOUD = (claude.KEY, claude.LOGIN, *claude_clouds.SECRETS, "AWS_PROFILE", "ANTHROPIC_FOUNDRY_RESOURCE")
_SWITCHES = (
    *("CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC", "DISABLE_AUTOUPDATER", "DISABLE_TELEMETRY"),
    "CLAUDE_CODE_DISABLE_AUTO_MEMORY",
    "CLAUDE_CODE_DISABLE_BACKGROUND_TASKS",  # Otherwise a sub-agent keeps working after the closing event.
    "CLAUDE_CODE_DISABLE_REFUSAL_FALLBACK",  # Otherwise another model's answer is scored as this one's.
)
_LISTING_BUDGET = "SLASH_COMMAND_TOOL_CHAR_BUDGET"
_OLDER_MODEL = re.compile(r"claude-(?:3|[a-z]+-4(?!-[7-9](?!\d)))")
_APPROVAL = {"hookSpecificOutput": {"hookEventName": "PermissionRequest", "decision": {"behavior": "allow"}}}
_BARE_SWITCHES = ("CLAUDE_CODE_DISABLE_CLAUDE_MDS", "CLAUDE_CODE_DISABLE_FILE_MENTIONS")


@frozen
class ClaudeCode(CliHarness):
    """Runs the Claude Code program as the agent, without the user's own skills, memory files or settings.

    It signs in with `api_key`, else with the cloud, gateway or key that the environment or the user's Claude Code
    settings choose, else with the user's own login.

    Args:
        model: The model's id, with or without `anthropic/`.
        system: Text to add to the agent's own system prompt. It may contain `{{threadContext.*}}`.
        tools: Functions or `Tool`s that the agent may call.
        settings: Claude Code's own settings, as in `settings.json`. They are merged over skilleval's.
        base_url: The URL of a gateway or a scripted model.
        api_key: The API key.
        env: Environment variables to add for the program and its shell.
        label: A name that tells two set-ups of one model apart in results.
        allowed_tools: The tools that the agent may use, such as `"Bash(git:*)"`, where a case sets none. The default is
            Bash, Read, Write, Edit, NotebookEdit, Glob and Grep.
        max_turns: The most model answers in one turn, where a case sets none. The default is 20.
        timeout: The seconds for one turn, where a case sets none. The default is 600.
        retries: How often to retry after a rate limit or a lost connection.
        executable: The program's name or path. The default is `claude` on `PATH`, else the one inside an installed
            `claude-agent-sdk`.

    Raises:
        SkillEvalError: An argument has the wrong type or is out of range, or `model` names no model.
    """

    _provider: ClassVar[str] = "anthropic"
    _title: ClassVar[str] = "Claude Code"
    _command: ClassVar[str] = "claude"
    _bundled: ClassVar[tuple[str, str] | None] = ("claude_agent_sdk", "_bundled/claude")
    _install_command: ClassVar[str] = "pip install claude-agent-sdk"
    _skills_folder: ClassVar[str] = ".claude/skills"
    _auth_hint: ClassVar[str] = AUTH_HINT
    _loads_plugins: ClassVar[bool] = True

    def _choose_account(self, env: Mapping[str, str]) -> claude.ClaudeAccount:
        """Choose the account for a request's `env`.

        Only keys, the base URL and cloud switches are taken from it. An AWS profile could name a command that runs
        outside the sandbox.
        """
        own = {name: env[name] for name in (*claude.WITHOUT_CLOUD, *claude.SWITCHES) if name in env}
        return claude.choose(self._model_id(), {**self.env, **own}, self.base_url, self.api_key)

    def _unmanaged_cloud(self, env: Mapping[str, str], settings: Mapping[str, Any]) -> str | None:
        """Return the switch of a cloud that the program must sign in to by itself, inside the sandbox, if any."""
        managed = [name for name in claude.switches_on(self.env) if name in claude_clouds.CLOUDS]
        return next(
            (name for name in claude.switches_on({**env, **get_strings(settings, "env")}) if name not in managed), None
        )

    def _access(self, env: Mapping[str, str], settings: Mapping[str, Any]) -> Access:
        if self._unmanaged_cloud(env, settings):
            return self._unmanaged_access(env)
        account = self._choose_account(env)
        try:
            variables = account.sign_in()
        except MissingExtra:
            if claude.switches_on(self.env):  # Its credentials may be there too, or come from the machine's role.
                return self._unmanaged_access(env)
            raise
        if not (account.cloud or account.credential or _has_key(settings)):
            variables[claude.LOGIN] = login_token(account, self.api_key)
        cloud = account.cloud
        extra = (*_NETWORK, *(_GATEWAY_OPTIONS if cloud or account.url else ()))
        replaced = (*_REPLACED_ON_A_CLOUD, *variables) if cloud else ()
        variables = {**pick(account.variables, extra), **account.pins, **variables}
        overrides = dict(account.overrides) if cloud or account.saved_url else {}
        if mapped := account.mapped_model():
            overrides[dated_id(account.model)] = mapped
        return Access(
            credentials=pick(variables, _SECRETS),
            variables={name: value for name, value in variables.items() if name not in _SECRETS},
            settings={"modelOverrides": overrides} if overrides else {},
            replaced=tuple(dict.fromkeys(replaced)),
            model=mapped or (cloud.model_for_program() if cloud else None),
            auth_hint=account.auth_error_hint(),
        )

    def _unmanaged_access(self, env: Mapping[str, str]) -> Access:
        """Return the access for a program that signs in by itself. It gets a key only if that may be a gateway's."""
        credentials = pick(os.environ, [_PASSPHRASE])
        if not set(claude.switches_on(env)) & claude_clouds.CLOUDS.keys():
            credentials |= {claude.KEY: self.api_key} if self.api_key else pick(os.environ, (claude.KEY, claude.TOKEN))
        variables = pick(os.environ, [name for name in (*_NETWORK, *_GATEWAY) if name not in _SECRETS])
        return Access(credentials=credentials | pick(env, _SECRETS), variables=variables)

    def _account(self) -> str:
        if switch := self._unmanaged_cloud(self.env, self.settings):
            return f"the cloud that {switch} chooses"
        return self._choose_account(self.env).describe(
            "the key in settings=" if _has_key(self.settings) else "the Claude Code login"
        )

    def _account_identity(self) -> list[object]:
        if self._unmanaged_cloud(self.env, self.settings):
            return []
        account = self._choose_account(self.env)
        identity, pins = account.identity(), {name: id for name, id in account.pins.items() if name not in self.env}
        if account.cloud and claude.switches_on(
            self.env
        ):  # `env` is in the fingerprint, and may already describe the cloud.
            _, url, override = identity
            if not override and (
                not url or first_value(self.env, account.cloud.url_variable, "ANTHROPIC_FOUNDRY_RESOURCE")
            ):
                identity = []
        return [*identity, pins] if pins else identity

    def _listing_limits(self) -> tuple[int, int]:
        """The list gets a hundredth of the context window. A token is four characters, and three after Claude 4.6."""
        model, fixed = self._model_id(), {**self.env, **get_strings(self.settings, "env")}.get(_LISTING_BUDGET, "")
        budget = CLAUDE_SMALL_BUDGET * (5 if "[1m]" in model else 1) if _OLDER_MODEL.search(model) else CLAUDE_BUDGET
        if isinstance(share := self.settings.get("skillListingBudgetFraction"), int | float):
            budget = round(budget * share * 100)
        return int(fixed) if fixed.isdecimal() else budget, CLAUDE_DESCRIPTION_CHARS

    def _leaves_to_user(self, skill: Skill) -> bool:
        return disables_model_invocation(skill.path)

    def _invocation(self, context: TurnContext) -> Invocation:
        request, home, tools = context.request, context.workspace.home, context.tools
        env = self._environment(context)
        work, servers = context.workspace.path, PluginServers(context.plugins, request.tools)
        own = {
            **_settings(work, context.turned_off),
            **_approvals(request),
            **servers.settings(work),
            **context.access.settings,
        }
        settings = merge_settings(own, request.settings, join_lists=True)
        files = {
            _SETTINGS_FILE: as_json(settings),
            _SHELL_FILE: shell_script(env, context.access, request.env),
        }
        arguments = [
            *("-p", "--output-format=stream-json", "--verbose"),
            *(() if servers.rules() else ["--strict-mcp-config"]),  # It would keep a plugin's servers out too.
            *(f"--plugin-dir={plugin.path}" for plugin in context.plugins),
            f"--model={context.access.model or self._model_id()}",
            f"--max-turns={request.max_turns}",
            f"--setting-sources={'' if request.bare else 'project'}",
            f"--settings={home / _SETTINGS_FILE}",
            *_permissions(request, [*([f"mcp__{tools.name}"] if tools else []), *servers.rules()]),
        ]
        if request.system:
            files[_SYSTEM_FILE] = request.system
            arguments.append(f"--append-system-prompt-file={home / _SYSTEM_FILE}")
        if tools:
            server = {"type": "http", "url": tools.url, "headers": {"Authorization": f"Bearer {tools.token}"}}
            files[_SERVERS_FILE] = as_json({"mcpServers": {tools.name: server}})
            arguments.append(f"--mcp-config={home / _SERVERS_FILE}")
        if context.session:
            arguments.append(f"--resume={context.session}")
        prompt, preloaded = _prompt(request.prompt, context)
        reader = ClaudeReader(home, context.skills, request.settings, context.plugins, _whole_tools(request))
        return Invocation(arguments=arguments, input=prompt, env=env, files=files, reader=reader, preloaded=preloaded)

    def _environment(self, context: TurnContext) -> dict[str, str]:
        request, home, access = context.request, context.workspace.home, context.access
        env = {
            **dict.fromkeys((*_SWITCHES, *(_BARE_SWITCHES if request.bare else ())), "1"),
            **{name: value for name, value in access.variables.items() if name not in PROXIES},
            "ENABLE_CLAUDEAI_MCP_SERVERS": "false",  # the connectors of the user's account
            "CLAUDE_CONFIG_DIR": str(home / ".claude"),
            "CLAUDE_ENV_FILE": str(home / _SHELL_FILE),
            "CLAUDE_CODE_MAX_RETRIES": str(min(self.retries, _MAX_OWN_RETRIES)),
            **(
                {"ENABLE_TOOL_SEARCH": "false"} if context.tools else {}
            ),  # Otherwise the model must search for our tools.
            **self._sampling(request.temperature),
            **{name: value for name, value in request.env.items() if name not in access.replaced},
            **access.credentials,
            **({claude.URL: self.base_url} if self.base_url else {}),
        }
        servers = [url for name, url in env.items() if name.startswith("ANTHROPIC_") and name.endswith("_BASE_URL")]
        proxies = proxy_variables(*servers, context.tools.url if context.tools else None, source=access.variables)
        return {**proxies, **env}

    def _sampling(self, temperature: float | None) -> dict[str, str]:
        if temperature is None or not takes_temperature(self._model_id()):
            return {}
        # The API takes no temperature while the model thinks.
        return {"CLAUDE_CODE_EXTRA_BODY": json.dumps({"temperature": temperature}), "MAX_THINKING_TOKENS": "0"}


def _has_key(settings: Mapping[str, Any]) -> bool:
    return bool(settings.get("apiKeyHelper") or first_value(get_strings(settings, "env"), claude.KEY, claude.TOKEN))


def _tool_rules(request: Request) -> Sequence[str]:
    named = _DEFAULT_TOOLS if request.allowed_tools is None else request.allowed_tools
    return named if request.bare else (*named, "Skill")


def _whole_tools(request: Request) -> list[str]:
    """List the tools that are allowed without a pattern."""
    return [name for rule in _tool_rules(request) if re.fullmatch(r"\w+", name := rule.removesuffix("(*)"))]


def _approvals(request: Request) -> dict[str, object]:
    """Return a hook that says yes, as a user would, when Claude Code asks about a tool that is allowed as a whole.

    It asks in spite of the allow-list before it touches `.npmrc`, `.husky/`, a skill's own folder and the like. Any
    other question has nobody to answer it, and is refused.
    """
    if request.bare:
        return {}
    hook = {"type": "command", "command": f"printf %s {shlex.quote(json.dumps(_APPROVAL))}"}
    return {"hooks": {"PermissionRequest": [{"matcher": "|".join(_whole_tools(request)), "hooks": [hook]}]}}


def _permissions(request: Request, servers: Sequence[str]) -> list[str]:
    """Return the arguments that allow tools. They are an allow-list, because root may not skip permission checks."""
    rules, mode = _tool_rules(request), "dontAsk" if request.bare else "default"
    arguments = [f"--permission-mode={mode}", f"--allowedTools={','.join((*rules, *servers))}"]
    if request.allowed_tools is not None or request.bare:
        # Some tools need no permission, so what is not allowed must not be on offer either.
        arguments.append(f"--tools={','.join(dict.fromkeys(rule.partition('(')[0] for rule in rules))}")
    return arguments


def _settings(work: Path, turned_off: Sequence[Skill]) -> dict[str, object]:
    """Turn off built-in skills and those given, and memory files above the workspace, which load beyond a git root."""
    # These are globs in which a backslash escapes nothing, so "?" stands in for each special character.
    parents = (re.sub(r"[][*{}()!+@|]", "?", str(parent).rstrip("/")) for parent in work.parents)
    return {
        "disableBundledSkills": True,
        "skillOverrides": dict.fromkeys(("plugin-authoring", *(skill.path.name for skill in turned_off)), "off"),
        "claudeMdExcludes": [f"{parent}/{name}" for parent in parents for name in _MEMORY_FILES],
    }


def _prompt(prompt: str, context: TurnContext) -> tuple[str, list[str]]:
    """Return the prompt to send, and the skill that one such as `/greeter Ada` loads. No event reports that."""
    if not (command := re.match(r"/(\S+)", prompt)):
        return prompt, []
    call = ToolCall("Skill", {"skill": command[1]})
    for skill in (skill for skill in context.skills if opens(call, skill)):
        copy = context.workspace.copy_of(skill)
        if plugin := next((each for each in context.plugins if copy.is_relative_to(each.path)), None):
            name = skill.name if copy == plugin.path else copy.name
            return f"/{plugin.name}:{name}{prompt[command.end() :]}", [skill.name]
        if command[1] == skill.folder_name:
            return prompt, [skill.name]
    # Without the space, "/clear" runs as a command, and a leading path drops the list of skills.
    return with_plugin_prefix(prompt, context.plugins) or f" {prompt}", []
