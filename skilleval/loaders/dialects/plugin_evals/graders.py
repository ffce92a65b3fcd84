"""Reading the six grader types of plugin evals as assertions."""

import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from attrs import frozen

from skilleval.assertions import Criterion, FileCreated, Not, NotRegex, Regex, ToolCalled, ToolTrajectory
from skilleval.assertions.base import BaseAssertion
from skilleval.core.text import encodable, shorten, suggestion
from skilleval.loaders import fixtures
from skilleval.loaders.assertion_types import escape_regex
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.values import key_of
from skilleval.reading.decoding import read_text
from skilleval.reading.document import Value
from skilleval.reading.plugins import Plugin

_VIEWS = {"last_message": "last_message", "files": "created_files", "trace": "trace", "mock_calls": "mock_calls"}
_ARMS = {"with-only": False, "both": True}
_MAX_BASELINE_LENGTH = 40_000


@frozen
class Grader:
    """A grader as it is written: its keys, the body of its file, and the folder of its case."""

    keys: Value
    body: str
    name: str
    folder: Path
    plugins: Sequence[Plugin]
    context: FileContext

    def read(self) -> BaseAssertion:
        kind = self.keys["type"].text()
        if kind not in _TYPES:
            raise self.keys.error(f'unknown type "{shorten(kind, 80)}". {suggestion(kind, _TYPES)}')
        options: dict[str, Any] = {"name": self.name}
        if weight := self.keys["weight"]:
            options["weight"] = weight.number()
        if arm := self.keys["arm"]:
            options["in_lift"] = _choice(arm, _ARMS)
        elif self.keys.first("target", "focus").data == "mock_calls":
            options["in_lift"] = False
        return _TYPES[kind](self, options)

    def text(self, key: str) -> str:
        """Return the text under `key`, or else the body of the grader's file."""
        if not (text := self.keys[key].optional_text() or self.body):
            raise self.keys.error(f'it has no "{key}". Add it, or write it below the front matter.')
        return text


def _choice(value: Value, choices: dict[str, Any]) -> Any:
    if (word := value.text()) not in choices:
        raise value.error(f'unknown {key_of(value)} "{shorten(word, 80)}". {suggestion(word, choices)}')
    return choices[word]


def _subject(value: Value) -> dict[str, Any]:
    """Read what a grader looks at, as the argument `path` or `focus`."""
    if isinstance(value.data, dict):
        _choice(value["source"], {"file": None})
        return {"path": value["path"].text()}
    return {"focus": _choice(value, _VIEWS) if value else "last_message"}


def _regex(grader: Grader, options: dict[str, Any]) -> BaseAssertion:
    keys, pattern = grader.keys, grader.text("pattern")
    options |= {**_subject(keys["target"]), "js_flags": keys["flags"].optional_text() or ""}
    match = keys["match"].optional_text() or "contains"
    if counted := re.fullmatch(r"count: ?([0-9]{1,9})", match):
        return Regex(pattern, count=int(counted[1]), **options)
    if match not in ("contains", "not_contains"):
        raise keys.error('"match" must be "contains", "not_contains" or "count:N".')
    return Regex(pattern, **options) if match == "contains" else NotRegex(pattern, **options)


def _call(grader: Grader, call: Value, **options: Any) -> ToolCalled:
    tool = (call["tool"] if isinstance(call.data, dict) else call).text()
    arguments = call["input_match"].optional_text()
    if tool == "Skill" and arguments:
        # Where the skills are installed on their own, the agent knows them without the plugin's name.
        for plugin in grader.plugins:
            arguments = re.sub(
                rf'(?<="){re.escape(plugin.name)}:', lambda found: f"(?:{escape_regex(found[0])})?", arguments
            )
    return ToolCalled(tool, arguments=arguments, js_flags="" if arguments else None, **options)


def _tool_used(grader: Grader, options: dict[str, Any]) -> BaseAssertion:
    minimum, maximum = grader.keys["min"], grader.keys["max"]
    if maximum and not minimum and maximum.integer() == 0:
        raise maximum.error('"max: 0" can never pass, since "min" is 1 by default. Add "min: 0".')
    counts = {"at_least": minimum.integer() if minimum else 1, "at_most": maximum.integer() if maximum else None}
    return _call(grader, grader.keys, **counts, **options)


def _tool_order(grader: Grader, options: dict[str, Any]) -> BaseAssertion:
    steps = [_call(grader, grader.keys[key]) for key in ("before", "after")]
    return ToolTrajectory(steps, mode="first_use", **options)


def _file_exists(grader: Grader, options: dict[str, Any]) -> BaseAssertion:
    glob, exists = grader.keys["path"].text(), grader.keys["exists"]
    return FileCreated(glob, **options) if not exists or exists.flag() else Not(FileCreated(glob), **options)


def _llm(grader: Grader, options: dict[str, Any]) -> BaseAssertion:
    return Criterion(grader.text("criteria"), **_subject(grader.keys["focus"]), **options)


def _baseline(grader: Grader, options: dict[str, Any]) -> BaseAssertion:
    path = fixtures.find(fixtures.relative_path(grader.keys["baseline_file"]), [grader.folder], grader.context)
    transcript = shorten(
        "\n".join(filter(None, map(_transcript_line, read_text(path)[0].split("\n")))), _MAX_BASELINE_LENGTH
    )
    if not transcript:
        raise grader.keys.error(f"{path.name} holds no messages. Save a session's transcript there.")
    claim = f"The outcome is at least as good as the reference below, by this measure: {grader.text('criteria')}"
    return Criterion(f"{claim}\n\nThe reference, an earlier run of this task:\n{transcript}", **options)


def _transcript_line(line: str) -> str:
    """Return the role and content of one line of a transcript, without its ids and figures."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return line.strip()
    message = record.get("message", record) if isinstance(record, dict) else None
    if not (isinstance(message, dict) and message.get("content")):
        return ""
    return encodable(f"{message.get('role', 'assistant')}: {json.dumps(message['content'], ensure_ascii=False)}")


_TYPES: dict[str, Callable[[Grader, dict[str, Any]], BaseAssertion]] = {
    "regex": _regex,
    "tool_used": _tool_used,
    "tool_order": _tool_order,
    "file_exists": _file_exists,
    "llm": _llm,
    "baseline": _baseline,
}
