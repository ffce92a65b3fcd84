"""The skills of a survey: which one an eval file is about, and who its neighbours are."""

import os
import re
from collections import defaultdict
from collections.abc import Container, Iterator
from pathlib import Path

from attrs import Factory, define, frozen

from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding
from skilleval.core.skill import Skill
from skilleval.reading import layout
from skilleval.reading.decoding import read_text
from skilleval.reading.skill_file import FILE_NAMES, read_skill, skill_file

# MERGED FROM loaders.survey: One walk over a repository, to find its skills and the files that may be suites.


_DATA = (".json", ".jsonc", ".jsonl", ".yaml", ".yml")
_PARALLEL_TREES = ("skills", *sorted(layout.EVAL_FOLDERS), "tests", "test", "testing")
_NEVER = re.compile(r"\.(?:git|hg|svn|tox|nox|cache|\w+_cache)|node_modules|__pycache__|site-packages")
_PLUGIN_KEYS = re.compile(r"""\A(?=.*?\bschema_version["']? ?:).*?\b(?:graders|execution|context)["']? ?:""", re.DOTALL)
_TELLING_KEY = re.compile(r"""^[ \t{-]*+["']?(?!schema_version|name\b)\w++["']? ?:""", re.MULTILINE)
_NEVER_WITHIN = {(".github", "workflows"), (".claude", "worktrees")}
# Inputs of tests, blank forms, and the copies that earlier runs left.
_COPIES = {
    *("fixtures", "fixture", "__fixtures__", "testdata", "_template", "_templates"),
    *("skill-snapshot", "with_skill", "without_skill"),
}


@frozen
class Location:
    """What lies around a file or a skill."""

    repository: Path | None
    skill: Path | None = None
    in_evals: bool = False


@define
class Scan:
    """Skill folders and data files. `aliases` maps a folder whose SKILL.md is a link to the skill that it leads to."""

    skills: dict[Path, Location] = Factory(dict)
    files: dict[Path, Location] = Factory(dict)
    aliases: dict[Path, Path] = Factory(dict)
    case_folders: dict[Path, Location] = Factory(dict)
    _seen: set[str] = Factory(set)
    _links: list[tuple[Path, Location]] = Factory(list)

    def walk(self, root: Path, spot: Location) -> None:
        stack = [(os.fspath(root), spot)]
        while stack:
            folder, spot = stack.pop()
            if folder not in self._seen:
                self._seen.add(folder)
                stack.extend(self._visit(folder, spot, asked_for=folder == os.fspath(root)))

    def _visit(self, folder: str, spot: Location, asked_for: bool) -> Iterator[tuple[str, Location]]:
        entries = _entries(folder)
        if not asked_for and ("pyvenv.cfg" in entries or "conda-meta" in entries):
            return
        name = os.path.basename(folder)
        if ".git" in entries or (spot.repository is None and not entries.keys().isdisjoint(layout.ROOT_MARKS)):
            spot = Location(Path(folder), None, spot.in_evals)
        if ("case.yaml" in entries or "prompt.md" in entries) and _is_plugin_case(folder, entries):
            self.case_folders[Path(folder)] = spot
            return
        if main := next((entries[file] for file in FILE_NAMES if file in entries), None):
            if spot.in_evals:
                return
            spot = Location(spot.repository, path := Path(folder))
            self.skills[path] = spot
            if main.is_symlink():
                self.aliases[path] = real(main.path).parent
        elif name in layout.EVAL_FOLDERS and "skills" not in entries:
            spot = Location(spot.repository, spot.skill, in_evals=True)
        for child, entry in entries.items():
            if entry.is_symlink():
                if not _is_closed(name, entry, spot):
                    self._links.append((Path(entry.path), spot))
            elif entry.is_dir():
                if not _is_closed(name, entry, spot):
                    yield entry.path, spot
            elif child.lower().endswith(_DATA):
                self.files[Path(entry.path)] = spot

    def follow_links(self) -> None:
        """Links come last, so that what is reached in two ways is known by its real path."""
        while self._links:
            link, spot = self._links.pop()
            target = real(link)
            if os.path.isfile(target):
                if link.name.lower().endswith(_DATA) and target not in self.files:
                    self.files[link] = spot
            elif link.name in layout.EVAL_FOLDERS and not link.is_relative_to(target):
                # Here the link's own place says whose suite it is.
                if not any(real(folder) == target for folder in link.parents):
                    self.files = {file: at for file, at in self.files.items() if at.skill or target not in file.parents}
                    self.walk(link, spot)
            elif link.name == "skills" or skill_file(target):
                self.walk(target, Location(layout.repository(target)))
        self.aliases = {alias: to for alias, to in self.aliases.items() if to in self.skills and to != alias}
        for alias in self.aliases.keys() - self.aliases.values():
            del self.skills[alias]


def real(path: str | Path) -> Path:
    return Path(os.path.realpath(path))


def _entries(folder: str | Path) -> dict[str, os.DirEntry[str]]:
    try:
        with os.scandir(folder) as found:
            return {entry.name: entry for entry in found}
    except OSError:
        return {}


def _is_plugin_case(folder: str, entries: Container[str]) -> bool:
    """AgentV has a `case.yaml` too, and anything may have a `prompt.md`, so it takes graders or a schema's version."""
    if "graders" in entries and any(name.endswith(".md") for name in _entries(os.path.join(folder, "graders"))):
        return not any(name in entries for name in FILE_NAMES)
    if "case.yaml" not in entries:
        return False
    try:
        text = read_text(Path(folder, "case.yaml"))[0]
    except LoadError:
        text = ""
    if _TELLING_KEY.search(text):
        return bool(_PLUGIN_KEYS.search(text))
    # An emptied file can't tell its dialect, and must not be lost without a word.
    return "graders" in entries or not layout.EVAL_FOLDERS.isdisjoint(Path(folder).parts[-3:-1])


def _is_closed(parent: str, entry: os.DirEntry[str], spot: Location) -> bool:
    name = entry.name
    if _NEVER.fullmatch(name) or (parent, name) in _NEVER_WITHIN:
        return True
    if name in _COPIES or (spot.in_evals and name == "files") or (spot.skill and name in layout.SHIPPED):
        # A skill may bear any of these names.
        namesake = os.path.join(entry.path, "..", "..", "skills", name)
        return not ((parent == "skills" or parent in layout.EVAL_FOLDERS) and skill_file(Path(namesake)))
    return False


def scan_around(path: Path) -> Scan:
    """All that bears on a file or folder: its repository or, without one, the skills and evals beside it."""
    start = path if os.path.isdir(path) else path.parent
    repository = layout.repository(start)
    upward = [folder for folder in (start, *start.parents) if not repository or folder.is_relative_to(repository)]
    skill = next((folder for folder in upward if skill_file(folder)), None)
    roots = [repository] if repository else []
    # The caller may name a place that the walk passes over, such as a plugin among a project's fixtures.
    for folder in reversed(upward[:4]):
        if folder.name in _PARALLEL_TREES and folder != repository:
            roots += [folder.parent / name for name in _PARALLEL_TREES]
    survey = Scan()
    for root in filter(None, [*roots, skill, path if path == start else None]):
        if not os.path.islink(root):
            survey.walk(root, Location(repository, skill if skill and root.is_relative_to(skill) else None))
    if case := next((folder for folder in upward[:2] if _is_plugin_case(str(folder), _entries(folder))), None):
        survey.case_folders.setdefault(case, Location(repository, skill))
    elif path != start:
        survey.files.setdefault(path, Location(repository, skill))
    if skill:
        survey.skills.setdefault(skill, Location(repository, skill))
    survey.follow_links()
    if skill and not repository:
        for beside in (Path(entry.path) for entry in _entries(skill.parent).values()):
            if (main := skill_file(beside)) and real(main).parent not in survey.skills:
                survey.skills[beside] = Location(None, beside)
    return survey


class SkillIndex:
    """Every SKILL.md, read once. One that can't be read is in `errors`, and stands under its folder's name."""

    def __init__(self, survey: Scan) -> None:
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

    def owner(self, file: Path, spot: Location, declared: str | None) -> Path | None:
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
