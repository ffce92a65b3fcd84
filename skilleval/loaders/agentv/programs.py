"""The command of a hook or a code judge, and the author's files that it needs."""

import os
import re
import shlex
from pathlib import Path
from typing import Any

from skilleval.loaders import fixtures
from skilleval.loaders.agentv import references
from skilleval.loaders.dialect import Site
from skilleval.reading.document import Value

COMMAND = ("command", "script", "path")

_SCRIPT = re.compile(r"[\w.][^\s{}=:*]*\.(?:py|[mc]?[jt]s|sh|rb|ps1)")


def read_program(entry: Value, site: Site) -> dict[str, Any]:
    """`run`, `cwd`, `folder` and any `timeout`. A script that is missing is found now, before an agent is paid."""
    command = entry.first(*COMMAND) if isinstance(entry.data, dict) else entry
    cwd = references.find(entry["cwd"], site) if entry["cwd"] else Path(os.path.realpath(entry.document.path.parent))
    if not cwd.is_dir():
        raise entry["cwd"].error('"cwd" must be a folder. Name one.')
    run = command.texts() if isinstance(command.data, list) else command.text()
    try:
        words = run if isinstance(run, list) else shlex.split(run)
    except ValueError:
        raise command.error("the command has a quote that is not closed. Close it.") from None
    script = script_among(words)
    reached = [word for word in words if word == script or (word.startswith("../") and os.path.exists(cwd / word))]
    sources = [fixtures.find(word, [cwd], site) for word in reached]
    folder = Path(os.path.commonpath([cwd, *(path if path.is_dir() else path.parent for path in sources)]))
    return {"run": run, "cwd": cwd, "folder": folder, **read_timeout(entry)}


def script_among(words: list[str]) -> str | None:
    """The script that a command starts, as in `./check.py` or `bun run check.ts`."""
    return next((word for word in words[:3] if _SCRIPT.fullmatch(word)), None)


def read_timeout(entry: Value) -> dict[str, Any]:
    return {"timeout": entry["timeout_ms"].number() / 1000} if entry["timeout_ms"] else {}
