"""Reading skills and plugins for installing: their files, what they refer to, and their digests."""

import itertools
import json
import os
import stat
import threading
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any, TypeVar, cast

from attrs import frozen

from skilleval.core.errors import WorkspaceError
from skilleval.core.skill import Skill
from skilleval.core.trial import UNRELIABLE
from skilleval.fingerprints.doubts import is_reliable
from skilleval.fingerprints.files import short_digest
from skilleval.reading import layout
from skilleval.reading.paths import real_path
from skilleval.reading.plugins import MANIFESTS, Plugin, read_plugin
from skilleval.reading.skill_file import disables_model_invocation, forbids_implicit_invocation, skill_file
from skilleval.workspace.hidden import HiddenPaths
from skilleval.workspace.skills.copies import Tree
from skilleval.workspace.skills.listing import Entry, Listing, list_path, list_skill
from skilleval.workspace.skills.references import References
from skilleval.workspace.tempdir import TempDir

_Value = TypeVar("_Value")


@frozen(eq=False)
class Source:
    """A skill or a plugin as it is read from the author's folder, which is `path`.

    Attributes:
        tree: Its own files.
        shared: For a skill, what it refers to outside its folder: the path and the files, by route.
        plugin: The plugin that it is, or whose folders a skill names.
        is_user_only: Whether it is a skill that some agent lets only the user invoke.
    """

    path: Path
    tree: Tree
    shared: Mapping[str, tuple[Path, Tree]]
    plugin: Plugin | None
    is_user_only: bool = False

    def outside(self) -> list[tuple[str, Tree]]:
        """The routes that don't lead back into the skill, with their files."""
        return [(route, tree) for route, (path, tree) in self.shared.items() if not path.is_relative_to(self.path)]

    def digest(self) -> str:
        parts: list[object] = [(route, tree.digest()) for route, tree in self.outside()]
        # These are installed or loaded differently than by 0.1.0, whose results must not be reused for them.
        parts += ["plugin"] * bool(self.plugin) + ["user only"] * self.is_user_only
        if not parts:
            return self.tree.digest()
        text = ascii([self.tree.digest(), *parts])
        is_sure = all(is_reliable(tree.digest()) for tree in (self.tree, *(tree for _, tree in self.outside())))
        return short_digest(text) if is_sure else UNRELIABLE


class SourceCache:
    """Reads each of the author's folders once, for one workspace or for a group of them, from any threads.

    Only with `reuses_copies` does it have a folder of its own, which `close` removes.
    """

    def __init__(self, *, reuses_copies: bool = False) -> None:
        self._reuses_copies = reuses_copies
        self._lock, self._folder_lock = threading.RLock(), threading.Lock()
        self._values: dict[Hashable, Any] = {}
        self._folder: TempDir | None = None
        self._numbers, self._closed = itertools.count(), False

    def once(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """What `make` returned when this key was first asked for."""
        if key not in self._values:
            with self._lock:
                if key not in self._values:
                    self._values[key] = make()
        return cast(_Value, self._values[key])

    def shared(self, hidden: HiddenPaths) -> HiddenPaths:
        """The first record of these hidden paths, which has resolved them already."""
        return self.once(hidden, lambda: hidden)

    def skill(self, skill: Path, withheld: frozenset[str]) -> Source:
        """Read a skill without the `withheld` paths. Raises `OSError` or `WorkspaceError`."""
        return self.once(("skill", skill, withheld), lambda: self._read_skill(real_path(skill), withheld))

    def plugin(self, plugin: Plugin, withheld: frozenset[str]) -> Source:
        """Read a whole plugin without the `withheld` paths. Raises `OSError` or `WorkspaceError`."""
        return self.once(
            ("plugin", plugin, withheld),
            lambda: Source(plugin.path, self._tree(_list_plugin(plugin, withheld)), {}, plugin),
        )

    def close(self) -> None:
        """Remove the copies."""
        with self._folder_lock:
            folder, self._folder, self._closed = self._folder, None, True
            if folder:
                folder.release()

    def _read_skill(self, path: Path, withheld: frozenset[str]) -> Source:
        listing = list_skill(path, withheld)
        references = References(path, listing, withheld)
        shared = {route: (found, self._tree(list_path(found, withheld))) for route, found in references.found.items()}
        return Source(
            path,
            self._tree(listing),
            shared,
            read_plugin(references.plugin, [path]) if references.plugin else None,
            disables_model_invocation(path) or forbids_implicit_invocation(path),
        )

    def _tree(self, listing: Listing) -> Tree:
        """Workspaces that hide different paths mostly get the same listing, and then share its copies."""
        return self.once(listing, lambda: Tree(listing, self._spare_path if self._reuses_copies else None))

    def _spare_path(self) -> Path:
        with self._folder_lock:
            if self._closed:
                raise OSError("the workspace's group is closed. Use it inside the group's `with` block")
            self._folder = self._folder or TempDir(keep=False)
            return self._folder.work / str(next(self._numbers))


def _list_plugin(plugin: Plugin, withheld: frozenset[str]) -> Listing:
    """List a plugin's copy, with a manifest for Claude Code, and without the settings of its author's own agents."""
    if not plugin.path.is_dir():
        raise WorkspaceError(f"The plugin {plugin.path} is not a folder. Name the folder that holds its skills/.")
    unwanted = {plugin.path / name for name in layout.AGENT_FOLDERS}
    own = plugin.skills()
    unwanted |= set(filter(skill_file, plugin.path.glob("skills/*"))) if plugin.is_listed_only else set()
    left_out = {str(path) for path in unwanted if not any(skill.is_relative_to(path) for skill in own)}
    listing = list_path(plugin.path, withheld | left_out)
    return listing if os.path.exists(plugin.path / MANIFESTS[0]) else with_manifest(listing, plugin)


def with_manifest(listing: Listing, plugin: Plugin) -> Listing:
    """Add a `plugin.json` to the listing of a plugin's folder."""
    manifest = json.dumps({**plugin.manifest, "name": plugin.name}).encode()
    folder = Entry(f"/{os.path.dirname(MANIFESTS[0])}", stat.S_IFDIR | 0o755)
    is_listed = any(entry.name == folder.name for entry in listing)
    return (*listing, *([] if is_listed else [folder]), Entry(f"/{MANIFESTS[0]}", stat.S_IFREG | 0o644, manifest))


def cannot_copy(what: Skill | Plugin, error: OSError) -> WorkspaceError:
    return WorkspaceError(f'The {type(what).__name__.lower()} "{what.name}" can\'t be copied: {error}.')
