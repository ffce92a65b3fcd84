"""Writing a suite as an AgentV `EVAL.yaml`, in which any text reads back unchanged."""

import os
import re
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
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
from skilleval.core.suite import Suite
from skilleval.loaders import aliases
from skilleval.loaders.cases import case_id
from skilleval.loaders.values import main_list
from skilleval.reading.document import Value

_GUIDE = """\
#
# A judge costs a model call and may waver. Where a fact can be tested, put one of these under "assert":
#   - {type: contains, value: "42"}        likewise regex, equals and is-json; "path" reads a file, not the reply
#   - {type: code-judge, command: [python, grade.py]}            your own script: JSON in, a score out
#   - {type: tool-trajectory, minimums: {Read: 1}}               which tools were called, and in what order
#   - {type: composite, assert: [...]}                           several as one, each with its "weight"
# A test may also have "turns" for a conversation, and a "workspace" with a template, repos and hooks.

"""
_THRESHOLD = """
default_test:
  # Without a threshold, every assertion must pass. With 0.8, a weighted score of 0.8 is enough.
  threshold: null

tests:
"""

_TEXT_OPTIONS = {"path": "path", "ignore_case": "ignore_case"}
# For each class, its type and the key of each field.
_TYPES: dict[type, tuple[str, dict[str, str]]] = {
    Criterion: ("llm-judge", {"text": "prompt", "scale": "scale"}),
    Contains: ("contains", {"text": "value", **_TEXT_OPTIONS}),
    Equals: ("equals", {"text": "value", "path": "path"}),
    Regex: ("regex", {"pattern": "pattern", **_TEXT_OPTIONS}),
    # AgentV's "not-regex" would pass on a missing file.
    NotRegex: ("not-contains-pattern", {"pattern": "pattern", **_TEXT_OPTIONS}),
    FileExists: ("file-exists", {"path": "path"}),
    FileAbsent: ("file-absent", {"path": "path"}),
    Command: ("command", {key: key for key in ("run", "cwd", "requires", "expect_exit")}),
    ToolCalled: ("tool-called", {"tool": "tool", "arguments": "pattern"}),
    ToolNotCalled: ("tool-not-called", {"tool": "tool", "arguments": "pattern"}),
}
_TEMPLATED = ("input", "turns", "expected_output", "assert")


def suite_as_yaml(suite: Suite, root: Value, folder: Path, bases: Sequence[Path]) -> str:
    """Return the text of an `EVAL.yaml` in `folder`.

    `root` is the source file's document. `bases` are the folders in which the new file's paths are searched, in order.
    """
    source = root.document.path.name
    unread = (finding.message for finding in suite.findings if finding.rule == "unread-keys")
    parts = [_comment(f"Converted from {source}. Remove that file when you adopt this one, or each case runs twice.")]
    parts += (_comment(f"Not carried over from {source}. {message}") for message in unread)
    parts += (_GUIDE, _as_yaml(_settings(suite, root)), _THRESHOLD)
    originals = {case_id(item): item for item in (root, *main_list(root, aliases.CASES).items())}
    for case in suite.cases:
        test, files = _case_entry(case), dict(case.files)
        if case.error:
            parts.append(_comment("A file of this test was not found, so all its paths are as they were typed.", 2))
            original = originals.get(case.id, root)
            sections = (original, original.first(*aliases.PROMPT))
            listed: list[object] = [
                item.data for section in sections for key in aliases.FILES for item in section[key].items()
            ]
        else:
            if isinstance(template := files.pop(".", None), Path):
                test["workspace"] = {"template": os.path.relpath(template, folder)}
            listed = [_fixture_entry(path, content, bases) for path, content in files.items()]
        if "brace" in test.get("vars", ()):
            parts.append(_comment('"{{ brace }}" stands for "{", so that text like a template stays text.', 2))
        parts += _as_yaml([test | ({"files": listed} if listed else {})], 2), "\n"
    if suite.triggers:
        triggers = [attrs.asdict(trigger, filter=lambda _, value: value is not None) for trigger in suite.triggers]
        parts += _as_yaml({"triggers": triggers}), "\n"
    return "".join(parts[:-1])


def _settings(suite: Suite, root: Value) -> dict[str, Any]:
    tests_a_skill = suite.skills or isinstance(root.first(*aliases.SKILL).data, str)
    optional = {"description": suite.description, "tags": suite.tags, "models": suite.models}
    return {
        "skill_name" if tests_a_skill else "name": suite.name,
        **{key: value for key, value in optional.items() if value},
    }


def _case_entry(case: Case) -> dict[str, Any]:
    """Return a case as an entry under `tests`, without its files.

    Fields that AgentV has no key for are left out, so the caller must check that the entry loads back.
    """
    entry: dict[str, Any] = {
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
    entry = {key: value for key, value in entry.items() if value is not None}
    variables = {}
    if case.expected_output and case.prompt and not case.assertions:
        variables["input"] = entry.pop("input")  # Without `vars`, the expected output would become a criterion.
    templated = {key: entry[key] for key in _TEMPLATED if key in entry}
    if _would_be_filled_in(templated, with_variables=bool(variables)):
        entry |= _escaped(templated)
        variables["brace"] = "{"
    return entry | ({"vars": variables} if variables else {})


def _assertion(assertion: Any) -> dict[str, Any]:
    kind, keys = _TYPES[type(assertion)]
    if isinstance(assertion, Criterion) and not _is_plain_prose(assertion.text):
        kind, keys = "llm", {"text": "text"}
    if isinstance(assertion, Contains) and not isinstance(assertion.text, str):
        kind = "contains-all"
    values = {key: getattr(assertion, field) for field, key in {**keys, "required": "required"}.items()}
    named = {"name": assertion.name} if assertion.name else {}
    weighted = {"weight": assertion.weight} if assertion.weight != 1 else {}
    return {**named, "type": kind, **{key: value for key, value in values.items() if value}, **weighted}


def _is_plain_prose(text: str) -> bool:
    """Whether a judge's prompt is safe as it is. AgentV reads it as a template, and reads one word as a file's name."""
    return " " in text and text == text.strip() and "{{" not in text and not text.startswith("file://")


def _would_be_filled_in(data: Any, with_variables: bool) -> bool:
    if isinstance(data, str):
        return bool(re.search(r"\{[{%]" if with_variables else r"\$\{\{|\A\s*\{\{", data))
    items = data.values() if isinstance(data, dict) else data if isinstance(data, list | tuple) else ()
    return any(_would_be_filled_in(item, with_variables) for item in items)


def _escaped(data: Any) -> Any:
    """Replace each `{` that would start a template expression with the variable `brace`."""
    if isinstance(data, dict):
        return {key: _escaped(item) for key, item in data.items()}
    if isinstance(data, list | tuple):
        return [_escaped(item) for item in data]
    return re.sub(r"\{(?=[{%])", "{{ brace }}", data) if isinstance(data, str) else data


def _fixture_entry(path: str, content: Fixture, bases: Sequence[Path]) -> object:
    """Return an entry under `files` that finds `content` from one of `bases`."""
    if not isinstance(content, Path):
        return {"path": path, "content": content}
    if _resolve(path, bases) == content:
        return path
    candidates = [os.path.relpath(content, base) for base in bases]
    source = next((candidate for candidate in candidates if _resolve(candidate, bases) == content), candidates[0])
    return {"path": path, "source": source}


def _resolve(path: str, bases: Sequence[Path]) -> Path | None:
    return next((Path(os.path.realpath(base / path)) for base in bases if os.path.exists(base / path)), None)


class _Dumper(yaml.SafeDumper):
    """Writes indented lists, and no YAML aliases."""

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)

    def ignore_aliases(self, data: Any) -> bool:
        return True


def _represent_text(dumper: _Dumper, text: str) -> yaml.Node:
    style = None if text[:1].isalpha() else "'"
    if not text.replace("\n", "").isprintable() or text.endswith("\n\n") or not text.strip():
        style = '"'
    elif "\n" in text:
        style = "|"
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_multi_representer(str, _represent_text)
_Dumper.add_representer(str, _represent_text)


def _as_yaml(data: object, indent: int = 0) -> str:
    text = yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=sys.maxsize)
    return re.sub(r"(?m)^(?=.)", " " * indent, text)


def _comment(text: str, indent: int = 0) -> str:
    start = " " * indent + "# "
    safe = "".join(character if character.isprintable() else " " for character in text)
    return textwrap.fill(safe, 116, initial_indent=start, subsequent_indent=start, break_on_hyphens=False) + "\n"
