"""Finding the files and programs that an AgentV file refers to.

A path is relative to the file's own folder, or to any folder above it.
"""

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

_TEXT_FILE = re.compile(r"file://.+|[^\s]+\.(?:md|txt|j2|njk|ya?ml|json|[mc]?[jt]s|py)")
COMMAND = ("command", "script", "path")
_SCRIPT = re.compile(r"[\w.][^\s{}=:*]*\.(?:py|[mc]?[jt]s|sh|rb|ps1)")


def path_text(value: Value) -> str:
    """Read a reference as a relative path. A leading `/` means the repository's root."""
    return fixtures.relative_path(evolve(value, data=value.text().strip().removeprefix("file://").lstrip("/")))


def search_folders(value: Value, context: FileContext) -> list[Path]:
    top = context.repository or context.skill or (layout.eval_folder(context.file) or context.file).parent
    above = [folder for folder in context.file.parents if folder.is_relative_to(top)]
    return [value.document.path.parent, context.file.parent, *above, *filter(None, [context.skill])]


def find(value: Value, context: FileContext) -> Path:
    return fixtures.find(path_text(value), search_folders(value, context), context)


def find_all(value: Value, context: FileContext) -> list[Path]:
    """Find everything that a path or a glob names."""
    pattern, folder = path_text(value), value.document.path.parent
    if not re.search(r"[*?\[]", pattern) or os.path.exists(folder / pattern):
        return [find(value, context)]
    fixtures.find(os.path.dirname(re.split(r"[*?\[]", pattern)[0]) or ".", [folder], context)
    names = sorted(glob.glob(pattern, root_dir=folder, recursive=True))
    if found := [
        fixtures.find(name, [folder], context) for name in names if os.path.normpath(folder / name) != str(context.file)
    ]:
        return found
    raise FixtureError(f'"{pattern}" matches nothing in {folder}. Add the files, or correct the pattern.')


def names_a_file(value: Value) -> bool:
    return isinstance(value.data, str) and bool(_TEXT_FILE.fullmatch(value.data.strip()))


def is_program(value: Value) -> bool:
    return bool(re.fullmatch(r"\S+\.(?:[mc]?[jt]s|py)(?::\w+)?", str(value.data).strip()))


def read_content(value: Value, context: FileContext) -> Value:
    """Return `value` with its data replaced by the text of the file that it names."""
    return evolve(value, data=read_text(find(value, context))[0])


def read_program(entry: Value, context: FileContext) -> dict[str, Any]:
    """Read the command of a hook or a code judge, as the arguments `run`, `cwd`, `folder` and any `timeout`.

    A missing script raises now, before any agent is paid for.
    """
    command = entry.first(*COMMAND) if isinstance(entry.data, dict) else entry
    cwd = find(entry["cwd"], context) if entry["cwd"] else Path(os.path.realpath(entry.document.path.parent))
    if not cwd.is_dir():
        raise entry["cwd"].error('"cwd" must be a folder. Name one.')
    run = command.texts() if isinstance(command.data, list) else command.text()
    try:
        words = run if isinstance(run, list) else shlex.split(run)
    except ValueError:
        raise command.error("the command has a quote that is not closed. Close it.") from None
    script = find_script(words)
    referenced = [word for word in words if word == script or (word.startswith("../") and os.path.exists(cwd / word))]
    sources = [fixtures.find(word, [cwd], context) for word in referenced]
    folder = Path(os.path.commonpath([cwd, *(path if path.is_dir() else path.parent for path in sources)]))
    return {"run": run, "cwd": cwd, "folder": folder, **read_timeout(entry)}


def find_script(words: list[str]) -> str | None:
    """Return the script that a command starts, as in `./check.py` or `bun run check.ts`."""
    return next((word for word in words[:3] if _SCRIPT.fullmatch(word)), None)


def read_timeout(entry: Value) -> dict[str, Any]:
    return {"timeout": entry["timeout_ms"].number() / 1000} if entry["timeout_ms"] else {}
