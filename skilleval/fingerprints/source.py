"""Reading a function's code as text without comments, paths or line numbers, the same in every Python version."""

import ast
import contextlib
import copy
import functools
import linecache
import os
import re
import sys
import sysconfig
import threading
import time
from collections.abc import Iterator
from types import CodeType

from attrs import frozen

_IMPORTED = time.time()
_OURS = __name__.partition(".")[0]
_MADE_AT_RUN_TIME = 1 << 9  # Py_TPFLAGS_HEAPTYPE
_PARSE_LOCK = threading.RLock()
_ESCAPED = re.compile(r"(?<!\\)((?:\\\\)*)\\U([0-9a-f]{8})")
_PLAIN_TEXT = re.compile(r"[^'\"\\\0-\x1f\x7f-\xa0]*")


@frozen
class Code:
    """A function's `text`, and its syntax `tree` if its source is known."""

    text: str
    tree: ast.AST | None


def is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] == _OURS


def is_library(module: str | None) -> bool:
    """Whether a module is ours, Python's or an installed package's. Only the name of such code is digested."""
    if is_ours(module) or (module or "").partition(".")[0] in sys.builtin_module_names:
        return True
    found = getattr(sys.modules.get(module or ""), "__dict__", {})
    return is_library_file(found.get("__file__") or next(iter(found.get("__path__", ())), ""))


def is_library_class(kind: type) -> bool:
    if kind.__module__ != "builtins":
        return is_library(kind.__module__)
    # A class that `exec` makes claims that module too.
    return not (kind.__flags__ & _MADE_AT_RUN_TIME and "__dict__" in dir(kind))


@functools.lru_cache(4096)
def is_library_file(file: str) -> bool:
    return "site-packages" in file or "dist-packages" in file or file.startswith(sysconfig.get_path("stdlib") + os.sep)


def read_code(code: CodeType) -> Code:
    return _read(code, code.co_filename)


@functools.lru_cache(4096)
def _read(code: CodeType, _file: str) -> Code:
    node = _node(code)
    return Code(_compiled(code) if node is None else source_text(node), node)


def source_text(node: ast.AST) -> str:
    """Write a syntax tree as text, in one way for all versions of Python."""
    if any(isinstance(part, ast.JoinedStr) for part in ast.walk(node)):
        node = _FormatCalls().visit(copy.deepcopy(node))
    # Python escapes the characters that its version of Unicode doesn't have.
    return _ESCAPED.sub(lambda found: found[1] + chr(int(found[2], 16)), ast.unparse(node))


class _FormatCalls(ast.NodeTransformer):
    """Rewrites f-strings as calls, where Python versions would quote or escape them differently."""

    def visit_JoinedStr(self, node: ast.JoinedStr) -> ast.AST:
        return node if _is_plain(node) else self._as_call(node)

    def _as_call(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.JoinedStr):
            parts = [self._as_call(part) for part in node.values if getattr(part, "value", None) != ""]
        elif isinstance(node, ast.FormattedValue):
            spec = [self._as_call(node.format_spec)] if node.format_spec else []
            parts = [self.visit(node.value), ast.Constant(node.conversion), *spec]
        else:
            return ast.Constant(getattr(node, "value", None))
        return ast.Call(ast.Name(f"<{type(node).__name__}>"), parts, [])


def _is_plain(string: ast.JoinedStr, *, is_format: bool = False) -> bool:
    """Whether an f-string has no text within its braces, and needs no more than the usual quotes and escapes."""
    literal = "".join(str(part.value) for part in string.values if isinstance(part, ast.Constant))
    if {"'", '"'} <= set(literal) or (is_format and not _PLAIN_TEXT.fullmatch(literal)):
        return False
    for part in string.values:
        if isinstance(part, ast.FormattedValue):
            texts = (each for each in ast.walk(part.value) if isinstance(each, ast.Constant | ast.JoinedStr))
            if any(isinstance(getattr(each, "value", ""), str | bytes) for each in texts):
                return False
            if isinstance(part.format_spec, ast.JoinedStr) and not _is_plain(part.format_spec, is_format=True):
                return False
    return True


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield the code, and that of the functions and classes that it defines."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def _compiled(code: CodeType) -> str:
    """Describe code that has no source, as at the prompt, by its bytecode. That differs between Python versions."""

    def constant(value: object) -> object:
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        return _compiled(value) if isinstance(value, CodeType) else value

    return repr((code.co_code, code.co_names, [constant(value) for value in code.co_consts]))


def _node(code: CodeType) -> ast.AST | None:
    linecache.checkcache(code.co_filename)
    source = "".join(linecache.getlines(code.co_filename))
    try:
        tree = parse(source)
        # A file that was edited after it was imported no longer says what runs.
        edited = os.path.exists(code.co_filename) and os.path.getmtime(code.co_filename) > _IMPORTED
        if edited and code not in _compile(source, code.co_filename):
            return None
    except (SyntaxError, ValueError):
        return None
    found = [node for node in ast.walk(tree) if _defines(node, code)]
    return found[-1] if found else None


@functools.lru_cache(16)
def _compile(source: str, file: str) -> list[CodeType]:
    return list(nested_code(compile(source, file, "exec", dont_inherit=True)))


@functools.lru_cache(16)
def parse(source: str | bytes) -> ast.Module:
    # Python 3.11 raises SystemError where two threads parse at once. The lock keeps ours apart, but not the caller's.
    with _PARSE_LOCK:
        for _ in range(20):
            with contextlib.suppress(SystemError):
                return ast.parse(source)
        return ast.parse(source)


def _defines(node: ast.AST, code: CodeType) -> bool:
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
        first = min(part.lineno for part in (node, *node.decorator_list))
        return node.name == code.co_name and first == code.co_firstlineno
    if not (isinstance(node, ast.Lambda) and code.co_name == "<lambda>" and node.lineno == code.co_firstlineno):
        return False
    # Several lambdas may share a line.
    start, end = (node.body.lineno, node.body.col_offset), (node.end_lineno or 0, node.end_col_offset or 0)
    spans = [((a, c), (b, d)) for a, b, c, d in code.co_positions() if a and b and c is not None and d]
    inside = [start <= first and last <= end for first, last in spans if first > (node.lineno, 0)]
    return bool(inside) and all(inside)
