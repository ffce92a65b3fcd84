"""The `Codex` harness: its credentials, command line, settings and environment."""

import os
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from attrs import evolve, field, frozen

from skilleval.core.conversation import Request
from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.core.skill import Skill
from skilleval.harnesses.accounts import openai
from skilleval.harnesses.accounts.sources import NO_KEY, describe_credential, first_value, get_strings, get_table, pick
from skilleval.harnesses.cli.access import Access, first_key, private_variables, proxy_variables
from skilleval.harnesses.cli.codex_events import AUTH_HINT, OUTPUT_LIMITS, CodexOutput, CodexReader
from skilleval.harnesses.cli.config_files import as_toml
from skilleval.harnesses.cli.harness import CliHarness, Invocation, TurnContext
from skilleval.harnesses.cli.session_files import FallbackReader
from skilleval.harnesses.cli.skill_listing import CODEX_BUDGET, CODEX_DESCRIPTION_CHARS
from skilleval.harnesses.settings import merge_settings
from skilleval.reading.skill_file import forbids_implicit_invocation, skill_file

_KEY, _PROVIDER_KEY, _TOOLS_TOKEN = "OPENAI_API_KEY", "SKILLEVAL_PROVIDER_KEY", "SKILLEVAL_TOOLS_TOKEN"
_USUAL_WINDOW = 272_000  # tokens
_API = "https://api.openai.com/v1"
_BILLING_HEADERS = {
    "OpenAI-Organization": ("OPENAI_ORGANIZATION", "OPENAI_ORG_ID"),
    "OpenAI-Project": ("OPENAI_PROJECT", "OPENAI_PROJECT_ID"),
}
_FEATURES_OFF = (
    *("plugins", "apps"),
    "unbounded_connection_retries",  # Otherwise it waits for ever for a server that is down.
    "shell_snapshot",  # It would write the key to a file that the agent can read.
)


@frozen
class Codex(CliHarness):
    """Runs the Codex program as the agent, without the user's own skills, memory files or settings.

    It needs an API key, Azure OpenAI or a provider in the user's Codex settings.

    Args:
        model: The model's id, with or without `openai/`.
        system: Text to add to the agent's own system prompt. It may contain `{{threadContext.*}}`.
        tools: Functions or `Tool`s that the agent may call.
        settings: Codex's own settings, as in `config.toml`. They are merged over skilleval's.
        base_url: The URL of a gateway or a scripted model.
        api_key: The API key. The default is `CODEX_API_KEY` or `OPENAI_API_KEY`.
        env: Environment variables to add for the program and its shell.
        label: A name that tells two set-ups of one model apart in results.
        allowed_tools: The tools that the agent may use, where a case sets none. `"WebSearch"` turns web search on.
            Codex can't forbid commands or edits, and the reply has a note if the list would.
        max_turns: The most model answers in one turn, where a case sets none. The default is 20.
        timeout: The seconds for one turn, where a case sets none. The default is 600.
        retries: How often to retry after a rate limit or a lost connection.
        executable: The program's name or path. The default is `codex` on `PATH`, else the one inside an installed
            `openai-codex-cli-bin`.
        omit_skill_descriptions: Whether the model is sent only the skills' names. By default the installed version
            decides, as it does for its users.

    Raises:
        SkillEvalError: An argument has the wrong type or is out of range, or `model` names no model.
    """

    omit_skill_descriptions: bool | None = field(default=None, kw_only=True)

    _provider: ClassVar[str] = "openai"
    _title: ClassVar[str] = "Codex"
    _command: ClassVar[str] = "codex"
    _bundled: ClassVar[tuple[str, str] | None] = ("codex_cli_bin", "bin/codex")
    _install_command: ClassVar[str] = "pip install openai-codex-cli-bin"
    _skills_folder: ClassVar[str] = ".agents/skills"
    _auth_hint: ClassVar[str] = AUTH_HINT

    def _endpoint(self, env: Mapping[str, str], settings: Mapping[str, Any]) -> openai.Endpoint | None:
        """Choose Azure or a gateway, or return `None`.

        Only OpenAI's own variables are taken from a request's `env`. A provider in `settings` is left to the program.
        """
        if "model_provider" in settings:
            return None
        return openai.choose({**self.env, **pick(env, (*openai.KEYS, openai.URL))}, self.base_url, self.api_key)

    def _access(self, env: Mapping[str, str], settings: Mapping[str, Any]) -> Access:
        certificates = pick(os.environ, ("SSL_CERT_FILE", "CODEX_CA_CERTIFICATE"))
        if endpoint := self._endpoint(env, settings):
            return evolve(_endpoint_access(endpoint), variables=certificates)
        variables = {**os.environ, **env}
        # Only the harness's settings count. A case could otherwise send any exported variable to its own server.
        own = get_table(self.settings, "model_providers", str(self.settings.get("model_provider")))
        credentials = pick(variables, [str(own.get("env_key")), *get_strings(own, "env_http_headers").values()])
        if found := first_key(self.api_key, env, openai.KEYS):
            credentials[_KEY] = found[1]
        if not credentials:
            raise HarnessError(f"Codex has no key. {AUTH_HINT}", kind=ErrorKind.AUTH)
        headers = {
            header: value for header, names in _BILLING_HEADERS.items() if (value := first_value(variables, *names))
        }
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

    def _listing_limits(self) -> tuple[int, int]:
        window = self.settings.get("model_context_window")
        budget = CODEX_BUDGET * window // _USUAL_WINDOW if isinstance(window, int) else CODEX_BUDGET
        return budget, CODEX_DESCRIPTION_CHARS

    def _leaves_to_user(self, skill: Skill) -> bool:
        return forbids_implicit_invocation(skill.path)

    def _invocation(self, context: TurnContext) -> Invocation:
        request, home = context.request, context.workspace.home
        env = {
            **proxy_variables(context.access.settings["base_url"], context.tools.url if context.tools else None),
            **request.env,
            **context.access.credentials,
            **({_TOOLS_TOKEN: context.tools.token} if context.tools else {}),
            "CODEX_HOME": str(home / ".codex"),
        }
        settings = merge_settings(self._settings(context, env), request.settings, join_lists=True)
        # Its own sandbox fails silently inside some of ours, and ours already confines it.
        arguments = ["exec", "--json", "--skip-git-repo-check", "--sandbox=danger-full-access"]
        arguments += [f"--model={self._model_id()}", *(("resume", context.session) if context.session else ()), "-"]
        reader = CodexReader(home, context.skills, self._model_id(), request.max_turns)
        output = CodexOutput(request.prompt, context.skills, request.max_turns)
        return Invocation(
            arguments=arguments,
            input=request.prompt,
            env=env,
            files={".codex/config.toml": as_toml(settings)},
            reader=FallbackReader(reader, output.read_work, OUTPUT_LIMITS),
            notes=list(_unsupported_notes(request)),
        )

    def _settings(self, context: TurnContext, env: Mapping[str, str]) -> dict[str, Any]:
        request, tools = context.request, context.tools
        turned_off = [{"path": str(skill_file(skill.path)), "enabled": False} for skill in context.turned_off]
        settings: dict[str, Any] = {
            "model_provider": "skilleval",  # The built-in one tries WebSockets first, for seven seconds.
            "model_providers": {
                "skilleval": {
                    "name": "skilleval",
                    **context.access.settings,
                    "wire_api": "responses",
                    "request_max_retries": 0,  # These would be silent, and look like a slow agent.
                    "stream_max_retries": min(self.retries, 2),
                }
            },
            "developer_instructions": request.system,
            "approval_policy": "never",
            "allow_login_shell": False,  # A login shell resets PATH.
            "web_search": "live" if "WebSearch" in (request.allowed_tools or ()) else "disabled",
            "check_for_update_on_startup": False,
            "analytics": {"enabled": False},
            "skills": {"bundled": {"enabled": False}, "config": turned_off or None},
            "shell_environment_policy": {
                "ignore_default_excludes": True,
                "exclude": private_variables(env, context.access.credentials, request.env),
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
            files = (
                context.workspace.path / name for name in context.workspace.list_files() if name.endswith("SKILL.md")
            )
            skills = {"include_instructions": False, "config": [{"path": str(f), "enabled": False} for f in files]}
            settings = merge_settings(settings, {"project_doc_max_bytes": 0, "skills": skills})
            if not request.allowed_tools:
                settings["features"]["shell_tool"] = False
        return settings


def _endpoint_access(endpoint: openai.Endpoint) -> Access:
    """Return the access to Azure or a gateway. Secrets go in variables, since the agent can read the settings file."""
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
    return Access(credentials=credentials, settings=provider, auth_hint=endpoint.auth_hint)


def _unsupported_notes(request: Request) -> Iterator[str]:
    if request.allowed_tools is not None and not {"Bash", "Write", "Edit"} <= set(request.allowed_tools):
        yield "Codex can't honour allowed_tools: it could run any command and change any file in the workspace."
