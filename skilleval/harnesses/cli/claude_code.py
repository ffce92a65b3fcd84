"""Claude Code: its command line, its settings and its environment."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import ClassVar

from attrs import frozen

from skilleval.core.conversation import Request
from skilleval.core.skill import Skill
from skilleval.harnesses.cli import claude_login, keys
from skilleval.harnesses.cli.claude_events import ClaudeReader
from skilleval.harnesses.cli.harness import CliHarness, Invocation, Start
from skilleval.harnesses.cli.network import proxy_variables
from skilleval.harnesses.cli.settings import as_json
from skilleval.harnesses.merging import merged
from skilleval.harnesses.temperature import takes_temperature

_USUAL_TOOLS = ("Bash", "Read", "Write", "Edit", "NotebookEdit", "Glob", "Grep")
_MEMORY = ("CLAUDE.md", "CLAUDE.local.md", "AGENTS.md", ".claude/**")
_OWN_RETRIES = 2  # Enough to save a long run from one hiccup. Its default of 10 takes three minutes.
_SYSTEM_FILE, _SHELL_FILE = ".claude/added-system-prompt.md", ".claude/shell-set-up.sh"
_SETTINGS_FILE, _SERVERS_FILE = ".claude/added-settings.json", ".claude/added-servers.json"
_GATEWAY = ("ANTHROPIC_BASE_URL", "ANTHROPIC_CUSTOM_HEADERS")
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

    It is `executable`, else `claude` on `PATH`, else the one inside an installed `claude-agent-sdk`. It signs in with
    `api_key`, else a key or token from the environment, else the access token of the user's own login.
    """

    _provider: ClassVar[str] = "anthropic"
    _title: ClassVar[str] = "Claude Code"
    _command: ClassVar[str] = "claude"
    _bundled: ClassVar[tuple[str, str] | None] = ("claude_agent_sdk", "_bundled/claude")
    _installation: ClassVar[str] = "pip install claude-agent-sdk"
    _skills_folder: ClassVar[str] = ".claude/skills"

    def _credentials(self, env: Mapping[str, str]) -> Mapping[str, str]:
        return claude_login.credentials(self.api_key, env)

    def _invocation(self, start: Start) -> Invocation:
        request, home, tools = start.request, start.workspace.home, start.tools
        env = self._environment(start)
        files = {
            _SETTINGS_FILE: as_json(merged(_settings(start.workspace.path), request.settings, join_lists=True)),
            _SHELL_FILE: "".join(f"unset {name}\n" for name in keys.private(env, start.credentials, request.env)),
        }
        arguments = [
            *("-p", "--output-format=stream-json", "--verbose", "--strict-mcp-config"),
            f"--model={self._model_id()}",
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

    def _environment(self, start: Start) -> dict[str, str]:
        request, home = start.request, start.workspace.home
        env = {
            **dict.fromkeys((*_SWITCHES, *(_BARE_SWITCHES if request.bare else ())), "1"),
            **{name: os.environ[name] for name in _GATEWAY if os.environ.get(name)},
            "CLAUDE_CONFIG_DIR": str(home / ".claude"),
            "CLAUDE_ENV_FILE": str(home / _SHELL_FILE),
            "CLAUDE_CODE_MAX_RETRIES": str(min(self.retries, _OWN_RETRIES)),
            **({"ENABLE_TOOL_SEARCH": "false"} if start.tools else {}),  # Else the model must search for our tools.
            **self._sampling(request.temperature),
            **request.env,
            **start.credentials,
            **({"ANTHROPIC_BASE_URL": self.base_url} if self.base_url else {}),
        }
        return {**proxy_variables(env.get("ANTHROPIC_BASE_URL"), start.tools.url if start.tools else None), **env}

    def _sampling(self, temperature: float | None) -> dict[str, str]:
        if temperature is None or not takes_temperature(self._model_id()):
            return {}
        # The API takes no temperature while the model thinks.
        return {"CLAUDE_CODE_EXTRA_BODY": json.dumps({"temperature": temperature}), "MAX_THINKING_TOKENS": "0"}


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
