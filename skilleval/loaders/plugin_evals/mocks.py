"""`mocks/<server>/<tool>.md` as tools of a case."""

import glob
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from attrs import evolve

from skilleval.assertions.patterns import compiled
from skilleval.core.conversation import Tool
from skilleval.core.errors import FixtureError
from skilleval.loaders import fixtures
from skilleval.loaders.cases import Draft, Unsupported, mapping, typed
from skilleval.loaders.dialect import Site
from skilleval.loaders.plugin_evals import mock_tool
from skilleval.loaders.plugin_evals.markdown import read_markdown
from skilleval.reading.decoding import read_text
from skilleval.reading.document import Value


def read_mocks(draft: Draft, folders: Iterable[Path], plugin: str, graded: Sequence[str], site: Site) -> list[Tool]:
    """Those under each of `folders`, a later one's winning. `graded` are the tools that the case's graders name."""
    files = {
        (path.parent.name, path.stem): path
        for folder in folders
        if os.path.isdir(folder / "mocks")
        for path in sorted((folder / "mocks").glob("[!.]*/*.md"))
    }
    tools, expects = [], False
    for (server, tool), path in files.items():
        with draft.reading(draft.entry, f"mock {server}/{tool}"):
            keys, body = read_markdown(path, site)
            if tool == "_server" or keys["type"].data not in (None, "fixed"):
                keys.pass_over()
                raise Unsupported(f"the agent mock {server}/{path.name}")
            script = _script(keys, body, site)
            # A server that is not the plugin's own has a shorter name.
            named = (name for name in graded if name.startswith("mcp__") and name.endswith(f"_{server}__{tool}"))
            name = next(named, f"mcp__plugin_{plugin}_{server}__{tool}")
            description, schema = _listed(path, site) or (f"The tool {tool} of the server {server}.", _schema(script))
            function = mock_tool.Mock(mock_tool.answer, json.dumps(script))
            tools.append(Tool(function, name=name, description=description, schema=schema))
            expects = expects or bool(script["expect"])
    if expects and draft.assertions:
        draft.assertions.append(mock_tool.MocksCalledRightly())
    return tools


def _script(keys: Value, body: str, site: Site) -> dict[str, Any]:
    expect = mapping(keys["expect"])
    for wanted in expect.values():
        if isinstance(wanted, str) and (pattern := mock_tool.PATTERN.fullmatch(wanted)):
            compiled(mock_tool.js_pattern(pattern))
    files: dict[str, str] = {}
    for found in mock_tool.FILE.finditer(body):
        written = fixtures.relative(evolve(keys, data=found[1]))
        files |= _files(written, keys.document.path.parent, site)
    return {"body": body, "files": files, "expect": expect, "error": bool(keys["error"]) and keys["error"].flag()}


def _files(written: str, server: Path, site: Site) -> dict[str, str]:
    """All that the name can stand for, read now, so that the agent's input never becomes a path."""
    pattern = "*".join(map(glob.escape, mock_tool.INPUT_IN_A_NAME.split(written)[::2]))
    for folder in (server, server.parent):
        if names := [name for name in sorted(glob.glob(pattern, root_dir=folder)) if os.path.isfile(folder / name)]:
            return {name: read_text(fixtures.find(name, [folder], site))[0] for name in names}
    raise FixtureError(f'"{written}" is not in {server}. Add it, or correct the path.')


def _listed(path: Path, site: Site) -> tuple[str, dict[str, Any]] | None:
    """The description and schema in the server's saved `tools/list` reply."""
    if not os.path.isfile(saved := path.with_name("_tools.json")):
        return None
    data = typed(site.include(saved).data)
    for key in ("result", "tools"):
        data = data.get(key, data) if isinstance(data, dict) else data
    for tool in data if isinstance(data, list) else ():
        if isinstance(tool, dict) and tool.get("name") == path.stem and isinstance(tool.get("inputSchema"), dict):
            return str(tool.get("description", "")), {"type": "object", **tool["inputSchema"]}
    return None


def _schema(script: dict[str, Any]) -> dict[str, Any]:
    """Any object, with the fields that the mock mentions as a hint to the model."""
    paths = [*script["expect"], *mock_tool.INPUT_IN_A_NAME.findall(script["body"].replace(" ", ""))]
    return {
        "type": "object",
        "properties": {path.partition(".")[0]: {} for path in paths},
        "additionalProperties": True,
    }
