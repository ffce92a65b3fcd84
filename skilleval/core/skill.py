"""A skill as its SKILL.md describes it."""

from pathlib import Path

from attrs import field, frozen

from skilleval.core.validators import StrPath


def _folder(value: StrPath) -> Path:
    return Path(value).absolute()


@frozen
class Skill:
    """A folder with a SKILL.md. `load_skill` makes one; `path` is the folder."""

    name: str
    description: str
    path: Path = field(converter=_folder)

    @property
    def folder_name(self) -> str:
        """The folder that it is installed as: its name, where that is safe as one part of a path."""
        safe = all(character.isalnum() or character in "-_." for character in self.name) and self.name.strip(".")
        return self.name if safe else self.path.name
