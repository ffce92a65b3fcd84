"""Finding the plugin that a skill belongs to, and reading what the plugin consists of."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from attrs import field, frozen

from skilleval.core.errors import LoadError
from skilleval.reading.decoding import read_text
from skilleval.reading.paths import real_path
from skilleval.reading.skill_file import skill_file

MANIFESTS = (".claude-plugin/plugin.json", ".codex-plugin/plugin.json")
MARKETPLACE = ".claude-plugin/marketplace.json"

_Json = Mapping[str, Any]

_ONLY_IN_MARKETPLACE = ("source", "strict", "category", "tags")


@frozen
class Plugin:
    """A plugin's folder and its manifest.

    A plugin without a `plugin.json` may be described by its entry in a marketplace. It then `is_listed_only`, and has
    just the skills that the entry names, since several plugins may share one folder.
    """

    path: Path
    manifest: _Json = field(hash=False)
    is_listed_only: bool = False

    @property
    def name(self) -> str:
        name = self.manifest.get("name")
        return (name.strip() if isinstance(name, str) else "") or self.path.name or "plugin"

    @property
    def folder_name(self) -> str:
        """Its name as one part of a path, or of an MCP tool's name."""
        return re.sub(r"[^A-Za-z0-9_-]", "_", self.name)

    @property
    def has_hooks(self) -> bool:
        return bool(self.manifest.get("hooks")) or os.path.isfile(self.path / "hooks/hooks.json")

    def skills(self) -> list[Path]:
        """The folders of its skills."""
        named = self._paths("skills")
        folders = named if named and self.is_listed_only else [self.path / "skills", *named]
        found = [skill for folder in folders for skill in _skills_in(folder)]
        return list(dict.fromkeys(found or ([self.path] if skill_file(self.path) else [])))

    def files(self, kind: str) -> dict[str, Path]:
        """The Markdown files of its `"commands"` or `"agents"`, by name."""
        places = [self.path / kind, *self._paths(kind)]
        found = (file for place in places for file in (sorted(place.rglob("*.md")) if place.is_dir() else [place]))
        return {file.stem: file for file in found if os.path.isfile(file)}

    def instructions(self) -> list[Path]:
        """The folders of its skills, and the files of its commands and agents."""
        return [*self.skills(), *self.files("commands").values(), *self.files("agents").values()]

    def other_parts(self) -> list[str]:
        """Which of agents, commands, hooks and MCP servers it has."""
        parts = {"agents": self.files("agents"), "commands": self.files("commands"), "hooks": self.has_hooks}
        return [name for name, has_any in (*parts.items(), ("MCP servers", self.servers())) if has_any]

    def tool_prefix(self, server: str) -> str:
        """What the names of one server's tools begin with in Claude Code, up to the last two underscores."""
        return f"mcp__plugin_{self.folder_name}_{re.sub(r'[^A-Za-z0-9_-]', '_', server)}"

    def servers(self) -> list[str]:
        """The names of its MCP servers."""
        inline = [each for each in _as_list(self.manifest.get("mcpServers")) if isinstance(each, dict)]
        files = (self.path / ".mcp.json", *self._paths("mcpServers"))
        return list(dict.fromkeys([*(name for each in inline for name in each), *servers_in(files)]))

    def _paths(self, key: str) -> list[Path]:
        written = (each for each in _as_list(self.manifest.get(key)) if isinstance(each, str) and "\0" not in each)
        paths = (Path(os.path.normpath(self.path / each)) for each in written)
        return [path for path in paths if path.is_relative_to(self.path)]


def read_plugin(folder: Path, skills: Iterable[Path] = ()) -> Plugin:
    """Read the plugin in a folder. Of a marketplace's entries for that folder, the one with one of `skills` is used."""
    folder, wanted = real_path(folder), set(map(real_path, skills))
    if manifest := next((folder / name for name in MANIFESTS if os.path.lexists(folder / name)), None):
        return Plugin(folder, _read_json(manifest))
    listed = [plugin for plugin in _listed_around(folder) if plugin.path == folder]
    return next((each for each in listed if not wanted or wanted & set(each.skills())), Plugin(folder, {}))


def plugin_around(path: Path) -> Path | None:
    """The nearest folder with a `plugin.json` that contains `path`, within its git checkout."""
    return next((f for f in _within_checkout(path) if any(os.path.lexists(f / name) for name in MANIFESTS)), None)


def plugin_of(skill: Path) -> Path | None:
    """The folder of the plugin that a skill is in, by a `plugin.json` or by a marketplace."""
    skill = real_path(skill)
    listed = (plugin for plugin in _listed_around(skill) if skill.is_relative_to(plugin.path))
    return plugin_around(skill) or next((plugin.path for plugin in listed if skill in plugin.skills()), None)


def servers_in(files: Iterable[Path]) -> Iterator[str]:
    """Yield the names of the MCP servers in files such as `.mcp.json`."""
    for data in map(_read_json, files):
        servers = data.get("mcpServers", data)
        yield from (name for name in servers if isinstance(servers[name], dict)) if isinstance(servers, dict) else ()


def _listed_around(path: Path) -> Iterator[Plugin]:
    """Yield the local plugins of the marketplaces that contain `path`."""
    for root in _within_checkout(path):
        marketplace = _read_json(root / MARKETPLACE)
        metadata = marketplace.get("metadata")
        base = str(metadata.get("pluginRoot", "")) if isinstance(metadata, dict) else ""
        for entry in _as_list(marketplace.get("plugins")):
            if isinstance(entry, dict) and isinstance(source := entry.get("source"), str):
                folders = filter(os.path.isdir, (root / source, root / base / source))
                manifest = {key: value for key, value in entry.items() if key not in _ONLY_IN_MARKETPLACE}
                if (folder := next(folders, None)) and real_path(folder).is_relative_to(root):
                    yield Plugin(real_path(folder), manifest, is_listed_only=True)


def _within_checkout(path: Path) -> Iterator[Path]:
    for folder in (path, *path.parents):
        yield folder
        if os.path.exists(folder / ".git"):
            break


def _skills_in(folder: Path) -> list[Path]:
    return [folder] if skill_file(folder) else [child for child in sorted(folder.glob("*")) if skill_file(child)]


def _as_list(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _read_json(path: Path) -> _Json:
    """A file's object. One that can't be read is empty here, and `check` says what is wrong with it."""
    try:
        data = json.loads(read_text(path)[0]) if os.path.isfile(path) else None
    except (LoadError, ValueError, RecursionError):
        return {}
    return data if isinstance(data, dict) else {}
