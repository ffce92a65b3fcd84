"""The file tools: Read, Write, Edit, Glob and Grep.

They run outside the sandbox, so every path is checked after following its links. A model's globs and regular
expressions run on RE2, so that none can hang.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import re2

from skilleval.core.errors import WorkspaceError
from skilleval.core.text import counted, encodable, shorten
from skilleval.harnesses.api.builtin_tools.base import MAX_OUTPUT, Arguments, BuiltinTool
from skilleval.harnesses.api.builtin_tools.skills import SkillTool
from skilleval.harnesses.api.clock import Clock
from skilleval.harnesses.tools.schemas import ToolFailure
from skilleval.reading.decoding import decode
from skilleval.reading.paths import from_native, to_native
from skilleval.workspace.contents import MAX_READ, describe, read_bytes, resolve, walk
from skilleval.workspace.tempdir import own_folders
from skilleval.workspace.workspace import Workspace

_DEFAULT_LINES, _MAX_READ_LINE = 2_000, 10_000

_MAX_RESULTS, _MAX_GREP_LINE = 250, 500
_MODES = ("files_with_matches", "content", "count")
_FIXED_FOLDERS = re.compile(r"(?:[^*?\[{/]*/)*")

_GLOB_PART = re.compile(r"\*\*/|\*\*|\[[!^]?[^\]]+\]|.", re.DOTALL)
_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}


class PathResolver:
    """Resolves the paths that a model sends, and rejects any outside the workspace and its private folders."""

    def __init__(self, workspace: Workspace, skills: SkillTool) -> None:
        self._workspace, self._skills = workspace, skills

    def readable(self, file_path: str) -> Path:
        """Resolve a path to read. It must be in a folder that the agent's commands can write to."""
        self._skills.install()
        if "\0" in file_path:
            raise ToolFailure("A path can't hold a NUL character.")
        path = resolve(self._workspace.path, re.sub(r"^~(?=/|$)", lambda _: str(self._workspace.home), file_path))
        if not any(map(path.is_relative_to, own_folders(self._workspace.path))):
            raise ToolFailure(f"{file_path} is outside the working directory, {self._workspace.path}.")
        return path

    def writable(self, file_path: str) -> Path:
        """Resolve a path to write. It must be a regular file or not exist yet."""
        path = self.readable(file_path)
        if (found := describe(path.parent, from_native(path.name))) not in (None, "a file"):
            raise ToolFailure(f"{file_path} is {found}, not a file.")
        return path

    def read_file(self, file_path: str) -> bytes:
        path = self.readable(file_path)
        try:
            return read_bytes(path.parent, from_native(path.name))
        except WorkspaceError as error:
            raise ToolFailure(str(error)) from None

    def display_path(self, path: Path) -> str:
        """Format a resolved path for the agent: relative to the workspace, if it lies there."""
        return from_native(str(path).removeprefix(f"{self._workspace.path}/")) if path != self._workspace.path else "."


class FileTools:
    """Read, Write and Edit."""

    def __init__(self, paths: PathResolver) -> None:
        self._paths = paths

    def tools(self) -> list[BuiltinTool]:
        return [
            BuiltinTool(
                "Read",
                "Read a text file, with line numbers. offset is the first line, from 1; limit is the number of lines.",
                self._read,
                {"file_path": str},
                {"offset": int, "limit": int},
            ),
            BuiltinTool(
                "Write",
                "Write a whole file, making its folders if need be.",
                self._write,
                {"file_path": str, "content": str},
                {},
            ),
            BuiltinTool(
                "Edit",
                "Replace exact text in a file. old_string must occur once, unless replace_all is set.",
                self._edit,
                {"file_path": str, "old_string": str, "new_string": str},
                {"replace_all": bool},
            ),
        ]

    def _read(self, arguments: Arguments) -> str:
        lines = _text_lines(self._paths.read_file(arguments["file_path"]))
        if lines is None:
            raise ToolFailure(f"{arguments['file_path']} is not text. Look at it with a command.")
        start = max(arguments.get("offset", 1), 1) - 1
        shown: list[str] = []
        remaining = MAX_OUTPUT
        for number, line in enumerate(lines[start : start + max(arguments.get("limit", _DEFAULT_LINES), 1)], start + 1):
            numbered = f"{number}\t{shorten(line, _MAX_READ_LINE)}"
            if (remaining := remaining - len(numbered) - 1) < 0:
                break
            shown.append(numbered)
        if not shown:
            return f"The file has {counted(len(lines), 'line')}."
        if (end := start + len(shown)) < len(lines):
            shown.append(f"[The file has {counted(len(lines), 'line')}. Read on with offset {end + 1}.]")
        return "\n".join(shown)

    def _write(self, arguments: Arguments) -> str:
        path = self._paths.writable(arguments["file_path"])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(arguments["content"].encode())
        return f"Wrote {arguments['file_path']}."

    def _edit(self, arguments: Arguments) -> str:
        file_path = arguments["file_path"]
        path, data = self._paths.writable(file_path), self._paths.read_file(file_path)
        old, new = arguments["old_string"].encode(), arguments["new_string"].encode()
        if 0 < data.count(b"\n") == data.count(b"\r\n"):  # Read shows plain line ends, so the model writes those.
            old, new = (part.replace(b"\r\n", b"\n").replace(b"\n", b"\r\n") for part in (old, new))
        found = data.count(old) if old else 0
        if not found:
            raise ToolFailure(f"old_string is not in {file_path}. Read the file, and copy the text exactly.")
        if found > 1 and not arguments.get("replace_all"):
            raise ToolFailure(f"old_string is in {file_path} {found} times. Give more of the text, or set replace_all.")
        if len(data) + found * (len(new) - len(old)) > MAX_READ:
            raise ToolFailure(f"{file_path} would grow past 20 MB. Change it with a command.")
        path.write_bytes(data.replace(old, new))
        return f"Made {counted(found, 'replacement')} in {file_path}."


class SearchTools:
    """Glob and Grep."""

    def __init__(self, paths: PathResolver, clock: Clock) -> None:
        self._paths, self._clock = paths, clock

    def tools(self) -> list[BuiltinTool]:
        return [
            BuiltinTool(
                "Glob",
                "List the files below path that match a pattern such as **/*.py.",
                self._glob,
                {"pattern": str},
                {"path": str},
            ),
            BuiltinTool(
                "Grep",
                "Search the lines of the files at path for a regular expression (RE2 syntax). glob filters the files. "
                f"output_mode is one of {', '.join(_MODES)}; the first is the default. -i ignores case. "
                "-A, -B and -C add lines after, before and around a match. head_limit limits the results.",
                self._grep,
                {"pattern": str},
                {"path": str, "glob": str, "output_mode": str, "-i": bool}
                | dict.fromkeys(("-A", "-B", "-C", "head_limit"), int),
            ),
        ]

    def _glob(self, arguments: Arguments) -> str:
        return (
            _format_results(self._files(arguments.get("path", "."), arguments["pattern"]), _MAX_RESULTS)
            or "No files found."
        )

    def _grep(self, arguments: Arguments) -> str:
        if arguments.get("output_mode", "content") not in _MODES:
            raise ToolFailure(f"output_mode is one of {', '.join(_MODES)}.")
        regex = _compile_regex(f"(?m{'i' if arguments.get('-i') else ''}){arguments['pattern']}")
        file_path, pattern = arguments.get("path", "."), arguments.get("glob") or "*"
        if (path := self._paths.readable(file_path)).is_dir():
            files = self._files(file_path, pattern if "/" in pattern else f"**/{pattern}")
            found: Iterable[str] = (line for file in files for line in self._matches(file, regex, arguments))
        else:
            self._paths.read_file(file_path)  # An unreadable file must fail, not just have no match.
            found = self._matches(self._paths.display_path(path), regex, arguments)
        limit = arguments.get("head_limit", 0)
        return _format_results(found, min(limit, MAX_OUTPUT) if limit > 0 else _MAX_RESULTS) or "No matches found."

    def _files(self, folder: str, pattern: str) -> Iterator[str]:
        """The matching paths, sorted. Only a link among the pattern's leading folders, as to a skill, is followed."""
        start = self._paths.readable(folder)
        if not start.is_dir():
            raise ToolFailure(f"{folder} is not a folder.")
        _, rest = _FIXED_FOLDERS.split(pattern, maxsplit=1)
        root = self._paths.readable(from_native(str(start / to_native(pattern.removesuffix(rest)))))
        regex, names = compile_glob(rest), []
        for name, _stamp in walk(root):
            self._clock.check()
            if regex.fullmatch(encodable(name)):
                names.append(name)
        return (self._paths.display_path(root / to_native(name)) for name in sorted(names))

    def _matches(self, file: str, regex: Any, arguments: Arguments) -> Iterator[str]:
        self._clock.check()
        try:
            lines = _text_lines(self._paths.read_file(file)) or []
        except (ToolFailure, OSError):
            return
        hits = []
        for number, line in enumerate(lines):
            self._clock.check()
            if regex.search(line):
                hits.append(number)
        mode = arguments.get("output_mode", _MODES[0])
        if mode == "content":
            before, after = (max(arguments.get(side, arguments.get("-C", 0)), 0) for side in ("-B", "-A"))
            end, matching = 0, set(hits)
            for hit in hits:
                start, end = max(hit - before, end), min(hit + after + 1, len(lines))
                for number in range(start, end):
                    separator = ":" if number in matching else "-"
                    yield f"{file}{separator}{number + 1}{separator}{shorten(lines[number], _MAX_GREP_LINE)}"
        elif hits:
            yield f"{file}:{len(hits)}" if mode == "count" else file


def _text_lines(data: bytes) -> list[str] | None:
    """A file's lines, or `None` if it is not text."""
    text = decode(data)[0]
    if "\0" in text:
        return None
    return text.removesuffix("\n").split("\n") if text else []


def _format_results(results: Iterable[str], limit: int) -> str:
    shown = list(islice(results, limit + 1))
    if len(shown) > limit:
        shown[-1] = "[There are more. Narrow the search.]"
    return shorten("\n".join(shown), MAX_OUTPUT)


def _compile_regex(source: str) -> Any:
    options = re2.Options()
    options.log_errors = False
    try:
        return re2.compile(encodable(source), options)
    except re2.error as error:
        reason = error.args[0].decode("utf-8", "replace") if isinstance(error.args[0], bytes) else error
        raise ToolFailure(f"The pattern does not compile: {reason}.") from None


def compile_glob(pattern: str) -> Any:
    """Compile a glob to a regular expression for `fullmatch`."""
    parts, depth = [], 0
    for part in _GLOB_PART.findall(pattern.removeprefix("./")):
        if part == "{" or (depth and part in ",}"):
            depth += {"{": 1, ",": 0, "}": -1}[part]
            parts.append({"{": "(?:", ",": "|", "}": ")"}[part])
        elif part.startswith("[") and len(part) > 1:
            parts.append(re.sub(r"^\[!", "[^", part))
        else:
            parts.append(_WILDCARDS.get(part) or re2.escape(encodable(part)))
    return _compile_regex("(?s)" + "".join(parts))
