"""Glob and Grep."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from skilleval.core.text import encodable, shorten
from skilleval.harnesses.api import patterns
from skilleval.harnesses.api.clock import Clock
from skilleval.harnesses.api.files import text_lines
from skilleval.harnesses.api.places import Places
from skilleval.harnesses.api.tool import MAX_OUTPUT, Arguments, BuiltIn, ToolFailure
from skilleval.reading.paths import from_native, to_native
from skilleval.workspace.contents import walk

_RESULTS, _LINE_LENGTH = 250, 500
_MODES = ("files_with_matches", "content", "count")
_FIXED_FOLDERS = re.compile(r"(?:[^*?\[{/]*/)*")


class SearchTools:
    def __init__(self, places: Places, clock: Clock) -> None:
        self._places, self._clock = places, clock

    def tools(self) -> list[BuiltIn]:
        return [
            BuiltIn(
                "Glob",
                "List the files below path that match a pattern such as **/*.py.",
                self._glob,
                {"pattern": str},
                {"path": str},
            ),
            BuiltIn(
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
        return _first(self._files(arguments.get("path", "."), arguments["pattern"]), _RESULTS) or "No files found."

    def _grep(self, arguments: Arguments) -> str:
        if arguments.get("output_mode", "content") not in _MODES:
            raise ToolFailure(f"output_mode is one of {', '.join(_MODES)}.")
        wanted = patterns.expression(f"(?m{'i' if arguments.get('-i') else ''}){arguments['pattern']}")
        written, pattern = arguments.get("path", "."), arguments.get("glob") or "*"
        if (path := self._places.readable(written)).is_dir():
            files = self._files(written, pattern if "/" in pattern else f"**/{pattern}")
            found: Iterable[str] = (line for file in files for line in self._matches(file, wanted, arguments))
        else:
            self._places.content(written)  # A file that is named but can't be read must not pass for one with no match.
            found = self._matches(self._places.shown(path), wanted, arguments)
        limit = arguments.get("head_limit", 0)
        return _first(found, min(limit, MAX_OUTPUT) if limit > 0 else _RESULTS) or "No matches found."

    def _files(self, folder: str, pattern: str) -> Iterator[str]:
        """The matching paths in order. The pattern's leading folders may be a skill's link; no other is followed."""
        start = self._places.readable(folder)
        if not start.is_dir():
            raise ToolFailure(f"{folder} is not a folder.")
        _, rest = _FIXED_FOLDERS.split(pattern, maxsplit=1)
        root = self._places.readable(from_native(str(start / to_native(pattern.removesuffix(rest)))))
        wanted, names = patterns.glob(rest), []
        for name, _stamp in walk(root):
            self._clock.check()
            if wanted.fullmatch(encodable(name)):
                names.append(name)
        return (self._places.shown(root / to_native(name)) for name in sorted(names))

    def _matches(self, file: str, wanted: Any, arguments: Arguments) -> Iterator[str]:
        self._clock.check()
        try:
            lines = text_lines(self._places.content(file)) or []
        except (ToolFailure, OSError):
            return
        hits = []
        for number, line in enumerate(lines):
            self._clock.check()
            if wanted.search(line):
                hits.append(number)
        mode = arguments.get("output_mode", _MODES[0])
        if mode == "content":
            before, after = (max(arguments.get(side, arguments.get("-C", 0)), 0) for side in ("-B", "-A"))
            end, matching = 0, set(hits)
            for hit in hits:
                start, end = max(hit - before, end), min(hit + after + 1, len(lines))
                for number in range(start, end):
                    mark = ":" if number in matching else "-"
                    yield f"{file}{mark}{number + 1}{mark}{shorten(lines[number], _LINE_LENGTH)}"
        elif hits:
            yield f"{file}:{len(hits)}" if mode == "count" else file


def _first(results: Iterable[str], limit: int) -> str:
    shown = list(islice(results, limit + 1))
    if len(shown) > limit:
        shown[-1] = "[There are more. Narrow the search.]"
    return shorten("\n".join(shown), MAX_OUTPUT)
