"""The skills, neighbours and plugins of one workspace: their digests, and their private copies."""

import contextlib
import os
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from skilleval.core.case import Case
from skilleval.core.errors import ArgumentError, FixtureError, LoadError, WorkspaceError
from skilleval.core.skill import Installation, Skill
from skilleval.core.validators import StrPath
from skilleval.fingerprints.doubts import marks_doubts
from skilleval.fingerprints.parts import join_digests, skills_digest
from skilleval.reading import layout
from skilleval.reading.decoding import decode
from skilleval.reading.paths import from_native, real_path, to_native
from skilleval.reading.plugins import Plugin, read_plugin
from skilleval.reading.skill_file import load_skill, split_front_matter
from skilleval.workspace import git
from skilleval.workspace.contents import resolve
from skilleval.workspace.hidden import HiddenPaths
from skilleval.workspace.skills.copies import Copy, Tree
from skilleval.workspace.skills.export import Export
from skilleval.workspace.skills.listing import MAIN
from skilleval.workspace.skills.placement import Placement
from skilleval.workspace.skills.references import PLUGIN_ROOT
from skilleval.workspace.skills.sources import Source, SourceCache, cannot_copy
from skilleval.workspace.tempdir import TempDir

_LINK_NOTE = "This skill's files are in {}. Resolve each path that begins with `../` from there.\n\n"


class InstalledSkills:
    """Reads an `Installation` through a cache, and installs it in one workspace.

    Attributes:
        others: The skills that are installed and not under test: those of the plugins, and the neighbours.
        folders: The folders that the skills were installed in, relative to the workspace.
        paths: Our copies and links in the workspace, by relative path. A link has `None`.
        variables: The environment variables that the installed skills need.
    """

    def __init__(self, installation: Installation, hidden: HiddenPaths, cache: SourceCache) -> None:
        self._installation, self._hidden, self._cache = installation, hidden, cache
        skills, neighbours = installation.skills, installation.neighbours
        if len({skill.folder_name for skill in (*skills, *neighbours)}) < len(skills) + len(neighbours):
            raise ArgumentError("Two skills of one name can't be installed together. Rename one.")
        self._neighbours = frozenset(skill.path for skill in neighbours)
        self._plugins: tuple[Plugin, ...] = ()
        self._of_plugins: tuple[Skill, ...] = ()
        if installation.plugins:
            self._plugins, self._of_plugins = cache.once(installation, lambda: _read_plugins(installation))
        self.others = self._of_plugins + neighbours
        self.folders: tuple[str, ...] = ()
        self.paths: dict[str, Copy | None] = {}
        self.variables: dict[str, str] = {}
        self._places: dict[Skill, Path] = {}
        self._plugin_places: dict[Plugin, Path] = {}
        self._beside: list[Copy] = []  # those outside the workspace
        self._aside: Path | None = None

    # Reading

    def digests(self) -> tuple[str, str]:
        """The digest of the skills with their plugins, and that of the neighbours. Copying them settles both."""
        installation = self._installation
        if not installation:
            return "", ""
        own = {skill.folder_name: self._digest(skill) for skill in installation.skills + self._of_plugins}
        own |= {f"{plugin.name}:": self._digest(plugin) for plugin in self._plugins}
        return skills_digest(own), skills_digest({s.folder_name: self._digest(s) for s in installation.neighbours})

    def export(self) -> Export:
        """Lay out all that is installed as the author's projects have it, for another machine or for an experiment."""
        plugins = zip(self._installation.plugins, map(self._source, self._plugins), strict=True)
        skills = ((skill.path, self._source(skill)) for skill in self._installation.skills + self.others)
        return Export.of([*plugins, *skills])

    def _digest(self, what: Skill | Plugin) -> str:
        @marks_doubts
        def digest(hidden: HiddenPaths) -> str:
            try:
                return self._source(what, hidden).digest()
            except (OSError, WorkspaceError):
                return "unreadable"

        # In this order, an edit between the two steps can't make a result look newer than it is.
        authored = digest(self._hidden.authored) if self._hidden.by_caller else None
        return join_digests(authored or digest(self._hidden), digest(self._hidden))

    def _source(self, what: Skill | Plugin, hidden: HiddenPaths | None = None) -> Source:
        hidden = hidden or self._hidden

        def without_tested() -> frozenset[str]:
            # The baseline gets the neighbours too, so none may bring a part of the skill under test.
            return hidden.answers | (hidden.authored.skills - set(map(os.path.realpath, self._neighbours)))

        try:
            if isinstance(what, Plugin):
                return self._cache.plugin(what, hidden.answers)
            if what.path not in self._neighbours:
                return self._cache.skill(what.path, hidden.answers)
            return self._cache.skill(what.path, self._cache.once((hidden, self._neighbours), without_tested))
        except OSError as error:
            raise cannot_copy(what, error) from None

    # Installing

    def place_of(self, skill: Skill) -> Path | None:
        """The real folder of a skill's copy, once it is installed."""
        return self._places.get(skill)

    def install_plugins(self, tempdir: TempDir) -> list[Path]:
        """Copy the whole plugins beside the workspace. `install` leaves their skills out from then on."""
        for plugin in self._plugins:
            if plugin not in self._plugin_places:
                source = self._source(plugin)
                with _copying(plugin):
                    place = self._new_folder(tempdir) / to_native(plugin.folder_name)
                    self._beside.append(source.tree.copy_to(place))
                self._plugin_places[plugin], folders = place, {real_path(each): each for each in plugin.skills()}
                for skill in self._installation.skills + self._of_plugins:
                    if folder := folders.get(real_path(skill.path)):
                        self._places.setdefault(skill, place / folder.relative_to(plugin.path))
        return list(self._plugin_places.values())

    def install(self, tempdir: TempDir, folder: str, is_scanned: bool) -> Path:
        """Put each skill into `folder` of the workspace, and return that folder's path."""
        work = tempdir.work
        target = resolve(work, folder)
        if not target.is_relative_to(work):
            raise WorkspaceError(f"{folder} leads out of the workspace, so no skill can be linked there.")
        try:
            target.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FixtureError(f"Skills can't be linked into {folder}: {error}. Check the case's files.") from None
        if folder not in self.folders:
            self._install(tempdir, target, is_scanned)
            self.folders += (folder,)
            git.exclude_from_git(work, self.paths)
        return target

    def _install(self, tempdir: TempDir, target: Path, is_scanned: bool) -> None:
        work, skills = tempdir.work, {}
        in_plugins = tuple(self._plugin_places.values())
        for skill in self._installation.skills + self.others:
            place, copy = target / to_native(skill.folder_name), self._places.get(skill)
            if _relative(place, work) in self.paths or (copy and any(map(copy.is_relative_to, in_plugins))):
                continue
            if os.path.lexists(place):
                raise FixtureError(
                    f"A fixture lies at {_relative(place, work)}, so the baseline has the skill too. Remove it."
                )
            if copy:  # It is in another folder of skills already.
                self._link(place, copy, work)
            else:
                skills[place] = skill
        sources = {place: self._source(skill) for place, skill in skills.items()}
        placement = Placement(work, target, sources, is_scanned)
        for place, tree in placement.copies.items():
            with _copying(skills.get(place) or next(iter(skills.values()))):
                copy_made = self.paths[_relative(place, work)] = _copy(tree, place)
                if place in skills:
                    self._finish(skills[place], sources[place], copy_made, tempdir, note="")
        for place, source in placement.linked.items():
            with _copying(skills[place]):
                self._link(place, self._install_beside(skills[place], source, tempdir), work)

    def _install_beside(self, skill: Skill, source: Source, tempdir: TempDir) -> Path:
        place = self._new_folder(tempdir) / source.path.relative_to(layout.project(source.path))
        self._beside.append(copy := _copy(source.tree, place))
        self._beside += [_copy(tree, Path(os.path.normpath(place / route))) for route, tree in source.outside()]
        self._finish(skill, source, copy, tempdir, note=_LINK_NOTE.format(place))
        return place

    def _finish(self, skill: Skill, source: Source, copy: Copy, tempdir: TempDir, note: str) -> None:
        """Fill in the plugin's folders, which an agent does only for a skill that it loads from a plugin."""
        self._places[skill], values = copy.path, {}
        if source.plugin:
            root = os.path.normpath(copy.path / os.path.relpath(source.plugin.path, source.path))
            data = tempdir.home / ".claude/plugins/data" / to_native(source.plugin.folder_name)
            if real_path(data) == data:
                data.mkdir(parents=True, exist_ok=True)
            values = {PLUGIN_ROOT: root, "CLAUDE_PLUGIN_DATA": str(data)}
            if skill in self._installation.skills:
                self.variables = values | self.variables
        if values or note:
            copy.edit(MAIN, lambda text: _rewritten(text, values, note))

    def _link(self, place: Path, copy: Path, work: Path) -> None:
        place.symlink_to(copy, target_is_directory=True)
        self.paths[_relative(place, work)] = None

    def _new_folder(self, tempdir: TempDir) -> Path:
        tempdir.skills.mkdir(exist_ok=True)
        return Path(tempfile.mkdtemp(prefix="s", dir=tempdir.skills))

    # After the agent's work

    def has_changes_beside(self) -> bool:
        """Whether the agent changed a copy that lies outside the workspace."""
        return any(copy.is_changed() for copy in self._beside)

    @contextlib.contextmanager
    def moved_aside(self, tempdir: TempDir) -> Iterator[None]:
        """Replace the copies in the workspace by links, while checks run.

        A check such as `grep -r` or `pytest` would otherwise take a skill's files for the agent's work, in one arm.
        """
        copies = {name: copy for name, copy in self.paths.items() if copy and copy.is_in_place()}
        if self._aside or not copies:
            yield
            return
        with contextlib.ExitStack() as stack:
            self._aside = self._new_folder(tempdir)
            stack.callback(setattr, self, "_aside", None)
            for name, copy in copies.items():
                with contextlib.suppress(OSError):  # The agent may have made a folder read-only.
                    (aside := self._aside / to_native(name)).parent.mkdir(parents=True, exist_ok=True)
                    copy.path.rename(aside)
                    stack.callback(_move_back, aside, copy.path)
                    copy.path.symlink_to(aside)
            yield

    def root_of(self, work: Path, path: StrPath) -> Path:
        """The folder in which a path of the workspace is now: `work`, unless it is in a copy that was moved aside."""
        return self._aside if self._aside and resolve(work, path).is_relative_to(self._aside) else work

    def release(self) -> None:
        """Hand the copies back for other workspaces. No program may still run."""
        for copy in filter(None, (*self.paths.values(), *self._beside)):
            copy.tree.take_back(copy)


def export(installation: Installation, hide: tuple[Path, ...], case: Case | None = None) -> Export:
    """Lay out what a workspace with these arguments would install."""
    return InstalledSkills(installation, HiddenPaths.of(hide, installation, case), SourceCache()).export()


def _read_plugins(installation: Installation) -> tuple[tuple[Plugin, ...], tuple[Skill, ...]]:
    """The plugins, and their skills that are not under test. One that can't be read is left to the agent."""
    tested = [skill.path for skill in installation.skills]
    plugins = tuple(read_plugin(folder, tested) for folder in installation.plugins)
    taken = {skill.folder_name for skill in installation.skills + installation.neighbours}
    others: dict[str, Skill] = {}
    for folder in (folder for plugin in plugins for folder in plugin.skills()):
        with contextlib.suppress(LoadError):
            others.setdefault((skill := load_skill(folder)).folder_name, skill)
    return plugins, tuple(skill for name, skill in others.items() if name not in taken)


@contextlib.contextmanager
def _copying(what: Skill | Plugin) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cannot_copy(what, error) from None


def _copy(tree: Tree, place: Path) -> Copy:
    os.makedirs(place.parent, exist_ok=True)
    return tree.copy_to(place)


def _move_back(aside: Path, place: Path) -> None:
    with contextlib.suppress(OSError):
        if real_path(place.parent) == place.parent and real_path(aside) == aside:
            place.unlink(missing_ok=True)
            aside.rename(place)


def _relative(path: Path, work: Path) -> str:
    return from_native(str(path).removeprefix(f"{work}/"))


def _rewritten(data: bytes, values: Mapping[str, str], note: str) -> bytes:
    """A SKILL.md with variables filled in, and with a note before its instructions."""
    text = original = decode(data)[0]
    for name, value in values.items():
        text = text.replace(f"${{{name}}}", from_native(value))
    start = len(text) - len(split_front_matter(text)[1])
    text = text[:start] + from_native(note) + text[start:]
    return data if text == original else text.encode("utf-8", "surrogateescape")
