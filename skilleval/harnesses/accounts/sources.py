"""Read the environment variables and settings files that choose an account."""

import os
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from skilleval.core.errors import ErrorKind, HarnessError, SkillEvalError
from skilleval.reading.decoding import decode
from skilleval.reading.jsonc import parse_json

NO_KEY = "no key"
"""The description of an account that has no credentials."""

# The rest of `env=` is for the agent's shell, such as a proxy or a PATH.
_ACCOUNT_VARIABLE = re.compile(
    r"(?:ANTHROPIC|CLAUDE_CODE|OPENAI|CODEX|GEMINI|AWS|AZURE|GOOGLE|GCLOUD|CLOUDSDK|CLOUD_ML|VERTEX|GCE)_.*"
    r"|NODE_EXTRA_CA_CERTS"
)


def account_variables(env: Mapping[str, str]) -> dict[str, str]:
    """Return the variables of `env` that can choose an account or sign in to one."""
    return {name: value for name, value in env.items() if _ACCOUNT_VARIABLE.fullmatch(name)}


def merge_variables(*layers: Mapping[str, str], groups: Collection[Collection[str]] = ()) -> dict[str, str]:
    """Merge several sets of variables. Later layers win, and a blank value unsets a variable.

    Each of `groups` names variables that replace one another, such as a profile and a key. All variables of a group are
    taken from the last layer that sets any of them.
    """
    merged: dict[str, str] = {}
    for layer in layers:
        for group in groups:
            if any(layer.get(name, "").strip() for name in group):
                merged = {name: value for name, value in merged.items() if name not in group}
        merged.update(layer)
    return {name: value.strip() for name, value in merged.items() if value.strip()}


def first_value(variables: Mapping[str, str], *names: str) -> str | None:
    """Return the value of the first of `names` that is not blank."""
    return next((value for name in names if (value := variables.get(name, "").strip())), None)


def pick(variables: Mapping[str, str], names: Collection[str]) -> dict[str, str]:
    """Return those of `names` that are set and not empty, with their values."""
    return {name: variables[name] for name in names if variables.get(name)}


def is_on(variables: Mapping[str, str], name: str) -> bool:
    return variables.get(name, "").strip().lower() in ("1", "true", "yes", "on")


def host_of(url: str) -> str:
    """Return a URL's host and port for a message, without the password that the URL may contain."""
    try:
        return urlsplit(url).netloc.rpartition("@")[2] or "a base URL without http://"
    except ValueError:
        return "a malformed base URL"


def describe_credential(credential: str, url: str | None) -> str:
    """Describe a credential by its name and, if there is one, the server that it is sent to."""
    return f"{credential} at {host_of(url)}" if url else credential


def parse_headers(text: str) -> dict[str, str]:
    """Parse lines of `Name: value`."""
    pairs = (line.partition(":") for line in text.splitlines())
    return {name.strip(): value.strip() for name, colon, value in pairs if colon and name.strip()}


def auth_error(message: str) -> HarnessError:
    return HarnessError(message, kind=ErrorKind.AUTH)


def config_folder(variable: str, default: str) -> Path:
    """Return the folder that the environment variable names, or else `default`."""
    return Path(os.path.expanduser(os.environ.get(variable) or default))


def read_optional_file(path: Path) -> str:
    """Return a file's text, or an empty string if it does not exist or we may not read it."""
    try:
        return decode(path.read_bytes())[0]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError):
        return ""
    except OSError as error:
        raise auth_error(f"{path} may choose the account, but can't be read: {error.strerror}.") from None


def read_settings(path: Path, account_pattern: str) -> dict[str, Any]:
    """Read a JSON or TOML settings file.

    A file whose text does not match `account_pattern` can't choose an account. It is not parsed, so its syntax errors
    don't stop a run.
    """
    text = read_optional_file(path)
    if not re.search(account_pattern, text):
        return {}
    try:
        return get_table(tomllib.loads(text) if path.suffix == ".toml" else parse_json(text, path).data)
    except (ValueError, SkillEvalError) as error:
        line = re.search(r"(?:line |\.json:)(\d+)", str(error))  # The rest of the message may quote a key.
        location = f"{path}:{line[1]}" if line else path
        raise auth_error(f"{location}: this file chooses the account, but its syntax is wrong. Correct it.") from None


def get_table(value: object, *path: str) -> dict[str, Any]:
    """Return the mapping at `path` in nested settings, or an empty one."""
    for name in path:
        value = value.get(name) if isinstance(value, Mapping) else None
    return dict(value) if isinstance(value, Mapping) else {}


def get_strings(value: object, *path: str) -> dict[str, str]:
    """Like `get_table`, with each value as a string, since people also write `"CLAUDE_CODE_USE_BEDROCK": 1`."""
    return {name: str(item) for name, item in get_table(value, *path).items() if isinstance(item, str | int)}
