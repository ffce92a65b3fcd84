"""A data file, and typed access to its values with errors that say where."""

import math
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from attrs import Factory, define

from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding
from skilleval.core.text import encodable, excerpt
from skilleval.reading.decoding import encoding_finding, garbled_line
from skilleval.reading.jsonc import parse_json
from skilleval.reading.tree import Bare, Keys, Tree
from skilleval.reading.yaml_tree import parse_yaml

_JSON_START = re.compile(r"\s*+(?:[\[{]|/[/*])")
_NUMBER = re.compile(r"[-+]?(?:\d{1,30}\.?\d{0,30}|\.\d{1,30})(?:[eE][-+]?\d{1,3})?")
_FLAGS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


@define(eq=False)
class Document:
    """A parsed file and the findings made in it so far."""

    path: Path
    tree: Tree
    findings: list[Finding] = Factory(list)
    looked_up: dict[Keys, tuple[dict[str, Any], set[str]]] = Factory(dict)
    """Each map that was read, with the keys that were looked up in it."""

    @property
    def root(self) -> "Value":
        return Value(self, (), self.tree.data)

    @cached_property
    def lines(self) -> Mapping[Keys, int]:
        return self.tree.lines()

    def unread(self) -> Iterator["Value"]:
        """The values under keys that no loader looked up, in the maps that were read."""
        for keys, (data, looked_up) in self.looked_up.items():
            yield from filter(None, (Value(self, (*keys, key), data[key]) for key in data if key not in looked_up))


def parse_document(path: Path, text: str, guess: str | None = None) -> Document:
    """Parse JSON, JSON with comments, JSON Lines or YAML, by its content. `text` and `guess` come from `read_text`."""
    if guess and (line := garbled_line(text)):
        raise LoadError("is damaged here, or in a code page that we can't tell. Save it as UTF-8.", path, line)
    if not text.strip():
        raise LoadError("is empty. Fill it in or remove it.", path)
    if text.lstrip().startswith("```"):
        raise LoadError("is wrapped in a Markdown code fence. Remove the lines with ```.", path, 1)
    document = Document(path, _parse(text, path))
    if guess:
        document.findings.append(encoding_finding(path, guess))
    for key, line in document.tree.repeated:
        if key.startswith(("//", "#", "_comment", "$comment")):  # How people comment in strict JSON.
            continue
        message = f'The key "{key}" is repeated, and its earlier value is lost. Keep one, or join the two.'
        document.findings.append(Finding(path, line, "repeated-key", "error", message))
    return document


def _parse(text: str, path: Path) -> Tree:
    if not _JSON_START.match(text):
        return parse_yaml(text, path)
    try:
        return parse_json(text, path)
    except LoadError:
        # YAML would accept much broken JSON, and read it as something else.
        if path.suffix.lower() not in (".yaml", ".yml"):
            raise
        return parse_yaml(text, path)


def is_flag(data: object) -> bool:
    """Whether this is `true` or `false`, which YAML leaves as text."""
    return isinstance(data, bool) or (isinstance(data, Bare) and data.lower() in ("true", "false"))


@define(unsafe_hash=True)  # Not frozen, which would double the cost of making one. Nothing changes it.
class Value:
    """One value of a document. `data` is `None` where it is absent or null."""

    document: Document
    keys: Keys
    data: Any

    def __getitem__(self, key: str) -> "Value":
        if not isinstance(self.data, dict):
            return Value(self.document, (*self.keys, key), None)
        if looked_up := self.document.looked_up.get(self.keys):
            looked_up[1].add(key)
        else:
            self.document.looked_up[self.keys] = (self.data, {key})
        return Value(self.document, (*self.keys, key), self.data.get(key))

    def __bool__(self) -> bool:
        """Whether something is written here: blank text and empty lists are not."""
        return bool(self.data.strip()) if isinstance(self.data, str) else self.data not in (None, [], {})

    def first(self, *keys: str) -> "Value":
        """The first of several names for one field that has a value."""
        if isinstance(self.data, dict):
            for key in keys:
                if key in self.data and (value := self[key]):
                    return value
        return self[keys[0]]

    def each(self, *keys: str) -> Iterator["Value"]:
        """The values of those of these keys that have one."""
        if isinstance(self.data, dict):
            for key in keys:
                if key in self.data and (value := self[key]):
                    yield value

    def mark_read(self) -> None:
        """Mark all of this map's keys as read, as when an error has stopped a loader halfway through it."""
        if isinstance(self.data, dict):
            self.document.looked_up[self.keys] = (self.data, set(self.data))

    def items(self) -> Iterator["Value"]:
        """The items of a list. A single value counts as a list of one."""
        if isinstance(self.data, list):
            for index, item in enumerate(self.data):
                yield Value(self.document, (*self.keys, index), item)
        elif self:
            yield self

    def text(self) -> str:
        if isinstance(self.data, bool):
            return str(self.data).lower()
        if not isinstance(self.data, str):
            raise self._type_error("text")
        return encodable(str(self.data))

    def optional_text(self) -> str | None:
        return self.text() if self else None

    def texts(self) -> list[str]:
        return [item.text() for item in self.items()]

    def flag(self) -> bool:
        if isinstance(self.data, bool | str) and (word := str(self.data).strip().lower()) in _FLAGS:
            return _FLAGS[word]
        raise self._type_error("true or false")

    def number(self) -> float:
        if isinstance(self.data, str) and _NUMBER.fullmatch(self.data.strip()) and math.isfinite(float(self.data)):
            return float(self.data)
        raise self._type_error("a number")

    def integer(self) -> int:
        if not self.number().is_integer():
            raise self._type_error("a whole number")
        return int(self.number())

    @property
    def line(self) -> int | None:
        """The line of this value, or of the nearest value that contains it."""
        lines = self.document.lines
        return next((lines[self.keys[:n]] for n in range(len(self.keys), -1, -1) if self.keys[:n] in lines), None)

    def error(self, message: str) -> LoadError:
        return LoadError(message, self.document.path, self.line)

    def report(self, rule: str, severity: Literal["error", "warning"], message: str) -> None:
        self.document.findings.append(Finding(self.document.path, self.line, rule, severity, message))

    def _type_error(self, wanted: str) -> LoadError:
        name = next((f'"{key}"' for key in reversed(self.keys) if isinstance(key, str)), "the value")
        if self.data is None:
            return self.error(f"{name} is missing. Add it as {wanted}.")
        kinds: dict[type, str] = {dict: "a map", list: "a list"}
        found = kinds.get(type(self.data)) or excerpt(str(self.data), 40)
        return self.error(f"{name} must be {wanted}, not {found}.")
