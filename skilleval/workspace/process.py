"""Running a program in a workspace: checking its command, and collecting its output within time and memory limits."""

import os
import selectors
import shutil
import subprocess
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Self

from skilleval.core.errors import ArgumentError, WorkspaceError
from skilleval.core.protocols import Completed
from skilleval.core.validators import StrPath
from skilleval.reading.paths import on_disk, to_native
from skilleval.workspace.contents import resolve
from skilleval.workspace.environment import program_environment
from skilleval.workspace.sandbox import policy
from skilleval.workspace.sandbox.base import Launch, Started
from skilleval.workspace.tempdir import TempDir

_POLL = 0.05
_CHUNK = 65536
_MAX_OUTPUT = 1024 * 1024
_MAX_LINE = 32 * 1024 * 1024


def require_command(argv: Sequence[StrPath], env: Mapping[str, str], timeout: float | None, input: object) -> None:
    """Raise `ArgumentError` for a command that can't be run as it is given."""
    if isinstance(argv, str | bytes | os.PathLike) or not argv:
        raise ArgumentError(f'argv is a list of words. For a shell command write ["sh", "-c", {argv!r}].')
    for number, word in enumerate(argv):
        if not _is_word(word):
            raise ArgumentError(f"argv[{number}] must be a path or text without NUL characters.")
    for name, value in env.items():
        if not (isinstance(name, str) and name and "=" not in name and _is_word(name) and _is_word(value)):
            raise ArgumentError(f'env[{name!r}] needs a name without "=", and text without NUL characters.')
    if timeout is not None and not (isinstance(timeout, int | float) and timeout == timeout):  # not NaN
        raise ArgumentError(f"timeout must be a number of seconds, not {timeout!r}.")
    if not isinstance(input, str | bytes | None):
        raise ArgumentError(f"input must be text or bytes, not {type(input).__name__}.")


def _is_word(word: object) -> bool:
    return isinstance(word, str | os.PathLike) and "\0" not in os.fspath(word)


def prepare_launch(
    argv: Sequence[StrPath],
    env: Mapping[str, str],
    cwd: StrPath | None,
    folder: TempDir,
    hidden: Collection[Path] | None,
    allowed: Sequence[Path],
    copies: Collection[Path],
) -> Launch:
    """Work out the program, environment and access rules. `hidden` is `None` if there is no sandbox."""
    directory = folder.work
    if cwd:
        directory = resolve(folder.work, cwd)
        if not (directory.is_relative_to(folder.work) and directory.is_dir()):
            raise WorkspaceError(f"{cwd} is not a folder in the workspace, so nothing can run there.")
    added = {name: _native(value) for name, value in env.items()}
    variables = {**program_environment(folder, allowed), "PWD": str(directory), **added}
    words = [_native(word) for word in argv]
    program = shutil.which(
        os.path.join(directory, words[0]) if os.sep in words[0] else words[0], path=variables["PATH"]
    )
    if not program:
        raise WorkspaceError(f'The program "{argv[0]}" is missing or not executable. Install it, or add it to PATH.')
    rules = {} if hidden is None else policy.workspace_rules(folder, hidden, allowed, copies)
    rules = policy.with_toolchain(rules, program, variables["PATH"])
    return Launch(words, variables, directory, rules, folder.temp, program)


def _native(word: StrPath) -> str:
    return to_native(word) if isinstance(word, str) else on_disk(word)


class Capture:
    """Keeps the start and the end of a stream, up to `limit` bytes in all."""

    def __init__(self, limit: int) -> None:
        self._half = limit // 2
        self._head, self._tail, self._size = bytearray(), bytearray(), 0

    def add(self, data: bytes) -> None:
        self._size += len(data)
        room = self._half - len(self._head)
        self._head += data[:room]
        self._tail += data[room:]
        del self._tail[: -self._half]

    def text(self) -> str:
        lost = self._size - len(self._head) - len(self._tail)
        gap = f"\n[... {lost:,} bytes left out ...]\n".encode() if lost else b""
        return (self._head + gap + self._tail).decode("utf-8", "replace")


class Process:
    """A running program. Once its output ends, or the `with` block does, it and all that it started are dead."""

    def __init__(self, started: Started, input: bytes, timeout: float | None, should_stop: Callable[[], bool]) -> None:
        self._started, self._input, self._should_stop = started, memoryview(input), should_stop
        self._deadline = None if timeout is None else time.monotonic() + timeout
        self._end_lock, self._ended = threading.Lock(), False
        self.stdout, self.stderr = Capture(_MAX_OUTPUT), Capture(_MAX_OUTPUT)
        self.timed_out = self.stopped = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.end()
        finally:
            for pipe in self._pipes():
                pipe.close()

    @property
    def returncode(self) -> int:
        return self._started.popen.returncode

    def end(self) -> None:
        """Kill whatever still runs, and wait until it is gone. Any thread may call this."""
        with self._end_lock:
            if not self._ended:
                self._started.end()
                self._ended = True

    def wait(self) -> Completed:
        """Wait until the program has ended, and return its output."""
        for _ in self._chunks():
            pass
        return Completed(self.returncode, self.stdout.text(), self.stderr.text(), self.timed_out)

    def lines(self) -> Iterator[str]:
        """Yield the lines of standard output as they come. One that is too long to be an agent's event is dropped."""
        line, too_long = bytearray(), False
        for chunk in self._chunks():
            *ends, rest = chunk.split(b"\n")
            for end in ends:
                if not too_long:
                    yield (line + end).decode("utf-8", "replace")
                line, too_long = bytearray(), False
            line += rest
            if len(line) > _MAX_LINE:
                line, too_long = bytearray(), True
        if line and not too_long:
            yield line.decode("utf-8", "replace")

    def _pipes(self) -> list[IO[bytes]]:
        popen = self._started.popen
        return [pipe for pipe in (popen.stdin, popen.stdout, popen.stderr) if pipe is not None]

    def _chunks(self) -> Iterator[bytes]:
        stdin, stdout, stderr = self._pipes()
        with selectors.DefaultSelector() as selector:
            for pipe, capture in ((stdin, None), (stdout, self.stdout), (stderr, self.stderr)):
                os.set_blocking(pipe.fileno(), False)
                selector.register(pipe, selectors.EVENT_READ if capture else selectors.EVENT_WRITE, capture)
            while self._should_continue():
                if selector.get_map():
                    yield from self._exchange(selector, _POLL)
                else:
                    self._pause()
            by_itself = not (self.timed_out or self.stopped or self._ended)
            self.end()
            for _ in range(64):  # what the pipes still hold, even if something out of reach keeps filling them
                if not (selector.get_map() and selector.select(0)):
                    break
                yield from self._exchange(selector, 0)
        if by_itself:
            self._started.require_start(self.stderr.text())

    def _should_continue(self) -> bool:
        if self._started.popen.poll() is not None:
            return False
        self.stopped = self._should_stop()
        self.timed_out = not self.stopped and self._deadline is not None and time.monotonic() >= self._deadline
        return not (self.stopped or self.timed_out)

    def _pause(self) -> None:
        try:
            self._started.popen.wait(_POLL)
        except subprocess.TimeoutExpired:
            return

    def _exchange(self, selector: selectors.BaseSelector, timeout: float) -> Iterator[bytes]:
        for key, _ in selector.select(timeout):
            if key.data is None:
                if not self._feed(key.fd):
                    selector.unregister(key.fileobj)
                    self._pipes()[0].close()
            elif chunk := os.read(key.fd, _CHUNK):
                key.data.add(chunk)
                if key.data is self.stdout:
                    yield chunk
            else:
                selector.unregister(key.fileobj)

    def _feed(self, descriptor: int) -> bool:
        """Write some input, and say whether there is more."""
        try:
            self._input = self._input[os.write(descriptor, self._input[:_CHUNK]) :]
        except BlockingIOError:
            pass
        except BrokenPipeError:
            return False
        return len(self._input) > 0
