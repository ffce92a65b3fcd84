"""Deciding whether the files that a skill refers to can lie around it in the agent's folder of skills.

They can't if the agent would load them as skills, memory or settings, if they would land among the task's own files
and be graded as the agent's work, or if something else is there. Such a skill is installed beside the workspace, in
the layout of its repository, and the folder of skills gets a link to it.
"""

import os
from collections.abc import Mapping
from pathlib import Path

from skilleval.reading.layout import MEMORY_FILES
from skilleval.reading.paths import real_path
from skilleval.workspace.skills.copies import Tree
from skilleval.workspace.skills.sources import Source

# What Claude Code, Codex or Gemini CLI load from their own folder, such as `.claude/`.
_LOADED = {
    *("agents", "commands", "rules", "output-styles", "workflows", "plugins", "extensions", "policies", "system.md"),
    *("settings.json", "settings.local.json", "config.toml", "hooks.json", *MEMORY_FILES),
}


class Placement:
    """Plans the copies in one folder of skills, which is `target` in the workspace at `work`.

    Unless the agent takes every skill that it finds there (`is_scanned`), another skill's SKILL.md may lie in it.

    Attributes:
        copies: The files to put at each path.
        linked: The skills that get only a link, by its path.
    """

    def __init__(self, work: Path, target: Path, skills: Mapping[Path, Source], is_scanned: bool) -> None:
        first = work.joinpath(*target.relative_to(work).parts[:1])
        self._work, self._target, self._top = work, target, first if first.name.startswith(".") else target
        self._is_scanned = is_scanned
        self._sources = {place: source.path for place, source in skills.items()}
        self.copies: dict[Path, Tree] = {}
        self.linked: dict[Path, Source] = {}
        for place, source in skills.items():
            shared = {Path(os.path.normpath(place / route)): found for route, found in source.shared.items()}
            if all(self._fits(where, *found) for where, found in shared.items()) and self._fits_plugin(place, source):
                self.copies[place] = source.tree
                for where, (path, tree) in shared.items():
                    self._add(where, path, tree)
            else:
                self.linked[place] = source

    def _fits(self, place: Path, source: Path, tree: Tree) -> bool:
        if around := self._around(place):
            return self._sources[around] / place.relative_to(around) == source
        if self._top == self._work or self._top not in place.parents or self._target.is_relative_to(place):
            return False
        paths = (f"{place}{entry.name}" for entry in tree.listing)
        files = (Path(path) for path in paths if path.lower().endswith("/skill.md"))
        has_skill = any(self._is_scanned or file.parent.parent != self._target for file in files)
        is_loaded = has_skill or place.relative_to(self._top).parts[0] in _LOADED
        inside = [(other, path) for other, path in self._sources.items() if other.is_relative_to(place)]
        is_free = not os.path.lexists(place) and real_path(place) == place and not any(map(Path.is_file, place.parents))
        return is_free and not is_loaded and all(source / other.relative_to(place) == path for other, path in inside)

    def _fits_plugin(self, place: Path, source: Source) -> bool:
        """Whether the folder that stands for the plugin's root is not the task's own, since a skill may write there."""
        if source.plugin is None:
            return True
        root = Path(os.path.normpath(place / os.path.relpath(source.plugin.path, source.path)))
        return root != self._work and root.is_relative_to(self._top)

    def _around(self, place: Path) -> Path | None:
        """The planned copy that `place` is or lies in."""
        return next((path for path in (place, *place.parents) if path in self._sources), None)

    def _add(self, place: Path, source: Path, tree: Tree) -> None:
        if self._around(place):
            return
        for inner in [other for other in self._sources if other.is_relative_to(place)]:
            del self._sources[inner], self.copies[inner]
        self._sources[place], self.copies[place] = source, tree
