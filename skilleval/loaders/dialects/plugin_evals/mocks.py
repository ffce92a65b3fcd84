"""The fixed MCP mocks of plugin evals: reading `mocks/<server>/<tool>.md` as tools of a case, and running them."""

import functools
import glob
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from attrs import evolve, frozen

from skilleval.assertions.patterns import compile_pattern
from skilleval.core.case import Outcome
from skilleval.core.conversation import Tool
from skilleval.core.errors import FixtureError, SkillEvalError
from skilleval.core.text import excerpt
from skilleval.core.verdict import Status, Verdict
from skilleval.loaders import fixtures
from skilleval.loaders.cases import CaseDraft, Unsupported
from skilleval.loaders.dialects.plugin_evals.files import read_markdown
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.values import as_dict, parse_scalars
from skilleval.reading.decoding import read_text
from skilleval.reading.document import Value

_INPUT = re.compile(r"\{\{\s*input\.([\w.-]+)\s*\}\}")
_FILE = re.compile(r"\{\{\s*file:((?:[^{}]|\{input\.[\w.-]+\})++)\}\}")
INPUT_IN_A_NAME = re.compile(r"\{input\.([\w.-]+)\}")
_PATTERN = re.compile(r"/(.+)/([is]*)", re.DOTALL)
_JSON_TYPES: dict[str, tuple[type, ...]] = {
    "string": (str,),
    "number": (int, float),
    "integer": (int,),
    "boolean": (bool,),
    "object": (dict,),
    "array": (list,),
}
_EITHER = re.compile(f"{_INPUT.pattern}|{_FILE.pattern}")
_OUTWEIGHS_ALL = 1e9


def read_mocks(
    draft: CaseDraft, folders: Iterable[Path], plugin: str, graded: Sequence[str], context: FileContext
) -> list[Tool]:
    """Read the mocks under each of `folders`. A later folder's mock replaces an earlier one of the same name.

    `graded` are the tools that the case's graders name.
    """
    files = {
        (path.parent.name, path.stem): path
        for folder in folders
        if os.path.isdir(folder / "mocks")
        for path in sorted((folder / "mocks").glob("[!.]*/*.md"))
    }
    tools, expects = [], False
    for (server, tool), path in files.items():
        with draft.catch_errors(draft.entry, f"mock {server}/{tool}"):
            keys, body = read_markdown(path, context)
            if tool == "_server" or keys["type"].data not in (None, "fixed"):
                keys.mark_read()
                raise Unsupported(f"the agent mock {server}/{path.name}")
            script = _script(keys, body, context)
            # A server that is not the plugin's own has a shorter name.
            named = (name for name in graded if name.startswith("mcp__") and name.endswith(f"_{server}__{tool}"))
            name = next(named, f"mcp__plugin_{plugin}_{server}__{tool}")
            description, schema = _saved_definition(path, context) or (
                f"The tool {tool} of the server {server}.",
                _schema(script),
            )
            function = Mock(answer, json.dumps(script))
            tools.append(Tool(function, name=name, description=description, schema=schema))
            expects = expects or bool(script["expect"])
    if expects and draft.assertions:
        draft.assertions.append(MocksCalledRightly())
    return tools


def _script(keys: Value, body: str, context: FileContext) -> dict[str, Any]:
    """Return what `answer` needs to run a mock, as JSON data."""
    expect = as_dict(keys["expect"])
    for wanted in expect.values():
        if isinstance(wanted, str) and (pattern := _PATTERN.fullmatch(wanted)):
            compile_pattern(_js_pattern(pattern))
    files: dict[str, str] = {}
    for found in _FILE.finditer(body):
        written = fixtures.relative_path(evolve(keys, data=found[1]))
        files |= _files(written, keys.document.path.parent, context)
    return {"body": body, "files": files, "expect": expect, "error": bool(keys["error"]) and keys["error"].flag()}


def _files(written: str, server: Path, context: FileContext) -> dict[str, str]:
    """Read every file that a templated name can match. This is done now, so that no agent's input becomes a path."""
    pattern = "*".join(map(glob.escape, INPUT_IN_A_NAME.split(written)[::2]))
    for folder in (server, server.parent):
        if names := [name for name in sorted(glob.glob(pattern, root_dir=folder)) if os.path.isfile(folder / name)]:
            return {name: read_text(fixtures.find(name, [folder], context))[0] for name in names}
    raise FixtureError(f'"{written}" is not in {server}. Add it, or correct the path.')


def _saved_definition(path: Path, context: FileContext) -> tuple[str, dict[str, Any]] | None:
    """Return a tool's description and schema from the server's saved `tools/list` reply."""
    if not os.path.isfile(saved := path.with_name("_tools.json")):
        return None
    data = parse_scalars(context.include(saved).data)
    for key in ("result", "tools"):
        data = data.get(key, data) if isinstance(data, dict) else data
    for tool in data if isinstance(data, list) else ():
        if isinstance(tool, dict) and tool.get("name") == path.stem and isinstance(tool.get("inputSchema"), dict):
            return str(tool.get("description", "")), {"type": "object", **tool["inputSchema"]}
    return None


def _schema(script: dict[str, Any]) -> dict[str, Any]:
    """Make a schema that accepts any object, and lists the fields that the mock mentions as a hint to the model."""
    paths = [*script["expect"], *INPUT_IN_A_NAME.findall(script["body"].replace(" ", ""))]
    return {
        "type": "object",
        "properties": {path.partition(".")[0]: {} for path in paths},
        "additionalProperties": True,
    }


class MockError(SkillEvalError):
    """A mock's reply to a failed call."""


class Mock(functools.partial[str]):
    """`answer` bound to its script as JSON text, so that it can be pickled and is part of a result's fingerprint."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mock) and self.args == other.args

    def __hash__(self) -> int:
        return hash(self.args)


# Runs a mock on one call. The source of this function, with its docstring and every name in it, is part of stored
# fingerprints: any edit makes users' results stale.
def answer(script: str, /, **arguments: Any) -> str:
    """`script` has the `body`, the `files` that it may name, `expect` and `error`."""
    mock = json.loads(script)
    if problem := violation(mock["expect"], arguments):
        raise MockError(problem)

    def put(found: re.Match[str]) -> str:
        if found[1]:
            return _text(arguments, found[1])
        name = INPUT_IN_A_NAME.sub(lambda part: _text(arguments, part[1]), found[2].strip())
        if name not in mock["files"]:
            raise MockError(f"There is no data for {excerpt(name, 80)}.")
        return str(mock["files"][name])

    text = _EITHER.sub(put, mock["body"])
    if mock["error"]:
        raise MockError(text)
    return text


def _value_at(data: Any, path: str) -> Any:
    for key in path.split("."):
        data = {str(index): item for index, item in enumerate(data)} if isinstance(data, list) else data
        data = data.get(key) if isinstance(data, Mapping) else None
    return data


def _text(arguments: Mapping[str, Any], path: str) -> str:
    value = _value_at(arguments, path)
    return value if isinstance(value, str) else "" if value is None else json.dumps(value, ensure_ascii=False)


def _js_pattern(written: re.Match[str]) -> str:
    """Convert `/pattern/flags` to our syntax, with `^` and `$` matching only at the ends of the text."""
    return f"(?{written[2]}-m:{written[1]})"


def violation(expect: Mapping[str, Any], arguments: Mapping[str, Any]) -> str | None:
    """Describe the first argument that does not meet a mock's `expect`, if there is one."""
    for path, wanted in expect.items():
        value = _value_at(arguments, path)
        if isinstance(wanted, str) and wanted in _JSON_TYPES:
            is_met = type(value) in _JSON_TYPES[wanted]
        elif isinstance(wanted, str) and (pattern := _PATTERN.fullmatch(wanted)):
            is_met = (
                value is not None and compile_pattern(_js_pattern(pattern)).find(_text(arguments, path)) is not None
            )
        else:
            is_met = value == wanted or (isinstance(wanted, list) and value in wanted)
        if not is_met:
            return f'"{path}" must be {json.dumps(wanted)}, not {excerpt(_text(arguments, path), 80)}.'
    return None


# The name of this class is part of stored fingerprints.
@frozen
class MocksCalledRightly:
    """An assertion that makes the score 0 if a call breaks a mock's `expect`. Otherwise it changes nothing."""

    def check(self, outcome: Outcome) -> Verdict:
        text = "the mocked tools get the input that they expect"
        mocks = {tool.name: tool.function for tool in outcome.case.tools if isinstance(tool.function, Mock)}
        for call in outcome.tool_calls or ():
            mock = mocks.get(call.name)
            if mock and (problem := violation(json.loads(mock.args[0])["expect"], call.arguments)):
                evidence = f"{call.name}: {problem}"
                return Verdict(Status.FAIL, text=text, evidence=evidence, weight=_OUTWEIGHS_ALL, required=True)
        return Verdict(Status.SKIP, text=text, reason="no call is known to break this, and it counts only then")
