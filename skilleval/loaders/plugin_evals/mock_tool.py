"""A fixed MCP mock while it runs: its answer, and the check of what it was asked."""

import functools
import json
import re
from collections.abc import Mapping
from typing import Any

from attrs import frozen

from skilleval.assertions.patterns import compiled
from skilleval.core.case import Outcome
from skilleval.core.errors import SkillEvalError
from skilleval.core.text import excerpt
from skilleval.core.verdict import Status, Verdict

INPUT = re.compile(r"\{\{\s*input\.([\w.-]+)\s*\}\}")
FILE = re.compile(r"\{\{\s*file:((?:[^{}]|\{input\.[\w.-]+\})++)\}\}")
INPUT_IN_A_NAME = re.compile(r"\{input\.([\w.-]+)\}")
PATTERN = re.compile(r"/(.+)/([is]*)", re.DOTALL)
TYPES: dict[str, tuple[type, ...]] = {
    "string": (str,),
    "number": (int, float),
    "integer": (int,),
    "boolean": (bool,),
    "object": (dict,),
    "array": (list,),
}

_EITHER = re.compile(f"{INPUT.pattern}|{FILE.pattern}")
_OUTWEIGHS_ALL = 1e9


class MockError(SkillEvalError):
    """What a mock answers as a failed call."""


class Mock(functools.partial[str]):
    """`answer` with its script as JSON text, which makes it picklable and part of a result's fingerprint."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mock) and self.args == other.args

    def __hash__(self) -> int:
        return hash(self.args)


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


def _at(data: Any, path: str) -> Any:
    for key in path.split("."):
        data = {str(index): item for index, item in enumerate(data)} if isinstance(data, list) else data
        data = data.get(key) if isinstance(data, Mapping) else None
    return data


def _text(arguments: Mapping[str, Any], path: str) -> str:
    value = _at(arguments, path)
    return value if isinstance(value, str) else "" if value is None else json.dumps(value, ensure_ascii=False)


def js_pattern(written: re.Match[str]) -> str:
    """In our own syntax, with `^` and `$` at the ends of the text alone."""
    return f"(?{written[2]}-m:{written[1]})"


def violation(expect: Mapping[str, Any], arguments: Mapping[str, Any]) -> str | None:
    for path, wanted in expect.items():
        value = _at(arguments, path)
        if isinstance(wanted, str) and wanted in TYPES:
            holds = type(value) in TYPES[wanted]
        elif isinstance(wanted, str) and (pattern := PATTERN.fullmatch(wanted)):
            holds = value is not None and compiled(js_pattern(pattern)).find(_text(arguments, path)) is not None
        else:
            holds = value == wanted or (isinstance(wanted, list) and value in wanted)
        if not holds:
            return f'"{path}" must be {json.dumps(wanted)}, not {excerpt(_text(arguments, path), 80)}.'
    return None


@frozen
class MocksCalledRightly:
    """A call that breaks a mock's `expect` makes the trial's score 0. Otherwise this adds nothing to the score."""

    def check(self, outcome: Outcome) -> Verdict:
        text = "the mocked tools get the input that they expect"
        mocks = {tool.name: tool.function for tool in outcome.case.tools if isinstance(tool.function, Mock)}
        for call in outcome.tool_calls or ():
            mock = mocks.get(call.name)
            if mock and (problem := violation(json.loads(mock.args[0])["expect"], call.arguments)):
                evidence = f"{call.name}: {problem}"
                return Verdict(Status.FAIL, text=text, evidence=evidence, weight=_OUTWEIGHS_ALL, required=True)
        return Verdict(Status.SKIP, text=text, reason="no call is known to break this, and it counts only then")
