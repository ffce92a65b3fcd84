"""The skills of a survey: which one an eval file is about, and who its neighbours are."""

import os
from collections import defaultdict
from pathlib import Path

from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding
from skilleval.core.skill import Skill
from skilleval.loaders.survey import Spot, Survey
from skilleval.reading import layout
from skilleval.reading.skill_file import read_skill


class Catalogue:
    """Every SKILL.md, read once. One that can't be read is in `errors`, and stands under its folder's name."""

    def __init__(self, survey: Survey) -> None:
        self.skills: dict[Path, Skill] = {}
        self.findings: dict[Path, list[Finding]] = {}
        self.errors: dict[Path, LoadError] = {}
        self._survey = survey
        self._named: dict[tuple[Path | None, str], list[Path]] = defaultdict(list)
        self._groups: dict[Path, list[Skill]] = defaultdict(list)
        self._positions: dict[Path, int] = {}
        for folder in sorted(survey.skills, key=str):
            try:
                self.skills[folder], self.findings[folder] = read_skill(folder)
            except LoadError as error:
                self.skills[folder], self.findings[folder] = Skill(folder.name, "", folder), []
                self.errors[folder] = error
            else:
                self._positions[folder] = len(group := self._group(folder))
                group.append(self.skills[folder])
            for name in {folder.name, self.skills[folder].name}:
                self._named[survey.skills[folder].repository, name].append(folder)
        self.names = dict.fromkeys(skill.name for skill in self.skills.values())

    def _group(self, folder: Path) -> list[Skill]:
        return self._groups[self._survey.skills[folder].repository or folder.parent]

    def neighbours(self, folder: Path) -> list[Skill]:
        others = self._group(folder).copy()
        if folder in self._positions:
            del others[self._positions[folder]]
        return others

    def known_as(self, folder: Path | None) -> Path | None:
        """The skill that a folder is, or whose SKILL.md it links to."""
        if folder is None or folder in self.skills:
            return folder
        return self._survey.aliases.get(folder)

    def paired_with(self, file: Path) -> Path | None:
        """`skills/<name>/`, for a file in `evals/<name>/` beside it."""
        folder = file.parent
        if folder.parent.name != "evals":
            return None
        beside = folder.parent.parent / "skills" / folder.name
        return self.known_as(beside) or self.known_as(Path(os.path.realpath(beside)))

    def owner(self, file: Path, spot: Spot, declared: str | None) -> Path | None:
        """The skill that a file is about: by its place, else by the name that it gives, else by a name in its path."""
        if paired := self.paired_with(file):
            return paired
        around = self.known_as(spot.skill)
        if around and around != spot.repository:
            return around
        # A skill at the root of a repository lies around the suites of all the others too.
        within = [folder for folder in file.parents[:3] if not spot.repository or spot.repository in folder.parents]
        for name in (declared, *(folder.name.removesuffix("-workspace") for folder in within), file.name.split(".")[0]):
            if name and (found := _nearest(self._named.get((spot.repository, name), []), file)):
                return found
        # A repository's one evals.json may still bear a name that its skill has since lost.
        if around or (declared and file.stem != "evals") or file.parent.parent.name in layout.EVAL_FOLDERS:
            return around
        if spot.repository is None or spot.repository not in file.parents[:2]:
            return None
        skills = self._groups.get(spot.repository, [])
        namesakes = self._named.get((spot.repository, spot.repository.name.lower()), [])
        return skills[0].path if len(skills) == 1 else _nearest(namesakes, file)

    def named(self, name: str, file: Path) -> Path | None:
        """The skill that a file means by a name, or by the path of its folder."""
        repository = self._survey.files[file].repository
        return _nearest(self._named.get((repository, name.rstrip("/").rpartition("/")[2]), []), file)


def _nearest(folders: list[Path], file: Path) -> Path | None:
    """Of skills with one name, that which shares most of the file's path; of those, the least hidden and deep."""

    def distance(folder: Path) -> tuple[int, int, int]:
        shared = len(Path(os.path.commonpath([folder, file])).parts)
        return -shared, sum(part.startswith(".") for part in folder.parts), len(folder.parts)

    return min(folders, key=distance, default=None)
