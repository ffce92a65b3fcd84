"""The paths that an agent must not read, because they hold the expected answers."""

import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from attrs import evolve, frozen

from skilleval.core.case import Case, plugin_sources
from skilleval.core.setup import Repository
from skilleval.core.skill import Installation
from skilleval.reading import layout
from skilleval.reading.paths import real_path
from skilleval.reading.skill_file import skill_file


@frozen(cache_hash=True)
class HiddenPaths:
    """What one workspace hides: the caller's `hide=`, and what follows from its skills and its case.

    `of_plugins` are the sources of the skills, commands and agents of the plugins under test.
    """

    by_caller: tuple[Path, ...]
    by_suite: tuple[Path, ...]
    of_plugins: tuple[Path, ...] = ()

    @classmethod
    def of(cls, hide: tuple[Path, ...], installation: Installation, case: Case | None = None) -> "HiddenPaths":
        skills = tuple([skill.path for skill in installation.skills + installation.neighbours])
        return cls(hide, skills + _hidden_by_case(case), plugin_sources(case)) if case else cls(hide, skills)

    @property
    def named(self) -> tuple[Path, ...]:
        """The paths as they were given."""
        return self.by_caller + self.by_suite + self.of_plugins

    @cached_property
    def all(self) -> frozenset[Path]:
        """Everything that is hidden."""
        return expand_hidden(self.named)

    @cached_property
    def authored(self) -> "HiddenPaths":
        """What would be hidden without the caller's `hide=`."""
        return evolve(self, by_caller=()) if self.by_caller else self

    @cached_property
    def skills(self) -> frozenset[str]:
        """The hidden folders that are skills."""
        return frozenset(str(path) for path in self.all if skill_file(path))

    @cached_property
    def answers(self) -> frozenset[str]:
        """What no copy may have. That is all but the skills and plugins, since one may refer to a file of another."""
        return frozenset(map(str, self.all - set(map(real_path, self.of_plugins)))) - self.skills


def _hidden_by_case(case: Case) -> tuple[Path, ...]:
    """The case's file, the paths that it names, and its local repositories, whose later commits may hold a solution."""
    hidden = (*case.hide, case.source) if case.source else case.hide
    for step in case.setup:
        if isinstance(step, Repository) and isinstance(step.source, Path):
            hidden += (step.source,)
    return hidden


def expand_hidden(paths: Iterable[Path]) -> frozenset[Path]:
    """Resolve the paths of eval files and skills, and add the folders that are known to hold more of their answers."""
    hidden = set()
    for path in map(real_path, dict.fromkeys(paths)):
        hidden.add(path)
        if os.path.isdir(path) and skill_file(path):
            hidden.add(real_path(f"{path}-workspace"))  # skill-creator's results
            if path.parent.name == "skills":
                hidden.add(real_path(path.parent.parent / "evals"))
        elif folder := layout.eval_folder(path):
            hidden.add(folder)
    return frozenset(hidden)
