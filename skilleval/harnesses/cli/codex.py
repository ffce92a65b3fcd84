"""Codex: its command line, its settings and its environment."""

import os
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from attrs import field, frozen

from skilleval.core.conversation import Request
from skilleval.core.errors import HarnessError
from skilleval.harnesses.cli import codex_output, keys
from skilleval.harnesses.cli.codex_errors import CURE
from skilleval.harnesses.cli.codex_events import CodexReader
from skilleval.harnesses.cli.fallback import Fallback
from skilleval.harnesses.cli.harness import CliHarness, Invocation, Start
from skilleval.harnesses.cli.network import proxy_variables
from skilleval.harnesses.cli.settings import as_toml
from skilleval.harnesses.merging import merged

_KEY, _TOOLS_TOKEN = "OPENAI_API_KEY", "SKILLEVAL_TOOLS_TOKEN"
_API = "https://api.openai.com/v1"
_FEATURES_OFF = (
    *("plugins", "apps"),
    "unbounded_connection_retries",  # Else it waits for ever for a server that is down.
    "shell_snapshot",  # It would write the key to a file that the agent can read.
)


@frozen
class Codex(CliHarness):
    """The Codex program as the agent, without the user's own skills, memory files or settings.

    It is `executable`, else `codex` on `PATH`, else the one inside an installed `openai-codex-cli-bin`. It needs an
    API key. `omit_skill_descriptions` says whether the model is sent only the skills' names; by default that is left
    to the installed version, as it is for its users.
    """

    omit_skill_descriptions: bool | None = field(default=None, kw_only=True)

    _provider: ClassVar[str] = "openai"
    _title: ClassVar[str] = "Codex"
    _command: ClassVar[str] = "codex"
    _bundled: ClassVar[tuple[str, str] | None] = ("codex_cli_bin", "bin/codex")
    _installation: ClassVar[str] = "pip install openai-codex-cli-bin"
    _skills_folder: ClassVar[str] = ".agents/skills"

    def _credentials(self, env: Mapping[str, str]) -> Mapping[str, str]:
        if key := keys.first_key(self.api_key, env, ("CODEX_API_KEY", _KEY)):
            return {_KEY: key}
        raise HarnessError(f"Codex has no key. {CURE}", kind="auth_error")

    def _invocation(self, start: Start) -> Invocation:
        request, home = start.request, start.workspace.home
        base_url = self.base_url or request.env.get("OPENAI_BASE_URL") or os.environ.get("OPENAI_BASE_URL") or _API
        env = {
            **proxy_variables(base_url, start.tools.url if start.tools else None),
            **request.env,
            **start.credentials,
            **({_TOOLS_TOKEN: start.tools.token} if start.tools else {}),
            "CODEX_HOME": str(home / ".codex"),
        }
        settings = merged(self._settings(start, base_url, env), request.settings, join_lists=True)
        # Its own sandbox fails without a word inside some of ours, and ours already confines it.
        arguments = ["exec", "--json", "--skip-git-repo-check", "--sandbox=danger-full-access"]
        arguments += [f"--model={self._model_id()}", *(("resume", start.session) if start.session else ()), "-"]
        reader = CodexReader(home, start.skills, self._model_id(), request.max_turns)
        output = codex_output.CodexOutput(request.prompt, start.skills, request.max_turns)
        return Invocation(
            arguments=arguments,
            input=request.prompt,
            env=env,
            files={".codex/config.toml": as_toml(settings)},
            reader=Fallback(reader, output.work, codex_output.LOSSES),
            notes=list(_not_honoured(request)),
        )

    def _settings(self, start: Start, base_url: str, env: Mapping[str, str]) -> dict[str, Any]:
        request, tools = start.request, start.tools
        settings: dict[str, Any] = {
            "model_provider": "skilleval",  # The built-in one tries WebSockets first, for seven seconds.
            "model_providers": {
                "skilleval": {
                    "name": "skilleval",
                    "base_url": base_url,
                    "env_key": _KEY,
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
                "exclude": keys.private(env, start.credentials, request.env),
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
            settings = merged(settings, {"project_doc_max_bytes": 0, "skills": skills})
            if not request.allowed_tools:
                settings["features"]["shell_tool"] = False
        return settings


def _not_honoured(request: Request) -> Iterator[str]:
    if request.allowed_tools is not None and not {"Bash", "Write", "Edit"} <= set(request.allowed_tools):
        yield "Codex can't honour allowed_tools: it could run any command and change any file in the workspace."
