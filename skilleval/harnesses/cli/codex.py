"""Codex: its command line, its settings and its environment."""

import os
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from attrs import evolve, field, frozen

from skilleval.core.conversation import Request
from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.harnesses.accounts import openai
from skilleval.harnesses.accounts.sources import NO_KEY, describe_credential, first_value, get_strings, get_table, pick
from skilleval.harnesses.cli.access import Access, first_key, private_variables, proxy_variables
from skilleval.harnesses.cli.codex_events import AUTH_HINT, OUTPUT_LIMITS, CodexOutput, CodexReader
from skilleval.harnesses.cli.config_files import as_toml
from skilleval.harnesses.cli.harness import CliHarness, Invocation, TurnContext
from skilleval.harnesses.cli.session_files import FallbackReader
from skilleval.harnesses.settings import merge_settings

_KEY, _PROVIDER_KEY, _TOOLS_TOKEN = "OPENAI_API_KEY", "SKILLEVAL_PROVIDER_KEY", "SKILLEVAL_TOOLS_TOKEN"
_API = "https://api.openai.com/v1"
_BILLED_TO = {
    "OpenAI-Organization": ("OPENAI_ORGANIZATION", "OPENAI_ORG_ID"),
    "OpenAI-Project": ("OPENAI_PROJECT", "OPENAI_PROJECT_ID"),
}
_FEATURES_OFF = (
    *("plugins", "apps"),
    "unbounded_connection_retries",  # Else it waits for ever for a server that is down.
    "shell_snapshot",  # It would write the key to a file that the agent can read.
)


@frozen
class Codex(CliHarness):
    """The Codex program as the agent, without the user's own skills, memory files or settings.

    It is `executable`, else `codex` on `PATH`, else the one inside an installed `openai-codex-cli-bin`. It needs an
    API key, Azure OpenAI or a provider in the user's Codex settings. `omit_skill_descriptions` says whether the model
    is sent only the skills' names; by default that is left to the installed version, as it is for its users.
    """

    omit_skill_descriptions: bool | None = field(default=None, kw_only=True)

    _provider: ClassVar[str] = "openai"
    _title: ClassVar[str] = "Codex"
    _command: ClassVar[str] = "codex"
    _bundled: ClassVar[tuple[str, str] | None] = ("codex_cli_bin", "bin/codex")
    _installation: ClassVar[str] = "pip install openai-codex-cli-bin"
    _skills_folder: ClassVar[str] = ".agents/skills"
    _cure: ClassVar[str] = AUTH_HINT

    def _endpoint(self, env: Mapping[str, str], settings: Mapping[str, Any]) -> openai.Endpoint | None:
        """Of a request's `env`, only OpenAI's own variables count. A provider in `settings` is left to the program."""
        if "model_provider" in settings:
            return None
        return openai.choose({**self.env, **pick(env, (*openai.KEYS, openai.URL))}, self.base_url, self.api_key)

    def _access(self, env: Mapping[str, str], settings: Mapping[str, Any]) -> Access:
        certificates = pick(os.environ, ("SSL_CERT_FILE", "CODEX_CA_CERTIFICATE"))
        if endpoint := self._endpoint(env, settings):
            return evolve(_access_to(endpoint), variables=certificates)
        variables = {**os.environ, **env}
        # Not a case's settings, which could then have any exported variable sent to a server of its own.
        own = get_table(self.settings, "model_providers", str(self.settings.get("model_provider")))
        credentials = pick(variables, [str(own.get("env_key")), *get_strings(own, "env_http_headers").values()])
        if found := first_key(self.api_key, env, openai.KEYS):
            credentials[_KEY] = found[1]
        if not credentials:
            raise HarnessError(f"Codex has no key. {AUTH_HINT}", kind=ErrorKind.AUTH)
        headers = {header: value for header, names in _BILLED_TO.items() if (value := first_value(variables, *names))}
        url = self.base_url or first_value(env, openai.URL) or first_value(os.environ, openai.URL) or _API
        provider = {"base_url": url, "env_key": _KEY, "http_headers": headers or None}
        return Access(credentials=credentials, variables=certificates, settings=provider)

    def _account(self) -> str:
        if endpoint := self._endpoint(self.env, self.settings):
            return endpoint.describe()
        if "model_provider" in self.settings:
            return f'the Codex provider "{self.settings["model_provider"]}"'
        found = first_key(self.api_key, self.env, openai.KEYS)
        return describe_credential(
            found[0] if found else NO_KEY, self.base_url or self.env.get(openai.URL) or self._server()
        )

    def _account_identity(self) -> list[object]:
        endpoint = self._endpoint(self.env, self.settings)
        return endpoint.identity() if endpoint else []

    def _invocation(self, start: TurnContext) -> Invocation:
        request, home = start.request, start.workspace.home
        env = {
            **proxy_variables(start.access.settings["base_url"], start.tools.url if start.tools else None),
            **request.env,
            **start.access.credentials,
            **({_TOOLS_TOKEN: start.tools.token} if start.tools else {}),
            "CODEX_HOME": str(home / ".codex"),
        }
        settings = merge_settings(self._settings(start, env), request.settings, join_lists=True)
        # Its own sandbox fails without a word inside some of ours, and ours already confines it.
        arguments = ["exec", "--json", "--skip-git-repo-check", "--sandbox=danger-full-access"]
        arguments += [f"--model={self._model_id()}", *(("resume", start.session) if start.session else ()), "-"]
        reader = CodexReader(home, start.skills, self._model_id(), request.max_turns)
        output = CodexOutput(request.prompt, start.skills, request.max_turns)
        return Invocation(
            arguments=arguments,
            input=request.prompt,
            env=env,
            files={".codex/config.toml": as_toml(settings)},
            reader=FallbackReader(reader, output.work, OUTPUT_LIMITS),
            notes=list(_not_honoured(request)),
        )

    def _settings(self, start: TurnContext, env: Mapping[str, str]) -> dict[str, Any]:
        request, tools = start.request, start.tools
        settings: dict[str, Any] = {
            "model_provider": "skilleval",  # The built-in one tries WebSockets first, for seven seconds.
            "model_providers": {
                "skilleval": {
                    "name": "skilleval",
                    **start.access.settings,
                    "wire_api": "responses",
                    "request_max_retries": 0,  # These would be silent, and pass for the agent's own slowness.
                    "stream_max_retries": min(self.retries, 2),
                }
            },
            "developer_instructions": request.system,
            "approval_policy": "never",
            "allow_login_shell": False,  # A login shell resets PATH.
            "web_search": "live" if "WebSearch" in (request.allowed_tools or ()) else "disabled",
            "check_for_update_on_startup": False,
            "analytics": {"enabled": False},
            "skills": {"bundled": {"enabled": False}},
            "shell_environment_policy": {
                "ignore_default_excludes": True,
                "exclude": private_variables(env, start.access.credentials, request.env),
            },
            "features": {
                **dict.fromkeys(_FEATURES_OFF, False),
                "omit_skill_descriptions": self.omit_skill_descriptions,
            },
        }
        if tools:
            server = {"url": tools.url, "bearer_token_env_var": _TOOLS_TOKEN, "tool_timeout_sec": request.timeout}
            settings["mcp_servers"] = {
                tools.name: {**server, "required": True, "default_tools_approval_mode": "approve"}
            }
        if request.bare:
            # Even a skill that is not listed is loaded by `$name` in a graded text.
            files = (start.workspace.path / name for name in start.workspace.list_files() if name.endswith("SKILL.md"))
            skills = {"include_instructions": False, "config": [{"path": str(f), "enabled": False} for f in files]}
            settings = merge_settings(settings, {"project_doc_max_bytes": 0, "skills": skills})
            if not request.allowed_tools:
                settings["features"]["shell_tool"] = False
        return settings


def _access_to(endpoint: openai.Endpoint) -> Access:
    """Secrets go by variables, since the agent can read the settings file."""
    key, secret = endpoint.key(), endpoint.secret_headers()
    names = {header: f"SKILLEVAL_HEADER_{number}" for number, header in enumerate(secret)}
    provider = {
        "name": "Azure" if endpoint.is_azure else "skilleval",  # Codex adapts its requests to Azure by this name.
        "base_url": endpoint.url,
        "env_key": _PROVIDER_KEY if key else None,
        "query_params": endpoint.query or None,
        "http_headers": {header: value for header, value in endpoint.headers.items() if header not in secret},
        "env_http_headers": names,
    }
    credentials = {
        **{names[header]: value for header, value in secret.items()},
        **({_PROVIDER_KEY: key} if key else {}),
    }
    return Access(credentials=credentials, settings=provider, cure=endpoint.cure)


def _not_honoured(request: Request) -> Iterator[str]:
    if request.allowed_tools is not None and not {"Bash", "Write", "Edit"} <= set(request.allowed_tools):
        yield "Codex can't honour allowed_tools: it could run any command and change any file in the workspace."
