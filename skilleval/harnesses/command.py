"""Any program as an agent."""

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
from skilleval.harnesses.base import MAX_MESSAGE_CHARS, MAX_STDERR_CHARS, prompt_with_history, sanitize_output
from skilleval.harnesses.settings import as_env, optional_text
from skilleval.harnesses.tools.binding import tools_for
from skilleval.harnesses.tools.mcp_server import serve
from skilleval.workspace.environment import search_path
from skilleval.workspace.process import require_command
from skilleval.workspace.workspace import Workspace

_SCRIPTS = (".py", ".js", ".mjs", ".cjs", ".ts", ".sh", ".bash", ".rb", ".pl", ".php", ".jar")


def _command(argv: Sequence[StrPath]) -> tuple[str, ...]:
    """The program runs in the workspace, so the caller's own files get their absolute paths."""
    if isinstance(argv, list | tuple) and not argv:
        raise ArgumentError('argv is empty. Name the program and its arguments, as in ["python", "agent.py"].')
    require_command(argv, {}, None, None)
    words = [os.path.abspath(word) if isinstance(word, os.PathLike) else word for word in argv]
    if os.sep in words[0] and os.path.isfile(os.path.expanduser(words[0])):
        words[0] = os.path.abspath(os.path.expanduser(words[0]))
    for number, word in enumerate(words[1:], 1):
        if word.endswith(_SCRIPTS) and os.path.isfile(word):
            words[number] = os.path.abspath(word)
            break
    return tuple(words)


@frozen
class CommandHarness:
    """A program in the sandbox, with the prompt on standard input and the reply on standard output.

    With `input="text"`, a system prompt and earlier messages, if any, come before the prompt. With `input="json"` the
    program reads one object that holds them apart. Skills are linked into `skills_folder`, whose path is in the
    variable `SKILLEVAL_SKILLS`. `env` passes what else it needs, such as its key. Any exit code but 0 is an error.
    """

    argv: tuple[str, ...] = field(converter=_command)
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
        """Raise `HarnessError` if the program is missing. One with a relative path may yet be a case's fixture."""
        program = self.argv[0]
        if (os.path.isabs(program) or os.sep not in program) and not self._program():
            raise HarnessError(f'The program "{program}" is missing or not executable. Install it, or give its path.')

    def fingerprint(self) -> str:
        """Text that changes with the command line, the settings, and the content of the files that it names."""
        program = self._program()
        # A system's own binaries differ from machine to machine, and are seldom the agent itself.
        if program == sys.executable:
            first = "python"
        elif program and (os.sep in self.argv[0] or _is_script(program)):
            first = program_digest(program)
        else:
            first = self.argv[0]
        rest = [
            program_digest(word) if os.path.isabs(word) and os.path.isfile(word) else portable(word)
            for word in self.argv[1:]
        ]
        settings = self.input, self.system, portable(self.env), self.skills_folder, float(self.timeout or 0)
        return json_digest("CommandHarness", first, rest, settings)

    def run(self, request: Request, workspace: Workspace) -> Reply:
        """Start the program once. When this returns, nothing that it started is alive."""
        agent = Agent("CommandHarness", fingerprint=self.fingerprint())
        system = join_prompts(self.system, request.system, context=request.context)
        env = {"SKILLEVAL_SKILLS": str(workspace.link_skills(self.skills_folder)), **self.env, **request.env}
        said = _as_json(request, system) if self.input == "json" else _as_text(request, system)
        with _tool_variables(request, workspace) as tools:
            started = time.monotonic()
            done = workspace.run(self.argv, timeout=request.timeout or self.timeout, env=env | tools, input=said)
            seconds = time.monotonic() - started
        stderr = sanitize_output(done.stderr, workspace.secrets, MAX_STDERR_CHARS)
        if done.returncode and not done.timed_out:
            stdout = sanitize_output(done.stdout, workspace.secrets, MAX_STDERR_CHARS)
            told = f" It said: {shorten(stderr or stdout, MAX_MESSAGE_CHARS)}" if stderr or stdout else ""
            raise HarnessError(
                f"{os.path.basename(self.argv[0])} ended with exit code {done.returncode}.{told}",
                log=f"{stdout}\n[stderr]\n{stderr}",
            )
        return Reply(
            done.stdout.rstrip("\r\n"),
            stop_reason="timeout" if done.timed_out else "finished",
            seconds=seconds,
            agent=agent,
            system=system and str(system),
            notes=self._notes(request),
            log=stderr,
        )

    def _program(self) -> str | None:
        return shutil.which(self.argv[0], path=self.env.get("PATH", search_path()))

    def _notes(self, request: Request) -> list[str]:
        asked = {"allowed_tools": request.allowed_tools, "max_turns": request.max_turns}
        if self.input == "text":
            asked["settings"] = tuple(request.settings) or None
        return [f"{name} is not enforced for a command." for name, value in asked.items() if value is not None]


def _is_script(path: str) -> bool:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(2) == b"#!"
    return False


@contextlib.contextmanager
def _tool_variables(request: Request, workspace: Workspace) -> Iterator[dict[str, str]]:
    if bound := tools_for(request, workspace):
        with serve(bound) as server:
            workspace.add_secret(server.token)
            yield {"SKILLEVAL_MCP_URL": server.url, "SKILLEVAL_MCP_TOKEN": server.token}
    else:
        yield {}


def _as_text(request: Request, system: str | None) -> str:
    return f"{system}\n\n{prompt_with_history(request)}" if system else prompt_with_history(request)


def _as_json(request: Request, system: str | None) -> str:
    whole = {
        "prompt": request.prompt,
        "system": system,
        "history": [{"role": message.role, "text": message.text} for message in request.history],
        "context": dict(request.context),
        "settings": dict(request.settings),
        "allowed_tools": request.allowed_tools,
        "max_turns": request.max_turns,
    }
    return json.dumps(whole, default=str) + "\n"
