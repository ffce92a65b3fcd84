"""Starting a program under `supervisor.py`, for the back ends that end no stray processes themselves."""

import contextlib
import marshal
import os
import socket
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from skilleval.core.errors import SandboxError
from skilleval.workspace.sandbox.launch import Launch, spawn

_SUPERVISOR = str(Path(__file__).with_name("supervisor.py"))
_PATIENCE = 10  # seconds for the supervisor to end everything


class Supervised:
    """With `allowed`, the program is confined by Landlock to those paths; without, it is only supervised."""

    def __init__(self, launch: Launch, allowed: Sequence[tuple[str, bool]] | None = None) -> None:
        order = marshal.dumps(
            (
                [os.fsencode(word) for word in launch.argv],
                {os.fsencode(name): os.fsencode(value) for name, value in launch.env.items()},
                os.fsencode(launch.cwd),
                None if allowed is None else [(os.fsencode(path), writable) for path, writable in allowed],
            )
        )
        self._line, theirs = socket.socketpair()
        self._line.settimeout(_PATIENCE)
        self._report = b""
        try:
            with theirs:
                env = {name: os.environ[name] for name in ("LD_LIBRARY_PATH",) if name in os.environ}
                self.popen = spawn([sys.executable, "-IS", _SUPERVISOR, str(theirs.fileno())], env, theirs.fileno())
            with contextlib.suppress(OSError):  # `require_start` tells of a supervisor that died at once
                self._line.sendall(len(order).to_bytes(8, "big") + order)
        except BaseException:
            self._line.close()
            raise

    def end(self) -> None:
        with contextlib.suppress(OSError):
            self._line.shutdown(socket.SHUT_WR)
        try:
            self.popen.wait(_PATIENCE)
        except subprocess.TimeoutExpired:
            self.popen.kill()
            self.popen.wait()
        with contextlib.suppress(OSError):
            self._line.setblocking(False)
            self._report += self._line.recv(4096)
        self._line.close()

    def require_start(self, stderr: str) -> None:
        if self._report != b"done":
            cause = self._report.removesuffix(b"done").decode(errors="replace") or stderr.strip()[-500:]
            raise SandboxError(f"The program could not be run: {cause or 'its supervisor was killed'}.")
