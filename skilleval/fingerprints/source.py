"""Reading a function's code as text without comments, paths or line numbers."""

import ast
import contextlib
import functools
import linecache
import os
import sys
import sysconfig
import threading
import time
from collections.abc import Iterator
from types import CodeType

from attrs import frozen

_IMPORTED = time.time()
_OURS = __name__.partition(".")[0]
_PARSE_LOCK = threading.RLock()
_MUTATORS = {
    *("append", "appendleft", "extend", "insert", "add", "update", "setdefault", "put", "set"),
    *("pop", "popleft", "remove", "discard", "clear", "write", "write_text", "write_bytes", "touch", "mkdir", "unlink"),
}


@frozen
class Code:
    """A function's `text`, the `names` that it looks up, and those that it changes, which count as state."""

    text: str
    names: tuple[str, ...]
    written: frozenset[str] = frozenset()


@functools.cache
def is_library(module: str | None) -> bool:
    """Whether a module is ours, Python's or an installed package's. Only the name of such code is digested."""
    if (module or "").partition(".")[0] in (_OURS, *sys.builtin_module_names):
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return "site-packages" in file or "dist-packages" in file or file.startswith(sysconfig.get_path("stdlib") + os.sep)


def read_code(code: CodeType) -> Code:
    # Python 3.11 raises SystemError where two threads parse at once. The lock keeps ours apart, but not the caller's.
    with _PARSE_LOCK:
        for _ in range(20):
            with contextlib.suppress(SystemError):
                return _read(code, code.co_filename)
        return _read(code, code.co_filename)


@functools.lru_cache(4096)
def _read(code: CodeType, _file: str) -> Code:
    names = {name for part in _nested(code) for name in part.co_names if name.isidentifier()}
    node = _node(code)
    if node is None:
        return Code(_compiled(code), tuple(sorted(names)), frozenset(code.co_freevars if names & _MUTATORS else ()))
    # pytest adds names of its own as it rewrites an `assert`.
    spelled = {getattr(part, "id", None) or getattr(part, "attr", None) for part in ast.walk(node)}
    return Code(ast.unparse(node), tuple(sorted(names & spelled)), frozenset(_written(node)))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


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
        tree = _parse(source)
        # A file that was edited after it was imported no longer says what runs.
        edited = os.path.exists(code.co_filename) and os.path.getmtime(code.co_filename) > _IMPORTED
        if edited and code not in _nested(compile(source, code.co_filename, "exec", dont_inherit=True)):
            return None
    except (SyntaxError, ValueError):
        return None
    found = [node for node in ast.walk(tree) if _defines(node, code)]
    return found[-1] if found else None


@functools.lru_cache(16)
def _parse(source: str) -> ast.Module:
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


def _written(function: ast.AST) -> Iterator[str]:
    for node in ast.walk(function):
        if isinstance(node, ast.Global | ast.Nonlocal):
            yield from node.names
        elif isinstance(node, ast.Attribute | ast.Subscript):
            if not isinstance(node.ctx, ast.Load):
                yield _root(node)
            elif isinstance(node, ast.Attribute) and node.attr in _MUTATORS:
                yield _root(node.value)


def _root(node: ast.AST) -> str:
    """The variable that an expression starts from: `calls` for `calls[0].count`, `self.calls` for `self.calls[0]`."""
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id == "self":
        return f"self.{node.attr}"
    if isinstance(node, ast.Attribute | ast.Subscript):
        return _root(node.value)
    return node.id if isinstance(node, ast.Name) else ""
