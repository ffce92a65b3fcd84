"""The session files that a program keeps in its private home. They tell what its output leaves out."""

import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from skilleval.harnesses.cli.events import json_objects

_LONGEST_LINE = 32 * 1024 * 1024


class Journal:
    """The files of JSON lines that match `pattern` under `home`, read as they grow."""

    def __init__(self, home: Path, pattern: str) -> None:
        self._home, self._pattern = Path(os.path.realpath(home)), pattern
        self._read: dict[Path, int] = {}

    def news(self) -> Iterator[tuple[Path, dict[str, Any]]]:
        """Each whole record that was not given before, with its file."""
        try:
            files = sorted(self._home.glob(self._pattern))
        except OSError:
            return
        for file in files:
            for record in json_objects(self._new_lines(file)):
                yield file, record

    def _new_lines(self, file: Path) -> Iterator[str]:
        # This runs outside the sandbox, and the agent may have put a link or a pipe in a file's place.
        if os.path.realpath(file) != str(file):
            return
        try:
            with open(os.open(file, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as stream:
                status = os.fstat(stream.fileno())
                if not stat.S_ISREG(status.st_mode):
                    return
                if status.st_size >= self._read.get(file, 0):  # Else it was written anew.
                    stream.seek(self._read.get(file, 0))
                while (line := stream.readline(_LONGEST_LINE)).endswith(b"\n") or len(line) == _LONGEST_LINE:
                    self._read[file] = stream.tell()
                    yield line.decode("utf-8", "replace")
        except OSError:
            return
