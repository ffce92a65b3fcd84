"""Whether a schema is a JSON Schema at all."""

import functools
import json
from collections.abc import Container, Iterable
from typing import TypeVar

# MERGED FROM testing.rules.refusal: How a rule refuses a request.


T = TypeVar("T")


class Refusal(Exception):
    """The real API would answer with this error. `param` and `code` are fields of OpenAI's errors."""

    def __init__(self, message: str, param: str | None = None, code: str | None = None, *, status: int = 400) -> None:
        super().__init__(message)
        self.message, self.param, self.code, self.status = message, param, code, status


def first_unknown(names: Iterable[str], known: Container[str]) -> str | None:
    return next((name for name in names if name not in known), None)


def first_repeated(values: Iterable[T]) -> T | None:
    seen = set()
    for value in values:
        if value in seen:
            return value
        seen.add(value)
    return None


def schema_problem(schema: object) -> str | None:
    """The first thing that draft 2020-12 does not allow, if any."""
    return _schema_problem(json.dumps(schema))


@functools.lru_cache(maxsize=512)  # An agent sends the same tools with every request.
def _schema_problem(text: str) -> str | None:
    from jsonschema import Draft202012Validator

    # Not `check_schema`, which would want each `pattern` in Python's syntax.
    errors = Draft202012Validator(Draft202012Validator.META_SCHEMA).iter_errors(json.loads(text))
    return next((f"{error.message} at {error.json_path}" for error in errors), None)
