"""What the back ends share: the access rules, the program to launch, and starting it under `supervisor.py`."""

import contextlib
import enum
import marshal
import os
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, Protocol

from attrs import frozen

from skilleval.core.errors import SandboxError

_SUPERVISOR = str(Path(__file__).with_name("supervisor.py"))
_TIMEOUT = 10  # seconds for the supervisor to end everything


class Access(enum.Enum):
    HIDDEN = enum.auto()
    READ = enum.auto()
    WRITE = enum.auto()


Rules = Mapping[Path, Access]
"""Access by path. Each path is resolved and exists. The nearest rule decides, and the default is `READ`."""

Right = Literal["list", "read", "write"]
"""What Landlock allows below a path. Each includes those before it."""


def outermost_first(rules: Rules) -> list[tuple[Path, Access]]:
    """Sort the rules so that each comes after those that it overrides. Rules that change nothing are dropped."""
    by_parts = {path.parts: access for path, access in rules.items()}
    ordered = sorted(rules.items(), key=lambda rule: (len(rule[0].parts), rule[0].parts))
    return [(path, access) for path, access in ordered if access is not _nearest(path.parts[:-1], by_parts)]


def access_to(path: Path, rules: Rules) -> Access:
    return _nearest(path.parts, {ruled.parts: access for ruled, access in rules.items()})


def _nearest(parts: tuple[str, ...], rules: Mapping[tuple[str, ...], Access]) -> Access:
    while parts and parts not in rules:
        parts = parts[:-1]
    return rules.get(parts, Access.READ)


@frozen
class Launch:
    """What a back end needs to start a program."""

    argv: Sequence[str]
    env: Mapping[str, str]
    cwd: Path
    rules: Rules
    temp: Path
    program: str  # where `argv[0]` was found


class Started(Protocol):
    """A program that a back end has started."""

    popen: subprocess.Popen[bytes]

    def end(self) -> None:
        """Kill the program and all that it started, and return once they are gone."""

    def require_start(self, stderr: str) -> None:
        """Raise if the program never ran, so that our failure is not taken for its exit code. Call it after `end`."""


def spawn(argv: Sequence[str], env: Mapping[str, str], descriptor: int) -> subprocess.Popen[bytes]:
    """Start a process in its own session, so that it has no terminal and Ctrl-C reaches only us."""
    pipe = subprocess.PIPE
    try:
        return subprocess.Popen(
            argv, env=env, stdin=pipe, stdout=pipe, stderr=pipe, pass_fds=[descriptor], start_new_session=True
        )
    except (OSError, ValueError) as error:
        raise SandboxError(f"The program could not be started: {error}.") from None


class Supervised:
    """A program that runs under `supervisor.py`, which ends all the processes that it starts.

    With `allowed`, Landlock confines it to those paths. Each comes with its right.
    """

    def __init__(self, launch: Launch, allowed: Sequence[tuple[str, Right]] | None = None) -> None:
        request = marshal.dumps(
            (
                [os.fsencode(word) for word in launch.argv],
                {os.fsencode(name): os.fsencode(value) for name, value in launch.env.items()},
                os.fsencode(launch.cwd),
                None if allowed is None else [(os.fsencode(path), right) for path, right in allowed],
            )
        )
        self._socket, theirs = socket.socketpair()
        self._socket.settimeout(_TIMEOUT)
        self._report = b""
        try:
            with theirs:
                env = {name: os.environ[name] for name in ("LD_LIBRARY_PATH",) if name in os.environ}
                self.popen = spawn([sys.executable, "-IS", _SUPERVISOR, str(theirs.fileno())], env, theirs.fileno())
            with contextlib.suppress(OSError):  # `require_start` tells of a supervisor that died at once
                self._socket.sendall(len(request).to_bytes(8, "big") + request)
        except BaseException:
            self._socket.close()
            raise

    def end(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
        try:
            self.popen.wait(_TIMEOUT)
        except subprocess.TimeoutExpired:
            self.popen.kill()
            self.popen.wait()
        with contextlib.suppress(OSError):
            self._socket.setblocking(False)
            self._report += self._socket.recv(4096)
        self._socket.close()

    def require_start(self, stderr: str) -> None:
        if self._report != b"done":
            cause = self._report.removesuffix(b"done").decode(errors="replace") or stderr.strip()[-500:]
            raise SandboxError(f"The program could not be run: {cause or 'its supervisor was killed'}.")
