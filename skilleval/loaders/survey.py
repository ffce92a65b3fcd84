"""One walk over a repository, to find its skills and the files that may be suites."""

import os
import re
from collections.abc import Container, Iterator
from pathlib import Path

from attrs import Factory, define, frozen

from skilleval.core.errors import LoadError
from skilleval.reading import layout
from skilleval.reading.decoding import read_text
from skilleval.reading.skill_file import FILE_NAMES, skill_file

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
class Spot:
    """What lies around a file or a skill."""

    repository: Path | None
    skill: Path | None = None
    in_evals: bool = False


@define
class Survey:
    """Skill folders and data files. `aliases` maps a folder whose SKILL.md is a link to the skill that it leads to."""

    skills: dict[Path, Spot] = Factory(dict)
    files: dict[Path, Spot] = Factory(dict)
    aliases: dict[Path, Path] = Factory(dict)
    case_folders: dict[Path, Spot] = Factory(dict)
    _seen: set[str] = Factory(set)
    _links: list[tuple[Path, Spot]] = Factory(list)

    def walk(self, root: Path, spot: Spot) -> None:
        stack = [(os.fspath(root), spot)]
        while stack:
            folder, spot = stack.pop()
            if folder not in self._seen:
                self._seen.add(folder)
                stack.extend(self._visit(folder, spot, asked_for=folder == os.fspath(root)))

    def _visit(self, folder: str, spot: Spot, asked_for: bool) -> Iterator[tuple[str, Spot]]:
        entries = _entries(folder)
        if not asked_for and ("pyvenv.cfg" in entries or "conda-meta" in entries):
            return
        name = os.path.basename(folder)
        if ".git" in entries or (spot.repository is None and not entries.keys().isdisjoint(layout.ROOT_MARKS)):
            spot = Spot(Path(folder), None, spot.in_evals)
        if ("case.yaml" in entries or "prompt.md" in entries) and _is_plugin_case(folder, entries):
            self.case_folders[Path(folder)] = spot
            return
        if main := next((entries[file] for file in FILE_NAMES if file in entries), None):
            if spot.in_evals:
                return
            spot = Spot(spot.repository, path := Path(folder))
            self.skills[path] = spot
            if main.is_symlink():
                self.aliases[path] = real(main.path).parent
        elif name in layout.EVAL_FOLDERS and "skills" not in entries:
            spot = Spot(spot.repository, spot.skill, in_evals=True)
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
                self.walk(target, Spot(layout.repository(target)))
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


def _is_closed(parent: str, entry: os.DirEntry[str], spot: Spot) -> bool:
    name = entry.name
    if _NEVER.fullmatch(name) or (parent, name) in _NEVER_WITHIN:
        return True
    if name in _COPIES or (spot.in_evals and name == "files") or (spot.skill and name in layout.SHIPPED):
        # A skill may bear any of these names.
        namesake = os.path.join(entry.path, "..", "..", "skills", name)
        return not ((parent == "skills" or parent in layout.EVAL_FOLDERS) and skill_file(Path(namesake)))
    return False


def survey_around(path: Path) -> Survey:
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
    survey = Survey()
    for root in filter(None, [*roots, skill, path if path == start else None]):
        if not os.path.islink(root):
            survey.walk(root, Spot(repository, skill if skill and root.is_relative_to(skill) else None))
    if case := next((folder for folder in upward[:2] if _is_plugin_case(str(folder), _entries(folder))), None):
        survey.case_folders.setdefault(case, Spot(repository, skill))
    elif path != start:
        survey.files.setdefault(path, Spot(repository, skill))
    if skill:
        survey.skills.setdefault(skill, Spot(repository, skill))
    survey.follow_links()
    if skill and not repository:
        for beside in (Path(entry.path) for entry in _entries(skill.parent).values()):
            if (main := skill_file(beside)) and real(main).parent not in survey.skills:
                survey.skills[beside] = Spot(None, beside)
    return survey
