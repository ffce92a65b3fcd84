"""The Bash tool, which runs commands in the workspace's sandbox."""

import shutil
from collections.abc import Mapping

from skilleval.core.text import clean, shorten
from skilleval.harnesses.api.builtin_tools.base import MAX_OUTPUT, Arguments, BuiltinTool
from skilleval.harnesses.api.clock import Clock
from skilleval.harnesses.tools.schemas import ToolFailure
from skilleval.workspace.workspace import Workspace

_DEFAULT_TIMEOUT_MS = 120_000
_MAX_COMMAND_BYTES = 100_000  # Linux takes 128 kB in one argument.


class ShellTool:
    def __init__(self, workspace: Workspace, env: Mapping[str, str], clock: Clock) -> None:
        self._workspace, self._env, self._clock = workspace, env, clock

    def tools(self) -> list[BuiltinTool]:
        description = (
            "Run a shell command. Each starts afresh in the working directory, and whatever it leaves running is "
            f"ended. timeout is in milliseconds, {_DEFAULT_TIMEOUT_MS} by default."
        )
        return [BuiltinTool("Bash", description, self._run, {"command": str}, {"timeout": int})]

    def _run(self, arguments: Arguments) -> str:
        command, timeout_ms = arguments["command"], arguments.get("timeout", 0)
        if "\0" in command or len(command.encode()) > _MAX_COMMAND_BYTES:
            raise ToolFailure("The command is over 100 kB or holds a NUL character. Write it to a file, and run that.")
        seconds = min(timeout_ms if timeout_ms > 0 else _DEFAULT_TIMEOUT_MS, self._clock.left * 1000) / 1000
        shell = "bash" if shutil.which("bash") else "sh"
        process = self._workspace.run([shell, "-c", command], timeout=seconds, env=self._env)
        streams = (clean(stream).rstrip("\n") for stream in (process.stdout, process.stderr))
        output = shorten("\n".join(filter(None, streams)), MAX_OUTPUT)
        if process.timed_out:
            raise ToolFailure(f"The command was ended after {seconds:.1f} s.\n{output}".rstrip())
        if process.returncode:
            raise ToolFailure(f"Exit code {process.returncode}\n{output}".rstrip())
        return output
