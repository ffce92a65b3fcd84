"""The Bash tool. All commands of a turn run in one sandbox, so that a server which one starts is there for the next."""

import contextlib
import math
import os
import shlex
import shutil
import sys
import time
from collections.abc import Iterator, Mapping

from skilleval.core.text import clean, shorten
from skilleval.harnesses.api.builtin_tools.base import MAX_OUTPUT, Arguments, BuiltinTool
from skilleval.harnesses.api.clock import Clock
from skilleval.harnesses.tools.schemas import ToolFailure
from skilleval.workspace.process import Capture, Process
from skilleval.workspace.workspace import Workspace

_DEFAULT_TIMEOUT_MS = 120_000
_MAX_COMMAND_BYTES = 100_000  # Linux takes 128 kB in one argument.
_MAX_KEPT_BYTES = 1024 * 1024


class ShellTool:
    """Runs each command in a new shell, started by one that lasts until `close`."""

    def __init__(self, workspace: Workspace, env: Mapping[str, str], clock: Clock) -> None:
        self._workspace, self._env, self._clock = workspace, env, clock
        self._shell = "bash" if shutil.which("bash") else "sh"
        self._stack = contextlib.ExitStack()
        self._session: tuple[Process, Iterator[str]] | None = None
        self._deadline = math.inf

    def tools(self) -> list[BuiltinTool]:
        description = (
            "Run a shell command. Each starts afresh in the working directory. What it starts with & keeps running "
            f"until you have answered. timeout is in milliseconds, {_DEFAULT_TIMEOUT_MS} by default."
        )
        return [BuiltinTool("Bash", description, self._run, {"command": str}, {"timeout": int})]

    def close(self) -> None:
        self._session = None
        self._stack.close()

    def _run(self, arguments: Arguments) -> str:
        command, timeout_ms = arguments["command"], arguments.get("timeout", 0)
        if "\0" in command or len(command.encode()) > _MAX_COMMAND_BYTES:
            raise ToolFailure("The command is over 100 kB or holds a NUL character. Write it to a file, and run that.")
        seconds = min(timeout_ms if timeout_ms > 0 else _DEFAULT_TIMEOUT_MS, self._clock.left * 1000) / 1000
        self._deadline = time.monotonic() + seconds
        printed, code = self._exchange(command)
        output = shorten(clean(printed).rstrip("\n"), MAX_OUTPUT)
        if code is None:
            self.close()
            how = f"was ended after {seconds:.1f} s" if time.monotonic() >= self._deadline else "ended its shell"
            raise ToolFailure(f"The command {how}. Nothing is left running.\n{output}".rstrip())
        if code != "0":
            raise ToolFailure(f"Exit code {code}\n{output}".rstrip())
        return output

    def _exchange(self, command: str) -> tuple[str, str | None]:
        """Run a command, and return its output and its exit code. There is no code if the sandbox ended first."""
        process, lines = self._session = self._session or self._start()
        mark, output = f"exit-{os.urandom(8).hex()} ", Capture(_MAX_KEPT_BYTES)
        process.send(f"{self._shell} -c {shlex.quote(command)} </dev/null 2>&1; printf '\\n{mark}%s\\n' $?\n")
        for line in lines:
            if line.startswith(mark):
                return output.text(), line.removeprefix(mark)
            output.add(f"{line}\n".encode())
        return output.text(), None

    def _start(self) -> tuple[Process, Iterator[str]]:
        # With job control, `kill 0` stops at the command's own group. On macOS, another group could not be ended.
        options = "set -m\n" if self._shell == "bash" and sys.platform == "linux" else ""
        process = self._stack.enter_context(
            self._workspace.start(
                [self._shell],
                input=options,
                env=self._env,
                should_stop=lambda: time.monotonic() >= self._deadline,
                interactive=True,
            )
        )
        return process, process.lines()
