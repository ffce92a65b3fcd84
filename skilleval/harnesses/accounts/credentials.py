"""Credentials that have to be fetched: from a cloud's SDK, or from a command in the user's settings.

This happens outside the sandbox, so that an agent's program gets the result and never the files, refresh tokens and
private keys behind it.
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

_TIMEOUT = 60
_REUSE_SECONDS = 300  # for credentials that don't say when they expire
_MARGIN = 1200  # A turn keeps the credentials that it starts with, so they are renewed well before they expire.
_LEAST_REUSE = 30  # Some sources give the same token until it has nearly expired.
_SCRIPT = Path(__file__).with_name("fetch_credentials.py")
_CLOUDS = {  # title, extra, package
    "aws": ("AWS", "bedrock", "boto3"),
    "google": ("Google Cloud", "vertex", "google-auth[requests]"),
    "azure": ("Azure", "azure", "azure-identity"),
}

_fetched: dict[object, tuple[float, Mapping[str, str]]] = {}
_locks: dict[int, threading.Lock] = {}  # by process, since a fork may copy a lock that is held


class MissingExtra(HarnessError):
    """A cloud's SDK is not installed."""


def missing_extra(cloud: str) -> MissingExtra:
    title, extra, package = _CLOUDS[cloud]
    message = f'Signing in to {title} needs its SDK. Run `pip install "{package}"` (the `{extra}` extra).'
    return MissingExtra(message, kind=ErrorKind.AUTH)


def from_sdk(cloud: str, variables: Mapping[str, str], problem: str, cure: str) -> Mapping[str, str]:
    """What `fetch_credentials` prints for `cloud`, with `variables` as its whole environment."""

    def fetch() -> Mapping[str, str]:
        answer = _object_in(_output([sys.executable, "-P", str(_SCRIPT), cloud], variables, _CLOUDS[cloud][0]))
        if "Missing" in answer:
            raise missing_extra(cloud)
        if "Unreachable" in answer:
            message = f"{_CLOUDS[cloud][0]}'s sign-in can't be reached: {_shown(answer['Unreachable'], variables)}."
            raise HarnessError(message, kind=ErrorKind.API, transient=True)
        if "Error" in answer or not answer:
            raise auth_error(f"{problem}: {_shown(answer.get('Error', 'no answer'), variables)}. {cure}")
        return answer

    return _reused(cloud, variables, fetch)


def from_command(command: Sequence[str], variables: Mapping[str, str], title: str, seconds: float) -> str:
    """The key that a command prints. It is run again after `seconds`."""

    def fetch() -> Mapping[str, str]:
        key = _output(command, variables, title).strip()
        if len(key.splitlines()) != 1:
            raise auth_error(f"{title} must print a key and nothing else. Correct it.")
        return {"Token": key}

    return _reused(tuple(command), variables, fetch, seconds)["Token"]


def from_aws_command(command: str, variables: Mapping[str, str], title: str) -> Mapping[str, str]:
    """The keys that a command prints, in the form of `aws sts` or of `aws configure export-credentials`."""

    def fetch() -> Mapping[str, str]:
        answer = _object_in(_output(["/bin/sh", "-c", command], variables, title))
        if not (answer.get("AccessKeyId") and answer.get("SecretAccessKey")):
            raise auth_error(f"{title} must print JSON with AccessKeyId and SecretAccessKey. Correct it.")
        return answer

    return _reused(command, variables, fetch)


def _reused(
    source: object,
    variables: Mapping[str, str],
    fetch: Callable[[], Mapping[str, str]],
    seconds: float = _REUSE_SECONDS,
) -> Mapping[str, str]:
    key = (source, frozenset(variables.items()))
    with _locks.setdefault(os.getpid(), threading.Lock()):
        now = time.time()
        for old in [old for old, (until, _) in _fetched.items() if until <= now]:
            del _fetched[old]
        if key not in _fetched:
            answer = fetch()
            try:
                expiry = datetime.datetime.fromisoformat(answer["Expiration"]).timestamp()
                _fetched[key] = max(expiry - _MARGIN, min(expiry, now + _LEAST_REUSE)), answer
            except (KeyError, ValueError):
                _fetched[key] = now + seconds, answer
        return _fetched[key][1]


def _output(command: Sequence[str], variables: Mapping[str, str], title: str) -> str:
    try:
        done = subprocess.run(command, env=variables, input=b"", capture_output=True, timeout=_TIMEOUT)
    except subprocess.TimeoutExpired:
        raise auth_error(
            f"{title} gave no credentials in {_TIMEOUT} s. Sign in first, since nothing can prompt."
        ) from None
    except (OSError, ValueError) as error:
        raise auth_error(f"{title} can't be run: {error}.") from None
    if done.returncode:
        said = _shown(done.stderr.decode("utf-8", "replace"), variables)
        raise auth_error(f"{title} failed with exit code {done.returncode}{f': {said}' if said else ''}.")
    return done.stdout.decode("utf-8", "replace")


def _object_in(output: str) -> Mapping[str, str]:
    try:
        data = json.loads(output)
    except ValueError:
        return {}
    return get_strings(data, "Credentials") or get_strings(data)


def _shown(text: str, variables: Mapping[str, str]) -> str:
    return excerpt(" ".join(redact(text, secrets_in(variables)).split()), 600).rstrip(".")
