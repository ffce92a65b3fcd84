"""Throwaway copies of a suite's skills, on which changes are tried."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from attrs import evolve

from skilleval.core.skill import Skill
from skilleval.core.suite import Suite
from skilleval.reading.paths import real_path
from skilleval.reading.skill_file import load_skill, skill_file
from skilleval.workspace.hidden import expand_hidden
from skilleval.workspace.skills import copy_skill
from skilleval.workspace.tempdir import remove_tree


def answers_of(suite: Suite) -> list[Path]:
    """What the suite's own run hides, and a copy elsewhere would no longer lead to."""
    own = (path for case in suite.cases for path in (case.source, *case.hide) if path)
    return list(dict.fromkeys((*suite.sources, *(skill.path for skill in suite.skills), *own)))


@contextlib.contextmanager
def copied(suite: Suite, hide: Iterable[Path] = (), changes: Mapping[Path, bytes] | None = None) -> Iterator[Suite]:
    """The suite with copies of its skills, which hold what an agent gets. `changes` are by the original's path."""
    answers = expand_hidden((*answers_of(suite), *hide))
    root = Path(tempfile.mkdtemp(prefix="skilleval-proposal-"))
    try:
        copies = []
        for number, skill in enumerate(suite.skills):
            copy_skill(skill, copy := root / str(number) / skill.path.name, answers)
            for place, source in files_of(skill, copy).items():
                if changes and source in changes:
                    mode = (copy / place).stat().st_mode
                    (copy / place).chmod(0o600)
                    (copy / place).write_bytes(changes[source])
                    (copy / place).chmod(mode)
            copies.append(load_skill(copy))
        yield evolve(suite, skills=copies)
    finally:
        remove_tree(root)


def files_of(skill: Skill, copy: Path) -> dict[str, Path]:
    """Each file's place in the copy, with its path in the skill. SKILL.md comes first."""
    folder = real_path(skill.path)
    places = sorted(path.relative_to(copy) for path in copy.rglob("*") if path.is_file() and not path.is_symlink())
    main = skill_file(folder) or folder / "SKILL.md"
    return {"SKILL.md": main} | {place.as_posix(): folder / place for place in places if str(place) != "SKILL.md"}
