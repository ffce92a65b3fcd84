"""Creating new eval files in an author's repository: starter files, and a write that never overwrites."""

import json
import os
import re
from pathlib import Path
from typing import Literal

from skilleval.core.errors import ArgumentError
from skilleval.core.skill import Skill
from skilleval.core.text import suggestion
from skilleval.core.validators import StrPath
from skilleval.reading.skill_file import load_skill, skill_file

_KINDS = ("suite", "triggers", "fixture")
_NAME = re.compile(r"[^\W_][\w-]{0,99}")

_AGENT_SUITE = """\
suite: "{name}"
slug: "{name}"
# With a mapping of harnesses, "agent" picks the one that runs this suite.
# agent: support

cases:
  - name: first-case
    turns:
      - user: Replace this with what a user would say first.
        assertions:
          # Other types: contains, matches, tool_called and tool_not_called, each with a "value".
          - type: llm_judge
            criteria: Replace this with one thing that a good reply does
"""
_FIXTURE = """\
name: "{name}"
slug: "{name}"

# Every case starts with these, and the agent reaches them through its entity.* tools.
entities:
  - ref: {name}-customer
    type: customer
    data:
      name: Example customer
  - ref: {name}-order
    type: order
    data:
      total: 42

relations:
  - from: {name}-customer
    to: {name}-order
    type: placed
"""


def scaffold(
    folder: StrPath, kind: Literal["suite", "triggers", "fixture"] = "suite", *, name: str | None = None
) -> Path:
    """Write a starter eval file for a skill or for an agent's project.

    A skill gets `evals/evals.json` or `evals/triggers.json`. A folder without a SKILL.md gets the suite
    `evals/starter.eval.yaml`. A fixture is `fixtures/starter.fixture.yaml`. No file is ever overwritten.

    Args:
        folder: The skill's folder or its SKILL.md, or the project's folder.
        kind: What to write: a suite of cases, a trigger set, or a fixture of entities.
        name: Replaces the stem of the file's name. It may have letters, digits, hyphens and underscores.

    Returns:
        The path of the new file.

    Raises:
        ValueError: An argument is invalid, or the file exists or can't be written. It is also a `SkillEvalError`.
        LoadError: The SKILL.md can't be read, or a trigger set is asked for in a folder without one.
    """
    if kind not in _KINDS:
        raise ArgumentError(f"{kind!r} is no kind of starter file. {suggestion(str(kind), _KINDS)}")
    if name is not None and not _NAME.fullmatch(name):
        raise ArgumentError(f'{name!r} can\'t name a file. Use letters, digits and hyphens, as in "hard-cases".')
    root = Path(os.path.abspath(os.path.expanduser(folder)))
    root = root.parent if root.name.lower() == "skill.md" else root
    if not os.path.isdir(root):
        raise ArgumentError(f"{root} is not a folder. Name a skill's folder, or that of an agent's project.")
    stem = name or "starter"
    if kind == "fixture":
        path, text = root / "fixtures" / f"{stem}.fixture.yaml", _FIXTURE.format(name=stem)
    elif kind == "suite" and not skill_file(root):
        path, text = root / "evals" / f"{stem}.eval.yaml", _AGENT_SUITE.format(name=stem)
    else:
        skill = load_skill(root)
        stem, data = ("evals", _evals(skill)) if kind == "suite" else ("triggers", _triggers())
        path, text = _eval_folder(root) / f"{name or stem}.json", json.dumps(data, indent=2, ensure_ascii=False) + "\n"
    write_new(path, text)
    return path


def _eval_folder(skill: Path) -> Path:
    """Return `evals/<name>/` beside `skills/<name>/` if it exists, or else the skill's own `evals/`."""
    paired = skill.parent.parent / "evals" / skill.name
    return paired if skill.parent.name == "skills" and os.path.isdir(paired) else skill / "evals"


def _evals(skill: Skill) -> object:
    case = {
        "id": "first-case",
        "prompt": "Replace this with a task that goes better with the skill, in a user's words.",
        "expected_output": "Replace this with what a good result looks like.",
        "files": [],
        "assertions": ["Replace this with one thing that is true of a good result"],
    }
    return {"skill_name": skill.name, "evals": [case]}


def _triggers() -> object:
    return [
        {"query": "Replace this with a request that needs the skill, without naming it.", "should_trigger": True},
        {"query": "Replace this with a request that sounds alike, but needs no skill.", "should_trigger": False},
    ]


def write_new(path: Path, text: str) -> None:
    """Create a file. It never overwrites, never follows a link at `path`, and leaves no partial file."""
    data = text.encode()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from None
    try:
        file = path.open("xb")
    except FileExistsError:
        raise ArgumentError(f"{path} exists, and is left as it is. Remove it first, or choose another name.") from None
    except OSError as error:
        raise _unwritable(path, error) from None
    try:
        with file:
            file.write(data)
    except OSError as error:
        path.unlink()
        raise _unwritable(path, error) from None


def _unwritable(path: Path, error: OSError) -> ArgumentError:
    return ArgumentError(f"{path} can't be written: {error.strerror}. Check the path and its permissions.")
