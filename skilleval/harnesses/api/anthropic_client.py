"""Clients of the `anthropic` SDK, made once for each process, set of credentials and endpoint."""

import atexit
import contextlib
import functools
import os
import re

import anthropic

from skilleval.core.errors import HarnessError
from skilleval.harnesses.api import background

_NO_KEY = "none"  # The SDK sends nothing without a key, and a local server wants none.
_CONNECT_SECONDS = 10
_NETWORK = re.compile(r"(?i:.*_PROXY)|SSL_CERT_.*")
_ACCOUNT = re.compile(r"ANTHROPIC_.*|HOME|XDG_CONFIG_HOME")

_Settings = tuple[tuple[str, str], ...]


def client(base_url: str | None, api_key: str | None) -> anthropic.AsyncAnthropic:
    """Raises `HarnessError` if there are no credentials."""
    try:
        return _client(base_url, api_key, _pool(os.getpid(), _settings(_NETWORK)), _settings(_ACCOUNT))
    except HarnessError:
        raise
    except Exception as error:  # A broken profile, proxy or URL, each in its own library's terms.
        message = f"No Anthropic client can be made: {error}. Check base_url, and the ANTHROPIC_* and proxy variables."
        raise HarnessError(message, kind="auth_error") from None


def _settings(names: re.Pattern[str]) -> _Settings:
    """The variables that a client reads when it is made, so that a change to one gets a new client."""
    return tuple((name, os.environ.get(name, "")) for name in os.environ if names.fullmatch(name))


@functools.cache  # Never dropped: closing a parent's connections in a fork would break them for the parent.
def _pool(process: int, settings: _Settings) -> anthropic.DefaultAsyncHttpxClient:
    pool = anthropic.DefaultAsyncHttpxClient()
    atexit.register(_close, pool, process)
    return pool


def _close(pool: anthropic.DefaultAsyncHttpxClient, process: int) -> None:
    """Connections left open would each print a warning under `-W error`."""
    if process == os.getpid() and background.has_started():
        with contextlib.suppress(Exception):
            background.wait_for(pool.aclose(), 1, None)


@functools.lru_cache(maxsize=32)
def _client(
    base_url: str | None, api_key: str | None, pool: anthropic.DefaultAsyncHttpxClient, settings: _Settings
) -> anthropic.AsyncAnthropic:
    make = functools.partial(
        anthropic.AsyncAnthropic,
        base_url=base_url,
        http_client=pool,
        max_retries=0,
        timeout=anthropic.Timeout(None, connect=_CONNECT_SECONDS),
    )
    if api_key is None and ((found := make()).api_key or found.auth_token or found.credentials):
        made = found
    elif key := (api_key or "").strip() or (base_url and _NO_KEY):
        made = make(api_key=key)
    else:
        raise HarnessError(
            "There is no Anthropic API key. Set ANTHROPIC_API_KEY, or pass api_key= to ApiAgent.", kind="auth_error"
        )
    if not re.fullmatch(r"[ -~]*", made.api_key or made.auth_token or ""):
        raise HarnessError("The Anthropic API key has a character that no key has. Copy it again.", kind="auth_error")
    if made.base_url.scheme not in ("http", "https"):
        raise HarnessError("The base URL must begin with https:// or http://. Correct it.", kind="model_error")
    return made
