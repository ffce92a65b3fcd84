"""The plugin that a case is about."""

import contextlib
import os
from pathlib import Path

from attrs import frozen

from skilleval.core.errors import LoadError
from skilleval.reading import layout
from skilleval.reading.decoding import read_text
from skilleval.reading.document import parse_document
from skilleval.reading.skill_file import skill_file


@frozen
class Plugin:
    """A folder with a manifest, a `skills/` folder or a SKILL.md."""

    path: Path
    name: str
    has_hooks: bool

    def offers(self, kind: str, name: str) -> bool:
        """Whether it has such a file among its `commands` or `agents`."""
        return os.path.isfile(self.path / kind / f"{name}.md")


def read_plugin(folder: Path) -> Plugin:
    manifest, path = {}, folder / ".claude-plugin/plugin.json"
    with contextlib.suppress(LoadError):  # `check` reports a manifest's own problems.
        root = parse_document(path, *read_text(path)).root
        manifest = root.data if isinstance(root.data, dict) else {}
    name = root["name"].text().strip() if isinstance(manifest.get("name"), str) else ""
    has_hooks = bool(manifest.get("hooks")) or os.path.isfile(folder / "hooks/hooks.json")
    return Plugin(folder, name or folder.name or "plugin", has_hooks)


def suite_folder(case: Path) -> Path:
    return next((folder for folder in case.parents[:4] if folder.name in layout.EVAL_FOLDERS), case.parent)


def plugin_of(suite: Path, repository: Path | None) -> Path:
    """The nearest; failing that, the folder around the suite's."""
    for folder in suite.parents:
        if not folder.is_relative_to(repository or suite.parent):
            break
        if (
            os.path.isfile(folder / ".claude-plugin/plugin.json")
            or os.path.isdir(folder / "skills")
            or skill_file(folder)
        ):
            return folder
    return suite.parent
