"""The command of a hook or a code judge, and the author's files that it needs."""

import glob
import os
import re
import shlex
from pathlib import Path
from typing import Any

from attrs import evolve

from skilleval.core.errors import FixtureError
from skilleval.loaders import fixtures
from skilleval.loaders.eval_file import FileContext
from skilleval.reading import layout
from skilleval.reading.decoding import read_text
from skilleval.reading.document import Value

# MERGED FROM loaders.agentv.references: Paths in an AgentV file, which lead from its own folder or from any above it.


_TEXT_FILE = re.compile(r"file://.+|[^\s]+\.(?:md|txt|j2|njk|ya?ml|json|[mc]?[jt]s|py)")


def written(value: Value) -> str:
    """A leading `/` stands for the repository's root."""
    return fixtures.relative(evolve(value, data=value.text().strip().removeprefix("file://").lstrip("/")))


def bases(value: Value, site: FileContext) -> list[Path]:
    top = site.repository or site.skill or (layout.eval_folder(site.file) or site.file).parent
    above = [folder for folder in site.file.parents if folder.is_relative_to(top)]
    return [value.document.path.parent, site.file.parent, *above, *filter(None, [site.skill])]


def find(value: Value, site: FileContext) -> Path:
    return fixtures.find(written(value), bases(value, site), site)


def find_all(value: Value, site: FileContext) -> list[Path]:
    """What a path or a glob names."""
    pattern, folder = written(value), value.document.path.parent
    if not re.search(r"[*?\[]", pattern) or os.path.exists(folder / pattern):
        return [find(value, site)]
    fixtures.find(os.path.dirname(re.split(r"[*?\[]", pattern)[0]) or ".", [folder], site)
    names = sorted(glob.glob(pattern, root_dir=folder, recursive=True))
    if found := [
        fixtures.find(name, [folder], site) for name in names if os.path.normpath(folder / name) != str(site.file)
    ]:
        return found
    raise FixtureError(f'"{pattern}" matches nothing in {folder}. Add the files, or correct the pattern.')


def names_a_file(value: Value) -> bool:
    return isinstance(value.data, str) and bool(_TEXT_FILE.fullmatch(value.data.strip()))


def is_program(value: Value) -> bool:
    return bool(re.fullmatch(r"\S+\.(?:[mc]?[jt]s|py)(?::\w+)?", str(value.data).strip()))


def content(value: Value, site: FileContext) -> Value:
    """The text of the file that `value` names, standing in its place."""
    return evolve(value, data=read_text(find(value, site))[0])


COMMAND = ("command", "script", "path")

_SCRIPT = re.compile(r"[\w.][^\s{}=:*]*\.(?:py|[mc]?[jt]s|sh|rb|ps1)")


def read_program(entry: Value, site: FileContext) -> dict[str, Any]:
    """`run`, `cwd`, `folder` and any `timeout`. A script that is missing is found now, before an agent is paid."""
    command = entry.first(*COMMAND) if isinstance(entry.data, dict) else entry
    cwd = find(entry["cwd"], site) if entry["cwd"] else Path(os.path.realpath(entry.document.path.parent))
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
