"""The folder that an agent works in."""

import contextlib
import logging
import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

from skilleval.core import validators
from skilleval.core.case import Case, Files, Outcome, fixtures
from skilleval.core.entities import Entities
from skilleval.core.errors import ArgumentError, Cancelled, ErrorKind, FixtureError, WorkspaceError, kind_of, message_of
from skilleval.core.protocols import Completed
from skilleval.core.secrets import secrets_in
from skilleval.core.setup import Step
from skilleval.core.skill import Skill
from skilleval.core.text import clean
from skilleval.core.trial import Changes, Fingerprints
from skilleval.core.validators import StrPath
from skilleval.core.verdict import Verdict
from skilleval.reading.decoding import decode
from skilleval.reading.paths import from_native, on_disk, to_native
from skilleval.reading.skill_file import SkillsLike, as_skills
from skilleval.workspace import git, hidden, staging
from skilleval.workspace.changes import content_digest, git_stamps, scan_folder
from skilleval.workspace.contents import Stamp, describe, read_bytes, resolve, walk
from skilleval.workspace.environment import callers_secrets, set_up_home
from skilleval.workspace.process import Process, prepare_launch, require_command
from skilleval.workspace.sandbox import backend, require_sandbox_choice
from skilleval.workspace.setup import set_up
from skilleval.workspace.skills import SharedCopies, copy_skill
from skilleval.workspace.tempdir import TempDir
from skilleval.workspace.tracker import ChangeTracker

log = logging.getLogger("skilleval")

Paths = StrPath | Iterable[StrPath]


class Workspace:
    """A fresh folder with a case's `files`, and a sandbox for the programs that run in it. Use it in a `with` block.

    The folder is made on first use, and removed at the end unless `keep` is set. Programs can't read the paths in
    `hide`, nor the sources of the `skills`; they can read and write those in `allow`. `sandbox` is `True`, `False`
    for none, or a back end's name. Setting the event `cancel` ends whatever runs.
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
    ) -> None:
        require_sandbox_choice(sandbox)
        self.skills = () if skills == () else as_skills(skills)
        self.sandbox, self.keep, self.cancel = sandbox, keep, cancel
        self.hide = validators.paths(hide)
        self._files, self._allow = fixtures(files), [Path(on_disk(path)) for path in validators.paths(allow)]
        if self.skills:
            self.hide += tuple(skill.path for skill in self.skills)
            if len({skill.folder_name for skill in self.skills}) < len(self.skills):
                raise ArgumentError("Two skills of one name can't be installed together. Rename one.")
        self.entities: Entities | None = None
        self._setup: tuple[Step, ...] = ()
        self._shared: SharedCopies | None = None
        self._borrowed: set[Path] = set()
        self._found_answers: frozenset[Path] | None = None
        self._plan: staging.Plan = {}
        self._lock = threading.RLock()
        self._made: TempDir | None = None
        self._closed = False
        self._staged: dict[str, Stamp] = {}
        self._links: set[str] = set()
        self._passed_secrets: set[str] = set()
        self._running: set[Process] = set()
        self._barred: set[threading.Thread] = set()
        self._witness = ChangeTracker()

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
    ) -> Self:
        """A workspace with the case's files, and its sources hidden. A case that can't start raises here."""
        workspace = cls(skills, sandbox=sandbox, keep=keep, hide=hide, allow=allow, cancel=cancel)
        # A case's paths are absolute already, and making them so again would cost more than all the rest.
        workspace.hide += hidden.hidden_by(case)
        workspace._files, workspace._setup, workspace.entities = case.files, case.setup, case.entities
        if case.error:
            if kind_of(case.error) is ErrorKind.FIXTURE:
                raise FixtureError(message_of(case.error))
            raise WorkspaceError(case.error)
        if case.files and not staging.is_plain(case.files):
            workspace._plan = staging.plan(case.files, workspace._answers)
        return workspace

    def __enter__(self) -> Self:
        if self._setup:
            self._folder()  # A set-up that fails must do so before the agent is paid for.
        self._witness.note_inputs(self)
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End what still runs, and remove the folder unless it is kept."""
        with self._lock:
            was_open, self._closed = not self._closed, True
        if was_open and self._made:
            try:
                self._end_programs()
            finally:
                self._release()
            if self.keep:
                log.info("Kept the workspace %s", self._made.work)

    # Places

    @property
    def path(self) -> Path:
        """The agent's working directory."""
        return self._folder().work

    @property
    def home(self) -> Path:
        """The private home folder of the programs that run here."""
        return self._folder().home

    def link_skills(self, folder: StrPath) -> Path:
        """Link the skills into `folder`, such as `.claude/skills`, from read-only copies, and return its path."""
        place = validators.workspace_path(folder)
        with self._lock:
            links = resolve(self.path, place)
            if not links.is_relative_to(self.path):
                raise WorkspaceError(f"{place} leads out of the workspace, so no skill can be linked there.")
            try:
                links.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise FixtureError(f"Skills can't be linked into {place}: {error}. Check the case's files.") from None
            if place not in self._witness.skill_folders:
                self._witness.skill_folders += (place,)
            for skill in self.skills:
                name = to_native(skill.folder_name)
                link = from_native((links / name).relative_to(self.path).as_posix())
                if link in self._links:
                    continue
                if os.path.lexists(links / name):
                    raise FixtureError(f"A fixture lies at {link}, so the baseline has the skill too. Remove it.")
                (links / name).symlink_to(self._copy_of(skill), target_is_directory=True)
                self._links.add(link)
                git.ignore(self.path, link)
        return links

    def _copy_of(self, skill: Skill) -> Path:
        if self._shared and self.sandbox and not self.keep:
            self._borrowed.add(copy := self._shared.of(skill, self._answers))
            self._witness.copies[skill] = self._shared.digest(skill, self._answers)
        elif not (copy := self._folder().skills / to_native(skill.folder_name)).exists():
            self._witness.copies[skill] = copy_skill(skill, copy, self._answers)
        return copy

    def init_git(self) -> None:
        """Make the folder a git repository unless it is one, so that an agent looks no further up for its project."""
        with self._lock:
            if git.init_repository(self.path) and self._witness.staged:
                self._witness.staged.git.update(git_stamps(self.path, ".git"))
                self._witness.git = True
            for link in self._links:
                git.ignore(self.path, link)

    # Reading

    def has(self, path: StrPath) -> bool:
        """Whether there is a file or folder at `path`, without leaving the workspace by a link."""
        return self.describe(path) in ("a file", "a folder")

    def describe(self, path: StrPath) -> str | None:
        """What is at `path`, in words such as "a file" or "a broken link", or `None` for nothing."""
        return describe(self.path, path) if self._has_contents() else None

    def read_text(self, path: StrPath) -> str:
        """A file's text, without ANSI codes and with `\\n` line ends.

        Raises `FileNotFoundError` unless it is a regular file inside the workspace, and `SkillEvalError` above 20 MB.
        """
        if not self._has_contents():
            raise FileNotFoundError(f"there is no {path}")
        return clean(decode(read_bytes(self.path, path))[0])

    def list_files(self) -> list[str]:
        """Every file's path, without `.git` and the linked skills."""
        return sorted(self._stamps())

    def changed_files(self) -> list[str]:
        """The paths of the files that were made, changed or deleted since the fixtures were put in place."""
        now = self._stamps()
        return sorted(name for name in {*now, *self._staged} if now.get(name) != self._staged.get(name))

    def created_files(self) -> list[str]:
        """The paths of the files that are there now, and were not among the fixtures."""
        return [name for name in self.list_files() if name not in self._staged]

    @property
    def secrets(self) -> set[str]:
        """The keys that must stay out of results: the caller's, and those that were passed to programs here."""
        return self._passed_secrets | callers_secrets()

    def add_secret(self, secret: str) -> None:
        """Keep a key that is in no environment out of results too."""
        self._passed_secrets |= secrets_in({"KEY": secret})

    # For the trial

    def _before_grading(self, outcome: Outcome) -> None:
        """Note the files as the agent left them, and `outcome.judge`. Only the first call for a reply reads files."""
        if self._made and not self._closed:
            self._made.space.require_room()
        self._witness.before_grading(self, outcome)

    def _testimony(self, outcome: Outcome, verdicts: Sequence[Verdict]) -> tuple[Fingerprints, Changes]:
        return self._witness.fingerprints(self, outcome, verdicts), self._witness.changes(self, outcome)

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

        `env` adds to a small environment without secrets. After `timeout` seconds the result has `timed_out` set.
        """
        with self.start(argv, timeout=timeout, env=env, input=input, cwd=cwd) as process:
            self._witness.ran = True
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
    ) -> Iterator[Process]:
        """`run` for a harness that streams: read the process's `lines()` inside the `with` block."""
        env = env or {}
        require_command(argv, env, timeout, input)
        data = input.encode("utf-8", "replace") if isinstance(input, str) else input or b""
        with contextlib.ExitStack() as stack:
            with self._lock:
                self.raise_if_cancelled()
                if self._closed or threading.current_thread() in self._barred:
                    raise WorkspaceError("This workspace is closed. Run programs inside its `with` block.")
                start, space = backend(self.sandbox), self._folder().space
                space.require_room()
                self._passed_secrets |= secrets_in({name: os.fspath(value) for name, value in env.items()})
                answers = self._answers if self.sandbox else None
                started = start(prepare_launch(argv, env, cwd, self._folder(), answers, self._allow, self._borrowed))
                process = Process(started, data, timeout, lambda: self.cancelled or space.ran_out() or should_stop())
                stack.enter_context(process)
                self._running.add(process)
                stack.callback(self._running.discard, process)
            yield process
        self.raise_if_cancelled()
        space.require_room()

    @property
    def cancelled(self) -> bool:
        """Whether the event `cancel` is set."""
        return self.cancel is not None and self.cancel.is_set()

    def raise_if_cancelled(self) -> None:
        """For a harness to call between its steps."""
        if self.cancelled:
            raise Cancelled("the run was stopped")

    def _bar(self, thread: threading.Thread) -> None:
        """End the programs of a function that has run out of time, and let it start no more."""
        with self._lock:
            self._barred.add(thread)
        self._end_programs()

    def _end_programs(self) -> None:
        for process in list(self._running):
            process.end()

    @property
    def _answers(self) -> frozenset[Path]:
        if self._found_answers is None:
            self._found_answers = hidden.expand_hidden(self.hide)
        return self._found_answers

    # The folder

    def _folder(self) -> TempDir:
        with self._lock:
            if self._made is None:
                if self._closed:
                    raise WorkspaceError("This workspace is closed. Use it inside its `with` block.")
                self._made = self._make()
                self._set_up(self._made)
            return self._made

    def _set_up(self, folder: TempDir) -> None:
        try:
            set_up(self, self._setup)
            witness = self._witness
            witness.staged, witness.ran = scan_folder(folder.work), False
            witness.start = content_digest(folder.work, witness.staged) if self._setup else None
            self._staged = witness.staged.files
        except BaseException:
            self.close()
            raise

    def _make(self) -> TempDir:
        try:
            folder = TempDir(keep=self.keep)
        except OSError as error:
            raise WorkspaceError(f"No workspace can be made: {error}. Free some space, or set TMPDIR.") from None
        self._release = weakref.finalize(self, folder.release)
        try:
            set_up_home(folder)
            for path in self._allow:
                if not os.path.exists(path):
                    path.mkdir(parents=True, exist_ok=True)
            plan = self._plan or staging.plan(self._files, self._answers)
            staging.stage(plan, folder.work)
            self._witness.note_fixtures(self, plan)
        except BaseException as error:
            folder.keep = False
            self._release()
            if isinstance(error, OSError):
                raise WorkspaceError(f"The workspace can't be set up: {error}. Check `allow` and TMPDIR.") from None
            raise
        return folder

    def _has_contents(self) -> bool:
        """Whether there is anything to read. A removed folder must not pass for one that the agent emptied."""
        if self._made and self._closed and not self._made.keep:
            raise WorkspaceError("This workspace is removed. Read it inside its `with` block, or pass keep=True.")
        return bool(self._made or self._files or self._setup)

    def _stamps(self) -> dict[str, Stamp]:
        if not self._has_contents():
            return {}
        return {name: stamp for name, stamp in walk(self.path) if name not in self._links}
