"""What signs Claude Code in: a key, a token, or the access token of the user's own login.

A refresh token is never passed on. Using one replaces it, which would sign the user out.
"""

import getpass
import hashlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from skilleval.core.errors import HarnessError

CURE = "Set ANTHROPIC_API_KEY, or with a subscription run `claude setup-token` and set CLAUDE_CODE_OAUTH_TOKEN."

_KEY, _LOGIN = "ANTHROPIC_API_KEY", "CLAUDE_CODE_OAUTH_TOKEN"
_VARIABLES = (_KEY, "ANTHROPIC_AUTH_TOKEN", _LOGIN)
_CLOUDS = ("CLAUDE_CODE_USE_BEDROCK", "CLAUDE_CODE_USE_VERTEX", "CLAUDE_CODE_USE_FOUNDRY")
_KEYCHAIN_PATIENCE = 30  # seconds, in which macOS may ask the user to agree


def credentials(api_key: str | None, env: Mapping[str, str]) -> dict[str, str]:
    """The one variable to sign in with, or none where `env` chooses a cloud that has credentials of its own."""
    if api_key and api_key.strip():
        return {_KEY: api_key.strip()}
    if any(env.get(name, "").strip().lower() in ("1", "true", "yes", "on") for name in _CLOUDS):
        return {}
    for source in (env, os.environ):
        for name in _VARIABLES:
            if value := source.get(name, "").strip():
                return {name: value}
    return {_LOGIN: _access_token()}


def _access_token() -> str:
    problem = "has no key and no login."
    for read in (_from_file, _from_keychain):
        login = _login_in(read())
        token, expiry = login.get("accessToken"), login.get("expiresAt")
        if isinstance(token, str) and token.strip():
            if not (isinstance(expiry, int | float) and expiry / 1000 <= time.time()):
                return token.strip()
            problem = "has a login that has expired. Start `claude` once to renew it, or use a lasting credential:"
    raise HarnessError(f"Claude Code {problem} {CURE}", kind="auth_error")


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
