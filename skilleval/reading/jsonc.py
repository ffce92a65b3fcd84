"""Parsing JSON, with or without comments and trailing commas, and JSON Lines."""

import json
import re
from pathlib import Path
from typing import Any

from skilleval.core.errors import LoadError
from skilleval.reading.tree import MAX_DEPTH, MAX_NODES, TOO_DEEP, TOO_MANY, Bare, Keys, Tree

# An unclosed string or comment runs to the end, so that no pattern scans the same text twice.
_STRING = r'"(?:[^"\\]++|\\.)*+"?'
_COMMENT = re.compile(rf"{_STRING}|//[^\n]*+|/\*.*?(?:\*/|\Z)", re.DOTALL)
_TRAILING_COMMA = re.compile(rf"{_STRING}|,(?=\s*+[\]}}])", re.DOTALL)
_TOKEN = re.compile(rf'{_STRING}|[\[\]{{}},]|[^\s\[\]{{}},:"]++', re.DOTALL)
_SPACE = re.compile(r"\s*+")


def parse_json(text: str, path: Path) -> Tree:
    repeats = False

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        nonlocal repeats
        made = dict(pairs)
        repeats = repeats or len(made) < len(pairs)
        return made

    decoder = json.JSONDecoder(
        object_pairs_hook=mapping, parse_float=Bare, parse_int=Bare, parse_constant=Bare, strict=False
    )
    try:
        try:
            values = _values(text, decoder)
        except json.JSONDecodeError:
            text = _TRAILING_COMMA.sub(_blank, _COMMENT.sub(_blank, text))
            values = _values(text, decoder)
    except json.JSONDecodeError as error:
        raise LoadError(
            f"is not valid JSON at column {error.colno}: {error.msg.removesuffix(' at')}. {_hint(error)}",
            path,
            error.lineno,
        ) from None
    except RecursionError:
        raise LoadError(TOO_DEEP, path) from None
    several = len(values) != 1
    data = values if several else values[0]
    _check_size(data, path)
    return Tree(data, lambda: _find_lines(text, several)[0], _find_lines(text, several)[1] if repeats else ())


def _blank(found: re.Match[str]) -> str:
    """Replace anything but a string with spaces, so that lines and columns stay the same."""
    return found[0] if found[0].startswith('"') else re.sub(r"[^\n]", " ", found[0])


def _values(text: str, decoder: json.JSONDecoder) -> list[Any]:
    values: list[Any] = []
    position = 0
    while (space := _SPACE.match(text, position)) and space.end() < len(text):
        if values and not (isinstance(values[-1], dict) and text[space.end()] == "{"):
            raise json.JSONDecodeError("More follows the end of the data", text, space.end())
        value, position = decoder.raw_decode(text, space.end())
        values.append(value)
    return values


def _hint(error: json.JSONDecodeError) -> str:
    if "escape" in error.msg:
        return "Write each backslash twice."
    if error.doc.startswith(("<<<<<<<", "=======", ">>>>>>>"), error.pos):
        return "Resolve the merge conflict."
    return "Look there, and on the line before, for a missing comma, bracket or straight double quote."


def _check_size(data: Any, path: Path) -> None:
    level, nodes = [data], 1
    for _ in range(MAX_DEPTH):
        level = [
            child
            for value in level
            if isinstance(value, dict | list)
            for child in (value.values() if isinstance(value, dict) else value)
        ]
        nodes += len(level)
        if nodes > MAX_NODES:
            raise LoadError(TOO_MANY, path)
        if not level:
            return
    if any(isinstance(value, dict | list) for value in level):
        raise LoadError(TOO_DEEP, path)


def _find_lines(text: str, several: bool) -> tuple[dict[Keys, int], tuple[tuple[str, int], ...]]:
    """The line of every value in valid JSON, and the repeated keys."""
    lines: dict[Keys, int] = {}
    repeated = []
    keys: list[Any] = [0] if several else []  # An int in a list; in an object the key, or None before it is read.
    seen: list[set[str]] = []
    line, position = 1, 0
    for token in _TOKEN.finditer(text):
        line += text.count("\n", position, token.start())
        position, word = token.start(), token[0]
        if word in ("]", "}"):
            keys.pop()
            seen.pop()
            if several and len(keys) == 1:
                keys[0] += 1
        elif word == ",":
            keys[-1] = keys[-1] + 1 if isinstance(keys[-1], int) else None
        elif keys and keys[-1] is None:
            keys[-1] = key = json.loads(word, strict=False)
            if key in seen[-1]:
                repeated.append((key, line))
            seen[-1].add(key)
            lines[tuple(keys)] = line
        else:
            lines.setdefault(tuple(keys), line)
            if word in ("[", "{"):
                keys.append(0 if word == "[" else None)
                seen.append(set())
    return lines, tuple(repeated)
