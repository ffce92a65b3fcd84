"""`CommandHarness`: any program as the agent."""

import contextlib
import json
import os
import shutil
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, Literal

from attrs import field, frozen

from skilleval.core import validators
from skilleval.core.conversation import Agent, Reply, Request, join_prompts
from skilleval.core.errors import ArgumentError, HarnessError
from skilleval.core.text import shorten
from skilleval.core.validators import StrPath
from skilleval.fingerprints.agents import json_digest, portable, program_digest
from skilleval.fingerprints.doubts import marks_doubts
from skilleval.fingerprints.named_files import SCRIPT_SUFFIXES, is_written_by_agent
from skilleval.harnesses.base import MAX_MESSAGE_CHARS, MAX_STDERR_CHARS, prompt_with_history, sanitize_output
from skilleval.harnesses.settings import as_env, optional_text
from skilleval.harnesses.tools.binding import tools_for
from skilleval.harnesses.tools.mcp_server import serve
from skilleval.workspace.environment import search_path
from skilleval.workspace.programs import require_command
from skilleval.workspace.workspace import Workspace


def _as_argv(argv: Sequence[StrPath]) -> tuple[str, ...]:
    """Validate `argv`, and make the paths of the caller's files absolute, since the program runs in the workspace."""
    if isinstance(argv, list | tuple) and not argv:
        raise ArgumentError('argv is empty. Name the program and its arguments, as in ["python", "agent.py"].')
    require_command(argv, {}, None, None)
    words = [os.path.abspath(word) if isinstance(word, os.PathLike) else word for word in argv]
    if os.sep in words[0] and os.path.isfile(os.path.expanduser(words[0])):
        words[0] = os.path.abspath(os.path.expanduser(words[0]))
    for number, word in enumerate(words[1:], 1):
        if word.endswith(SCRIPT_SUFFIXES) and os.path.isfile(word):
            words[number] = os.path.abspath(word)
            break
    return tuple(words)


@frozen
class CommandHarness:
    """An agent that is a program in the sandbox. It reads the prompt on standard input and prints its reply.

    The variable `SKILLEVAL_SKILLS` has the path of its skills. A case's tools are on an MCP server, at
    `SKILLEVAL_MCP_URL` with the bearer token `SKILLEVAL_MCP_TOKEN`.

    Args:
        argv: The program and its arguments. It runs in the workspace, but the program, any `Path` and the first
            argument that names an existing script are resolved against your working directory.
        model: The key of its results.
        input: With `"text"`, any system prompt and earlier messages come before the prompt. With `"json"`, the program
            reads one object that has each of them in a field.
        system: A system prompt, which comes before the case's. It may use `{{threadContext.*}}`.
        env: More environment variables, such as the program's API key.
        skills_folder: The folder of the workspace that the skills are linked into.
        timeout: The seconds for one turn, unless the case sets its own.

    Raises:
        SkillEvalError: An argument is invalid.
    """

    argv: tuple[str, ...] = field(converter=_as_argv)
    model: str = field(validator=validators.not_blank, kw_only=True)
    input: Literal["text", "json"] = field(default="text", kw_only=True)
    system: str | None = field(default=None, validator=optional_text, kw_only=True)
    env: Mapping[str, str] = field(default=None, converter=as_env, kw_only=True, repr=False, hash=False)
    skills_folder: str = field(default=".agents/skills", converter=validators.workspace_path, kw_only=True)
    timeout: float = field(default=600, validator=validators.duration, kw_only=True)

    _starts_programs: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        if self.input not in ("text", "json"):
            raise ArgumentError(f'input is "text" or "json", not {self.input!r}.')

    def preflight(self) -> None:
        """Check that the program exists. A relative path is not checked, since a case's files may provide it.

        Raises:
            HarnessError: The program is missing or not executable.
        """
        program = self.argv[0]
        if (os.path.isabs(program) or os.sep not in program) and not self._program():
            raise HarnessError(f'The program "{program}" is missing or not executable. Install it, or give its path.')

    @marks_doubts
    def fingerprint(self) -> str:
        """Identify this agent, so that results of a different one are not reused.

        Returns:
            A digest of the command line, the settings, and the content of the files and folders that they name.
        """
        program = self._program()
        # A system's own binaries differ from machine to machine, and are seldom the agent itself.
        if program == sys.executable:
            first = "python"
        elif program and (os.sep in self.argv[0] or _is_script(program)):
            first = program_digest(program)
        else:
            first = self.argv[0]
        rest = [
            program_digest(word)
            if os.path.isabs(word) and os.path.isfile(word) and not is_written_by_agent(word)
            else portable(word)
            for word in self.argv[1:]
        ]
        settings = self.input, self.system, portable(self.env), self.skills_folder, float(self.timeout or 0)
        return json_digest("CommandHarness", first, rest, settings)

    def run(self, request: Request, workspace: Workspace) -> Reply:
        """Run one turn by starting the program once. All processes that it started have ended when this returns.

        Args:
            request: The prompt, the earlier messages and the limits of the turn.
            workspace: The program's working directory and sandbox.

        Returns:
            The reply. Its text is the program's standard output, and its `log` the standard error.

        Raises:
            HarnessError: The program's exit code is not 0.
        """
        agent = Agent("CommandHarness", fingerprint=self.fingerprint())
        system = join_prompts(self.system, request.system, context=request.context)
        env = {"SKILLEVAL_SKILLS": str(workspace.link_skills(self.skills_folder)), **self.env, **request.env}
        stdin = _as_json(request, system) if self.input == "json" else _as_text(request, system)
        with _tool_variables(request, workspace) as tools:
            started = time.monotonic()
            process = workspace.run(self.argv, timeout=request.timeout or self.timeout, env=env | tools, input=stdin)
            seconds = time.monotonic() - started
        stderr = sanitize_output(process.stderr, workspace.secrets, MAX_STDERR_CHARS)
        if process.returncode and not process.timed_out:
            stdout = sanitize_output(process.stdout, workspace.secrets, MAX_STDERR_CHARS)
            detail = f" It said: {shorten(stderr or stdout, MAX_MESSAGE_CHARS)}" if stderr or stdout else ""
            raise HarnessError(
                f"{os.path.basename(self.argv[0])} ended with exit code {process.returncode}.{detail}",
                log=f"{stdout}\n[stderr]\n{stderr}",
            )
        return Reply(
            process.stdout.rstrip("\r\n"),
            stop_reason="timeout" if process.timed_out else "finished",
            seconds=seconds,
            agent=agent,
            system=system and str(system),
            notes=self._notes(request),
            log=stderr,
        )

    def _program(self) -> str | None:
        return shutil.which(self.argv[0], path=self.env.get("PATH", search_path()))

    def _notes(self, request: Request) -> list[str]:
        """Note each limit or setting of the request that a command can't enforce."""
        limits = {"allowed_tools": request.allowed_tools, "max_turns": request.max_turns}
        if self.input == "text":
            limits["settings"] = tuple(request.settings) or None
        return [f"{name} is not enforced for a command." for name, value in limits.items() if value is not None]


def _is_script(path: str) -> bool:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(2) == b"#!"
    return False


@contextlib.contextmanager
def _tool_variables(request: Request, workspace: Workspace) -> Iterator[dict[str, str]]:
    """Serve the turn's tools over MCP, if it has any, and yield the variables that locate the server."""
    if bound := tools_for(request, workspace):
        with serve(bound) as server:
            workspace.add_secret(server.token)
            yield {"SKILLEVAL_MCP_URL": server.url, "SKILLEVAL_MCP_TOKEN": server.token}
    else:
        yield {}


def _as_text(request: Request, system: str | None) -> str:
    return f"{system}\n\n{prompt_with_history(request)}" if system else prompt_with_history(request)


def _as_json(request: Request, system: str | None) -> str:
    fields = {
        "prompt": request.prompt,
        "system": system,
        "history": [{"role": message.role, "text": message.text} for message in request.history],
        "context": dict(request.context),
        "settings": dict(request.settings),
        "allowed_tools": request.allowed_tools,
        "max_turns": request.max_turns,
    }
    return json.dumps(fields, default=str) + "\n"
