"""A digest of a test that follows its code and not its policy, comments or layout."""

import ast
import copy
import inspect
import tokenize
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pytest

from skilleval.fingerprints.source import is_library
from skilleval.fingerprints.values import canonical_settings, value_digest

AGENT = ("skilleval_harness", "skilleval_model")
_NOT_THE_TEST = (*AGENT, "skilleval_judge", "_skilleval_rig")
_Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef


def agent_fixtures(item: pytest.Function) -> set[str]:
    """The fixtures that only serve to make the agent."""
    return {*AGENT, *(_requested(item, AGENT) - _requested(item, item._fixtureinfo.argnames, _NOT_THE_TEST))}


def _requested(item: pytest.Function, names: Iterable[str], without: Iterable[str] = ()) -> set[str]:
    found, waiting = set[str](), list(names)
    while waiting:
        if (name := waiting.pop()) not in found and name not in without:
            found.add(name)
            waiting += (
                n for fixture in item._fixtureinfo.name2fixturedefs.get(name, ())[-1:] for n in fixture.argnames
            )
    return found


class Sources:
    """It reads each file once."""

    def __init__(self) -> None:
        self._trees: dict[str, ast.Module] = {}
        self._code: dict[object, list[str]] = {}

    def version(self, item: pytest.Function) -> str:
        """From the test, its parameters, the fixtures that it asks for, and what those name in their own files."""
        names = sorted(_requested(item, item._fixtureinfo.argnames, _NOT_THE_TEST))
        fixtures = [fixture.func for name in names for fixture in item._fixtureinfo.name2fixturedefs.get(name, ())[-1:]]
        own = [item.function, *(function for function in fixtures if not is_library(function.__module__))]
        params, agent = item.callspec.params if hasattr(item, "callspec") else {}, agent_fixtures(item)
        values = canonical_settings((name, value) for name, value in params.items() if name not in agent)
        return value_digest(([self._of(function) for function in own], values))

    def _of(self, function: Callable[..., Any]) -> list[str]:
        code = getattr(inspect.unwrap(function), "__code__", None)
        if code is None:
            return [value_digest(function)]
        # Code objects of different files can be equal.
        if (key := (code.co_filename, code.co_firstlineno, code.co_name)) not in self._code:
            self._code[key] = _with_what_it_names(self._tree(code.co_filename), *key[1:]) or [value_digest(function)]
        return self._code[key]

    def _tree(self, file: str) -> ast.Module:
        if file not in self._trees:
            try:
                with tokenize.open(file) as source:
                    self._trees[file] = ast.parse(source.read())
            except (OSError, SyntaxError):
                self._trees[file] = ast.Module([], [])
        return self._trees[file]


def _with_what_it_names(tree: ast.Module, line: int, name: str) -> list[str]:
    def is_it(node: ast.AST) -> bool:
        if not (isinstance(node, _Definition) and node.name == name):
            return False
        return min(part.lineno for part in (node, *node.decorator_list)) == line

    scope = next(
        (n for n in ast.walk(tree) if isinstance(b := getattr(n, "body", 0), list) and any(map(is_it, b))), None
    )
    body: list[ast.stmt] = getattr(scope, "body", [])
    around = [*tree.body, *(body if scope is not tree else ())]
    texts, waiting, seen = [], list(filter(is_it, body)), set[str]()
    while waiting:
        node = _bare(waiting.pop(0))
        texts.append(ast.unparse(node))
        named = set(_names(node)) - seen
        seen |= named
        waiting += (statement for statement in around if named.intersection(_defined(statement)))
    return texts


def _names(node: ast.AST) -> Iterator[str]:
    for part in ast.walk(node):
        if isinstance(part, ast.Name):
            yield part.id
        elif isinstance(part, ast.Attribute) and isinstance(part.value, ast.Name) and part.value.id in ("self", "cls"):
            yield part.attr


def _defined(statement: ast.stmt) -> list[str]:
    if isinstance(statement, _Definition):
        return [statement.name]
    return [part.id for part in ast.walk(statement) if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)]


def _bare(node: ast.stmt) -> ast.stmt:
    """Without decorators, which hold the policy and the other variants' parameters, and without its docstring."""
    if not isinstance(node, _Definition):
        return node
    bare = copy.copy(node)
    bare.decorator_list, bare.body = [], node.body[1:] if ast.get_docstring(node) is not None else node.body
    return bare
