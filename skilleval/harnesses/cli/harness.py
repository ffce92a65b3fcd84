"""The base class of the agents that are programs: it finds the program, runs one turn and cleans up."""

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
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from attrs import evolve, field, frozen

from skilleval.core.conversation import NO_TOOLS_NOTE, Reply, Request, silence_notes
from skilleval.core.errors import ArgumentError, ErrorKind, HarnessError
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
from skilleval.harnesses.cli.config_files import remove_files, write_files
from skilleval.harnesses.cli.events import Reader
from skilleval.harnesses.cli.turn import ProcessWatcher, Progress, Session
from skilleval.harnesses.models import VENDORS, canonical_provider
from skilleval.harnesses.rejected_options import Option, get_overrides, rejects_option, store_overrides
from skilleval.harnesses.tools.binding import tools_for
from skilleval.harnesses.tools.mcp_server import McpEndpoint, require_mcp, serve
from skilleval.reading.paths import to_native
from skilleval.reading.plugins import Plugin, read_plugin
from skilleval.reading.skill_file import skill_file, skill_name
from skilleval.workspace.environment import search_path
from skilleval.workspace.workspace import Workspace

_VERSION_TIMEOUT = 30  # seconds
# A wrapper may ignore `--version` and print events. Their addresses and numbers must not be read as a version.
_VERSION = re.compile(r"^[^{\n]*?(?<![\d.])(\d+\.\d+\.\d+(?:[+-][\w.+-]*)?)(?!\.?\d)", re.MULTILINE)
_VERSION_LOCK = threading.Lock()
_MAX_LOG_CHARS = 100_000
_NEEDS_TOOLS = (
    "The model's server takes no tools, and this agent needs them. Use a model that has tools. To test a skill's "
    'instructions alone, use ApiAgent with preload=True and tiers="evals".'
)


@frozen
class TurnContext:
    """The inputs of one turn. The request's limits are all filled in, and `session` is the session to resume.

    `plugins` are the installed copies of whole plugins. `turned_off` are the skills that lie in the agent's folder of
    skills only because an installed one refers to their files.
    """

    request: Request
    workspace: Workspace
    access: Access
    session: str | None
    tools: McpEndpoint | None
    plugins: Sequence[Plugin] = ()
    turned_off: Sequence[Skill] = ()

    @property
    def skills(self) -> Sequence[Skill]:
        return () if self.request.bare else self.workspace.skills


@frozen(kw_only=True)
class Invocation:
    """How to start the program for one turn, and how to read its output.

    `files` maps paths in the private home to their text. The paths in `secret_files` are removed after the turn.
    """

    arguments: Sequence[str]
    input: str
    env: Mapping[str, str] = field(repr=False)
    files: Mapping[str, str] = field(repr=False)
    reader: Reader
    preloaded: Sequence[str] = ()
    notes: Sequence[str] = ()
    secret_files: Sequence[str] = ()


def _executable_path(value: StrPath | None) -> str | None:
    """Make a path absolute, so that it means the same in the workspace. A bare name is left for `PATH`."""
    if not isinstance(value, str | os.PathLike | None):
        raise ArgumentError(f"executable is one program's name or path, not {value!r}. Put arguments in a script.")
    if value is None or (isinstance(value, str) and not os.path.dirname(value)):
        return value
    return os.path.abspath(os.path.expanduser(value))


@frozen
class CliHarness(ModelHarness, ABC):
    """An agent that is a program, run in the workspace's sandbox.

    A subclass sets the class variables, and implements `_access` and `_invocation`.
    """

    executable: str | None = field(default=None, converter=_executable_path, kw_only=True)

    _title: ClassVar[str]
    _command: ClassVar[str]
    _bundled: ClassVar[tuple[str, str] | None] = None  # a Python package that ships the program, and the path in it
    _install_command: ClassVar[str]
    _skills_folder: ClassVar[str]
    _auth_hint: ClassVar[str]  # the usual hint for an authentication error

    def __attrs_post_init__(self) -> None:
        if not self._model_id():
            raise ArgumentError(f'"{self._model}" names no model. Put its id after the slash.')

    @abstractmethod
    def _access(self, env: Mapping[str, str], settings: Mapping[str, Any]) -> Access:
        """Find the credentials for a request's `env` and `settings`. Raises `HarnessError` if there are none."""

    @abstractmethod
    def _invocation(self, context: TurnContext) -> Invocation:
        """Build the command line, the config files and the reader of the program's output."""

    def preflight(self) -> None:
        """Check that the agent can run, without a request to the model and at no cost.

        Raises:
            HarnessError: The program, its credentials or the SDK for `tools` is missing, or the program can't reach
                this model or base URL. The message says how to fix it.
        """
        self._find_program()
        read_certificates(self._access(self.env, self.settings).variables, self.env)
        self._check_server()
        if self.tools:
            require_mcp()

    def run(self, request: Request, workspace: Workspace) -> Reply:
        """Run one turn in `workspace`. When this returns, every process that the agent started has ended.

        If the model's server rejects the temperature or optional tools, the turn is run again without them.

        Args:
            request: The prompt, the earlier turns and the limits of this turn.
            workspace: The folder and the sandbox that the agent works in.

        Returns:
            The agent's reply. Reaching `max_turns` or `timeout` while it works is a reply with that `stop_reason`.

        Raises:
            HarnessError: The program or its credentials are missing, or the program or the provider failed.
            SkillEvalError: A value in `env` or `settings` can't be passed to the program, its config files can't be
                written, or the workspace was cancelled during the turn.
        """
        if not isinstance(request.state, Session):
            request = evolve(request, prompt=prompt_with_history(request), history=())
        request = self._completed(request)
        optional = _optional_parts(request)
        # The fingerprint has no port, so the server is part of the cache key.
        endpoint = (self.fingerprint(), self._server()) if optional else None
        dropped = [option for option in optional if option in get_overrides(endpoint)]
        while True:
            try:
                reply = self._run_once(_without(dropped, request), workspace)
                break
            except HarnessError as error:
                if rejected := [part for part in optional if part not in dropped and rejects_option(error, part)]:
                    dropped.append(rejected[0])
                elif rejects_option(error, "tools"):
                    raise HarnessError(f"{error} {_NEEDS_TOOLS}", kind=ErrorKind.MODEL, log=error.log) from None
                else:
                    raise
        if new := [option for option in dropped if option not in get_overrides(endpoint)]:
            store_overrides(endpoint, dict.fromkeys(new))
        return evolve(reply, notes=[*reply.notes, NO_TOOLS_NOTE]) if "tools" in dropped else reply

    def _run_once(self, request: Request, workspace: Workspace) -> Reply:
        """Prepare the workspace, serve the request's tools and run the program."""
        resumed = request.state if isinstance(request.state, Session) else None
        path, access = self._find_program(), self._access(request.env, request.settings)
        plugins, turned_off = [], []
        if not request.bare:
            workspace.init_git()
            plugins = list(map(read_plugin, workspace.link_plugins())) if self._loads_plugins else []
            turned_off = _only_referred_to(workspace.link_skills(self._skills_folder, scans_folder=False), workspace)
        bound = tools_for(request, workspace)
        with serve(bound) if bound else contextlib.nullcontext() as tools:
            for secret in (*access.credentials.values(), *([tools.token] if tools else ())):
                workspace.add_secret(secret)
            context = TurnContext(
                request, workspace, access, resumed.id if resumed else None, tools, plugins, turned_off
            )
            names = {f"mcp__{tools.name}__{tool.wire_name}": tool.name for tool in bound} if tools else {}
            reply = self._run_program(path, context, Progress(resumed, names))
        return self._stamped(reply, request)

    def _check_server(self) -> None:
        server, (vendor, slash, _) = self._server(), self._model_id().partition("/")
        if server and not server.lower().startswith(("http://", "https://")):
            raise HarnessError("The base URL must begin with https:// or http://. Correct it.", kind=ErrorKind.MODEL)
        # A gateway, a cloud or a wrapper may serve another vendor's model.
        is_redirected = server or self.env or self.executable or self._account_identity()
        if slash and canonical_provider(vendor) in VENDORS and not is_redirected:
            hint = f'Pass "{self._model}" in place of the harness, or a gateway as base_url=.'
            raise HarnessError(f"{self._title} can't reach a model of {vendor}. {hint}", kind=ErrorKind.MODEL)

    def _run_program(self, path: str, context: TurnContext, progress: Progress) -> Reply:
        """Run the program until the turn is over. Secrets are removed from the log, the notes and any error."""
        invocation, workspace = self._with_certificates(self._invocation(context), context), context.workspace
        watcher, started = ProcessWatcher(invocation.reader, progress, context.request), time.monotonic()
        try:
            write_files(workspace.home, invocation.files)
            with workspace.start(
                [path, *invocation.arguments],
                timeout=context.request.timeout,
                env=invocation.env,
                input=invocation.input,
                should_stop=watcher.is_over,
            ) as process:
                watcher.follow(process)
        finally:
            remove_files(workspace.home, invocation.secret_files)
        seconds, secrets = time.monotonic() - started, workspace.secrets

        stderr = sanitize_output(process.stderr.text(), secrets, MAX_STDERR_CHARS)
        log = shorten(redact(process.stdout.text(), secrets), _MAX_LOG_CHARS)
        if stderr:
            log += f"\n[stderr]\n{stderr}"
        try:
            reply = progress.reply(timed_out=process.timed_out)
            if reply is None:
                raise _early_exit_error(process.returncode, stderr, progress.has_events)
        except HarnessError as error:
            message = sanitize_output(str(error), secrets, MAX_MESSAGE_CHARS)
            if context.access.auth_hint and error.kind == ErrorKind.AUTH:
                message = f"{message.replace(self._auth_hint, '').rstrip()} {context.access.auth_hint}"
            error.args = (f"{self._title}: {message}",)
            error.usage, error.log = progress.usage(), log
            raise
        notes = [sanitize_output(note, secrets, MAX_MESSAGE_CHARS) for note in (*invocation.notes, *reply.notes)]
        if reply.stop_reason == "timeout":
            notes += silence_notes(progress.silence(), seconds)
        return evolve(reply, seconds=seconds, preloaded=(*invocation.preloaded, *reply.preloaded), notes=notes, log=log)

    def _with_certificates(self, invocation: Invocation, context: TurnContext) -> Invocation:
        """Give the program copies of the user's certificates, in its private home."""
        # A case must not be able to copy files out of the folders that the sandbox hides.
        from_case = {name for name, value in context.request.env.items() if self.env.get(name) != value}
        found = read_certificates(context.access.variables, self.env)
        copies = {name: text for name, text in found.items() if name not in from_case}
        for line in copies.get(CLIENT_KEY, "").splitlines():
            if not line.startswith("-----"):
                context.workspace.add_secret(line)
        return evolve(
            invocation,
            env={**invocation.env, **{name: str(context.workspace.home / certificate_path(name)) for name in copies}},
            files={**invocation.files, **{certificate_path(name): text for name, text in copies.items()}},
            secret_files=(*invocation.secret_files, *map(certificate_path, copies)),
        )

    def _version(self) -> str | None:
        try:
            return _program_version(self._find_program())
        except HarnessError:
            return None

    def _program_identity(self) -> str | None:
        """Return the program's version, or the digest of a wrapper that prints no version."""
        with contextlib.suppress(HarnessError):
            return self._version() or program_digest(self._find_program())
        return None

    def _find_program(self) -> str:
        if self.executable is not None:
            found = shutil.which(self.executable)
            problem = f'executable="{self.executable}" is missing or not executable. Correct it, or leave it out.'
        else:
            found = shutil.which(self._command) or (self._bundled and _bundled_program(*self._bundled))
            problem = f"{self._title} is not installed. Run `{self._install_command}`, or pass executable=."
        if not found:
            raise HarnessError(problem)
        return os.path.abspath(found)


def _only_referred_to(folder: Path, workspace: Workspace) -> list[Skill]:
    """List the skills in `folder` that are neither installed nor among the files of the case or of the agent."""
    installed = {to_native(skill.folder_name) for skill in workspace.skills}
    others = [file for each in folder.iterdir() if each.name not in installed and (file := skill_file(each))]
    own = {workspace.path / to_native(name) for name in workspace.list_files()} if others else set()
    return [Skill(skill_name(file.parent), "", file.parent) for file in others if own.isdisjoint((file, file.parent))]


def _optional_parts(request: Request) -> list[Option]:
    """List the parts of a request that may be dropped if the server rejects them."""
    optional: list[Option] = ["temperature"] if request.temperature is not None else []
    if request.tools_optional and request.bare:  # With skills, a program always offers the tool that opens them.
        optional.append("tools")
    return optional


def _without(options: Collection[Option], request: Request) -> Request:
    if "temperature" in options:
        request = evolve(request, temperature=None)
    return evolve(request, allowed_tools=(), tools=()) if "tools" in options else request


def _early_exit_error(code: int, stderr: str, has_events: bool) -> HarnessError:
    """Return the error for a program that exited without its closing event."""
    detail = f" It said: {stderr}" if stderr else ""
    if not has_events and 0 < code < 126:  # It rejected its arguments or input, so a retry would fail too.
        return HarnessError(f"it did not start (exit code {code}).{detail}")
    return HarnessError(
        f"it ended without its closing event (exit code {code}).{detail}", transient=True, retry_after=0.2
    )


def _bundled_program(package: str, path_in_package: str) -> str | None:
    spec = importlib.util.find_spec(package)  # This finds the package without importing it.
    return shutil.which(Path(spec.origin).parent / path_in_package) if spec and spec.origin else None


def _program_version(program: str) -> str | None:
    """Return the program's version. It is asked once for each installed file, even if many trials start together."""
    target = os.path.realpath(program)
    status = os.stat(target)
    with _VERSION_LOCK:
        return _cached_version(program, (target, status.st_ctime_ns, status.st_size))


@functools.cache
def _cached_version(program: str, _file_stamp: object) -> str | None:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        env = {"PATH": search_path(), "HOME": home, "TMPDIR": home, "GEMINI_CLI_NO_RELAUNCH": "true"}
        try:
            process = subprocess.run(
                [program, "--version"], cwd=home, env=env, input=b"", capture_output=True, timeout=_VERSION_TIMEOUT
            )
        except (OSError, subprocess.TimeoutExpired):
            return None
    found = _VERSION.search(process.stdout.decode("utf-8", "replace"))
    return found[1] if found and process.returncode == 0 else None
