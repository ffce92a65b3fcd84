"""Parsing YAML.

The data is built from the parser's events, so deep nesting can't overflow the stack, no tag runs code, and no scalar's
type is guessed.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from attrs import Factory, define

from skilleval.core.errors import LoadError
from skilleval.reading.decoding import MAX_BYTES
from skilleval.reading.tree import MAX_DEPTH, MAX_NODES, TOO_DEEP, TOO_MANY, Bare, Keys, Tree

_FAST_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NO_BREAK_SPACE = re.compile(r"^ *+(?:-? *+(?:[\w-]++:)?)\xa0", re.MULTILINE)
_NULLS = ("", "~", "null", "Null", "NULL")


@define
class _Node:
    """A value, with the sizes that are checked against the limits."""

    value: Any
    line: int
    anchor: str | None = None
    size: int = 1
    height: int = 0
    characters: int = 0
    key: "_Node | None" = None  # in a mapping that is still open, the key that awaits its value
    children: dict[str | int, tuple[int, "_Node"]] = Factory(dict)


def parse_yaml(text: str, path: Path, first_line: int = 1) -> Tree:
    try:
        try:
            return _Builder(path, first_line).build(yaml.parse(text, _FAST_LOADER))
        except yaml.MarkedYAMLError as error:
            # Only the slow parser takes an emoji written as two escapes, as JSON writers do.
            if "Unicode character escape" not in str(error.problem):
                raise
            return _Builder(path, first_line).build(yaml.parse(text, yaml.SafeLoader))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + first_line if error.problem_mark else None
        if "nesting depth" in str(error.problem):  # The scanner reads ahead, and may meet its own limit first.
            raise LoadError(TOO_DEEP, path, line) from None
        hint = 'Indent with spaces, and put text that holds ": " or starts with a symbol in single quotes.'
        if stray := _NO_BREAK_SPACE.search(text):
            at = text.count("\n", 0, stray.start()) + first_line
            hint = f"Line {at} has a no-break space. Replace it with a plain one."
        raise LoadError(f"is not valid YAML: {error.problem}. {hint}", path, line) from None
    except (yaml.YAMLError, ValueError, OverflowError):
        raise LoadError("is not valid YAML: it holds a control character. Save it as plain text.", path) from None


@define
class _Builder:
    path: Path
    first_line: int
    anchors: dict[str, _Node] = Factory(dict)
    repeated: list[tuple[str, int]] = Factory(list)

    def build(self, events: Iterator[Any]) -> Tree:
        documents = _Node([], self.first_line)
        stack, nodes, characters = [documents], 0, 0
        for event in events:
            line = event.start_mark.line + self.first_line
            if isinstance(event, yaml.CollectionStartEvent):
                stack.append(_Node({} if isinstance(event, yaml.MappingStartEvent) else [], line, event.anchor))
                nodes += 1
                if len(stack) > MAX_DEPTH + 1:
                    raise LoadError(TOO_DEEP, self.path, line)
                continue
            if isinstance(event, yaml.CollectionEndEvent):
                node = stack.pop()
            elif isinstance(event, yaml.ScalarEvent | yaml.AliasEvent):
                node = self._leaf(event, line)
                nodes, characters = nodes + node.size, characters + node.characters
            else:
                continue
            if nodes > MAX_NODES:
                raise LoadError(TOO_MANY, self.path, line)
            if characters > MAX_BYTES:
                raise LoadError("is larger than 20 MB with its aliases expanded. Split it.", self.path, line)
            if len(stack) + node.height > MAX_DEPTH + 1:
                raise LoadError(TOO_DEEP, self.path, line)
            self._add(stack[-1], node)
        filled = [node for _, node in documents.children.values() if node.value is not None]
        if len(filled) > 1:
            raise LoadError("holds several YAML documents. Give each its own file.", self.path, filled[1].line)
        root = filled[0] if filled else _Node(None, self.first_line)
        return Tree(root.value, lambda: dict(_lines(root, (), root.line)), tuple(self.repeated))

    def _leaf(self, event: Any, line: int) -> _Node:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise LoadError(f'"*{event.anchor}" names no anchor. If it is text, put it in quotes.', self.path, line)
            return self.anchors[event.anchor]
        value = event.value
        if not event.style and event.implicit[0]:
            value = None if value in _NULLS else Bare(value)
        return _Node(value, line, event.anchor, characters=len(event.value))

    def _add(self, parent: _Node, node: _Node) -> None:
        if node.anchor:
            self.anchors[node.anchor] = node
        parent.size += node.size
        parent.characters += node.characters
        parent.height = max(parent.height, node.height + 1)
        if isinstance(parent.value, list):
            parent.children[len(parent.value)] = (node.line, node)
            parent.value.append(node.value)
        elif parent.key is None:
            if isinstance(node.value, dict | list):
                raise LoadError(
                    'has a list or map as a key. Put text such as "{{ x }}" in quotes.', self.path, node.line
                )
            parent.key = node
        else:
            key, parent.key = parent.key, None
            self._set(parent, key, node)

    def _set(self, parent: _Node, key: _Node, node: _Node) -> None:
        merged = node.value if isinstance(node.value, list) else [node.value]
        if key.value == "<<" and isinstance(key.value, Bare) and all(isinstance(item, dict) for item in merged):
            for inherited in merged:
                for name, value in inherited.items():
                    parent.value.setdefault(name, value)
            return
        name = "null" if key.value is None else str(key.value)
        if name in parent.children:
            self.repeated.append((name, key.line))
        parent.children[name] = (key.line, node)
        parent.value[name] = node.value


def _lines(node: _Node, keys: Keys, line: int) -> Iterator[tuple[Keys, int]]:
    yield keys, line
    for key, (child_line, child) in node.children.items():
        yield from _lines(child, (*keys, key), child_line)
