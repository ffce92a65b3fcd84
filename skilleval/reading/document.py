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
    asked: dict[Keys, tuple[dict[str, Any], set[str]]] = Factory(dict)
    """Each map that was looked into, with the keys that were looked up."""

    @property
    def root(self) -> "Value":
        return Value(self, (), self.tree.data)

    @cached_property
    def lines(self) -> Mapping[Keys, int]:
        return self.tree.lines()

    def unread(self) -> Iterator["Value"]:
        """What is written in the maps that were looked into, under keys that nobody looked up."""
        for keys, (data, asked) in self.asked.items():
            yield from filter(None, (Value(self, (*keys, key), data[key]) for key in data if key not in asked))


def parse_document(path: Path, text: str, guess: str | None = None) -> Document:
    """JSON, JSON with comments, JSON Lines or YAML, told from the content. `text` and `guess` are `read_text`'s."""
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
        if asked := self.document.asked.get(self.keys):
            asked[1].add(key)
        else:
            self.document.asked[self.keys] = (self.data, {key})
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
        """Those of several fields that have a value."""
        if isinstance(self.data, dict):
            for key in keys:
                if key in self.data and (value := self[key]):
                    yield value

    def pass_over(self) -> None:
        """Count none of this map's keys as unread, as when an error has cut its reading short."""
        if isinstance(self.data, dict):
            self.document.asked[self.keys] = (self.data, set(self.data))

    def items(self) -> Iterator["Value"]:
        """The items of a list. One value stands for a list of one."""
        if isinstance(self.data, list):
            for index, item in enumerate(self.data):
                yield Value(self.document, (*self.keys, index), item)
        elif self:
            yield self

    def text(self) -> str:
        if isinstance(self.data, bool):
            return str(self.data).lower()
        if not isinstance(self.data, str):
            raise self._not("text")
        return encodable(str(self.data))

    def optional_text(self) -> str | None:
        return self.text() if self else None

    def texts(self) -> list[str]:
        return [item.text() for item in self.items()]

    def flag(self) -> bool:
        if isinstance(self.data, bool | str) and (word := str(self.data).strip().lower()) in _FLAGS:
            return _FLAGS[word]
        raise self._not("true or false")

    def number(self) -> float:
        if isinstance(self.data, str) and _NUMBER.fullmatch(self.data.strip()) and math.isfinite(float(self.data)):
            return float(self.data)
        raise self._not("a number")

    def integer(self) -> int:
        if not self.number().is_integer():
            raise self._not("a whole number")
        return int(self.number())

    @property
    def line(self) -> int | None:
        """Its line, or that of the nearest value around it."""
        lines = self.document.lines
        return next((lines[self.keys[:n]] for n in range(len(self.keys), -1, -1) if self.keys[:n] in lines), None)

    def error(self, message: str) -> LoadError:
        return LoadError(message, self.document.path, self.line)

    def report(self, rule: str, severity: Literal["error", "warning"], message: str) -> None:
        self.document.findings.append(Finding(self.document.path, self.line, rule, severity, message))

    def _not(self, wanted: str) -> LoadError:
        name = next((f'"{key}"' for key in reversed(self.keys) if isinstance(key, str)), "the value")
        if self.data is None:
            return self.error(f"{name} is missing. Add it as {wanted}.")
        kinds: dict[type, str] = {dict: "a map", list: "a list"}
        found = kinds.get(type(self.data)) or excerpt(str(self.data), 40)
        return self.error(f"{name} must be {wanted}, not {found}.")
