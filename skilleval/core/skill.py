"""A skill as its SKILL.md describes it, and what is installed with it."""

from pathlib import Path
from typing import Literal

from attrs import field, frozen

from skilleval.core.validators import StrPath

Install = Literal["skill", "neighbours", "plugin"]
INSTALLS: tuple[Install, ...] = ("skill", "neighbours", "plugin")


def _absolute_path(value: StrPath) -> Path:
    return Path(value).absolute()


@frozen
class Skill:
    """An Agent Skill: a folder with a SKILL.md. `load_skill` reads one.

    Args:
        name: The name from its front matter.
        description: The description from its front matter, which tells an agent when to open it.
        path: The skill's folder.
    """

    name: str
    description: str
    path: Path = field(converter=_absolute_path)

    @property
    def folder_name(self) -> str:
        """The name of the folder that it is installed in: its own name, if that is safe as one part of a path."""
        safe = all(character.isalnum() or character in "-_." for character in self.name) and self.name.strip(".")
        return self.name if safe else self.path.name


@frozen
class Installation:
    """What one arm installs: the `skills` under test, the `neighbours` that both arms get, and whole `plugins`."""

    skills: tuple[Skill, ...] = ()
    neighbours: tuple[Skill, ...] = ()
    plugins: tuple[Path, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.skills or self.neighbours or self.plugins)
