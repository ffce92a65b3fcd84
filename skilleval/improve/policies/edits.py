"""Setting one test's policy to "always" in a Python, JSON or YAML file, without changing any other byte."""

import ast
import copy
import io
import json
import re
import tokenize
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from attrs import frozen

from skilleval.core.errors import LoadError
from skilleval.loaders.cases import case_id
from skilleval.reading.decoding import decode
from skilleval.reading.document import Value, parse_document
from skilleval.reading.tree import Keys

_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_JSON_START = re.compile(r"\s*(?:[\[{]|/[/*])")
_JSON_TOKEN = re.compile(r'//[^\r\n]*|/\*.*?\*/|"(?:[^"\\]|\\.)*+"|[\[\]{}]|[^\s\[\]{},:"/]+', re.DOTALL)
_FRONT_MATTER = re.compile(r"(\s*---[ \t]*(?:\r\n?|\n))(.*?[\r\n])(?=---)", re.DOTALL)
_REST_OF_LINE = re.compile(r"[^\r\n]*(\r\n?|\n)")


def python_edits(data: bytes, line: int) -> Iterator[bytes]:
    """Yield the file with the marker changed. `line` is that of the function's first decorator, or of its `def`."""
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


@frozen
class Pair:
    """A key in a map: where it starts, and the span of its value if that is a scalar."""

    key: str
    start: int
    value: tuple[int, int] | None


Maps = dict[Keys, list[Pair]]


def data_edits(data: bytes, path: Path, id: str) -> Iterator[bytes]:
    """Yield a version of the file for each map that may be the case, the likeliest first."""
    encoding = _encoding(data)
    whole = data.decode(encoding, "surrogateescape")
    start, end = len(whole) - len(whole.lstrip("\ufeff")), len(whole)
    if path.suffix == ".md":
        if not (front := _FRONT_MATTER.match(whole, start)):
            return
        start, end = front.span(2)
    text = whole[start:end]

    def parsed(text: str) -> Value:
        return parse_document(path, decode(text.encode(encoding, "surrogateescape"))[0]).root

    root, is_json = parsed(text), _JSON_START.match(text) and path.suffix not in (".yaml", ".yml")
    maps = _json_maps(text, several=not _is_list(text) and isinstance(root.data, list)) if is_json else _yaml_maps(text)
    for keys in _candidates(root, id):
        wanted = copy.deepcopy(root.data)
        _at(wanted, keys)["policy"] = "always"
        for edited in _with_policy(text, maps.get(keys, [])):
            try:
                if parsed(edited).data == wanted:
                    yield (whole[:start] + edited + whole[end:]).encode(encoding, "surrogateescape")
                    break
            except LoadError:
                continue


def _encoding(data: bytes) -> str:
    """An encoding that gives the same bytes back, including a byte order mark."""
    for name in _WIDE:
        if data.startswith("\ufeff".encode(name)):
            return name
    if b"\0" in data[:200]:
        return "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _at(data: Any, keys: Keys) -> Any:
    for key in keys:
        data = data[key]
    return data


def _candidates(root: Value, id: str) -> Iterator[Keys]:
    entries = list(_entries(root))
    named = [entry for entry in entries if case_id(entry) == id]
    # Some dialects make the id from other fields, and some have one case in a file.
    for entry in (*named, *(entry for entry in entries if id in entry.data.values() and entry not in named), root):
        if isinstance(entry.data, dict):
            yield (*entry.keys, "execution") if entry["execution"]["policy"] else entry.keys


def _entries(value: Value) -> Iterator[Value]:
    if isinstance(value.data, list):
        for item in value.items():
            yield from [item] if isinstance(item.data, dict) else _entries(item)
    elif isinstance(value.data, dict):
        for key in value.data:
            yield from _entries(value[key])


def _with_policy(text: str, pairs: list[Pair]) -> Iterator[str]:
    """Yield ways to write the policy into a map, the neatest first. Some may be invalid, so the caller parses each."""
    if written := next((pair.value for pair in reversed(pairs) if pair.key == "policy"), None):
        start, end = written
        quote = text[start] if text[start : start + 1] in ("'", '"') else ""
        yield f"{text[:start]}{quote}always{quote}{text[end:]}"
        yield f'{text[:start]}{" " * (start == end)}"always"{text[end:]}'
    elif pairs:
        first = pairs[0].start
        line_start = max(text.rfind("\n", 0, first), text.rfind("\r", 0, first)) + 1
        indent = re.sub(r"\S", " ", text[line_start:first])
        pair = '"policy": "always"' if text[first] == '"' else "policy: always"
        rest = _REST_OF_LINE.match(text, first)
        newline = rest[1] if rest else "\n"
        if rest and pairs[1:] and pairs[1].start >= rest.end():
            for comma in ("", ","):
                yield f"{text[: rest.end()]}{indent}{pair}{comma}{newline}{text[rest.end() :]}"
        yield f"{text[:first]}{pair}, {text[first:]}"
        yield f"{text[:first]}{pair}{newline}{indent}{text[first:]}"


def _is_list(text: str) -> bool:
    return next((token[0] for token in _JSON_TOKEN.finditer(text) if not token[0].startswith("/")), "") == "["


def _json_maps(text: str, *, several: bool) -> Maps:
    """Find the keys of every map in JSON text. `several` says that it is JSON Lines."""
    tokens, maps = (token for token in _JSON_TOKEN.finditer(text) if not token[0].startswith("/")), Maps()

    def read(token: re.Match[str], keys: Keys) -> tuple[int, int] | None:
        if token[0] == "[":
            for index, item in enumerate(iter(lambda: _unless(next(tokens), "]"), None)):
                read(item, (*keys, index))
        elif token[0] == "{":
            maps[keys] = pairs = []
            for key in iter(lambda: _unless(next(tokens), "}"), None):
                name = json.loads(key[0], strict=False)
                pairs.append(Pair(name, key.start(), read(next(tokens), (*keys, name))))
        else:
            return token.span()
        return None

    for index, token in enumerate(tokens):
        read(token, (index,) if several else ())
    return maps


def _unless(token: re.Match[str], closing: str) -> re.Match[str] | None:
    return None if token[0] == closing else token


def _yaml_maps(text: str) -> Maps:
    maps = Maps()

    def read(node: yaml.Node, keys: Keys) -> tuple[int, int] | None:
        if isinstance(node, yaml.SequenceNode):
            for index, item in enumerate(node.value):
                read(item, (*keys, index))
        elif isinstance(node, yaml.MappingNode):
            maps[keys] = [Pair(k.value, k.start_mark.index, _own(k, read(v, (*keys, k.value)))) for k, v in node.value]
        else:
            return node.start_mark.index, node.end_mark.index
        return None

    def _own(key: yaml.Node, span: tuple[int, int] | None) -> tuple[int, int] | None:
        """An alias has the place of its anchor, which other cases use too."""
        alias = span and span[0] < key.start_mark.index and re.compile(r"\*[\w-]+").search(text, key.end_mark.index)
        return alias.span() if alias else span

    try:
        # The C parser counts in other units than characters.
        for document in yaml.compose_all(text, yaml.SafeLoader):
            read(document, ())
    except yaml.YAMLError:
        return {}
    return maps
