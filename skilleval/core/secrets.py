"""Finding secrets among environment variables, and removing them from what is stored or shown."""

import re
from collections.abc import Collection, Mapping
from typing import Any

_SECRET_NAME = re.compile(
    r"(?:^|_)KEY$|API_?KEY|TOKEN$|SECRET|PASSWORD|PASSWD|CREDENTIALS?$|_(?:HEADERS|PAT|PASS|PWD)$", re.IGNORECASE
)
_SECRET_HEADER = re.compile(r"(?:key|token|secret|authorization) *[:=] *(?:bearer +|basic +)?([^\s,]+)", re.IGNORECASE)
_URL_PASSWORD = re.compile(r"://[^/@\s:]*:([^/@\s]+)@")
_MIN_SECRET_LENGTH = 8  # A shorter value, such as the placeholder "none", would match ordinary text.


def secrets_in(environment: Mapping[str, str]) -> set[str]:
    """Find the values that look secret, by their variable's name or as the password of a URL."""
    found = {value.strip() for name, value in environment.items() if _SECRET_NAME.search(name)}
    found.update([key for value in found for key in _SECRET_HEADER.findall(value)])
    found.update(match[1] for value in environment.values() if "@" in value and (match := _URL_PASSWORD.search(value)))
    return {secret for secret in found if len(secret) >= _MIN_SECRET_LENGTH}


def contains_secret(text: str, secrets: Collection[str]) -> bool:
    return any(map(text.__contains__, secrets))


def redact(text: str, secrets: Collection[str]) -> str:
    """Replace each secret in `text` with `[secret]`."""
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        text = text.replace(secret, "[secret]")
    return text


def redact_data(value: Any, secrets: Collection[str]) -> Any:
    """Apply `redact` to every string in JSON-like data."""
    if isinstance(value, str):
        return redact(value, secrets)
    if isinstance(value, Mapping):
        return {redact_data(key, secrets): redact_data(item, secrets) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [redact_data(item, secrets) for item in value]
    return value
