"""Making one test function "always", and leaving every other byte of its file."""

import ast
import io
import re
import tokenize
from collections.abc import Iterator


def python_edits(data: bytes, line: int) -> Iterator[bytes]:
    """`line` is that of the function's first decorator, or of its `def`."""
    encoding = tokenize.detect_encoding(io.BytesIO(data).readline)[0]
    # `ast` counts columns in UTF-8 bytes, whatever the file is saved in.
    source = data.decode(encoding).encode()
    starts = [0, *(end.end() for end in re.finditer(rb"\r\n?|\n", source))]
    for node in ast.walk(ast.parse(source.decode())):
        if not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            continue
        if min(part.lineno for part in (node, *node.decorator_list)) == line:
            start, end, text = _edit(node, source, starts)
            yield (source[:start] + text + source[end:]).decode().encode(encoding)


def _edit(function: ast.FunctionDef | ast.AsyncFunctionDef, source: bytes, starts: list[int]) -> tuple[int, int, bytes]:
    def span(node: ast.expr) -> tuple[int, int]:
        return starts[node.lineno - 1] + node.col_offset, starts[(node.end_lineno or 1) - 1] + (
            node.end_col_offset or 0
        )

    for marker in reversed(function.decorator_list):
        if _is_marker(marker):
            return span(marker)[1], span(marker)[1], b'("always")'
        if isinstance(marker, ast.Call) and _is_marker(marker.func):
            if given := [*marker.args, *(word.value for word in marker.keywords if word.arg == "policy")]:
                start, end = span(given[0])
                return start, end, b"'always'" if source[start:end].startswith(b"'") else b'"always"'
            inside = source.index(b"(", span(marker.func)[1]) + 1
            return inside, inside, b'"always", ' if marker.keywords else b'"always"'
    # Its policy is the class's, the module's or the default. The marker nearest to the `def` wins.
    start = starts[function.lineno - 1]
    newline = re.search(rb"\r\n?|\n", source)
    indent = source[start : start + function.col_offset]
    return start, start, indent + b'@pytest.mark.skilleval("always")' + (newline[0] if newline else b"\n")


def _is_marker(node: ast.expr) -> bool:
    return isinstance(node, ast.Attribute) and node.attr == "skilleval"
