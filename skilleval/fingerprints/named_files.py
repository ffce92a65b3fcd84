"""Files that a command, a setting or a prompt names by an absolute path. They count by content, not by place."""

import ast
import contextlib
import contextvars
import functools
import os
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from skilleval.fingerprints.checkout import portable_path
from skilleval.fingerprints.files import is_in_environment, is_installed, is_shared_folder, path_digest, short_digest
from skilleval.fingerprints.source import parse
from skilleval.reading import layout
from skilleval.reading.paths import has_settled, on_disk, real_path

_REST = r"""[^\s\0"'`;&|<>(){}:,$*?]*(?<![.!])"""
# A path that is quoted, or else one that ends before a space or a sign of the shell. It is no part of a URL.
_PATH = re.compile(
    r"""(?<=")/[^"\n\0]*(?=")|(?<=')/[^'\n\0]*(?=')|(?:(?<=file://)|(?<![\w./~$*<})\]\\-]))"""
    rf"/[\w.]{_REST}"
)
_NEXT_WORD = re.compile(rf" (?=\S){_REST}")
_MAX_SPACES = 5
_ABOUT_MACHINE = re.compile(
    r"(?:(?:^|_)(?:HOME|TMP|TEMP|TMPDIR|LOGS?|CERTS?|CA_BUNDLE|CONFIG_DIR)|CACHE)(?:_(?:DIR|FILE|FOLDER|PATH))?$",
    re.IGNORECASE,
)
_WRITTEN_TO = re.compile(r"""(?:>|\b(?:tee|touch|mkdir)(?: +-\w+)* )\s*["']?$""")
_WRITABLE: contextvars.ContextVar[tuple[Path, ...]] = contextvars.ContextVar("skilleval_writable", default=())

SCRIPT_SUFFIXES = (".py", ".js", ".mjs", ".cjs", ".ts", ".sh", ".bash", ".rb", ".pl", ".php", ".jar")


@contextlib.contextmanager
def with_writable(allowed: Iterable[Path]) -> Iterator[None]:
    """A block in which what lies in these paths, which an agent may write to, counts only by name. Scripts still count.

    A path that holds the whole project is left out, since the agent's settings lie there too.
    """
    paths = (path for path in map(real_path, allowed) if not layout.is_repository(path))
    token = _WRITABLE.set(tuple(path for path in paths if not real_path(os.curdir).is_relative_to(path)))
    try:
        yield
    finally:
        _WRITABLE.reset(token)


def is_written_by_agent(path: str) -> bool:
    """Whether a file or folder is a log, or lies where the agent may write and is no script."""
    is_writable = any(real_path(path).is_relative_to(each) for each in _WRITABLE.get())
    is_script = path.endswith(SCRIPT_SUFFIXES) or (os.path.isfile(path) and os.access(path, os.X_OK))
    return path.endswith(".log") or (is_writable and not is_script)


def is_about_machine(setting: str) -> bool:
    """Whether a setting's name says that it is a home, a cache, a log or a certificate, whose content is no input."""
    return bool(_ABOUT_MACHINE.search(setting))


def with_file_digests(text: str, *, folders: bool = True, outputs: Collection[str] = ()) -> str:
    """Replace each path of the author's in `text` by a digest of its content, or else by a name that any clone has.

    Only the name counts of a log, of what a shell command writes to, of the `outputs`, and of folders unless `folders`.
    """
    if "/" not in text:
        return text
    if os.path.isabs(text) and "\0" not in text and os.path.exists(on_disk(text)):
        return _describe(text, folders, text in outputs) or text
    parts, position = [], 0
    while found := _PATH.search(text, position):
        start, path = found.start(), _longest_path(text, found)
        is_output = path in outputs or bool(_WRITTEN_TO.search(text, max(0, start - 30), start))
        described = _describe(path, folders, is_output)
        if described is None:  # If it was quoted, it may be a command with further paths.
            path = path.partition(" ")[0]
            described = _describe(path, folders, is_output or path in outputs) or path
        parts += [text[position:start], described]
        position = start + len(path)
    return "".join((*parts, text[position:]))


def _longest_path(text: str, found: re.Match[str]) -> str:
    """The path that was found, with the words after it if a file or folder with spaces in its name is meant."""
    path, end = found[0], found.end()
    for _ in range(_MAX_SPACES):
        if not (word := _NEXT_WORD.match(text, end)):
            break
        end = word.end()
        path = longer if os.path.exists(on_disk(longer := text[found.start() : end])) else path
    return path


def _describe(written: str, folders: bool, is_output: bool) -> str | None:
    """What stands for a path in a digest, or `None` if it is not the author's and stays as it is written."""
    path = os.path.normpath(on_disk(written))
    exists = os.path.exists(path)
    if _WRITABLE.get() and " /" not in path and not is_output and is_written_by_agent(path):
        return f"<written>/{os.path.basename(path)}"  # It is the same before the agent has made it.
    if not exists and (" /" in path or not layout.repository(Path(path))):
        return None
    if is_in_environment(path):
        return "<installed>/" + re.sub(r"^python[\d.]*$", "python", os.path.basename(path))
    if is_installed(path) or (not os.path.isfile(path) and is_shared_folder(path)):
        return None
    if exists and not (is_output or is_written_by_agent(path) or layout.is_store(path)):
        if os.path.isfile(path):
            return f"<{short_digest(path_digest(Path(path)) + imports_digest(path))}>"
        if folders and os.path.isdir(path):
            return f"<{path_digest(Path(path))}>"
    return portable_path(Path(path)) if layout.repository(Path(path)) else None


def imports_digest(script: str) -> str:
    """The digest of the modules beside a Python script that it imports, at any depth. It is empty if there are none."""
    if not script.endswith(".py"):
        return ""
    folder, found, pending = Path(script).parent, {Path(script)}, [Path(script)]
    while pending:
        new = set(_local_imports(pending.pop(), folder)) - found
        found |= new
        pending += new
    digests = sorted((os.path.relpath(file, folder), path_digest(file)) for file in found - {Path(script)})
    return short_digest(ascii(digests)) if digests else ""


def _local_imports(file: Path, folder: Path) -> Iterator[Path]:
    with contextlib.suppress(OSError, SyntaxError, ValueError):
        status = file.stat()
        read = _imported_names if has_settled(status) else _imported_names.__wrapped__
        for level, parts in read(file, status.st_ctime_ns):
            start = Path(os.path.normpath(file.joinpath(*[".."] * level))) if level else folder
            for module in (start.joinpath(*parts[:end]) for end in range(1, len(parts) + 1)):
                yield from filter(os.path.isfile, (Path(f"{module}.py"), module / "__init__.py"))


@functools.lru_cache(1024)
def _imported_names(file: Path, _version: int) -> list[tuple[int, list[str]]]:
    """For each name that a file imports, the number of its leading dots, and its parts."""
    found = []
    for node in ast.walk(parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            found += [(0, alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            package = node.module.split(".") if node.module else []
            found += [(node.level, [*package, alias.name]) for alias in node.names]
    return found
