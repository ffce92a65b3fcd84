"""Filling in AgentV's templates: `{{ variables }}`, and environment variables as `${{ NAME }}` or `{{ env.NAME }}`."""

import json
import os
import re
from collections.abc import Callable, Container, Mapping
from typing import Any

from attrs import evolve, frozen

from skilleval.core.secrets import is_secret
from skilleval.core.text import encodable, excerpt
from skilleval.loaders.cases import Unsupported
from skilleval.loaders.values import parse_scalars
from skilleval.reading.decoding import MAX_BYTES
from skilleval.reading.document import Value

PLACEHOLDER = re.compile(r"(\$?)\{\{\s*+([^{}]{1,200}?)\s*+\}\}")
_PATH = re.compile(r"[A-Za-z_][\w-]*(?:\.[\w-]+)*")
_STATEMENT = re.compile(r"\{%-?\s*+(?:if|for|set|include|raw|macro)\b")
_FILTERS: dict[str, Callable[[str], str]] = {"upper": str.upper, "lower": str.lower, "trim": str.strip, "safe": str}
_ABSENT = object()


@frozen
class Variables:
    """A test's `vars`. `None` means the earlier syntax, in which `{{ x }}` is plain text."""

    values: Mapping[str, Any] | None

    def render(self, value: Value, keep: Container[str] = ()) -> Value:
        """Fill in the placeholders in all text of `value`, except for the names in `keep`."""
        return evolve(value, data=self._fill(value.data, value, keep))

    def _fill(self, data: Any, source: Value, keep: Container[str]) -> Any:
        if isinstance(data, dict):
            return {key: self._fill(item, source, keep) for key, item in data.items()}
        if isinstance(data, list):
            return [self._fill(item, source, keep) for item in data]
        if not isinstance(data, str) or "{" not in data:
            return data
        if self.values is not None and (statement := _STATEMENT.search(data)):
            raise Unsupported(f'the template statement "{statement[0]}"')
        if whole := PLACEHOLDER.fullmatch(data.strip()):
            return self._look_up(whole, source, keep)
        size = 0

        def replace(found: re.Match[str]) -> str:
            nonlocal size
            text = as_text(self._look_up(found, source, keep))
            if (size := size + len(text)) > MAX_BYTES:
                raise source.error("it is larger than 20 MB with its variables filled in. Move the text to a file.")
            return text

        return PLACEHOLDER.sub(replace, data) if "{{" in data else data

    def _look_up(self, found: re.Match[str], source: Value, keep: Container[str]) -> Any:
        dollar, (name, *filters) = found[1], map(str.strip, found[2].split("|"))
        if self.values is None:
            return _environment(name) if dollar and re.fullmatch(r"[A-Z][A-Z0-9_]*", found[2]) else found[0]
        if name.startswith("env.") and not filters and not dollar:
            return _environment(name.removeprefix("env."))
        value = _value_at({"vars": self.values, **self.values}, name) if _PATH.fullmatch(name) else _ABSENT
        if name in keep and (value is _ABSENT or name in ("output", "answer")):
            return found[0]
        if value is _ABSENT and dollar:
            return _environment(name) if re.fullmatch(r"[A-Z][A-Z0-9_]*", found[2]) else found[0]
        if not _PATH.fullmatch(name) or not set(filters) <= {*_FILTERS, "dump"}:
            raise Unsupported(f"the template expression {excerpt(found[0], 80)}")
        if value is _ABSENT:
            message = f'"{name}" is in no "vars" of a test, and is left empty there. Add it, or correct the name.'
            source.report("missing-variable", "warning", message)
            value = ""
        for step in filters:
            value = (
                _FILTERS[step](as_text(value))
                if step in _FILTERS
                else json.dumps(parse_scalars(value), ensure_ascii=False)
            )
        return f"${as_text(value)}" if dollar else value


def _value_at(data: Any, path: str) -> Any:
    for key in path.split("."):
        if isinstance(data, list):
            data = {str(index): item for index, item in enumerate(data)}
        if not isinstance(data, dict) or key not in data:
            return _ABSENT
        data = data[key]
    return data


def _environment(name: str) -> str:
    """Read an environment variable, and refuse a secret.

    An eval file may come from a stranger, and its text goes to the agent and into the results.
    """
    if not (value := os.environ.get(name)):
        raise Unsupported(f"the environment variable {name}", "Set it before loading.")
    if is_secret(name, value):
        raise Unsupported(f"the secret {name}", "Remove it, and pass it as the harness's env.")
    return encodable(value)


def as_text(data: Any) -> str:
    if data is None or isinstance(data, str):
        return encodable(str(data or ""))
    return json.dumps(parse_scalars(data), ensure_ascii=False)
