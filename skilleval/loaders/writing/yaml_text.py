"""YAML in which any text reads back as it was."""

import re
import sys
import textwrap
from typing import Any

import yaml


class _Dumper(yaml.SafeDumper):
    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)

    def ignore_aliases(self, data: Any) -> bool:
        return True


def _text(dumper: _Dumper, text: str) -> yaml.Node:
    style = None if text[:1].isalpha() else "'"
    if not text.replace("\n", "").isprintable() or text.endswith("\n\n") or not text.strip():
        style = '"'
    elif "\n" in text:
        style = "|"
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_multi_representer(str, _text)
_Dumper.add_representer(str, _text)


def as_yaml(data: object, indent: int = 0) -> str:
    text = yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=sys.maxsize)
    return re.sub(r"(?m)^(?=.)", " " * indent, text)


def comment(text: str, indent: int = 0) -> str:
    start = " " * indent + "# "
    safe = "".join(character if character.isprintable() else " " for character in text)
    return textwrap.fill(safe, 116, initial_indent=start, subsequent_indent=start, break_on_hyphens=False) + "\n"
