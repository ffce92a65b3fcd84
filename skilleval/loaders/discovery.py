"""Finding the skills and candidate eval files of a repository, and deciding which skill each file tests."""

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
from skilleval.reading.layout import ENVIRONMENT_MARKS
from skilleval.reading.skill_file import FILE_NAMES, read_skill, skill_file

_DATA_SUFFIXES = (".json", ".jsonc", ".jsonl", ".yaml", ".yml")
_SIBLING_FOLDERS = ("skills", *sorted(layout.EVAL_FOLDERS), "tests", "test", "testing")
_IGNORED = re.compile(r"\.(?:git|hg|svn|tox|nox|cache|\w+_cache)|node_modules|__pycache__|site-packages")
_PLUGIN_KEYS = re.compile(r"""\A(?=.*?\bschema_version["']? ?:).*?\b(?:graders|execution|context)["']? ?:""", re.DOTALL)
_DIALECT_SPECIFIC_KEY = re.compile(r"""^[ \t{-]*+["']?(?!schema_version|name\b)\w++["']? ?:""", re.MULTILINE)
_IGNORED_SUBFOLDERS = {(".github", "workflows"), (".claude", "worktrees")}
# Inputs of tests, templates, and the copies that earlier runs left.
_COPIES = {
    *("fixtures", "fixture", "__fixtures__", "testdata", "_template", "_templates"),
    *("skill-snapshot", "with_skill", "without_skill"),
}


@frozen
class Location:
    """The repository and the skill that enclose a path, and whether it is in a folder of evals."""

    repository: Path | None
    skill: Path | None = None
    in_evals: bool = False


@define
class Scan:
    """The result of one walk over a repository.

    Attributes:
        skills: The skill folders.
        files: The data files, any of which may be a suite.
        linked_skills: Maps a folder whose SKILL.md is a link to the folder of the real file.
        case_folders: The case folders of plugin evals.
    """

    skills: dict[Path, Location] = Factory(dict)
    files: dict[Path, Location] = Factory(dict)
    linked_skills: dict[Path, Path] = Factory(dict)
    case_folders: dict[Path, Location] = Factory(dict)
    _seen: set[str] = Factory(set)
    _links: list[tuple[Path, Location]] = Factory(list)

    def walk(self, root: Path, location: Location) -> None:
        """Record everything under `root`. Links are queued for `follow_links`."""
        stack = [(os.fspath(root), location)]
        while stack:
            folder, location = stack.pop()
            if folder not in self._seen:
                self._seen.add(folder)
                stack.extend(self._visit(folder, location, asked_for=folder == os.fspath(root)))

    def _visit(self, folder: str, location: Location, asked_for: bool) -> Iterator[tuple[str, Location]]:
        """Record one folder, and yield the subfolders to visit."""
        entries = _list_folder(folder)
        if not asked_for and any(mark in entries for mark in ENVIRONMENT_MARKS):
            return
        name = os.path.basename(folder)
        if ".git" in entries or (location.repository is None and not entries.keys().isdisjoint(layout.ROOT_MARKS)):
            location = Location(Path(folder), None, location.in_evals)
        if ("case.yaml" in entries or "prompt.md" in entries) and _is_plugin_case(folder, entries):
            self.case_folders[Path(folder)] = location
            return
        if skill_md := next((entries[file] for file in FILE_NAMES if file in entries), None):
            if location.in_evals:
                return
            location = Location(location.repository, path := Path(folder))
            self.skills[path] = location
            if skill_md.is_symlink():
                self.linked_skills[path] = resolve_links(skill_md.path).parent
        elif name in layout.EVAL_FOLDERS and "skills" not in entries:
            location = Location(location.repository, location.skill, in_evals=True)
        for child, entry in entries.items():
            if entry.is_symlink():
                if not _is_ignored(name, entry, location):
                    self._links.append((Path(entry.path), location))
            elif entry.is_dir():
                if not _is_ignored(name, entry, location):
                    yield entry.path, location
            elif child.lower().endswith(_DATA_SUFFIXES):
                self.files[Path(entry.path)] = location

    def follow_links(self) -> None:
        """Follow the queued links. Call it last, so that a file with several paths is recorded under its real one."""
        while self._links:
            link, location = self._links.pop()
            target = resolve_links(link)
            if os.path.isfile(target):
                if link.name.lower().endswith(_DATA_SUFFIXES) and target not in self.files:
                    self.files[link] = location
            elif link.name in layout.EVAL_FOLDERS and not link.is_relative_to(target):
                # The link's own path says which skill the suite belongs to.
                if not any(resolve_links(folder) == target for folder in link.parents):
                    self.files = {
                        file: where for file, where in self.files.items() if where.skill or target not in file.parents
                    }
                    self.walk(link, location)
            elif link.name == "skills" or skill_file(target):
                self.walk(target, Location(layout.repository(target)))
        self.linked_skills = {
            link_folder: skill
            for link_folder, skill in self.linked_skills.items()
            if skill in self.skills and skill != link_folder
        }
        for link_folder in self.linked_skills.keys() - self.linked_skills.values():
            del self.skills[link_folder]


def scan_around(path: Path) -> Scan:
    """Scan the repository of a file or folder. Without a repository, scan the skills and evals beside it."""
    start = path if os.path.isdir(path) else path.parent
    repository = layout.repository(start)
    upward = [folder for folder in (start, *start.parents) if not repository or folder.is_relative_to(repository)]
    skill = next((folder for folder in upward if skill_file(folder)), None)
    roots = [repository] if repository else []
    # The caller may name a folder that the walk ignores, such as a plugin among a project's fixtures.
    for folder in reversed(upward[:4]):
        if folder.name in _SIBLING_FOLDERS and folder != repository:
            roots += [folder.parent / name for name in _SIBLING_FOLDERS]
    scan = Scan()
    for root in filter(None, [*roots, skill, path if path == start else None]):
        if not os.path.islink(root):
            scan.walk(root, Location(repository, skill if skill and root.is_relative_to(skill) else None))
    if case := next((folder for folder in upward[:2] if _is_plugin_case(str(folder), _list_folder(folder))), None):
        scan.case_folders.setdefault(case, Location(repository, skill))
    elif path != start:
        scan.files.setdefault(path, Location(repository, skill))
    if skill:
        scan.skills.setdefault(skill, Location(repository, skill))
    scan.follow_links()
    if skill and not repository:
        for sibling in (Path(entry.path) for entry in _list_folder(skill.parent).values()):
            if (skill_md := skill_file(sibling)) and resolve_links(skill_md).parent not in scan.skills:
                scan.skills[sibling] = Location(None, sibling)
    return scan


def resolve_links(path: str | Path) -> Path:
    return Path(os.path.realpath(path))


def _list_folder(folder: str | Path) -> dict[str, os.DirEntry[str]]:
    try:
        with os.scandir(folder) as found:
            return {entry.name: entry for entry in found}
    except OSError:
        return {}


def _is_plugin_case(folder: str, entries: Container[str]) -> bool:
    """Whether a folder is a case of plugin evals.

    AgentV has a `case.yaml` too, and any folder may have a `prompt.md`. So it must have graders or a schema version.
    """
    if "graders" in entries and any(name.endswith(".md") for name in _list_folder(os.path.join(folder, "graders"))):
        return not any(name in entries for name in FILE_NAMES)
    if "case.yaml" not in entries:
        return False
    try:
        text = read_text(Path(folder, "case.yaml"))[0]
    except LoadError:
        text = ""
    if _DIALECT_SPECIFIC_KEY.search(text):
        return bool(_PLUGIN_KEYS.search(text))
    # An emptied file shows no dialect. Treat it as a case, so that it is reported and not dropped.
    return "graders" in entries or not layout.EVAL_FOLDERS.isdisjoint(Path(folder).parts[-3:-1])


def _is_ignored(parent: str, entry: os.DirEntry[str], location: Location) -> bool:
    name = entry.name
    if _IGNORED.fullmatch(name) or (parent, name) in _IGNORED_SUBFOLDERS:
        return True
    if name in _COPIES or (location.in_evals and name == "files") or (location.skill and name in layout.SHIPPED):
        # A skill may have any of these names, and is not ignored then.
        skill_folder = os.path.join(entry.path, "..", "..", "skills", name)
        return not ((parent == "skills" or parent in layout.EVAL_FOLDERS) and skill_file(Path(skill_folder)))
    return False


class SkillIndex:
    """The skills of a scan, by folder and by name. Each SKILL.md is read once.

    A skill that can't be read has an entry in `errors`, and is listed under its folder's name.
    """

    def __init__(self, scan: Scan) -> None:
        self.skills: dict[Path, Skill] = {}
        self.findings: dict[Path, list[Finding]] = {}
        self.errors: dict[Path, LoadError] = {}
        self._scan = scan
        self._named: dict[tuple[Path | None, str], list[Path]] = defaultdict(list)
        self._groups: dict[Path, list[Skill]] = defaultdict(list)
        self._positions: dict[Path, int] = {}
        for folder in sorted(scan.skills, key=str):
            try:
                self.skills[folder], self.findings[folder] = read_skill(folder)
            except LoadError as error:
                self.skills[folder], self.findings[folder] = Skill(folder.name, "", folder), []
                self.errors[folder] = error
            else:
                self._positions[folder] = len(group := self._group(folder))
                group.append(self.skills[folder])
            for name in {folder.name, self.skills[folder].name}:
                self._named[scan.skills[folder].repository, name].append(folder)
        self.names = dict.fromkeys(skill.name for skill in self.skills.values())

    def _group(self, folder: Path) -> list[Skill]:
        return self._groups[self._scan.skills[folder].repository or folder.parent]

    def neighbours(self, folder: Path) -> list[Skill]:
        """Return the other skills of a skill's repository or, without a repository, those beside it."""
        others = self._group(folder).copy()
        if folder in self._positions:
            del others[self._positions[folder]]
        return others

    def resolve(self, folder: Path | None) -> Path | None:
        """Return `folder` if it is a skill, or else the skill that its SKILL.md links to."""
        if folder is None or folder in self.skills:
            return folder
        return self._scan.linked_skills.get(folder)

    def paired_skill(self, file: Path) -> Path | None:
        """Return `skills/<name>/` for a file in `evals/<name>/` beside it."""
        folder = file.parent
        if folder.parent.name != "evals":
            return None
        beside = folder.parent.parent / "skills" / folder.name
        return self.resolve(beside) or self.resolve(Path(os.path.realpath(beside)))

    def skill_for(self, file: Path, location: Location, declared_skill: str | None) -> Path | None:
        """Return the skill that a file tests: by its location, else its declared name, else a name in its path."""
        if paired := self.paired_skill(file):
            return paired
        enclosing = self.resolve(location.skill)
        if enclosing and enclosing != location.repository:
            return enclosing
        # A skill at the root of a repository also encloses the suites of all other skills.
        folders = [
            folder for folder in file.parents[:3] if not location.repository or location.repository in folder.parents
        ]
        for name in (
            declared_skill,
            *(folder.name.removesuffix("-workspace") for folder in folders),
            file.name.split(".")[0],
        ):
            if name and (found := _nearest(self._named.get((location.repository, name), []), file)):
                return found
        # A repository's one evals.json may still use an old name of its skill.
        if enclosing or (declared_skill and file.stem != "evals") or file.parent.parent.name in layout.EVAL_FOLDERS:
            return enclosing
        if location.repository is None or location.repository not in file.parents[:2]:
            return None
        skills = self._groups.get(location.repository, [])
        same_name = self._named.get((location.repository, location.repository.name.lower()), [])
        return skills[0].path if len(skills) == 1 else _nearest(same_name, file)

    def find(self, name: str, file: Path) -> Path | None:
        """Return the skill that `file` refers to by a name, or by the path of its folder."""
        repository = self._scan.files[file].repository
        return _nearest(self._named.get((repository, name.rstrip("/").rpartition("/")[2]), []), file)


def _nearest(folders: list[Path], file: Path) -> Path | None:
    """Choose among skills of one name: by the longest path shared with `file`, then the least hidden and deep."""

    def distance(folder: Path) -> tuple[int, int, int]:
        shared = len(Path(os.path.commonpath([folder, file])).parts)
        return -shared, sum(part.startswith(".") for part in folder.parts), len(folder.parts)

    return min(folders, key=distance, default=None)
