"""A running program, whose output is collected within limits on time and memory."""

import os
import selectors
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from typing import IO, Self

from skilleval.core.protocols import Completed
from skilleval.workspace.sandbox.base import Started

_POLL = 0.05
_CHUNK = 65536
_MAX_OUTPUT = 1024 * 1024
_MAX_LINE = 32 * 1024 * 1024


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
    """A running program. Once its output ends, or the `with` block does, it and all that it started are dead.

    Its standard input is closed after `input`, unless it is `interactive`.
    """

    def __init__(
        self,
        started: Started,
        input: str | bytes | None,
        timeout: float | None,
        should_stop: Callable[[], bool],
        interactive: bool,
    ) -> None:
        self._started, self._should_stop, self._interactive = started, should_stop, interactive
        self._input = memoryview(input.encode("utf-8", "replace") if isinstance(input, str) else input or b"")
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

    def send(self, text: str) -> None:
        """Add to the input of an interactive program. It is written while `lines` waits for the next line."""
        self._input = memoryview(bytes(self._input) + text.encode("utf-8", "replace"))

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
                if self._input and not stdin.closed and stdin not in selector.get_map():
                    selector.register(stdin, selectors.EVENT_WRITE)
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
                    if not self._interactive:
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
            self._input = memoryview(b"")
        return len(self._input) > 0
