"""Laying out skills and plugins as their projects have them: for a worker, an experiment or an agent run elsewhere."""

import os
import stat
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from attrs import frozen

from skilleval.core.errors import WorkspaceError
from skilleval.reading import layout
from skilleval.workspace.skills.copies import write
from skilleval.workspace.skills.listing import Entry, Listing
from skilleval.workspace.skills.sources import Source, with_manifest


@frozen
class Export:
    """The author's files that some skills and plugins need, in folders that can stand in for the author's projects.

    `listings` come with their relative paths, and may overlap. `places` has that path for each skill and plugin.
    """

    listings: Sequence[tuple[str, Listing]]
    places: Mapping[Path, str]

    @classmethod
    def of(cls, sources: Iterable[tuple[Path, Source]]) -> "Export":
        """Lay out each source, which comes with the path that the caller knows it by."""
        projects: dict[Path, str] = {}
        listings: list[tuple[str, Listing]] = []
        places = {}

        def place(path: Path, project: Path) -> str:
            return os.path.normpath(f"{projects[project]}/{os.path.relpath(path, project)}")

        for known_as, source in sources:
            if (project := layout.project(source.path)) not in projects:
                projects[project] = f"{len(projects)}/{project.name or 'project'}"
                listings.append((f"{projects[project]}/.git", (Entry("", stat.S_IFDIR | 0o755),)))  # It marks the top.
            places[known_as] = place(source.path, project)
            listings.append((places[known_as], source.tree.listing))
            listings += [(place(source.path / route, project), tree.listing) for route, tree in source.outside()]
            if source.plugin:
                listings.append((place(source.plugin.path, project), with_manifest((), source.plugin)))
        return cls(listings, places)

    def without_project(self) -> "Export":
        """For a lone skill that refers to nothing outside its folder, a layout with just that folder."""
        match self.listings, list(self.places):
            case [_, (_, listing)], [path]:  # The first listing is the mark at the project's top.
                return Export([("", listing)], {path: ""})
        return self

    def entries(self) -> Listing:
        """One listing of it all. Of two entries with one name, the first is used."""
        found = {"": Entry("", stat.S_IFDIR | 0o755)}
        for start, listing in self.listings:
            for folder in reversed(Path("/", start).parents[:-1]):
                found.setdefault(str(folder), Entry(str(folder), stat.S_IFDIR | 0o755))
            for entry in listing:
                found.setdefault(name := f"/{start}{entry.name}" if start else entry.name, entry._replace(name=name))
        return tuple(found.values())

    def write(self, root: Path) -> dict[Path, Path]:
        """Make it all in the new folder `root`, and return the path there of each skill and plugin."""
        try:
            write(self.entries(), root)
        except OSError as error:
            raise WorkspaceError(f"A skill can't be copied: {error}.") from None
        return {path: root / place for path, place in self.places.items()}
