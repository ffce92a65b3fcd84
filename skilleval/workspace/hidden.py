"""TODO."""

import os
from collections.abc import Iterable
from pathlib import Path

from skilleval.core.case import Case
from skilleval.core.setup import Repository
from skilleval.reading import layout
from skilleval.reading.paths import real_path
from skilleval.reading.skill_file import skill_file


def hidden_by(case: Case) -> tuple[Path, ...]:
    """Its file, what it names, and its local repositories, whose later commits may hold the solution."""
    hidden = (*case.hide, case.source) if case.source else case.hide
    for step in case.setup:
        if isinstance(step, Repository) and isinstance(step.source, Path):
            hidden += (step.source,)
    return hidden


def expand_hidden(paths: Iterable[Path]) -> frozenset[Path]:
    """The eval files and skills themselves, and the folders that are known to hold more of the same."""
    answers = set()
    for path in map(real_path, dict.fromkeys(paths)):
        answers.add(path)
        if os.path.isdir(path) and skill_file(path):
            answers.add(real_path(f"{path}-workspace"))  # skill-creator's results
            if path.parent.name == "skills":
                answers.add(real_path(path.parent.parent / "evals"))
        elif folder := layout.eval_folder(path):
            answers.add(folder)
    return frozenset(answers)
