"""Claude's account, from `env=`, the environment and the user's own Claude Code settings."""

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

_ABOUT_ACCOUNT = (
    r"CLAUDE_CODE_(?:USE|CLIENT|OAUTH)|ANTHROPIC_|AWS_|VERTEX|CERT|(?i:_PROXY)|apiKeyHelper|awsCred|Overrides"
)
_MANAGED = Path("/Library/Application Support/ClaudeCode" if sys.platform == "darwin" else "/etc/claude-code")


@frozen(kw_only=True)
class Credential:
    """A variable's value, or the command that prints one. `is_saved` says that it is from the user's settings."""

    name: str
    value: str = field(repr=False)
    is_saved: bool = False

    def describe(self) -> str:
        return f"{self.name} in Claude Code's settings" if self.is_saved else self.name


@frozen(kw_only=True)
class ClaudeAccount:
    """A `cloud`, or else Anthropic's API at `url` with `credential`.

    `variables` are all that are set. `saved_url` says that the gateway is from the user's settings. `passed_over`
    names a choice of account that was not followed, after which a personal login must not be used either.
    """

    model: str
    variables: Mapping[str, str] = field(repr=False)
    overrides: Mapping[str, str]
    cloud: Cloud | None = None
    url: str | None = field(default=None, repr=False)
    saved_url: bool = False
    credential: Credential | None = None
    passed_over: str | None = None

    @property
    def pins(self) -> dict[str, str]:
        """Anthropic's own API knows every model by its usual name."""
        return pick(self.variables, MODEL_PINS) if self.cloud or self.url else {}

    def mapped_model(self) -> str | None:
        """The id that the user's settings give to the model."""
        if self.cloud or self.saved_url:
            return configured_id(self.model, self.overrides, self.variables)
        return None

    def model_id(self) -> str:
        return self.mapped_model() or (self.cloud.model_id() if self.cloud else self.model)

    def describe(self, otherwise: str) -> str:
        """`otherwise` is what signs in where there is no `credential`."""
        if self.cloud:
            return self.cloud.describe()
        return sources.describe_credential(self.credential.describe() if self.credential else otherwise, self.url)

    def cure_for_refusal(self) -> str | None:
        """Nothing where the usual advice on keys holds."""
        if self.cloud:
            return self.cloud.cure_for_refusal()
        return f"Check {self.credential.describe()}." if self.credential and self.credential.is_saved else None

    def identity(self) -> list[object]:
        """What tells this account's answers from another's. Regions, projects and keys don't."""
        override = configured_id(self.model, self.overrides, {})
        if self.cloud:
            return [self.cloud.title, self.cloud.url, override]
        return ["gateway", self.url, override] if self.saved_url else []

    def sign_in(self) -> dict[str, str]:
        """The variables that reach the account. They hold no credential if there is only a login, or nothing."""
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
    return [name for name in SWITCHES if is_on(variables, name)]


def choose(model: str, env: Mapping[str, str], base_url: str | None, api_key: str | None) -> ClaudeAccount:
    """The account that the arguments choose, or else the one that the user's own Claude Code would use.

    Nothing is run or sent. Raises `HarnessError` if the choice contradicts itself.
    """
    given, settings = sources.account_variables(env), user_settings()
    saved = get_strings(settings, "env")
    variables = sources.merge_variables(os.environ, saved, given, groups=ALTERNATIVES)
    own_names = (KEY, LOGIN, URL) if _has_gateway(variables) else WITHOUT_CLOUD
    is_explicit = bool(base_url or api_key is not None or first_value(given, *own_names))
    if switches := switches_on(given) or ([] if is_explicit else switches_on(variables)):
        kind = _cloud_of(switches, model)
        if base_url and kind.url_variable not in given:
            variables[kind.url_variable] = base_url
        cloud = kind(model, variables, get_strings(settings).get("awsCredentialExport"))
        return ClaudeAccount(
            model=model, variables=variables, overrides=get_strings(settings, "modelOverrides"), cloud=cloud
        )
    return _without_cloud(model, given, settings, base_url, api_key)


def user_settings() -> dict[str, Any]:
    """The user's own settings, with those of the machine's administrator over them."""
    files = [
        sources.config_folder("CLAUDE_CONFIG_DIR", "~/.claude") / "settings.json",
        _MANAGED / "managed-settings.json",
    ]
    settings: dict[str, Any] = {}
    for path in (*files, *sorted(_MANAGED.glob("managed-settings.d/*.json"))):
        settings = merge_settings(settings, sources.read_settings(path, _ABOUT_ACCOUNT))
    return settings


def has_profile() -> bool:
    """Whether Anthropic's SDK has something to sign in with that is no key: a profile of `ant`, or federation."""
    profiles = sources.config_folder(
        "ANTHROPIC_CONFIG_DIR", f"{os.environ.get('XDG_CONFIG_HOME') or '~/.config'}/anthropic"
    )
    return bool(first_value(os.environ, *PROFILES)) or any(profiles.glob("configs/*.json"))


def chosen_by_project() -> Path | None:
    """A project's settings file that chooses an account. We don't follow one, since a pull request can edit it."""
    try:
        start, home = Path.cwd(), Path(os.path.expanduser("~"))
    except OSError:
        return None
    for folder in (start, *start.parents):
        for name in ("settings.local.json", "settings.json") if folder != home else ():
            settings = sources.read_settings(path := folder / ".claude" / name, _ABOUT_ACCOUNT)
            saved = get_strings(settings, "env")
            if switches_on(saved) or first_value(saved, KEY, TOKEN, URL) or settings.get("apiKeyHelper"):
                return path
        if folder == home or (folder / ".git").exists():
            break
    return None


def _has_gateway(variables: Mapping[str, str]) -> bool:
    return any(is_on(variables, kind.switch) and is_on(variables, kind.skip_switch) for kind in CLOUDS.values())


def _cloud_of(switches: Sequence[str], model: str) -> type[Any]:
    if set(switches) == {Bedrock.switch, Mantle.switch}:  # Claude Code then goes by the form of the id.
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
    model: str, given: Mapping[str, str], settings: Mapping[str, Any], base_url: str | None, api_key: str | None
) -> ClaudeAccount:
    saved = get_strings(settings, "env")
    named_url, gateway = base_url or first_value(given, URL) or first_value(os.environ, URL), first_value(saved, URL)
    switches = switches_on(sources.merge_variables(os.environ, saved, given))
    passed_over = switches[0] if switches else None
    if gateway and named_url and gateway.rstrip("/") != named_url.rstrip("/"):
        passed_over = f"{URL} in Claude Code's settings"
    if passed_over or api_key is not None or first_value(given, KEY, TOKEN, LOGIN):
        # A saved key or header is for the saved server alone.
        saved = {name: value for name, value in saved.items() if not name.startswith(("ANTHROPIC_", LOGIN))}
        settings, gateway = {}, None
    saved_url = bool(gateway and not named_url)

    helper = {"apiKeyHelper": get_strings(settings).get("apiKeyHelper", "")}
    exported_keys, saved_keys = (
        _found(os.environ, KEY, TOKEN),
        _found({**saved, **helper}, KEY, TOKEN, *helper, saved=True),
    )
    candidates = [
        *_found({"api_key=": api_key or ""}, "api_key="),
        *_found(given, KEY, TOKEN, LOGIN),
        *(saved_keys + exported_keys if saved_url else exported_keys + saved_keys),
        *_found(os.environ, LOGIN),
        *_found(saved, LOGIN, saved=True),
    ]
    return ClaudeAccount(
        model=model,
        variables=sources.merge_variables(os.environ, saved, given),
        overrides=get_strings(settings, "modelOverrides"),
        url=named_url or gateway,
        saved_url=saved_url,
        credential=candidates[0] if candidates else None,
        passed_over=passed_over,
    )


def _found(source: Mapping[str, str], *names: str, saved: bool = False) -> list[Credential]:
    return [
        Credential(name=name, value=value, is_saved=saved) for name in names if (value := first_value(source, name))
    ]


# MERGED FROM harnesses.cli.claude_login: The access token of the user's own Claude Code login, for when nothing else signs in.
# MERGED FROM harnesses.cli.claude_login: A refresh token is never passed on. Using one replaces it, which would sign the user out.


AUTH_HINT = "Set ANTHROPIC_API_KEY, or with a subscription run `claude setup-token` and set CLAUDE_CODE_OAUTH_TOKEN."

_KEYCHAIN_PATIENCE = 30  # seconds, in which macOS may ask the user to agree


def login_token(account: ClaudeAccount, api_key: str | None) -> str:
    """Raises `HarnessError` if there is no login, or if the user seems to have meant another account."""
    if api_key is not None:
        problem = "api_key= is empty. Pass a key, or leave it out."
    elif account.passed_over:
        problem = f"the base URL is not the one that {account.passed_over} chooses. Pass its key as api_key=."
    elif other := next((name for name in PROFILES if name in account.variables), None):
        problem = f"{other} is set, which only ApiAgent can use. Unset it, or set ANTHROPIC_API_KEY."
    elif path := chosen_by_project():
        problem = (
            f"{path} chooses another account, and a project's settings are not followed. Export its variables, or "
            "move them to ~/.claude/settings.json."
        )
    else:
        return _access_token()
    raise HarnessError(f"Claude Code has no key, and your own login is not used: {problem}", kind=ErrorKind.AUTH)


def _access_token() -> str:
    problem = "has no key and no login."
    for read in (_from_file, _from_keychain):
        login = _login_in(read())
        token, expiry = login.get("accessToken"), login.get("expiresAt")
        if isinstance(token, str) and token.strip():
            if not (isinstance(expiry, int | float) and expiry / 1000 <= time.time()):
                return token.strip()
            problem = "has a login that has expired. Start `claude` once to renew it, or use a lasting credential:"
    raise HarnessError(f"Claude Code {problem} {AUTH_HINT}", kind=ErrorKind.AUTH)


def _login_in(stored: bytes) -> Mapping[str, Any]:
    try:
        login = json.loads(stored)["claudeAiOauth"]
    except (ValueError, LookupError, TypeError):
        return {}
    return login if isinstance(login, dict) else {}


def _from_file() -> bytes:
    folder = os.path.expanduser(os.environ.get("CLAUDE_CONFIG_DIR") or "~/.claude")
    try:
        return Path(folder, ".credentials.json").read_bytes()
    except OSError:
        return b""


def _from_keychain() -> bytes:
    if sys.platform == "darwin":
        service = "Claude Code-credentials"
        if folder := os.environ.get("CLAUDE_CONFIG_DIR"):
            service += f"-{hashlib.sha256(os.fsencode(folder)).hexdigest()[:8]}"
        command = ["/usr/bin/security", "find-generic-password", "-a", getpass.getuser(), "-s", service, "-w"]
        try:
            return subprocess.run(command, capture_output=True, timeout=_KEYCHAIN_PATIENCE).stdout
        except (OSError, subprocess.TimeoutExpired):
            pass
    return b""
