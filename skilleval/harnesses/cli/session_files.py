"""Read the session files that a program writes to its private home. They have details that its output omits.

No vendor promises their format, so `FallbackReader` uses the output alone if the files don't show the agent's work.
"""

import os
import stat
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from skilleval.harnesses.cli.events import (
    Answered,
    Called,
    Event,
    Json,
    Noted,
    Reader,
    Retracted,
    Returned,
    Work,
    json_objects,
)

_MAX_LINE_BYTES = 32 * 1024 * 1024

_WRITE_TIMEOUT = 2  # seconds after a tool's result is printed, within which the file must show a call


class SessionFiles:
    """The files of JSON lines that match `pattern` under `home`, read as they grow."""

    def __init__(self, home: Path, pattern: str) -> None:
        self._home, self._pattern = Path(os.path.realpath(home)), pattern
        self._offsets: dict[Path, int] = {}

    def new_records(self, *words: str) -> Iterator[tuple[Path, dict[str, Any]]]:
        """Yield each complete record that was not yielded before, with its file. With `words`, only those with one."""
        try:
            files = sorted(self._home.glob(self._pattern))
        except OSError:
            return
        for file in files:
            lines = (line for line in self._new_lines(file) if not words or any(word in line for word in words))
            for record in json_objects(lines):
                yield file, record

    def _new_lines(self, file: Path) -> Iterator[str]:
        # This runs outside the sandbox, and the agent may have replaced the file with a link or a pipe.
        if os.path.realpath(file) != str(file):
            return
        try:
            with open(os.open(file, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as stream:
                status = os.fstat(stream.fileno())
                if not stat.S_ISREG(status.st_mode):
                    return
                if status.st_size >= self._offsets.get(file, 0):  # A shorter file was rewritten.
                    stream.seek(self._offsets.get(file, 0))
                while (line := stream.readline(_MAX_LINE_BYTES)).endswith(b"\n") or len(line) == _MAX_LINE_BYTES:
                    self._offsets[file] = stream.tell()
                    yield line.decode("utf-8", "replace")
        except OSError:
            return


class FallbackReader(Reader):
    """Takes the agent's work from `reader`, or from the output alone if `reader` does not report it.

    `read_work` translates one line of output. `limits` tells the user what is missing from the output.
    """

    def __init__(self, reader: Reader, read_work: Callable[[Json], Iterable[Event]], limits: str) -> None:
        self._reader, self._read_work, self._limits = reader, read_work, limits
        self._buffered: list[Event] = []
        self._seen_types: set[type] = set()
        self._first_result_at: float | None = None
        self._fallen_back = False

    def read_output(self, event: Json) -> Iterator[Event]:
        if self._fallen_back:
            yield from self._read_work(event)
        elif not {Answered, Called} <= self._seen_types:
            work = list(self._read_work(event))
            self._buffered += work
            if self._first_result_at is None and any(isinstance(part, Returned) for part in work):
                self._first_result_at = time.monotonic()
        yield from self._filter(self._reader.read_output(event))

    def read_session_files(self) -> Iterator[Event]:
        now = time.monotonic()  # Taken before the read, so that our own delay does not count as the program's.
        yield from self._filter(self._reader.read_session_files())
        if self._first_result_at is not None and now - self._first_result_at > _WRITE_TIMEOUT:
            yield from self._fall_back_if_needed()

    def read_stderr(self, stderr: str) -> Iterator[Event]:
        return self._reader.read_stderr(stderr)

    def finished(self, exit_code: int, stderr: str) -> Iterator[Event]:
        yield from self._fall_back_if_needed()
        yield from self._filter(self._reader.finished(exit_code, stderr))

    def _filter(self, events: Iterable[Event]) -> Iterator[Event]:
        """Pass on the main reader's events. After the fallback, its answers and calls are dropped."""
        for event in events:
            self._seen_types.add(type(event))
            if not (self._fallen_back and isinstance(event, Work)):
                yield event

    def _fall_back_if_needed(self) -> Iterator[Event]:
        lacks_calls = self._first_result_at is not None and Called not in self._seen_types
        lacks_answers = Answered not in self._seen_types and any(
            isinstance(event, Answered) for event in self._buffered
        )
        if not self._fallen_back and (lacks_calls or lacks_answers):
            self._fallen_back = True
            yield Retracted()
            yield Noted(f"The agent's session file did not show its work, so only its output was read. {self._limits}")
            yield from self._buffered
