"""Fetch and cache credentials from a cloud's SDK, or from a command in the user's settings.

This happens outside the sandbox. An agent's program gets only the result, and never the files, refresh tokens and
private keys that produced it.
"""

import datetime
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.core.secrets import redact, secrets_in
from skilleval.core.text import excerpt
from skilleval.harnesses.accounts.sources import auth_error, get_strings

_TIMEOUT = 60  # seconds
_DEFAULT_CACHE_SECONDS = 300  # for credentials that don't say when they expire
_RENEWAL_MARGIN = 1200  # A turn keeps the credentials that it starts with, so they are renewed well before they expire.
_MIN_CACHE_SECONDS = 30  # Some sources give the same token until it has nearly expired.
_SCRIPT = Path(__file__).with_name("fetch_credentials.py")
_CLOUDS = {  # title, extra, package
    "aws": ("AWS", "bedrock", "boto3"),
    "google": ("Google Cloud", "vertex", "google-auth[requests]"),
    "azure": ("Azure", "azure", "azure-identity"),
}

_cache: dict[object, tuple[float, Mapping[str, str]]] = {}
_locks: dict[int, threading.Lock] = {}  # by process, since a fork may copy a lock that is held


class MissingExtra(HarnessError):
    """A cloud's SDK is not installed."""


def missing_extra(cloud: str) -> MissingExtra:
    """Return the error that says how to install the SDK of `cloud`."""
    title, extra, package = _CLOUDS[cloud]
    message = f'Signing in to {title} needs its SDK. Run `pip install "{package}"` (the `{extra}` extra).'
    return MissingExtra(message, kind=ErrorKind.AUTH)


def from_sdk(cloud: str, variables: Mapping[str, str], problem: str, hint: str) -> Mapping[str, str]:
    """Return what the script `fetch_credentials` prints for `cloud`, with `variables` as its whole environment.

    If there are no credentials, the error message starts with `problem` and ends with `hint`.
    """

    def fetch() -> Mapping[str, str]:
        result = _parse_credentials(_run([sys.executable, "-P", str(_SCRIPT), cloud], variables, _CLOUDS[cloud][0]))
        if "Missing" in result:
            raise missing_extra(cloud)
        if "Unreachable" in result:
            message = (
                f"{_CLOUDS[cloud][0]}'s sign-in can't be reached: {_error_excerpt(result['Unreachable'], variables)}."
            )
            raise HarnessError(message, kind=ErrorKind.API, transient=True)
        if "Error" in result or not result:
            raise auth_error(f"{problem}: {_error_excerpt(result.get('Error', 'no result'), variables)}. {hint}")
        return result

    return _cached(cloud, variables, fetch)


def from_command(command: Sequence[str], variables: Mapping[str, str], title: str, seconds: float) -> str:
    """Return the key that a command prints. It is cached for `seconds`, and `title` names the command in errors."""

    def fetch() -> Mapping[str, str]:
        key = _run(command, variables, title).strip()
        if len(key.splitlines()) != 1:
            raise auth_error(f"{title} must print a key and nothing else. Correct it.")
        return {"Token": key}

    return _cached(tuple(command), variables, fetch, seconds)["Token"]


def from_aws_command(command: str, variables: Mapping[str, str], title: str) -> Mapping[str, str]:
    """Return the keys that a command prints, in the format of `aws sts` or `aws configure export-credentials`."""

    def fetch() -> Mapping[str, str]:
        result = _parse_credentials(_run(["/bin/sh", "-c", command], variables, title))
        if not (result.get("AccessKeyId") and result.get("SecretAccessKey")):
            raise auth_error(f"{title} must print JSON with AccessKeyId and SecretAccessKey. Correct it.")
        return result

    return _cached(command, variables, fetch)


def _cached(
    source: object,
    variables: Mapping[str, str],
    fetch: Callable[[], Mapping[str, str]],
    seconds: float = _DEFAULT_CACHE_SECONDS,
) -> Mapping[str, str]:
    """Call `fetch` unless its result is cached. A result without an `Expiration` is cached for `seconds`."""
    key = (source, frozenset(variables.items()))
    with _locks.setdefault(os.getpid(), threading.Lock()):
        now = time.time()
        for old in [old for old, (until, _) in _cache.items() if until <= now]:
            del _cache[old]
        if key not in _cache:
            result = fetch()
            try:
                expiry = datetime.datetime.fromisoformat(result["Expiration"]).timestamp()
                _cache[key] = max(expiry - _RENEWAL_MARGIN, min(expiry, now + _MIN_CACHE_SECONDS)), result
            except (KeyError, ValueError):
                _cache[key] = now + seconds, result
        return _cache[key][1]


def _run(command: Sequence[str], variables: Mapping[str, str], title: str) -> str:
    """Run a command and return its standard output."""
    try:
        process = subprocess.run(command, env=variables, input=b"", capture_output=True, timeout=_TIMEOUT)
    except subprocess.TimeoutExpired:
        raise auth_error(
            f"{title} gave no credentials in {_TIMEOUT} s. Sign in first, since nothing can prompt."
        ) from None
    except (OSError, ValueError) as error:
        raise auth_error(f"{title} can't be run: {error}.") from None
    if process.returncode:
        stderr = _error_excerpt(process.stderr.decode("utf-8", "replace"), variables)
        raise auth_error(f"{title} failed with exit code {process.returncode}{f': {stderr}' if stderr else ''}.")
    return process.stdout.decode("utf-8", "replace")


def _parse_credentials(output: str) -> Mapping[str, str]:
    try:
        data = json.loads(output)
    except ValueError:
        return {}
    return get_strings(data, "Credentials") or get_strings(data)


def _error_excerpt(text: str, variables: Mapping[str, str]) -> str:
    """Shorten an error's text to one line without secrets."""
    return excerpt(" ".join(redact(text, secrets_in(variables)).split()), 600).rstrip(".")
