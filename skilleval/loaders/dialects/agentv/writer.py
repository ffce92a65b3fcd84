"""YAML in which any text reads back as it was."""

import os
import re
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from skilleval.assertions import (
    Command,
    Contains,
    Criterion,
    Equals,
    FileAbsent,
    FileExists,
    NotRegex,
    Regex,
    ToolCalled,
    ToolNotCalled,
)
from skilleval.core.case import Case, Fixture

# MERGED FROM loaders.writing.entries: A case as an entry under AgentV's `tests`, but for its files.


# For each class, its type and the key of each field.
_ON_TEXT = {"path": "path", "ignore_case": "ignore_case"}
_TYPES: dict[type, tuple[str, dict[str, str]]] = {
    Criterion: ("llm-judge", {"text": "prompt", "scale": "scale"}),
    Contains: ("contains", {"text": "value", **_ON_TEXT}),
    Equals: ("equals", {"text": "value", "path": "path"}),
    Regex: ("regex", {"pattern": "pattern", **_ON_TEXT}),
    # AgentV's "not-regex" would pass on a missing file.
    NotRegex: ("not-contains-pattern", {"pattern": "pattern", **_ON_TEXT}),
    FileExists: ("file-exists", {"path": "path"}),
    FileAbsent: ("file-absent", {"path": "path"}),
    Command: ("command", {key: key for key in ("run", "cwd", "requires", "expect_exit")}),
    ToolCalled: ("tool-called", {"tool": "tool", "arguments": "pattern"}),
    ToolNotCalled: ("tool-not-called", {"tool": "tool", "arguments": "pattern"}),
}
_TEMPLATED = ("input", "turns", "expected_output", "assert")


def case_entry(case: Case) -> dict[str, Any]:
    """It leaves out what it has no key for, so the caller must check that it loads back."""
    written: dict[str, Any] = {
        "id": case.id,
        "name": case.name,
        "description": case.description,
        "tags": case.tags or None,
        "input": case.prompt,
        "turns": None if case.prompt else [{"input": turn.prompt} for turn in case.turns],
        "expected_output": case.expected_output,
        "policy": None if case.policy == "usually" else case.policy,
        "allowed_tools": case.allowed_tools,
        "max_turns": case.max_turns,
        "timeout_seconds": case.timeout,
        "assert": [_assertion(each) for each in case.assertions if type(each) in _TYPES] or None,
    }
    written = {key: value for key, value in written.items() if value is not None}
    variables = {}
    if case.expected_output and case.prompt and not case.assertions:
        variables["input"] = written.pop("input")  # Only with `vars` is an expected output no criterion.
    templated = {key: written[key] for key in _TEMPLATED if key in written}
    if _would_be_filled_in(templated, with_variables=bool(variables)):
        written |= _escaped(templated)
        variables["brace"] = "{"
    return written | ({"vars": variables} if variables else {})


def _assertion(assertion: Any) -> dict[str, Any]:
    kind, keys = _TYPES[type(assertion)]
    if isinstance(assertion, Criterion) and not _is_plain_prose(assertion.text):
        kind, keys = "llm", {"text": "text"}
    if isinstance(assertion, Contains) and not isinstance(assertion.text, str):
        kind = "contains-all"
    values = {key: getattr(assertion, field) for field, key in {**keys, "required": "required"}.items()}
    named = {"name": assertion.name} if assertion.name else {}
    weighed = {"weight": assertion.weight} if assertion.weight != 1 else {}
    return {**named, "type": kind, **{key: value for key, value in values.items() if value}, **weighed}


def _is_plain_prose(text: str) -> bool:
    """AgentV takes a judge's prompt for a template, and one word for the name of a file."""
    return " " in text and text == text.strip() and "{{" not in text and not text.startswith("file://")


def _would_be_filled_in(data: Any, with_variables: bool) -> bool:
    if isinstance(data, str):
        return bool(re.search(r"\{[{%]" if with_variables else r"\$\{\{|\A\s*\{\{", data))
    items = data.values() if isinstance(data, dict) else data if isinstance(data, list | tuple) else ()
    return any(_would_be_filled_in(item, with_variables) for item in items)


def _escaped(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _escaped(item) for key, item in data.items()}
    if isinstance(data, list | tuple):
        return [_escaped(item) for item in data]
    return re.sub(r"\{(?=[{%])", "{{ brace }}", data) if isinstance(data, str) else data


# MERGED FROM loaders.writing.fixture_entries: A case's files, as a new eval file can name them from where it lies.


def fixture_entry(place: str, content: Fixture, bases: Sequence[Path]) -> object:
    """An entry under `files`. `bases` are the folders in which the new file's paths are looked for, in order."""
    if not isinstance(content, Path):
        return {"path": place, "content": content}
    if _found(place, bases) == content:
        return place
    paths = [os.path.relpath(content, base) for base in bases]
    return {"path": place, "source": next((path for path in paths if _found(path, bases) == content), paths[0])}


def _found(path: str, bases: Sequence[Path]) -> Path | None:
    return next((Path(os.path.realpath(base / path)) for base in bases if os.path.exists(base / path)), None)


class _Dumper(yaml.SafeDumper):
    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)

    def ignore_aliases(self, data: Any) -> bool:
        return True


def _text(dumper: _Dumper, text: str) -> yaml.Node:
    style = None if text[:1].isalpha() else "'"
    if not text.replace("\n", "").isprintable() or text.endswith("\n\n") or not text.strip():
        style = '"'
    elif "\n" in text:
        style = "|"
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_multi_representer(str, _text)
_Dumper.add_representer(str, _text)


def as_yaml(data: object, indent: int = 0) -> str:
    text = yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=sys.maxsize)
    return re.sub(r"(?m)^(?=.)", " " * indent, text)


def comment(text: str, indent: int = 0) -> str:
    start = " " * indent + "# "
    safe = "".join(character if character.isprintable() else " " for character in text)
    return textwrap.fill(safe, 116, initial_indent=start, subsequent_indent=start, break_on_hyphens=False) + "\n"
