"""The `Refusal` that a broken rule raises, and the checks that several APIs share."""

import functools
import json
from collections.abc import Container, Iterable
from typing import TypeVar

T = TypeVar("T")
Version = tuple[int, int]
"""The major and minor version in a model's name."""


class Refusal(Exception):
    """The real API would answer with this error. `param` and `code` are fields of OpenAI's errors."""

    def __init__(self, message: str, param: str | None = None, code: str | None = None, *, status: int = 400) -> None:
        super().__init__(message)
        self.message, self.param, self.code, self.status = message, param, code, status


def first_unknown(names: Iterable[str], allowed: Container[str]) -> str | None:
    return next((name for name in names if name not in allowed), None)


def first_repeated(values: Iterable[T]) -> T | None:
    seen = set()
    for value in values:
        if value in seen:
            return value
        seen.add(value)
    return None


def schema_problem(schema: object) -> str | None:
    """Return the first reason why `schema` is not valid JSON Schema (draft 2020-12), if any."""
    return _schema_problem(json.dumps(schema))


@functools.lru_cache(maxsize=512)  # An agent sends the same tools with every request.
def _schema_problem(text: str) -> str | None:
    from jsonschema import Draft202012Validator

    # Not `check_schema`, which requires each `pattern` in Python's syntax.
    errors = Draft202012Validator(Draft202012Validator.META_SCHEMA).iter_errors(json.loads(text))
    return next((f"{error.message} at {error.json_path}" for error in errors), None)
