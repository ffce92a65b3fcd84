"""Going by a program's output where its session file, whose format is no promise, does not show its work."""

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

# MERGED FROM harnesses.cli.journal: The session files that a program keeps in its private home. They tell what its output leaves out.


_LONGEST_LINE = 32 * 1024 * 1024


class SessionFiles:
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


_TIME_TO_WRITE = 2  # seconds from a tool's printed result, by which the file has to show a call


class FallbackReader(Reader):
    """Takes the agent's work from `reader` if that shows it, and else from what `printed_work` makes of the output.

    `losses` says what the output does not tell.
    """

    def __init__(self, reader: Reader, printed_work: Callable[[Json], Iterable[Event]], losses: str) -> None:
        self._reader, self._printed_work, self._losses = reader, printed_work, losses
        self._held: list[Event] = []
        self._shown: set[type] = set()
        self._first_result: float | None = None
        self._fallen_back = False

    def printed(self, event: Json) -> Iterator[Event]:
        if self._fallen_back:
            yield from self._printed_work(event)
        elif not {Answered, Called} <= self._shown:
            work = list(self._printed_work(event))
            self._held += work
            if self._first_result is None and any(isinstance(part, Returned) for part in work):
                self._first_result = time.monotonic()
        yield from self._trusted(self._reader.printed(event))

    def recorded(self) -> Iterator[Event]:
        asked = time.monotonic()  # Before the file is read, so that a pause of our own is not held against it.
        yield from self._trusted(self._reader.recorded())
        if self._first_result is not None and asked - self._first_result > _TIME_TO_WRITE:
            yield from self._fall_back_if_needed()

    def complained(self, stderr: str) -> Iterator[Event]:
        return self._reader.complained(stderr)

    def finished(self, exit_code: int, stderr: str) -> Iterator[Event]:
        yield from self._fall_back_if_needed()
        yield from self._trusted(self._reader.finished(exit_code, stderr))

    def _trusted(self, events: Iterable[Event]) -> Iterator[Event]:
        for event in events:
            self._shown.add(type(event))
            if not (self._fallen_back and isinstance(event, Work)):
                yield event

    def _fall_back_if_needed(self) -> Iterator[Event]:
        lacks_calls = self._first_result is not None and Called not in self._shown
        lacks_answers = Answered not in self._shown and any(isinstance(event, Answered) for event in self._held)
        if not self._fallen_back and (lacks_calls or lacks_answers):
            self._fallen_back = True
            yield Retracted()
            yield Noted(f"The agent's session file did not show its work, so only its output was read. {self._losses}")
            yield from self._held
