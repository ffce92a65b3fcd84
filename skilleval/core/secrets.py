"""Finding secrets among environment variables, and removing them from what is stored or shown."""

import os
import re
from collections.abc import Collection, Mapping
from typing import Any

_SECRET_NAME = re.compile(
    r"(?:^|_)KEY$|API_?KEY|TOKEN$|SECRET|PASSWORD|PASSWD|CREDENTIALS?$|_(?:HEADERS|PAT|PASS|PWD)$", re.IGNORECASE
)
_SECRET_HEADER = re.compile(r"(?:key|token|secret|authorization) *[:=] *(?:bearer +|basic +)?([^\s,]+)", re.IGNORECASE)
_URL_PASSWORD = re.compile(r"://[^/@\s:]*:([^/@\s]+)@")
_MIN_SECRET_LENGTH = 8  # A shorter value, such as the placeholder "none", would match ordinary text.
_NOT_SECRET_NAME = re.compile(r"(?:SORT|CACHE|PARTITION|PRIMARY|FOREIGN|PUBLIC|ROUTING|PROJECT)_KEY$", re.IGNORECASE)
_ANSWER_NAME = re.compile(r"ANSWER|EXPECT|SOLUTION", re.IGNORECASE)
# Letters that can be spoken, as in the default passwords "postgres" and "changeme". Random letters seldom can.
_WORD = re.compile(r"(?!.*(?i:[^aeiouy]{5}))(?:[A-Za-z][a-z]{1,14}|[A-Z]{1,15})")


def secrets_in(environment: Mapping[str, str]) -> set[str]:
    """Find the values to redact. An ordinary word is never one: redacting it would change criteria and answers."""
    named = {name: value for name, value in environment.items() if not _NOT_SECRET_NAME.search(name)}
    return {secret for secret in _secret_values(named) if not _WORD.fullmatch(secret)}


def is_secret(name: str, value: str) -> bool:
    """Whether a variable must not be passed on, because of its name or the password in its URL."""
    return bool(_secret_values({name: value}))


def may_be_secret(name: str) -> bool:
    return bool(_SECRET_NAME.search(name))


def without_logins(text: str) -> str:
    """Take the login out of each URL that has a password."""
    return _URL_PASSWORD.sub("://", text) if "@" in text else text


def is_credential(name: str, value: str, *, in_code: bool = False) -> bool:
    """Whether a value only grants access, and so can't decide a result.

    A name such as `ANSWER_KEY` or `SECRET_WORD` is common in code, so there the value must be in the environment too.
    """
    if (
        not (may_be_secret(name) and is_secret(name, value))
        or _NOT_SECRET_NAME.search(name)
        or _ANSWER_NAME.search(name)
    ):
        return False
    return not in_code or "apikey" in name.lower().replace("_", "") or value in os.environ.values()


def is_whole_secret(name: str, value: str) -> bool:
    """Whether all of a variable's value is a secret, and not just a part of it."""
    return value.strip() in _secret_values({name: value})


def _secret_values(environment: Mapping[str, str]) -> set[str]:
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
