"""Choose Claude's account from `env=`, the environment, and the user's Claude Code settings and login."""

import getpass
import hashlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from attrs import field, frozen

from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.harnesses.accounts import credentials, sources
from skilleval.harnesses.accounts.claude_clouds import (
    ALTERNATIVES,
    CLOUDS,
    HEADERS,
    MODEL_PINS,
    Bedrock,
    Cloud,
    Mantle,
    configured_id,
)
from skilleval.harnesses.accounts.sources import auth_error, first_value, get_strings, is_on, pick
from skilleval.harnesses.settings import merge_settings

KEY, TOKEN, LOGIN, URL = "ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN", "CLAUDE_CODE_OAUTH_TOKEN", "ANTHROPIC_BASE_URL"
WITHOUT_CLOUD = (KEY, TOKEN, LOGIN, URL)
PROFILES = ("ANTHROPIC_PROFILE", "ANTHROPIC_FEDERATION_RULE_ID")
SWITCHES = (*CLOUDS, *(f"CLAUDE_CODE_USE_{name}" for name in ("ANTHROPIC_AWS", "ANTHROPIC_GOOGLE_CLOUD", "GATEWAY")))

_ACCOUNT_PATTERN = (
    r"CLAUDE_CODE_(?:USE|CLIENT|OAUTH)|ANTHROPIC_|AWS_|VERTEX|CERT|(?i:_PROXY)|apiKeyHelper|awsCred|Overrides"
)
_MANAGED_FOLDER = Path("/Library/Application Support/ClaudeCode" if sys.platform == "darwin" else "/etc/claude-code")

AUTH_HINT = "Set ANTHROPIC_API_KEY, or with a subscription run `claude setup-token` and set CLAUDE_CODE_OAUTH_TOKEN."

_KEYCHAIN_TIMEOUT = 30  # seconds; macOS may ask the user for permission


@frozen(kw_only=True)
class Credential:
    """A key or token, or the command that prints one. `is_saved` is true if it is from the user's settings."""

    name: str
    value: str = field(repr=False)
    is_saved: bool = False

    def describe(self) -> str:
        return f"{self.name} in Claude Code's settings" if self.is_saved else self.name


@frozen(kw_only=True)
class ClaudeAccount:
    """Where Claude's requests go: to a `cloud`, or else to Anthropic's API at `url` with `credential`.

    `variables` are the merged variables of all sources, and `overrides` is the setting `modelOverrides`. `saved_url` is
    true if the gateway is from the user's settings. `ignored_choice` names a variable that chooses another account but
    was overridden. If there is one, the user's personal login must not be used either.
    """

    model: str
    variables: Mapping[str, str] = field(repr=False)
    overrides: Mapping[str, str]
    cloud: Cloud | None = None
    url: str | None = field(default=None, repr=False)
    saved_url: bool = False
    credential: Credential | None = None
    ignored_choice: str | None = None

    @property
    def pins(self) -> dict[str, str]:
        """The variables that map aliases to model ids. Anthropic's own API needs none."""
        return pick(self.variables, MODEL_PINS) if self.cloud or self.url else {}

    def mapped_model(self) -> str | None:
        """Return the id that the user's settings map the model to, if any."""
        if self.cloud or self.saved_url:
            return configured_id(self.model, self.overrides, self.variables)
        return None

    def model_id(self) -> str:
        return self.mapped_model() or (self.cloud.model_id() if self.cloud else self.model)

    def describe(self, default: str) -> str:
        """Describe the account without secrets. `default` names what signs in if there is no `credential`."""
        if self.cloud:
            return self.cloud.describe()
        return sources.describe_credential(self.credential.describe() if self.credential else default, self.url)

    def auth_error_hint(self) -> str | None:
        """Return the hint for an authentication error, or `None` if the usual hint about keys applies."""
        if self.cloud:
            return self.cloud.auth_error_hint()
        return f"Check {self.credential.describe()}." if self.credential and self.credential.is_saved else None

    def identity(self) -> list[object]:
        """Return the account's part of a harness's fingerprint. Regions, projects and keys are not in it."""
        override = configured_id(self.model, self.overrides, {})
        if self.cloud:
            return [self.cloud.title, self.cloud.url, override]
        return ["gateway", self.url, override] if self.saved_url else []

    def sign_in(self) -> dict[str, str]:
        """Return the variables that reach the account. A personal login is never among them."""
        if self.cloud:
            return self.cloud.sign_in()
        found = {**pick(self.variables, [HEADERS]), **({URL: self.url} if self.url else {})}
        if self.credential and self.credential.name == "apiKeyHelper":
            lifetime = self.variables.get("CLAUDE_CODE_API_KEY_HELPER_TTL_MS", "")
            seconds = int(lifetime) / 1000 if lifetime.isdecimal() else 300
            command = ["/bin/sh", "-c", self.credential.value]
            key = credentials.from_command(command, self.variables, "The setting apiKeyHelper", seconds)
            return {**found, KEY: key, TOKEN: key}  # Claude Code sends a helper's key in both headers.
        if self.credential:
            found[KEY if self.credential.name == "api_key=" else self.credential.name] = self.credential.value
        return found


def switches_on(variables: Mapping[str, str]) -> list[str]:
    """Return the `CLAUDE_CODE_USE_*` variables that are turned on. Each one chooses a cloud."""
    return [name for name in SWITCHES if is_on(variables, name)]


def choose(model: str, env: Mapping[str, str], base_url: str | None, api_key: str | None) -> ClaudeAccount:
    """Return the account that the arguments choose, or else the one that the user's own Claude Code would use.

    Nothing is run or sent. Raises `HarnessError` if the settings contradict each other.
    """
    explicit, settings = sources.account_variables(env), _user_settings()
    saved = get_strings(settings, "env")
    variables = sources.merge_variables(os.environ, saved, explicit, groups=ALTERNATIVES)
    own_names = (KEY, LOGIN, URL) if _has_gateway(variables) else WITHOUT_CLOUD
    is_explicit = bool(base_url or api_key is not None or first_value(explicit, *own_names))
    if switches := switches_on(explicit) or ([] if is_explicit else switches_on(variables)):
        cloud_class = _cloud_class(switches, model)
        if base_url and cloud_class.url_variable not in explicit:
            variables[cloud_class.url_variable] = base_url
        cloud = cloud_class(model, variables, get_strings(settings).get("awsCredentialExport"))
        return ClaudeAccount(
            model=model, variables=variables, overrides=get_strings(settings, "modelOverrides"), cloud=cloud
        )
    return _without_cloud(model, explicit, settings, base_url, api_key)


def has_profile() -> bool:
    """Return whether Anthropic's SDK can sign in without a key: with a profile of `ant`, or by federation."""
    profiles = sources.config_folder(
        "ANTHROPIC_CONFIG_DIR", f"{os.environ.get('XDG_CONFIG_HOME') or '~/.config'}/anthropic"
    )
    return bool(first_value(os.environ, *PROFILES)) or any(profiles.glob("configs/*.json"))


def _user_settings() -> dict[str, Any]:
    """Read the user's settings. The settings of the machine's administrator override them."""
    files = [
        sources.config_folder("CLAUDE_CONFIG_DIR", "~/.claude") / "settings.json",
        _MANAGED_FOLDER / "managed-settings.json",
    ]
    settings: dict[str, Any] = {}
    for path in (*files, *sorted(_MANAGED_FOLDER.glob("managed-settings.d/*.json"))):
        settings = merge_settings(settings, sources.read_settings(path, _ACCOUNT_PATTERN))
    return settings


def _has_gateway(variables: Mapping[str, str]) -> bool:
    return any(is_on(variables, kind.switch) and is_on(variables, kind.skip_switch) for kind in CLOUDS.values())


def _cloud_class(switches: Sequence[str], model: str) -> type[Any]:
    if set(switches) == {Bedrock.switch, Mantle.switch}:  # Claude Code then decides by the form of the id.
        return Mantle if model.startswith("anthropic.") and "-v1" not in model else Bedrock
    if len(switches) > 1:
        raise auth_error(
            f"{' and '.join(switches)} are set at once, so the account is unclear. Unset all but one, in the "
            "environment and in Claude Code's settings.json, or pass the one to use in env=."
        )
    if switches[0] not in CLOUDS:
        raise auth_error(
            f"{switches[0]} is set, and skilleval can't sign in there. Pass it to ClaudeCode in env=, with its "
            "credentials, or unset it."
        )
    return CLOUDS[switches[0]]


def _without_cloud(
    model: str, explicit: Mapping[str, str], settings: Mapping[str, Any], base_url: str | None, api_key: str | None
) -> ClaudeAccount:
    """Choose the server and the credential for Anthropic's API or a gateway."""
    saved = get_strings(settings, "env")
    explicit_url, gateway = (
        base_url or first_value(explicit, URL) or first_value(os.environ, URL),
        first_value(saved, URL),
    )
    switches = switches_on(sources.merge_variables(os.environ, saved, explicit))
    ignored_choice = switches[0] if switches else None
    if gateway and explicit_url and gateway.rstrip("/") != explicit_url.rstrip("/"):
        ignored_choice = f"{URL} in Claude Code's settings"
    if ignored_choice or api_key is not None or first_value(explicit, KEY, TOKEN, LOGIN):
        # A saved key or header is sent only to the saved server.
        saved = {name: value for name, value in saved.items() if not name.startswith(("ANTHROPIC_", LOGIN))}
        settings, gateway = {}, None
    saved_url = bool(gateway and not explicit_url)

    helper = {"apiKeyHelper": get_strings(settings).get("apiKeyHelper", "")}
    exported_keys, saved_keys = (
        _credentials_in(os.environ, KEY, TOKEN),
        _credentials_in({**saved, **helper}, KEY, TOKEN, *helper, saved=True),
    )
    candidates = [
        *_credentials_in({"api_key=": api_key or ""}, "api_key="),
        *_credentials_in(explicit, KEY, TOKEN, LOGIN),
        *(saved_keys + exported_keys if saved_url else exported_keys + saved_keys),
        *_credentials_in(os.environ, LOGIN),
        *_credentials_in(saved, LOGIN, saved=True),
    ]
    return ClaudeAccount(
        model=model,
        variables=sources.merge_variables(os.environ, saved, explicit),
        overrides=get_strings(settings, "modelOverrides"),
        url=explicit_url or gateway,
        saved_url=saved_url,
        credential=candidates[0] if candidates else None,
        ignored_choice=ignored_choice,
    )


def _credentials_in(source: Mapping[str, str], *names: str, saved: bool = False) -> list[Credential]:
    return [
        Credential(name=name, value=value, is_saved=saved) for name in names if (value := first_value(source, name))
    ]


def login_token(account: ClaudeAccount, api_key: str | None) -> str:
    """Return the access token of the user's own Claude Code login, for when there is no other credential.

    The refresh token is never passed on. Using it replaces it, which would sign the user out. Raises `HarnessError` if
    there is no login, or if the user seems to have meant another account.
    """
    if api_key is not None:
        problem = "api_key= is empty. Pass a key, or leave it out."
    elif account.ignored_choice:
        problem = f"the base URL is not the one that {account.ignored_choice} chooses. Pass its key as api_key=."
    elif other := next((name for name in PROFILES if name in account.variables), None):
        problem = f"{other} is set, which only ApiAgent can use. Unset it, or set ANTHROPIC_API_KEY."
    elif path := _project_account_file():
        problem = (
            f"{path} chooses another account, and a project's settings are not followed. Export its variables, or "
            "move them to ~/.claude/settings.json."
        )
    else:
        return _access_token()
    raise HarnessError(f"Claude Code has no key, and your own login is not used: {problem}", kind=ErrorKind.AUTH)


def _access_token() -> str:
    problem = "has no key and no login."
    for read in (_read_login_file, _read_keychain):
        login = _parse_login(read())
        token, expiry = login.get("accessToken"), login.get("expiresAt")
        if isinstance(token, str) and token.strip():
            if not (isinstance(expiry, int | float) and expiry / 1000 <= time.time()):
                return token.strip()
            problem = "has a login that has expired. Start `claude` once to renew it, or use a lasting credential:"
    raise HarnessError(f"Claude Code {problem} {AUTH_HINT}", kind=ErrorKind.AUTH)


def _project_account_file() -> Path | None:
    """Find a project's settings file that chooses an account. We never use it, since a pull request can edit it."""
    try:
        start, home = Path.cwd(), Path(os.path.expanduser("~"))
    except OSError:
        return None
    for folder in (start, *start.parents):
        for name in ("settings.local.json", "settings.json") if folder != home else ():
            settings = sources.read_settings(path := folder / ".claude" / name, _ACCOUNT_PATTERN)
            saved = get_strings(settings, "env")
            if switches_on(saved) or first_value(saved, KEY, TOKEN, URL) or settings.get("apiKeyHelper"):
                return path
        if folder == home or (folder / ".git").exists():
            break
    return None


def _parse_login(stored: bytes) -> Mapping[str, Any]:
    try:
        login = json.loads(stored)["claudeAiOauth"]
    except (ValueError, LookupError, TypeError):
        return {}
    return login if isinstance(login, dict) else {}


def _read_login_file() -> bytes:
    folder = os.path.expanduser(os.environ.get("CLAUDE_CONFIG_DIR") or "~/.claude")
    try:
        return Path(folder, ".credentials.json").read_bytes()
    except OSError:
        return b""


def _read_keychain() -> bytes:
    if sys.platform == "darwin":
        service = "Claude Code-credentials"
        if folder := os.environ.get("CLAUDE_CONFIG_DIR"):
            service += f"-{hashlib.sha256(os.fsencode(folder)).hexdigest()[:8]}"
        command = ["/usr/bin/security", "find-generic-password", "-a", getpass.getuser(), "-s", service, "-w"]
        try:
            return subprocess.run(command, capture_output=True, timeout=_KEYCHAIN_TIMEOUT).stdout
        except (OSError, subprocess.TimeoutExpired):
            pass
    return b""
