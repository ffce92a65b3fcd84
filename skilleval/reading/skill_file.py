"""Reading SKILL.md, as leniently as the agents do."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from attrs import frozen

from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding
from skilleval.core.skill import Skill
from skilleval.core.text import encodable
from skilleval.core.validators import StrPath
from skilleval.reading.decoding import decode, encoding_finding, read_text
from skilleval.reading.layout import read_start
from skilleval.reading.tree import Tree
from skilleval.reading.yaml_tree import parse_yaml

FILE_NAMES = ("SKILL.md", "skill.md", "Skill.md", "SKILL.MD")
_FRONT_MATTER = re.compile(r"\A\s*+---[ \t]*\n(.*?)^---[ \t]*$\n?", re.DOTALL | re.MULTILINE)
_FIELD = re.compile(r"^([\w-]+):(.*(?:\n++[ \t].*)*+)", re.MULTILINE)
_NAME = re.compile(r"""^name ?:[ \t]*["']?([^"'#\n]+)""", re.MULTILINE)
_USER_ONLY = re.compile(r"""^["']?disable-model-invocation["']?[ \t]*:[ \t]*["']?(?i:true)\b""", re.MULTILINE)
_NOT_IMPLICIT = re.compile(rb"^[^#\n]*allow_implicit_invocation\W*false", re.IGNORECASE | re.MULTILINE)

SkillsLike = Skill | StrPath | Iterable[Skill | StrPath]


@frozen
class SkillFile:
    """A SKILL.md in full. `front` is its front matter, if it has any, and the body begins at `text[body_start]`."""

    skill: Skill
    path: Path
    text: str
    front: Tree | None
    body_start: int
    findings: list[Finding]

    @property
    def is_user_only(self) -> bool:
        return bool(_USER_ONLY.search(self.text, 0, self.body_start))


def load_skill(path: StrPath) -> Skill:
    """Read a skill.

    Args:
        path: The skill's folder, or its SKILL.md.

    Returns:
        The skill. Without a name in its front matter, it is named after its folder.

    Raises:
        SkillEvalError: If there is no SKILL.md, or it can't be read.
    """
    return read_skill(Path(path))[0]


def as_skills(skills: SkillsLike) -> tuple[Skill, ...]:
    """Convert one skill or several, each a `Skill` or a folder, to a tuple without duplicates."""
    if skills == ():
        return ()
    several = [skills] if isinstance(skills, Skill | str | os.PathLike) else skills
    return tuple(dict.fromkeys(skill if isinstance(skill, Skill) else load_skill(skill) for skill in several))


def skill_file(folder: Path) -> Path | None:
    """The SKILL.md in a folder, under any of its usual spellings."""
    return next((file for name in FILE_NAMES if os.path.isfile(file := folder / name)), None)


def split_front_matter(text: str) -> tuple[str | None, str]:
    """Split a Markdown file into its front matter, if it has any, and its body."""
    found = _FRONT_MATTER.match(text)
    return (found[1], text[found.end() :]) if found else (None, text)


def skill_name(folder: Path) -> str:
    """The name of the skill in a folder, read quickly: a search may meet thousands."""
    start = decode(read_start(skill_file(folder) or folder, 16_000))[0]
    name = _NAME.search(split_front_matter(start)[0] or "")
    return (name[1].strip() if name else "") or folder.name


def skill_text(folder: Path) -> str:
    """The text of the SKILL.md in a folder, or nothing if it can't be read."""
    try:
        return read_text(file)[0] if (file := skill_file(folder)) else ""
    except LoadError:
        return ""


def front_matter(skill: Skill) -> Mapping[str, Any]:
    """The fields of a skill's front matter, or none if it can't be read."""
    try:
        front = read_skill_file(skill.path).front
    except LoadError:
        return {}
    return front.data if front and isinstance(front.data, dict) else {}


def disables_model_invocation(folder: Path) -> bool:
    """Whether the skill in a folder tells Claude Code that only a user may invoke it."""
    return bool(_USER_ONLY.search(split_front_matter(skill_text(folder))[0] or ""))


def forbids_implicit_invocation(folder: Path) -> bool:
    """Whether the skill in a folder tells Codex that only a user may invoke it."""
    return bool(_NOT_IMPLICIT.search(read_start(folder / "agents/openai.yaml", 100_000)))


def read_skill(path: Path) -> tuple[Skill, list[Finding]]:
    read = read_skill_file(path)
    return read.skill, read.findings


def read_skill_file(path: Path) -> SkillFile:
    path = Path(os.path.abspath(path.expanduser()))
    folder = path.parent if path.name.lower() == "skill.md" else path
    file = skill_file(folder)
    if file is None:
        problem = "has no SKILL.md" if folder.is_dir() else "is not a folder" if folder.exists() else "does not exist"
        raise LoadError(f"{problem}. Name the folder that holds the skill's SKILL.md.", folder)
    text, guess = read_text(file)
    findings = [encoding_finding(file, guess)] if guess else []
    found = _FRONT_MATTER.match(text)
    if found is None:
        hint = 'Start the file with "name:" and "description:" between two lines that hold only "---".'
        message = f"There is no front matter, and some agents skip such a skill. {hint}"
        findings.append(Finding(file, 1, "front-matter-missing", "error", message))
        return SkillFile(Skill(folder.name, "", folder), file, text, None, 0, findings)
    front = _parse_front_matter(found[1], file, text.count("\n", 0, found.start(1)) + 1, findings)
    name, description = (_text((front.data or {}).get(key)) for key in ("name", "description"))
    return SkillFile(Skill(name or folder.name, description, folder), file, text, front, found.end(), findings)


def _parse_front_matter(front: str, file: Path, first_line: int, findings: list[Finding]) -> Tree:
    def quote_if_invalid(field: re.Match[str]) -> str:
        if _is_valid(field[0], file):
            return field[0]
        line = front.count("\n", 0, field.start()) + first_line
        message = f'"{field[1]}" is not valid as YAML, and was read as plain text. Put the value in quotes.'
        findings.append(Finding(file, line, "front-matter-unquoted", "warning", message))
        return "{}: '{}'".format(field[1], field[2].lstrip(" \t").replace("'", "''"))

    try:
        tree = parse_yaml(front, file, first_line)
        valid = not isinstance(tree.data, dict) or _has_texts(tree.data)
    except LoadError:
        valid = False
    if not valid:
        tree = parse_yaml(_FIELD.sub(quote_if_invalid, front), file, first_line)
    if not isinstance(tree.data, dict | None):
        raise LoadError('The front matter must be "key: value" lines, such as "name: my-skill".', file, first_line)
    return tree


def _is_valid(field: str, file: Path) -> bool:
    try:
        data = parse_yaml(field, file).data
    except LoadError:
        return False
    return isinstance(data, dict) and _has_texts(data)


def _has_texts(data: dict[str, Any]) -> bool:
    """Whether the name and description are text. `[Beta]` is valid YAML, but it is a list."""
    return all(isinstance(data.get(key), str | None) for key in ("name", "description"))


def _text(value: object) -> str:
    return encodable(str(value)).strip() if isinstance(value, str) else ""
