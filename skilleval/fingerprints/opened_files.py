"""Finding the files and environment variables that a function uses, from the expressions in its source."""

import ast
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PurePath
from types import ModuleType
from typing import Any, NamedTuple

from skilleval.fingerprints.source import is_ours
from skilleval.fingerprints.uses import body_of

WRITING_METHODS = {"write_text", "write_bytes", "touch", "mkdir", "unlink", "rmdir", "rename"}
_WRITING_FUNCTIONS = {"makedirs", "mkdir", "remove", "unlink", "rmtree", "to_csv", "to_json", "savefig", "FileHandler"}
_COPYING_FUNCTIONS = {"copy", "copy2", "copyfile", "copytree", "move"}
_PATH_METHODS = {"joinpath", "with_name", "with_suffix", "resolve", "absolute", "expanduser", "as_posix"}
_PATH_FUNCTIONS: tuple[Any, ...] = (
    *(Path, PurePath, str, os.fspath, os.path.join, os.path.dirname),
    *(os.path.abspath, os.path.realpath, os.path.expanduser),
)


class Named(NamedTuple):
    """A path or other text that an expression stands for.

    It is `written` if the function writes there, and `passed` if it is an argument of a function that may open it.
    """

    value: str | PurePath
    written: bool
    passed: bool


class _Below(NamedTuple):
    """Some path within a folder, whose name is only known when the function runs."""

    folder: str | PurePath


class _Unknown(Exception):
    """The expression has no value that is known without running the function."""


class Expressions:
    """Evaluates the expressions of one function that build paths, with the `values` of its variables."""

    def __init__(self, function: ast.AST, values: Mapping[str, Any], aliases: Mapping[str, ast.expr]) -> None:
        self._body, self._values, self._aliases = body_of(function), values, aliases
        self.bases: set[str] = set()
        """The paths that were found in variables."""
        self.variables: set[str | None] = set()
        """The names of the environment variables that it reads. `None` stands for a name that is not known."""

    def find(self) -> Iterator[Named]:
        """Yield each longest expression that stands for a path or for text."""
        for statement in self._body:
            yield from self._find(statement, written=False, passed=False)

    def _find(self, node: ast.AST, *, written: bool, passed: bool) -> Iterator[Named]:
        value = self._try(node)
        if isinstance(value, _Below):
            yield Named(value.folder, written, passed)
        elif isinstance(value, str | PurePath):
            if node not in self._aliases.values():  # Its variable's uses say what is done with it.
                yield Named(value, written, passed)
            return
        if isinstance(node, ast.Call):
            yield from self._find_in_call(node, is_path=isinstance(value, _Below))
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
            if value is None:  # The right side is relative to a folder that we don't know, such as the workspace.
                yield from self._find(node.left, written=written, passed=False)
        else:
            if (
                isinstance(node, ast.Subscript)
                and isinstance(node.ctx, ast.Load)
                and self._try(node.value) is os.environ
            ):
                self._add_variable(node.slice)
            is_list = isinstance(node, ast.List | ast.Tuple)
            for child in ast.iter_child_nodes(node):
                yield from self._find(child, written=False, passed=passed and is_list)

    def _find_in_call(self, call: ast.Call, *, is_path: bool) -> Iterator[Named]:
        name, function = getattr(call.func, "attr", None) or getattr(call.func, "id", None), self._try(call.func)
        owner = call.func.value if isinstance(call.func, ast.Attribute) else None
        if call.args and (function is os.getenv or (name == "get" and owner and self._try(owner) is os.environ)):
            self._add_variable(call.args[0])
        if is_path:
            return
        modes = call.args[:1] if isinstance(self._try(owner), PurePath | _Below) else call.args[1:2]
        modes += [each.value for each in call.keywords if each.arg == "mode"]
        opens_to_write = name == "open" and any(set(str(self._try(mode) or "")) & set("wax") for mode in modes)
        yield from self._find(owner or call.func, written=opens_to_write or name in WRITING_METHODS, passed=False)
        target = 0 if opens_to_write or name in _WRITING_FUNCTIONS else 1 if name in _COPYING_FUNCTIONS else None
        is_known = callable(function) and function not in _PATH_FUNCTIONS and function is not print
        may_open = is_known and not is_ours(getattr(function, "__module__", None))
        for number, argument in enumerate([*call.args, *(each.value for each in call.keywords)]):
            yield from self._find(argument, written=number == target, passed=may_open)

    def _add_variable(self, node: ast.expr) -> None:
        self.variables.add(name if isinstance(name := self._try(node), str) else None)

    def _try(self, node: ast.AST | None) -> Any:
        try:
            return self._evaluate(node, 0)
        except (_Unknown, LookupError, TypeError, ValueError, OSError):
            return None

    def _evaluate(self, node: ast.AST | None, depth: int) -> Any:
        def evaluate(part: ast.AST) -> Any:
            return self._evaluate(part, depth + 1)

        match node:
            case _ if depth > 30:
                raise _Unknown
            case ast.Constant(value):
                return value
            case ast.Name(name, ast.Load()):
                if name in self._aliases:
                    return evaluate(self._aliases[name])
                return self._values[name] if name == "__file__" else self._note(self._values[name])
            case ast.Attribute(owner, name, ast.Load()):
                return self._attribute(evaluate(owner), name)
            case ast.Subscript(owner, key, ast.Load()) if type(items := evaluate(owner)) in (dict, list, tuple):
                return self._note(items[evaluate(key)])
            case ast.BinOp(left, ast.Div(), right) if isinstance(start := evaluate(left), PurePath | _Below):
                return self._call(PurePath.joinpath, start, [right], evaluate)
            case ast.BinOp(left, ast.Add(), right) if isinstance(start := evaluate(left), str):
                return self._join([left, right], evaluate)
            case ast.JoinedStr(parts):
                return self._join([p.value if isinstance(p, ast.FormattedValue) else p for p in parts], evaluate)
            case ast.Call(ast.Attribute(owner, name), rest, []) if name in _PATH_METHODS:
                if isinstance(start := evaluate(owner), Path):
                    return self._call(getattr(Path, name), start, rest, evaluate)
        if isinstance(node, ast.Call) and node.args and not node.keywords:
            function = evaluate(node.func)
            if any(function is each for each in _PATH_FUNCTIONS):
                return self._call(function, evaluate(node.args[0]), node.args[1:], evaluate)
        raise _Unknown

    def _attribute(self, owner: Any, name: str) -> Any:
        if isinstance(owner, PurePath):
            return {"parent": owner.parent, "parents": tuple(owner.parents), "name": owner.name}[name]
        return self._note(vars(owner)[name] if isinstance(owner, ModuleType) else stored_attribute(owner, name))

    def _note(self, value: Any) -> Any:
        if isinstance(value, PurePath) or (isinstance(value, str) and os.path.isabs(value)):
            self.bases.add(os.fspath(value))
        return value

    @staticmethod
    def _call(function: Callable[..., Any], start: Any, rest: list[ast.expr], evaluate: Callable[..., Any]) -> Any:
        if isinstance(start, _Below):
            return start
        if not isinstance(start, str | PurePath):
            raise _Unknown
        try:
            return function(start, *map(evaluate, rest))
        except (_Unknown, LookupError, TypeError):
            return _Below(start)

    @staticmethod
    def _join(parts: list[ast.expr], evaluate: Callable[..., Any]) -> str | _Below:
        text = ""
        for part in parts:
            try:
                if not isinstance(value := evaluate(part), str | PurePath):
                    raise _Unknown
            except (_Unknown, LookupError):
                if os.path.isabs(text) and " " not in text:
                    return _Below(os.path.dirname(text))
                raise
            text += str(value)
        return text


def stored_attribute(owner: object, name: str) -> Any:
    """Look up an attribute without running any code, such as a property's. Raises `KeyError` if there is none."""
    if name in (own := getattr(owner, "__dict__", {})):
        return own[name]
    for base in (owner if isinstance(owner, type) else type(owner)).__mro__:
        if name in vars(base):
            found = vars(base)[name]
            is_slot = type(found).__name__ == "member_descriptor" and not isinstance(owner, type)
            return getattr(owner, name, None) if is_slot else found
    raise KeyError(name)
