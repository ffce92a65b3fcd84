"""The `GeminiCli` harness: its credentials, command line, settings and environment."""

import os
import shlex
import urllib.parse
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from attrs import frozen

from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.harnesses.accounts import google
from skilleval.harnesses.accounts.sources import NO_KEY, describe_credential, first_value, get_table, pick
from skilleval.harnesses.cli import gemini_tools
from skilleval.harnesses.cli.access import Access, first_key, proxy_variables, shell_script
from skilleval.harnesses.cli.config_files import as_json, as_toml
from skilleval.harnesses.cli.gemini_events import AUTH_HINT, OUTPUT_LIMITS, GeminiOutput, GeminiReader
from skilleval.harnesses.cli.harness import CliHarness, Invocation, TurnContext
from skilleval.harnesses.cli.session_files import FallbackReader
from skilleval.harnesses.settings import merge_settings
from skilleval.workspace.tempdir import own_folders

_KEY, _BASE_URL = "GEMINI_API_KEY", "GOOGLE_GEMINI_BASE_URL"
_KEYS = (_KEY, "GOOGLE_API_KEY")
_CREDENTIALS, _CREDENTIALS_FILE = "GOOGLE_APPLICATION_CREDENTIALS", ".gemini/access-token.json"
_ACCESS_TOKEN, _QUOTA_PROJECT = "GOOGLE_CLOUD_ACCESS_TOKEN", "GOOGLE_CLOUD_QUOTA_PROJECT"
_NETWORK = (
    *("SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", "NODE_USE_SYSTEM_CA"),
    *("GEMINI_CLI_CUSTOM_HEADERS", "GEMINI_API_KEY_AUTH_MECHANISM", "GOOGLE_GENAI_API_VERSION"),
)
_POLICY_FILE, _SHELL_FILE = ".gemini/allowed-tools.toml", ".gemini/shell-set-up.sh"
_IGNORE_FILE = ".gemini/not-ignored"
_BUILT_IN_SKILLS = ("skill-creator", "antigravity-support")
_MAX_OWN_RETRIES = 4  # Its waits of 5, 10, 20 and 30 seconds outlast a per-minute limit.
_ALWAYS_LOADED = ("GEMINI.md", ".gemini/settings.json")


@frozen
class GeminiCli(CliHarness):
    """Runs the Gemini CLI program as the agent, without the user's own skills, memory files or settings.

    It needs an API key, or Vertex AI.

    Args:
        model: The model's id, with or without `google/`.
        system: Text to add to the agent's own system prompt. It may contain `{{threadContext.*}}`.
        tools: Functions or `Tool`s that the agent may call.
        settings: Gemini CLI's own settings, as in `settings.json`. They are merged over skilleval's.
        base_url: The URL of a gateway or a scripted model.
        api_key: The API key. The default is `GEMINI_API_KEY` or `GOOGLE_API_KEY`.
        env: Environment variables to add for the program and its shell.
        label: A name that tells two set-ups of one model apart in results.
        allowed_tools: The tools that the agent may use, such as `"Bash(git:*)"`, where a case sets none. The default is
            all except web search and web fetch.
        max_turns: The most model answers in one turn, where a case sets none. The default is 20.
        timeout: The seconds for one turn, where a case sets none. The default is 600.
        retries: How often to retry after a rate limit or a lost connection.
        executable: The program's name or path. The default is `gemini` on `PATH`.

    Raises:
        SkillEvalError: An argument has the wrong type or is out of range, or `model` names no model.
    """

    _provider: ClassVar[str] = "google"
    _title: ClassVar[str] = "Gemini CLI"
    _command: ClassVar[str] = "gemini"
    _install_command: ClassVar[str] = "npm install -g @google/gemini-cli"
    _skills_folder: ClassVar[str] = ".gemini/skills"
    _auth_hint: ClassVar[str] = AUTH_HINT

    def _vertex(self, env: Mapping[str, str], settings: Mapping[str, Any]) -> google.GeminiOnVertex | None:
        """Choose Vertex AI, or return `None`.

        Only a key is taken from a request's `env`. A sign-in method that `settings` names is left to the program.
        """
        if "selectedType" in get_table(settings, "security", "auth"):
            return None
        return google.gemini_on_vertex({**self.env, **pick(env, [_KEY])}, self.base_url, self.api_key)

    def _access(self, env: Mapping[str, str], settings: Mapping[str, Any]) -> Access:
        if vertex := self._vertex(env, settings):
            return _vertex_access(vertex)
        if not (found := first_key(self.api_key, env, _KEYS)):
            raise HarnessError(f"Gemini CLI has no key. {AUTH_HINT}", kind=ErrorKind.AUTH)
        url = self.base_url or first_value(env, _BASE_URL) or first_value(os.environ, _BASE_URL)
        variables = {**pick(os.environ, _NETWORK), **({_BASE_URL: url} if url else {})}
        return Access(credentials={_KEY: found[1]}, variables=variables, replaced=[_BASE_URL])

    def _account(self) -> str:
        if vertex := self._vertex(self.env, self.settings):
            return vertex.describe()
        found = first_key(self.api_key, self.env, _KEYS)
        return describe_credential(
            found[0] if found else NO_KEY, self.base_url or self.env.get(_BASE_URL) or self._server()
        )

    def _account_identity(self) -> list[object]:
        vertex = self._vertex(self.env, self.settings)
        return vertex.identity() if vertex else []

    def _invocation(self, context: TurnContext) -> Invocation:
        request, home, access = context.request, context.workspace.home, context.access
        base_url = first_value(access.variables, google.VERTEX_URL, _BASE_URL)
        env = {
            **proxy_variables(base_url, context.tools.url if context.tools else None),
            "GEMINI_CLI_NO_RELAUNCH": "true",
            "GEMINI_CLI_TRUST_WORKSPACE": "true",
            "BASH_ENV": str(home / _SHELL_FILE),
            **access.variables,
            **{name: value for name, value in request.env.items() if name not in access.replaced},
            **{name: value for name, value in access.credentials.items() if name != _ACCESS_TOKEN},
        }
        secret_files = {}
        if token := access.credentials.get(_ACCESS_TOKEN):
            env[_CREDENTIALS] = str(home / _CREDENTIALS_FILE)
            secret_files[_CREDENTIALS_FILE] = _credentials_file(token, home, access.variables.get(_QUOTA_PROJECT))
        # The program has read these files by the time that the model calls for a shell.
        removals = "".join(f"rm -f {shlex.quote(str(home / path))}\n" for path in secret_files)
        settings = merge_settings(_settings(context, self._model_id(), self.retries), request.settings, join_lists=True)
        rules, notes = gemini_tools.policy(request, context.tools.name if context.tools else None)
        if request.bare:
            notes += [f"Gemini CLI loaded the workspace's {f}." for f in _ALWAYS_LOADED if context.workspace.has(f)]
        arguments = ["--output-format=stream-json", "--approval-mode=yolo", f"--policy={home / _POLICY_FILE}"]
        arguments += [f"--model={self._model_id()}", *([f"--resume={context.session}"] if context.session else [])]
        reader = GeminiReader(home, context.skills, self._model_id(), settings)
        output = GeminiOutput(settings.get("mcpServers") or ())
        return Invocation(
            arguments=arguments,
            input=request.prompt,
            env=env,
            files={
                ".gemini/settings.json": as_json(settings),
                ".gemini/GEMINI.md": request.system or "",  # GEMINI_SYSTEM_MD would also replace the list of skills.
                _POLICY_FILE: as_toml({"rule": rules}),
                # Git is told to ignore the installed skills, and Gemini CLI reads no file that is ignored.
                _IGNORE_FILE: "!/.gemini/**\n",
                _SHELL_FILE: shell_script(env, access, request.env) + removals,
                **secret_files,
            },
            reader=FallbackReader(reader, output.read_work, OUTPUT_LIMITS),
            notes=notes,
            secret_files=list(secret_files),
        )


def _vertex_access(vertex: google.GeminiOnVertex) -> Access:
    variables = {**pick(vertex.variables, (*_NETWORK, google.VERTEX_URL)), google.SWITCH: "true"}
    if vertex.key:
        credentials, auth_hint = {google.VERTEX_KEY: vertex.key}, f"Check {google.VERTEX_KEY}."
    else:
        token, (project, location) = vertex.token(), vertex.project_and_location()
        credentials, auth_hint = {_ACCESS_TOKEN: token.value}, google.AUTH_HINT
        variables |= {"GOOGLE_CLOUD_PROJECT": project, "GOOGLE_CLOUD_LOCATION": location}
        variables |= {_QUOTA_PROJECT: token.quota_project} if token.quota_project else {}
    replaced = (*_KEYS, _CREDENTIALS, google.SWITCH, google.VERTEX_URL, "GOOGLE_CLOUD_PROJECT", "GOOGLE_CLOUD_LOCATION")
    settings = {"selectedType": "vertex-ai"}
    return Access(
        credentials=credentials, variables=variables, settings=settings, replaced=replaced, auth_hint=auth_hint
    )


def _credentials_file(token: str, home: Path, quota_project: str | None) -> str:
    """Return a credentials file that yields `token`.

    Gemini CLI accepts no access token directly. It does accept a token service, and a `data:` URL can act as one.
    """
    response = as_json({"access_token": token, "token_type": "Bearer", "expires_in": 86_400})
    return as_json(
        {
            "type": "external_account",
            "audience": "skilleval",
            "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
            "credential_source": {"file": str(home / _IGNORE_FILE)},  # Any file with text will do.
            "token_url": f"data:application/json,{urllib.parse.quote(response)}",
            "quota_project_id": quota_project,
        }
    )


def _settings(context: TurnContext, model: str, retries: int) -> dict[str, Any]:
    request, tools = context.request, context.tools
    ignore_file = os.path.relpath(context.workspace.home / _IGNORE_FILE, context.workspace.path)
    installed = {skill.name for skill in context.skills}
    turned_off = (*_BUILT_IN_SKILLS, *(skill.name for skill in context.turned_off))
    settings: dict[str, Any] = {
        "security": {"auth": {"selectedType": "gemini-api-key", **context.access.settings}},
        "privacy": {"usageStatisticsEnabled": False},
        # Its own retries repeat one request. Ours restart the trial, and would hit a per-minute limit each time.
        "general": {"enableAutoUpdate": False, "maxAttempts": 1 + min(retries, _MAX_OWN_RETRIES)},
        "model": {"maxSessionTurns": request.max_turns},
        "skills": {
            "enabled": not request.bare,
            "disabled": [name for name in turned_off if name not in installed],
        },
        "context": {"fileFiltering": {"customIgnoreFilePaths": [ignore_file]}},
        "advanced": {"ignoreLocalEnv": True},
    }
    if context.skills and (beside := own_folders(context.workspace.path)[-1]).exists():
        settings["context"]["includeDirectories"] = [str(beside)]  # Its file tools would refuse the shared files.
    if "@" in (request.system or ""):  # In the usual format, "@ada" is replaced by the error of importing that file.
        settings["context"]["importFormat"] = "flat"
    if request.temperature is not None:
        sampling = {"generateContentConfig": {"temperature": request.temperature}}
        settings["modelConfigs"] = {"customOverrides": [{"match": {"model": model}, "modelConfig": sampling}]}
    if tools:
        headers = {"Authorization": f"Bearer {tools.token}"}
        settings["mcpServers"] = {tools.name: {"httpUrl": tools.url, "headers": headers, "trust": True}}
    return settings
