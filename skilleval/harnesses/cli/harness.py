"""Starting, streaming, limits and clean-up, once for every agent that is a program."""

import contextlib
import os
import shutil
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import ClassVar

from attrs import evolve, field, frozen

from skilleval.core import silence
from skilleval.core.conversation import Reply, Request
from skilleval.core.errors import ArgumentError, HarnessError, WorkspaceError
from skilleval.core.secrets import redact
from skilleval.core.skill import Skill
from skilleval.core.text import shorten
from skilleval.harnesses.api.vendors import VENDORS, provider_named
from skilleval.harnesses.base import ModelHarness
from skilleval.harnesses.cli import program
from skilleval.harnesses.cli.events import Reader
from skilleval.harnesses.cli.progress import Progress, Session
from skilleval.harnesses.cli.watch import Watch
from skilleval.harnesses.fingerprints import content_of
from skilleval.harnesses.program_text import KEPT_MESSAGE, KEPT_STDERR, kept, prompt_with_history
from skilleval.harnesses.tools.binding import tools_for
from skilleval.harnesses.tools.mcp_server import Served, require_mcp, serve
from skilleval.workspace import contents
from skilleval.workspace.workspace import Workspace

_KEPT_EVENTS = 100_000


@frozen
class Start:
    """What one turn starts from. The request's limits are all filled in, and `session` is the one to resume."""

    request: Request
    workspace: Workspace
    credentials: Mapping[str, str] = field(repr=False)
    session: str | None
    tools: Served | None

    @property
    def skills(self) -> Sequence[Skill]:
        return () if self.request.bare else self.workspace.skills


@frozen(kw_only=True)
class Invocation:
    """How to start one turn and read it. `files` maps places in the private home to their text."""

    arguments: Sequence[str]
    input: str
    env: Mapping[str, str] = field(repr=False)
    files: Mapping[str, str] = field(repr=False)
    reader: Reader
    preloaded: Sequence[str] = ()
    notes: Sequence[str] = ()


@frozen
class CliHarness(ModelHarness, ABC):
    """An agent that is a program, run in the workspace's sandbox. `executable` names the program to use."""

    executable: str | None = field(default=None, converter=program.named, kw_only=True)

    _title: ClassVar[str]
    _command: ClassVar[str]
    _bundled: ClassVar[tuple[str, str] | None] = None  # a Python package that ships the program, and where in it
    _installation: ClassVar[str]
    _skills_folder: ClassVar[str]

    def __attrs_post_init__(self) -> None:
        if not self._model_id():
            raise ArgumentError(f'"{self._model}" names no model. Put its id after the slash.')

    @abstractmethod
    def _credentials(self, env: Mapping[str, str]) -> Mapping[str, str]:
        """The variables that sign the program in. Raises `HarnessError` if there are none."""

    @abstractmethod
    def _invocation(self, start: Start) -> Invocation:
        """The command line, the set-up files and the reader of the events."""

    def preflight(self) -> None:
        """Raise `HarnessError`, naming the cure, if the program or its credentials are missing. It costs nothing."""
        self._find_program()
        self._credentials(self.env)
        self._require_server()
        if self.tools:
            require_mcp()

    def run(self, request: Request, workspace: Workspace) -> Reply:
        """Do one turn in `workspace`. When this returns, nothing that the agent started is alive."""
        resumed = request.state if isinstance(request.state, Session) else None
        if not resumed:
            request = evolve(request, prompt=prompt_with_history(request), history=())
        request = self._completed(request)
        path, credentials = self._find_program(), self._credentials(request.env)
        if not request.bare:
            workspace.init_git()
            workspace.link_skills(self._skills_folder)
        bound = tools_for(request, workspace)
        with serve(bound) if bound else contextlib.nullcontext() as tools:
            for secret in (*credentials.values(), *([tools.token] if tools else ())):
                workspace.add_secret(secret)
            start = Start(request, workspace, credentials, resumed.id if resumed else None, tools)
            names = {f"mcp__{tools.name}__{tool.wire_name}": tool.name for tool in bound} if tools else {}
            reply = self._turn(path, start, Progress(resumed, names))
        return self._stamped(reply, request)

    def _require_server(self) -> None:
        server, (vendor, slash, _) = self._server(), self._model_id().partition("/")
        if server and not server.lower().startswith(("http://", "https://")):
            raise HarnessError("The base URL must begin with https:// or http://. Correct it.", kind="model_error")
        # A gateway, a cloud or a wrapper may well serve another vendor's model.
        if slash and provider_named(vendor) in VENDORS and not (server or self.env or self.executable):
            cure = f'Pass "{self._model}" in place of the harness, or a gateway as base_url=.'
            raise HarnessError(f"{self._title} can't reach a model of {vendor}. {cure}", kind="model_error")

    def _turn(self, path: str, start: Start, progress: Progress) -> Reply:
        invocation, workspace = self._invocation(start), start.workspace
        _write_files(workspace.home, invocation.files)
        watch, started = Watch(invocation.reader, progress, start.request), time.monotonic()
        with workspace.start(
            [path, *invocation.arguments],
            timeout=start.request.timeout,
            env=invocation.env,
            input=invocation.input,
            should_stop=watch.is_over,
        ) as process:
            watch.follow(process)
        seconds, secrets = time.monotonic() - started, workspace.secrets

        stderr = kept(process.stderr.text(), secrets, KEPT_STDERR)
        log = shorten(redact(process.stdout.text(), secrets), _KEPT_EVENTS) + (
            f"\n[stderr]\n{stderr}" if stderr else ""
        )
        try:
            reply = progress.reply(timed_out=process.timed_out)
            if reply is None:
                raise _broken_off(process.returncode, stderr, progress.began)
        except HarnessError as error:
            error.args = (f"{self._title}: {kept(str(error), secrets, KEPT_MESSAGE)}",)
            error.usage, error.log = progress.usage(), log
            raise
        notes = [kept(note, secrets, KEPT_MESSAGE) for note in (*invocation.notes, *reply.notes)]
        if reply.stop_reason == "timeout":
            notes += silence.notes_on(progress.silence(), seconds)
        return evolve(reply, seconds=seconds, preloaded=(*invocation.preloaded, *reply.preloaded), notes=notes, log=log)

    def _version(self) -> str | None:
        try:
            return program.version(self._find_program())
        except HarnessError:
            return None

    def _program_identity(self) -> str | None:
        """A wrapper that tells no version is known by its content."""
        with contextlib.suppress(HarnessError):
            return self._version() or content_of(self._find_program())
        return None

    def _find_program(self) -> str:
        if self.executable is not None:
            found = shutil.which(self.executable)
            problem = f'executable="{self.executable}" is missing or not executable. Correct it, or leave it out.'
        else:
            found = shutil.which(self._command) or (self._bundled and program.shipped_in(*self._bundled))
            problem = f"{self._title} is not installed. Run `{self._installation}`, or pass executable=."
        if not found:
            raise HarnessError(problem)
        return os.path.abspath(found)


def _write_files(home: Path, files: Mapping[str, str]) -> None:
    """This runs outside the sandbox, where an earlier turn may have left a link or a pipe in a file's place."""
    for place, text in files.items():
        folder, name = os.path.split(place)
        path = (contents.resolve(home, folder) if folder else home) / name
        if not path.is_relative_to(home):
            raise WorkspaceError(f"The agent made {folder} lead out of its home folder, so it can't be set up again.")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            path.write_bytes(text.encode("utf-8", "replace"))
        except OSError as error:
            raise WorkspaceError(f"The agent's set-up file {place} can't be written: {error}.") from None


def _broken_off(code: int, stderr: str, began: bool) -> HarnessError:
    said = f" It said: {stderr}" if stderr else ""
    if not began and 0 < code < 126:  # It turned down its arguments or input, and would do so again.
        return HarnessError(f"it did not start (exit code {code}).{said}")
    return HarnessError(
        f"it ended without its closing event (exit code {code}).{said}", transient=True, retry_after=0.2
    )
