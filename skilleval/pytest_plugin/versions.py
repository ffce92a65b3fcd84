"""The version of a test function: a digest that changes with its code, but not its policy, comments or layout."""

import ast
import copy
import inspect
import tokenize
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pytest

from skilleval.fingerprints.source import is_library
from skilleval.fingerprints.values import canonical_settings, value_digest

AGENT_FIXTURES = ("skilleval_harness", "skilleval_model")
_NOT_IN_VERSION = (*AGENT_FIXTURES, "skilleval_judge", "_skilleval_context")
_Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef


def agent_fixtures(item: pytest.Function) -> set[str]:
    """The names of the fixtures that are only used to make the agent."""
    for_the_test = _required_fixtures(item, item._fixtureinfo.argnames, _NOT_IN_VERSION)
    return {*AGENT_FIXTURES, *(_required_fixtures(item, AGENT_FIXTURES) - for_the_test)}


def _required_fixtures(item: pytest.Function, names: Iterable[str], without: Iterable[str] = ()) -> set[str]:
    """These fixtures and all that they depend on, except those in `without`."""
    found, pending = set[str](), list(names)
    while pending:
        if (name := pending.pop()) not in found and name not in without:
            found.add(name)
            pending += (
                n for fixture in item._fixtureinfo.name2fixturedefs.get(name, ())[-1:] for n in fixture.argnames
            )
    return found


class SourceDigester:
    """Computes the versions of test functions. It parses each file once."""

    def __init__(self) -> None:
        self._trees: dict[str, ast.Module] = {}
        self._sources: dict[object, list[str]] = {}

    def version(self, item: pytest.Function) -> str:
        """Digest the test, its parameters, its fixtures, and the definitions that those use in their own files."""
        names = sorted(_required_fixtures(item, item._fixtureinfo.argnames, _NOT_IN_VERSION))
        fixtures = [fixture.func for name in names for fixture in item._fixtureinfo.name2fixturedefs.get(name, ())[-1:]]
        functions = [item.function, *(function for function in fixtures if not is_library(function.__module__))]
        params, agent = item.callspec.params if hasattr(item, "callspec") else {}, agent_fixtures(item)
        values = canonical_settings((name, value) for name, value in params.items() if name not in agent)
        return value_digest(([self._sources_of(function) for function in functions], values))

    def _sources_of(self, function: Callable[..., Any]) -> list[str]:
        code = getattr(inspect.unwrap(function), "__code__", None)
        if code is None:
            return [value_digest(function)]
        # Code objects of different files can be equal.
        if (key := (code.co_filename, code.co_firstlineno, code.co_name)) not in self._sources:
            self._sources[key] = _source_with_dependencies(self._tree(code.co_filename), *key[1:]) or [
                value_digest(function)
            ]
        return self._sources[key]

    def _tree(self, file: str) -> ast.Module:
        if file not in self._trees:
            try:
                with tokenize.open(file) as source:
                    self._trees[file] = ast.parse(source.read())
            except (OSError, SyntaxError):
                self._trees[file] = ast.Module([], [])
        return self._trees[file]


def _source_with_dependencies(tree: ast.Module, line: int, name: str) -> list[str]:
    """The source of the function `name` at `line`, and of each definition in the same file that it depends on."""

    def is_the_function(node: ast.AST) -> bool:
        if not (isinstance(node, _Definition) and node.name == name):
            return False
        return min(part.lineno for part in (node, *node.decorator_list)) == line

    def contains_the_function(node: ast.AST) -> bool:
        body = getattr(node, "body", None)
        return isinstance(body, list) and any(map(is_the_function, body))

    scope = next(filter(contains_the_function, ast.walk(tree)), None)
    body: list[ast.stmt] = getattr(scope, "body", [])
    visible = [*tree.body, *(body if scope is not tree else ())]
    texts, pending, seen = [], list(filter(is_the_function, body)), set[str]()
    while pending:
        node = _stripped(pending.pop(0))
        texts.append(ast.unparse(node))
        new_names = set(_used_names(node)) - seen
        seen |= new_names
        pending += (statement for statement in visible if new_names.intersection(_defined_names(statement)))
    return texts


def _used_names(node: ast.AST) -> Iterator[str]:
    for part in ast.walk(node):
        if isinstance(part, ast.Name):
            yield part.id
        elif isinstance(part, ast.Attribute) and isinstance(part.value, ast.Name) and part.value.id in ("self", "cls"):
            yield part.attr


def _defined_names(statement: ast.stmt) -> list[str]:
    if isinstance(statement, _Definition):
        return [statement.name]
    return [part.id for part in ast.walk(statement) if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)]


def _stripped(node: ast.stmt) -> ast.stmt:
    """Remove a definition's docstring, and its decorators, which have the policy and other variants' parameters."""
    if not isinstance(node, _Definition):
        return node
    stripped = copy.copy(node)
    stripped.decorator_list = []
    stripped.body = node.body[1:] if ast.get_docstring(node) is not None else node.body
    return stripped
