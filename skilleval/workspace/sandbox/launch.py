"""What every back end is given, and what it gives back."""

import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

from attrs import frozen

from skilleval.core.errors import SandboxError
from skilleval.workspace.sandbox.rules import Rules


@frozen
class Launch:
    argv: Sequence[str]
    env: Mapping[str, str]
    cwd: Path
    rules: Rules
    temp: Path
    program: str  # where `argv[0]` was found


class Started(Protocol):
    popen: subprocess.Popen[bytes]

    def end(self) -> None:
        """Kill the program and all that it started, and return once they are gone."""

    def require_start(self, stderr: str) -> None:
        """After `end`: raise if the program never ran, so that our failure is not taken for its exit code."""


def spawn(argv: Sequence[str], env: Mapping[str, str], descriptor: int) -> subprocess.Popen[bytes]:
    """In a session of its own, so that it has no terminal and Ctrl-C reaches only us."""
    pipe = subprocess.PIPE
    try:
        return subprocess.Popen(
            argv, env=env, stdin=pipe, stdout=pipe, stderr=pipe, pass_fds=[descriptor], start_new_session=True
        )
    except (OSError, ValueError) as error:
        raise SandboxError(f"The program could not be started: {error}.") from None
