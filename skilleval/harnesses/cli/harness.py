"""Starting, streaming, limits and clean-up, once for every agent that is a program."""

import contextlib
import functools
import importlib.util
import os
import re
import shutil
import subprocess
import tempfile
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from attrs import evolve, field, frozen

from skilleval.core.conversation import NO_TOOLS_NOTE, Reply, Request, silence_notes
from skilleval.core.errors import ArgumentError, ErrorKind, HarnessError, WorkspaceError
from skilleval.core.secrets import redact
from skilleval.core.skill import Skill
from skilleval.core.text import shorten
from skilleval.core.validators import StrPath
from skilleval.fingerprints.agents import program_digest
from skilleval.harnesses.base import (
    MAX_MESSAGE_CHARS,
    MAX_STDERR_CHARS,
    ModelHarness,
    prompt_with_history,
    sanitize_output,
)
from skilleval.harnesses.cli.access import CLIENT_KEY, Access, certificate_path, read_certificates
from skilleval.harnesses.cli.events import Reader
from skilleval.harnesses.cli.turn import ProcessWatcher, Progress, Session
from skilleval.harnesses.models import VENDORS, canonical_provider
from skilleval.harnesses.rejected_options import Option, get_overrides, rejects_option, store_overrides
from skilleval.harnesses.tools.binding import tools_for
from skilleval.harnesses.tools.mcp_server import McpEndpoint, require_mcp, serve
from skilleval.workspace import contents
from skilleval.workspace.environment import search_path
from skilleval.workspace.workspace import Workspace

# MERGED FROM harnesses.cli.program: Finding an agent's program, and asking it for its version.


_PATIENCE = 30  # seconds
# A wrapper may ignore the question and print events, whose addresses and numbers are no version.
_VERSION = re.compile(r"^[^{\n]*?(?<![\d.])(\d+\.\d+\.\d+(?:[+-][\w.+-]*)?)(?!\.?\d)", re.MULTILINE)
_ASKING = threading.Lock()


def executable_path(value: StrPath | None) -> str | None:
    """A bare name stays one, to be found on `PATH`. A path must not change its meaning inside the workspace."""
    if not isinstance(value, str | os.PathLike | None):
        raise ArgumentError(f"executable is one program's name or path, not {value!r}. Put arguments in a script.")
    if value is None or (isinstance(value, str) and not os.path.dirname(value)):
        return value
    return os.path.abspath(os.path.expanduser(value))


def bundled_program(package: str, place: str) -> str | None:
    spec = importlib.util.find_spec(package)  # This finds the package without importing it.
    return shutil.which(Path(spec.origin).parent / place) if spec and spec.origin else None


def program_version(program: str) -> str | None:
    """Asked once for each installed file, however many trials start together."""
    target = os.path.realpath(program)
    status = os.stat(target)
    with _ASKING:
        return _asked(program, (target, status.st_ctime_ns, status.st_size))


@functools.cache
def _asked(program: str, _identity: object) -> str | None:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        env = {"PATH": search_path(), "HOME": home, "TMPDIR": home, "GEMINI_CLI_NO_RELAUNCH": "true"}
        try:
            done = subprocess.run(
                [program, "--version"], cwd=home, env=env, input=b"", capture_output=True, timeout=_PATIENCE
            )
        except (OSError, subprocess.TimeoutExpired):
            return None
    found = _VERSION.search(done.stdout.decode("utf-8", "replace"))
    return found[1] if found and done.returncode == 0 else None


_KEPT_EVENTS = 100_000


@frozen
class TurnContext:
    """What one turn starts from. The request's limits are all filled in, and `session` is the one to resume."""

    request: Request
    workspace: Workspace
    access: Access
    session: str | None
    tools: McpEndpoint | None

    @property
    def skills(self) -> Sequence[Skill]:
        return () if self.request.bare else self.workspace.skills


@frozen(kw_only=True)
class Invocation:
    """How to start one turn and read it. `files` maps places in the private home to their text.

    Those in `secret_files` are removed after the turn.
    """

    arguments: Sequence[str]
    input: str
    env: Mapping[str, str] = field(repr=False)
    files: Mapping[str, str] = field(repr=False)
    reader: Reader
    preloaded: Sequence[str] = ()
    notes: Sequence[str] = ()
    secret_files: Sequence[str] = ()


@frozen
class CliHarness(ModelHarness, ABC):
    """An agent that is a program, run in the workspace's sandbox. `executable` names the program to use."""

    executable: str | None = field(default=None, converter=executable_path, kw_only=True)

    _title: ClassVar[str]
    _command: ClassVar[str]
    _bundled: ClassVar[tuple[str, str] | None] = None  # a Python package that ships the program, and where in it
    _installation: ClassVar[str]
    _skills_folder: ClassVar[str]
    _cure: ClassVar[str]  # for a key that is refused

    def __attrs_post_init__(self) -> None:
        if not self._model_id():
            raise ArgumentError(f'"{self._model}" names no model. Put its id after the slash.')

    @abstractmethod
    def _access(self, env: Mapping[str, str], settings: Mapping[str, Any]) -> Access:
        """What signs the program in, given a request's `env` and `settings`. Raises `HarnessError` if nothing does."""

    @abstractmethod
    def _invocation(self, start: TurnContext) -> Invocation:
        """The command line, the set-up files and the reader of the events."""

    def preflight(self) -> None:
        """Raise `HarnessError`, naming the cure, if the program or its credentials are missing. It costs nothing."""
        self._find_program()
        read_certificates(self._access(self.env, self.settings).variables, self.env)
        self._require_server()
        if self.tools:
            require_mcp()

    def run(self, request: Request, workspace: Workspace) -> Reply:
        """Do one turn in `workspace`. When this returns, nothing that the agent started is alive."""
        if not isinstance(request.state, Session):
            request = evolve(request, prompt=prompt_with_history(request), history=())
        endpoint = self.fingerprint(), self._server()  # The fingerprint has no port.
        return run_without_rejected_options(
            lambda request: self._run_once(request, workspace), self._completed(request), endpoint
        )

    def _run_once(self, request: Request, workspace: Workspace) -> Reply:
        resumed = request.state if isinstance(request.state, Session) else None
        path, access = self._find_program(), self._access(request.env, request.settings)
        if not request.bare:
            workspace.init_git()
            workspace.link_skills(self._skills_folder)
        bound = tools_for(request, workspace)
        with serve(bound) if bound else contextlib.nullcontext() as tools:
            for secret in (*access.credentials.values(), *([tools.token] if tools else ())):
                workspace.add_secret(secret)
            start = TurnContext(request, workspace, access, resumed.id if resumed else None, tools)
            names = {f"mcp__{tools.name}__{tool.wire_name}": tool.name for tool in bound} if tools else {}
            reply = self._turn(path, start, Progress(resumed, names))
        return self._stamped(reply, request)

    def _require_server(self) -> None:
        server, (vendor, slash, _) = self._server(), self._model_id().partition("/")
        if server and not server.lower().startswith(("http://", "https://")):
            raise HarnessError("The base URL must begin with https:// or http://. Correct it.", kind=ErrorKind.MODEL)
        # A gateway, a cloud or a wrapper may well serve another vendor's model.
        elsewhere = server or self.env or self.executable or self._account_identity()
        if slash and canonical_provider(vendor) in VENDORS and not elsewhere:
            cure = f'Pass "{self._model}" in place of the harness, or a gateway as base_url=.'
            raise HarnessError(f"{self._title} can't reach a model of {vendor}. {cure}", kind=ErrorKind.MODEL)

    def _turn(self, path: str, start: TurnContext, progress: Progress) -> Reply:
        invocation, workspace = self._with_certificates(self._invocation(start), start), start.workspace
        watch, started = ProcessWatcher(invocation.reader, progress, start.request), time.monotonic()
        try:
            _write_files(workspace.home, invocation.files)
            with workspace.start(
                [path, *invocation.arguments],
                timeout=start.request.timeout,
                env=invocation.env,
                input=invocation.input,
                should_stop=watch.is_over,
            ) as process:
                watch.follow(process)
        finally:
            _remove_files(workspace, invocation.secret_files)
        seconds, secrets = time.monotonic() - started, workspace.secrets

        stderr = sanitize_output(process.stderr.text(), secrets, MAX_STDERR_CHARS)
        log = shorten(redact(process.stdout.text(), secrets), _KEPT_EVENTS) + (
            f"\n[stderr]\n{stderr}" if stderr else ""
        )
        try:
            reply = progress.reply(timed_out=process.timed_out)
            if reply is None:
                raise _broken_off(process.returncode, stderr, progress.began)
        except HarnessError as error:
            message = sanitize_output(str(error), secrets, MAX_MESSAGE_CHARS)
            if start.access.cure and error.kind == ErrorKind.AUTH:
                message = f"{message.replace(self._cure, '').rstrip()} {start.access.cure}"
            error.args = (f"{self._title}: {message}",)
            error.usage, error.log = progress.usage(), log
            raise
        notes = [sanitize_output(note, secrets, MAX_MESSAGE_CHARS) for note in (*invocation.notes, *reply.notes)]
        if reply.stop_reason == "timeout":
            notes += silence_notes(progress.silence(), seconds)
        return evolve(reply, seconds=seconds, preloaded=(*invocation.preloaded, *reply.preloaded), notes=notes, log=log)

    def _with_certificates(self, invocation: Invocation, start: TurnContext) -> Invocation:
        # A case's file must not have files copied out of the folders that the sandbox hides.
        from_case = {name for name, value in start.request.env.items() if self.env.get(name) != value}
        found = read_certificates(start.access.variables, self.env)
        copies = {name: text for name, text in found.items() if name not in from_case}
        for line in copies.get(CLIENT_KEY, "").splitlines():
            if not line.startswith("-----"):
                start.workspace.add_secret(line)
        return evolve(
            invocation,
            env={**invocation.env, **{name: str(start.workspace.home / certificate_path(name)) for name in copies}},
            files={**invocation.files, **{certificate_path(name): text for name, text in copies.items()}},
            secret_files=(*invocation.secret_files, *map(certificate_path, copies)),
        )

    def _version(self) -> str | None:
        try:
            return program_version(self._find_program())
        except HarnessError:
            return None

    def _program_identity(self) -> str | None:
        """A wrapper that tells no version is known by its content."""
        with contextlib.suppress(HarnessError):
            return self._version() or program_digest(self._find_program())
        return None

    def _find_program(self) -> str:
        if self.executable is not None:
            found = shutil.which(self.executable)
            problem = f'executable="{self.executable}" is missing or not executable. Correct it, or leave it out.'
        else:
            found = shutil.which(self._command) or (self._bundled and bundled_program(*self._bundled))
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


def _remove_files(workspace: Workspace, places: Sequence[str]) -> None:
    for place in places:
        folder, name = os.path.split(place)
        with contextlib.suppress(OSError, WorkspaceError):
            if (path := contents.resolve(workspace.home, folder) / name).is_relative_to(workspace.home):
                path.unlink()


def _broken_off(code: int, stderr: str, began: bool) -> HarnessError:
    said = f" It said: {stderr}" if stderr else ""
    if not began and 0 < code < 126:  # It turned down its arguments or input, and would do so again.
        return HarnessError(f"it did not start (exit code {code}).{said}")
    return HarnessError(
        f"it ended without its closing event (exit code {code}).{said}", transient=True, retry_after=0.2
    )


# MERGED FROM harnesses.cli.negotiation: Starting an agent's program again without whatever optional part of a request its server rejects.


_NEEDS_TOOLS = (
    "The model's server takes no tools, and this agent needs them. Use a model that has tools. To test a skill's "
    'instructions alone, use ApiAgent with preload=True and tiers="evals".'
)


def run_without_rejected_options(turn: Callable[[Request], Reply], request: Request, endpoint: Hashable) -> Reply:
    """The reply that `turn` gives to as much of `request` as the server at `endpoint` takes."""
    optional: list[Option] = ["temperature"] if request.temperature is not None else []
    if request.tools_optional and request.bare:  # With skills, a program always offers the tool that opens them.
        optional.append("tools")
    dropped = [option for option in optional if option in get_overrides(endpoint)]
    while True:
        try:
            reply = turn(_without(dropped, request))
            break
        except HarnessError as error:
            if rejected := [option for option in optional if option not in dropped and rejects_option(error, option)]:
                dropped.append(rejected[0])
            elif rejects_option(error, "tools"):
                raise HarnessError(f"{error} {_NEEDS_TOOLS}", kind=ErrorKind.MODEL, log=error.log) from None
            else:
                raise
    if new := [option for option in dropped if option not in get_overrides(endpoint)]:
        store_overrides(endpoint, dict.fromkeys(new))
    return evolve(reply, notes=[*reply.notes, NO_TOOLS_NOTE]) if "tools" in dropped else reply


def _without(options: Collection[Option], request: Request) -> Request:
    if "temperature" in options:
        request = evolve(request, temperature=None)
    return evolve(request, allowed_tools=(), tools=()) if "tools" in options else request
