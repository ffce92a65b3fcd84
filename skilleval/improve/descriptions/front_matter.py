"""Replacing the description in a SKILL.md, without changing any other character."""

import contextlib
import json
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from skilleval.core.errors import LoadError
from skilleval.core.skill import Skill
from skilleval.improve.file_edits import AuthorFile
from skilleval.reading.paths import real_path
from skilleval.reading.skill_file import read_skill_file, skill_file, split_front_matter

_FIELD = re.compile(r"^(?:description|\"description\"|'description')[ \t]*:(.*(?:\n++[ \t].*)*+)", re.MULTILINE)
_NEEDS_NO_QUOTES = re.compile(r"[^\W\d_][^:#\"'\\]* [^:#\"\\]*")


def with_description(text: str, description: str) -> str | None:
    """Return the text with a new description, or `None` if another field would change too, as an alias of it would."""
    front = split_front_matter(text)[0]
    if front is None:
        return None
    offset = text.index("\n", text.index("---")) + 1
    wanted = {**(_fields(text) or {}), "description": description}
    for start, end, key in _value_spans(front):
        plain = _NEEDS_NO_QUOTES.fullmatch(description) and front[start:end].lstrip()[:1] not in ("'", '"')
        for value in (*([description] if plain else ()), json.dumps(description, ensure_ascii=False)):
            changed = text[: offset + start] + key.format(value) + text[offset + end :]
            if _fields(changed) == wanted:
                return changed
    return None


def _value_spans(front: str) -> Iterator[tuple[int, int, str]]:
    """Yield where the value may be, with a template for it: first by YAML, then as agents read invalid YAML."""
    with contextlib.suppress(yaml.YAMLError, RecursionError):
        root = yaml.compose(front, Loader=yaml.SafeLoader)
        for key, value in reversed(root.value) if isinstance(root, yaml.MappingNode) else ():
            start, end = value.start_mark.index, value.end_mark.index
            if key.value == "description" and key.end_mark.index < start < end:
                yield start, start + len(front[start:end].rstrip()), "{}"
    fields = list(_FIELD.finditer(front))
    yield (*fields[-1].span(1), " {}") if fields else (len(front), len(front), "description: {}\n")


def _fields(text: str) -> dict[str, Any] | None:
    with tempfile.TemporaryDirectory(prefix="skilleval-") as folder:
        Path(folder, "SKILL.md").write_bytes(text.encode())
        try:
            front = read_skill_file(Path(folder)).front
        except LoadError:
            return None
    return dict(front.data or {}) if front else None


def main_file(skill: Skill) -> AuthorFile:
    """Read a skill's SKILL.md. Raises `LoadError` unless its description can be replaced."""
    folder = real_path(skill.path)
    path = skill_file(folder) or folder / "SKILL.md"
    if path.is_symlink():
        raise LoadError("is a link, and nothing outside the skill is changed. Pass the folder that it leads to.", path)
    if (file := AuthorFile.read(path)) is None:
        raise LoadError("has damaged characters, so it can't be rewritten safely. Save it as UTF-8.", path)
    if with_description(file.text, "A description.") is None:
        hint = 'Give it front matter with a "description:" that no other field refers to.'
        raise LoadError(f"has no description that can be replaced alone. {hint}", path, 1)
    return file
