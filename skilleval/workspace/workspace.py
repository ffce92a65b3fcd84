"""The folder that an agent works in."""

import contextlib
import functools
import logging
import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

from skilleval.core import validators
from skilleval.core.case import Case, Files, fixtures
from skilleval.core.entities import Entities
from skilleval.core.errors import (
    ArgumentError,
    Cancelled,
    ErrorKind,
    FixtureError,
    RebuildError,
    WorkspaceError,
    kind_of,
    message_of,
)
from skilleval.core.protocols import Completed
from skilleval.core.secrets import secrets_in
from skilleval.core.skill import Installation, Skill
from skilleval.core.text import clean
from skilleval.core.trial import Changes
from skilleval.core.validators import StrPath
from skilleval.fingerprints.parts import sandbox_digest
from skilleval.reading.decoding import decode
from skilleval.reading.paths import on_disk
from skilleval.reading.skill_file import SkillsLike, as_skills
from skilleval.workspace import contents, git, staging
from skilleval.workspace.causes import Causes
from skilleval.workspace.changes import apply_changes
from skilleval.workspace.environment import environment_secrets
from skilleval.workspace.group import WorkspaceGroup
from skilleval.workspace.hidden import HiddenPaths
from skilleval.workspace.inputs import Fixtures
from skilleval.workspace.process import Process
from skilleval.workspace.programs import Programs, require_command
from skilleval.workspace.sandbox import backend, require_sandbox_choice
from skilleval.workspace.sandbox.policy import policy_for
from skilleval.workspace.setup import make_folder, set_up
from skilleval.workspace.skills.installed import InstalledSkills
from skilleval.workspace.skills.sources import SourceCache
from skilleval.workspace.tempdir import TempDir
from skilleval.workspace.tracker import ChangeTracker

log = logging.getLogger("skilleval")

Paths = StrPath | Iterable[StrPath]


class Workspace:
    """A fresh folder for an agent, and a sandbox for the programs that run in it. Use it in a `with` block.

    The folder is made on first use.

    Args:
        skills: The skills to install. Programs can't read their sources.
        files: The files to start with, as for `Case`.
        sandbox: `True`, `False` for none, or the name of a back end.
        keep: Whether to leave the folder in place at the end.
        hide: Paths that programs can't read.
        allow: Paths that programs can read and write.
        cancel: An event that ends whatever runs, once it is set.
        group: A `WorkspaceGroup` that makes its copies of the skills, and closes it at the latest.
        neighbours: Skills to install that are not under test. The attribute `skills` includes them.
        plugins: The folders of plugins to install whole. Their other skills are added to `neighbours`.

    Raises:
        SkillEvalError: If an argument can't be used, or two skills have the same name.
    """

    def __init__(
        self,
        skills: SkillsLike = (),
        files: Files | None = None,
        *,
        sandbox: bool | str = True,
        keep: bool = False,
        hide: Paths = (),
        allow: Paths = (),
        cancel: threading.Event | None = None,
        group: WorkspaceGroup | None = None,
        neighbours: SkillsLike = (),
        plugins: Paths = (),
        _case: Case | None = None,
    ) -> None:
        require_sandbox_choice(sandbox)
        if not isinstance(group, WorkspaceGroup | None):
            raise ArgumentError(f"group is a WorkspaceGroup(), not {group!r}.")
        installation = Installation(as_skills(skills), as_skills(neighbours), validators.paths(plugins))
        self.sandbox, self.keep, self.cancel, self.group = sandbox, keep, cancel, group
        self.entities: Entities | None = _case.entities if _case else None
        self._allow = [Path(on_disk(path)) for path in validators.paths(allow)]
        self._lock = threading.RLock()
        self._tempdir: TempDir | None = None
        self._closed = False
        self._passed_secrets: set[str] = set()
        shared = group._cache if group else None
        cache = shared or SourceCache()
        self._hidden = hidden = cache.shared(HiddenPaths.of(validators.paths(hide), installation, _case))
        self._policy = functools.partial(policy_for, hidden, cache)
        self._programs = Programs(self._allow)
        self.hide = hidden.named
        files, setup = (_case.files, _case.setup) if _case else (fixtures(files), ())
        self._fixtures = Fixtures(files, setup, hidden)
        self._installed = InstalledSkills(installation, hidden, cache)
        self.skills, self.neighbours = installation.skills + self._installed.others, self._installed.others
        causes = Causes(installation.skills, self.neighbours, hidden, self._policy, bool(sandbox))
        options = sandbox, tuple(self._allow), hidden.by_caller
        digest = functools.partial(cache.once, (hidden, *options[:2]), functools.partial(sandbox_digest, *options))
        self.tracker = ChangeTracker(self._fixtures, self._installed, causes, digest, shared)
        if group:
            group._add(self)

    @classmethod
    def for_case(
        cls,
        case: Case,
        *,
        skills: SkillsLike = (),
        sandbox: bool | str = True,
        keep: bool = False,
        hide: Paths = (),
        allow: Paths = (),
        cancel: threading.Event | None = None,
        group: WorkspaceGroup | None = None,
        neighbours: SkillsLike = (),
        plugins: Paths = (),
    ) -> Self:
        """Make a workspace with a case's files, set-up and entities, and with its sources hidden.

        Args:
            case: The case to run in it.
            skills, sandbox, keep, hide, allow, cancel, group, neighbours, plugins: As for `Workspace`.

        Returns:
            The workspace, for a `with` block. Entering that runs the set-up.

        Raises:
            SkillEvalError: If the case can't start, as when one of its files is missing.
        """
        workspace = cls(
            skills,
            sandbox=sandbox,
            keep=keep,
            hide=hide,
            allow=allow,
            cancel=cancel,
            group=group,
            neighbours=neighbours,
            plugins=plugins,
            _case=case,
        )
        if case.error:
            is_fixture = kind_of(case.error) is ErrorKind.FIXTURE
            raise FixtureError(message_of(case.error)) if is_fixture else WorkspaceError(case.error)
        if case.files and not staging.is_plain(case.files):
            workspace._fixtures.plan()  # A missing file raises now.
        return workspace

    def __enter__(self) -> Self:
        if self._fixtures.setup:
            self._folder()  # A set-up that fails must do so before the agent is paid for.
        self.tracker.record_inputs()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End what still runs, and remove the folder unless it is kept."""
        with self._lock:
            was_open, self._closed, self.tracker.is_closed = not self._closed, True, True
        if was_open and self._tempdir:
            try:
                self.end_programs()
                if not (self.keep or self._programs.blocked_threads):  # Such a thread may still write to them.
                    self._installed.release()
            finally:
                self._release()
            if self.keep:
                log.info("Kept the workspace %s", self._tempdir.work)

    # Preparing it for an agent

    @property
    def path(self) -> Path:
        """The agent's working directory."""
        return self._folder().work

    @property
    def home(self) -> Path:
        """The private home folder of the programs that run here."""
        return self._folder().home

    def link_skills(self, folder: StrPath, *, scans_folder: bool = True) -> Path:
        """Install private, writable copies of the skills, with the files that they refer to, for an agent to find.

        Args:
            folder: The folder in which the agent looks for skills, relative to the workspace: `.claude/skills`.
            scans_folder: Whether the agent takes all that it finds there for a skill. If it gets only `skills`, another
                skill whose SKILL.md one of them refers to may lie there too.

        Returns:
            That folder's full path.

        Raises:
            SkillEvalError: If the folder leads out of the workspace, a fixture is in the way, or a copy fails.
        """
        relative = validators.workspace_path(folder)
        with self._lock:
            return self._installed.install(self._folder(), relative, scans_folder)

    def link_plugins(self) -> list[Path]:
        """Install copies of whole plugins, for an agent that loads them. `link_skills` then leaves their skills out.

        Returns:
            The folder of each copy. They lie outside the working directory.

        Raises:
            SkillEvalError: If a copy fails.
        """
        with self._lock:
            return self._installed.install_plugins(self._folder())

    def copy_of(self, skill: Skill) -> Path:
        """Find where `link_skills` or `link_plugins` has put a skill.

        Args:
            skill: One of the workspace's `skills`.

        Returns:
            The copy's real folder. It is outside the working directory if the folder of skills has only a link to it.

        Raises:
            SkillEvalError: If the skill is not installed here.
        """
        if not (place := self._installed.place_of(skill)):
            raise ArgumentError(f"{skill!r} is not installed. Pass one of workspace.skills, after link_skills().")
        return place

    def init_git(self) -> None:
        """Make the folder a git repository unless it is one, so that an agent looks no further up for its project."""
        with self._lock:
            if git.init_repository(self.path):
                self.tracker.record_git_init(self._folder())
            git.exclude_from_git(self.path, self._installed.paths)

    def restore(self, changes: Changes) -> None:
        """Put a fresh workspace in the state in which an agent left an earlier one, so that it can be graded again.

        Args:
            changes: The `changes` of a trial that had the same case and skills.

        Raises:
            SkillEvalError: If the changes are not enough for that. The message says why.
        """
        if not isinstance(changes, Changes):
            raise ArgumentError(f"restore takes a trial's changes, not {changes!r}. Only a store's history has them.")
        if changes.obstacle:
            raise RebuildError(changes.obstacle)
        if changes.untouched:
            return
        root = self.path
        if changes.start and changes.start != self.tracker.setup_digest:
            raise RebuildError("the case's set-up makes other files each time")
        if changes.git:
            self.init_git()
        for folder in changes.skill_folders:
            self.link_skills(folder, scans_folder=False)
        self.entities = changes.entities
        apply_changes(changes.files, root)

    # Reading

    def has(self, path: StrPath) -> bool:
        """Check for a file or folder.

        Args:
            path: A path relative to the workspace.

        Returns:
            Whether there is one. A link that leads out of the workspace doesn't count.
        """
        return self.describe(path) in ("a file", "a folder")

    def describe(self, path: StrPath) -> str | None:
        """Say what is at a path, for a check's evidence.

        Args:
            path: A path relative to the workspace.

        Returns:
            Words such as "a file" or "a broken link", or `None` if there is nothing.
        """
        return contents.describe(self._installed.root_of(self.path, path), path) if self._has_contents() else None

    def read_text(self, path: StrPath) -> str:
        """Read a file, whatever its encoding.

        Args:
            path: A path relative to the workspace.

        Returns:
            Its text, without ANSI codes and with `\\n` line ends.

        Raises:
            FileNotFoundError: Unless it is a regular file inside the workspace.
            SkillEvalError: If it is larger than 20 MB.
        """
        if not self._has_contents():
            raise FileNotFoundError(f"there is no {path}")
        return clean(decode(contents.read_bytes(self._installed.root_of(self.path, path), path))[0])

    def list_files(self) -> list[str]:
        """List the files, without `.git` and the installed skills.

        Returns:
            Their relative paths, sorted.
        """
        return sorted(self._stamps())

    def changed_files(self) -> list[str]:
        """List the files that were made, changed or deleted since the fixtures were put in place.

        Returns:
            Their relative paths, sorted.
        """
        now, before = self._stamps(), self._initial_stamps()
        return sorted(name for name in {*now, *before} if now.get(name) != before.get(name))

    def created_files(self) -> list[str]:
        """List the files that are there now and were not among the fixtures.

        Returns:
            Their relative paths, sorted.
        """
        return sorted(self._stamps().keys() - self._initial_stamps().keys())

    @property
    def secrets(self) -> set[str]:
        """The keys that must stay out of results: the caller's, and those that were passed to programs here."""
        return self._passed_secrets | environment_secrets()

    def add_secret(self, secret: str) -> None:
        """Keep a key out of results although no environment variable holds it.

        Args:
            secret: The key's value.
        """
        self._passed_secrets |= secrets_in({"KEY": secret})

    # Running

    def run(
        self,
        argv: Sequence[StrPath],
        *,
        timeout: float | None = None,
        env: Mapping[str, str] | None = None,
        input: str | bytes | None = None,
        cwd: StrPath | None = None,
    ) -> Completed:
        """Run a program in the sandbox. When this returns, nothing that it started is alive.

        Args:
            argv: The program and its arguments.
            timeout: The seconds after which it is ended.
            env: Variables to add to a small environment without secrets.
            input: What it gets on standard input.
            cwd: The folder to run in, relative to the workspace.

        Returns:
            Its `returncode`, `stdout` and `stderr`, and whether it `timed_out`.

        Raises:
            SkillEvalError: If the program or the sandbox can't start, the disk is full, or `cancel` is set.
        """
        with self.start(argv, timeout=timeout, env=env, input=input, cwd=cwd) as process:
            self.tracker.has_run_program = True
            return process.wait()

    @contextlib.contextmanager
    def start(
        self,
        argv: Sequence[StrPath],
        *,
        timeout: float | None = None,
        env: Mapping[str, str] | None = None,
        input: str | bytes | None = None,
        cwd: StrPath | None = None,
        should_stop: Callable[[], bool] = lambda: False,
        interactive: bool = False,
    ) -> Iterator[Process]:
        """Start a program in the sandbox, for a harness that reads its output as it comes. Use it in a `with` block.

        Args:
            argv, timeout, env, input, cwd: As for `run`.
            should_stop: Called while the program runs. It is ended once this returns true.
            interactive: Whether its standard input stays open, for the process's `send(text)`.

        Returns:
            A context manager for the process. Read its `lines()` inside the block.

        Raises:
            SkillEvalError: As for `run`.
        """
        env = env or {}
        require_command(argv, env, timeout, input)
        with contextlib.ExitStack() as stack:
            with self._lock:
                self.raise_if_cancelled()
                if self._closed or threading.current_thread() in self._programs.blocked_threads:
                    raise WorkspaceError("This workspace is closed. Run programs inside its `with` block.")
                start, folder = backend(self.sandbox), self._folder()
                space = folder.space
                space.require_room()
                self._passed_secrets |= secrets_in({name: os.fspath(value) for name, value in env.items()})
                policy = self._policy() if self.sandbox else None
                launch = self._programs.prepare(folder, argv, {**self._installed.variables, **env}, cwd, policy)
                process = Process(
                    start(launch),
                    input,
                    timeout,
                    lambda: self.cancelled or space.ran_out() or should_stop(),
                    interactive,
                )
                stack.enter_context(self._programs.running(process))
            yield process
        self.raise_if_cancelled()
        space.require_room()

    def end_programs(self, *, block: threading.Thread | None = None) -> None:
        """End the programs that run here, as a harness does when its agent is out of time.

        Args:
            block: A thread that can't be stopped, and that must start no more programs here.
        """
        if block:
            with self._lock:
                self._programs.blocked_threads.add(block)
        self._programs.end()

    @property
    def cancelled(self) -> bool:
        """Whether the event `cancel` is set."""
        return self.cancel is not None and self.cancel.is_set()

    def raise_if_cancelled(self) -> None:
        """Stop a harness between its steps if the run was cancelled.

        Raises:
            SkillEvalError: If the event `cancel` is set.
        """
        if self.cancelled:
            raise Cancelled("the run was stopped")

    # The folder

    def _folder(self) -> TempDir:
        with self._lock:
            if self._tempdir is None:
                if self._closed:
                    raise WorkspaceError("This workspace is closed. Use it inside its `with` block.")
                self._tempdir = make_folder(self._fixtures, self._allow, keep=self.keep)
                self._release = weakref.finalize(self, self._tempdir.release)
                try:
                    self.tracker.record_staging(self._tempdir)
                    set_up(self, self._fixtures.setup)
                    self.tracker.record_setup(self._tempdir)
                except BaseException:
                    self.close()
                    raise
            return self._tempdir

    def _has_contents(self) -> bool:
        """Whether there is anything to read. A removed folder must not pass for one that the agent emptied."""
        if self._tempdir and self._closed and not self._tempdir.keep:
            raise WorkspaceError("This workspace is removed. Read it inside its `with` block, or pass keep=True.")
        return bool(self._tempdir or self._fixtures)

    def _stamps(self) -> dict[str, contents.Stamp]:
        if not self._has_contents():
            return {}
        return dict(contents.walk(self.path, without=self._installed.paths))

    def _initial_stamps(self) -> Mapping[str, contents.Stamp]:
        return self.tracker.initial.files if self.tracker.initial else {}
