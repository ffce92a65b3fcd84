"""Turning a task and all the files that it needs into bytes, for a worker that shares no disk with the caller.

We pickle everything ourselves, so that no executor ever gets an object that it can't pickle.
"""

import dataclasses
import functools
import io
import marshal
import os
import pickle
import stat
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from types import CodeType
from typing import Any

import attrs
from attrs import evolve, frozen

from skilleval.core.case import Case, every_assertion
from skilleval.core.errors import ErrorKind, FixtureError, SkillEvalError, WorkspaceError
from skilleval.core.setup import Hook, Repository, Step
from skilleval.core.skill import Installation, Skill
from skilleval.core.trial import Fingerprints
from skilleval.fingerprints.parts import judge_digest
from skilleval.reading.layout import stores_near
from skilleval.reading.paths import real_path
from skilleval.runner.execution.workers import Stop
from skilleval.runner.task import Task
from skilleval.workspace import staging
from skilleval.workspace.hidden import HiddenPaths
from skilleval.workspace.inputs import Fingerprinter, hidden_in_fixtures
from skilleval.workspace.repositories import CHECK_OUT, GIT_ENV, GIT_TIMEOUT, fetch_archive
from skilleval.workspace.scripts import plan_script_copies
from skilleval.workspace.skills.installed import InstalledSkills
from skilleval.workspace.skills.listing import Entry
from skilleval.workspace.skills.sources import SourceCache
from skilleval.workspace.workspace import Workspace

_ROOT = Path(os.path.abspath("/skilleval-payload"))  # It stands for the folder that a worker unpacks into.
_SKILLS = "projects"


@frozen
class TaskPayload:
    """A pickled `task` with its `files`, as one archive for each folder that they belong in."""

    task: bytes
    files: Mapping[str, bytes]

    def unpack(self, root: Path) -> Any:
        """Write the files below `root`, and return the task with its paths pointing there."""
        for folder, archive in self.files.items():
            _extract(archive, root / folder)
        return loads(self.task, root)


class PayloadPacker:
    """Packs the tasks of one sweep. It reads a skill once for all of them, as a `WorkspaceGroup` does."""

    def __init__(self, stop: Stop) -> None:
        self._stop = stop
        self._cache = SourceCache()
        self._skills_archive = functools.lru_cache(64)(self._archive_skills)
        self._repository_archive = functools.lru_cache(4)(self._fetch)
        # A worker on the same disk has another working directory, and would not look for these.
        self._nearby = [*stores_near([Path.cwd()], _ROOT), *filter(Path.is_file, [Path.cwd() / ".env"])]

    def pack(self, task: Task) -> tuple[TaskPayload, Fingerprints | None]:
        """Return the task's payload and, for a trial, its fingerprints as they are on this machine."""
        record: Any = task
        fields = {field.alias: getattr(task, field.name) for field in attrs.fields(type(record)) if field.init}
        case, options = fields.get("case"), task.workspace_options
        installation = fields["installation"] if "installation" in fields else Installation(fields["skills"])
        skills = installation.skills + installation.neighbours
        hidden = self._cache.shared(HiddenPaths.of(options.hide, installation, case))
        # The digests come first, so that an edit meanwhile can't make a result look newer than it is.
        fingerprinter = Fingerprinter(options.hide, self._cache)
        fingerprints = case and fingerprinter.of(case, installation, judge=judge_digest(fields["judge"]))

        archive, places = self._skills_archive(installation, hidden)
        files = {_SKILLS: archive}
        changes: dict[str, Any] = {name: _moved(value, places) for name, value in fields.items() if _has_skills(value)}
        changes["workspace_options"] = options.hiding((*(skill.path for skill in skills), *self._nearby))
        script_paths = {}
        if case:
            script_paths = _add_scripts(case, files)
            setup = [self._remote_step(step, skills, hidden.named, options.sandbox, files) for step in case.setup]
            changes["case"] = evolve(
                case, files=_add_fixtures(case, hidden_in_fixtures(case.files, hidden), files), setup=setup
            )

        def relative_path(path: Path) -> str | None:
            return path.relative_to(_ROOT).as_posix() if path.is_relative_to(_ROOT) else script_paths.get(id(path))

        return TaskPayload(dumps(evolve(record, **changes), relative_path), files), fingerprints

    def _archive_skills(self, installation: Installation, hidden: HiddenPaths) -> tuple[bytes, Mapping[Path, str]]:
        """Archive what the agent's copies would hold. Also returns where each skill and plugin is in the archive."""
        export = InstalledSkills(installation, hidden, self._cache).export()
        try:
            return _archive(map(_listed_entry, export.entries())), export.places
        except OSError as error:
            raise WorkspaceError(f"A skill can't be copied: {error}.") from None

    def _remote_step(
        self,
        step: Step,
        skills: tuple[Skill, ...],
        hide: tuple[Path, ...],
        sandbox: bool | str,
        files: dict[str, bytes],
    ) -> Step:
        """Replace a repository by a hook that unpacks it. Only the caller can tell whether it holds the answers."""
        if not isinstance(step, Repository):
            return step
        folder = f"repository-{len(files)}"
        files[folder] = self._repository_archive(step, skills, hide, sandbox)
        words: list[str | Path] = [_ROOT / folder / "git.tar", f"./{step.path}", *step.sparse]
        return Hook(["sh", "-ec", CHECK_OUT, "sh", *words], env=GIT_ENV, timeout=GIT_TIMEOUT)

    def _fetch(
        self, source: Repository, skills: tuple[Skill, ...], hide: tuple[Path, ...], sandbox: bool | str
    ) -> bytes:
        with Workspace(skills, sandbox=sandbox, hide=hide, cancel=self._stop) as workspace:
            fetch_archive(source, workspace).copy_to(tar := workspace.path / "git.tar")
            return _archive([(os.fsencode(tar.name), stat.S_IFREG | 0o644, 0, tar.read_bytes())])


def _has_skills(value: object) -> bool:
    is_skills = isinstance(value, tuple) and bool(value) and all(isinstance(each, Skill) for each in value)
    return is_skills or isinstance(value, Installation)


def _moved(value: Any, places: Mapping[Path, str]) -> Any:
    """An `Installation`, or a part of one, with its paths as the worker will have them."""
    if isinstance(value, Installation):
        return Installation(*(_moved(part, places) for part in attrs.astuple(value, recurse=False)))
    if isinstance(value, tuple):
        return tuple(_moved(each, places) for each in value)
    return (
        evolve(value, path=_moved(value.path, places)) if isinstance(value, Skill) else _ROOT / _SKILLS / places[value]
    )


def _add_fixtures(case: Case, hidden: frozenset[Path], files: dict[str, bytes]) -> dict[str, Any]:
    """Archive each fixture that is a path, and return the case's `files` as the worker will see them."""
    moved: dict[str, Any] = dict(case.files)
    for target, source in case.files.items():
        if isinstance(source, Path):
            folder = f"fixture-{len(files)}"
            try:
                files[folder] = _archive_plan(staging.plan({"content": source}, hidden))
            except OSError as error:
                raise FixtureError(f"The fixture {source} can't be read: {error}.") from None
            moved[target] = _ROOT / folder / "content"
    return moved


def _add_scripts(case: Case, files: dict[str, bytes]) -> dict[int, str]:
    """Archive the files that each hook and check names. Return where each of those `Path`s goes, by its `id`."""
    targets = {}
    for paths in _paths_by_record([*case.setup, *every_assertion(case)], set()):
        folder = f"scripts-{len(files)}"
        try:
            files[folder] = _archive_plan(plan_script_copies([path for path in paths if os.path.exists(path)]))
        except (FixtureError, OSError):
            files[folder] = _archive([])  # The step or check then says what is missing, as it does here.
        targets.update({id(path): f"{folder}/{path.relative_to(path.anchor).as_posix()}" for path in paths})
    return targets


def _paths_by_record(records: list[Any], seen: set[int]) -> Iterator[list[Path]]:
    """The absolute paths in the fields of each record, and of each record inside it."""
    for record in records:
        kind = type(record)
        if id(record) in seen or kind is Repository or not (attrs.has(kind) or dataclasses.is_dataclass(kind)):
            continue
        seen.add(id(record))
        fields: Any = attrs.fields(kind) if attrs.has(kind) else dataclasses.fields(record)
        values = list(_flat([getattr(record, field.name, None) for field in fields]))
        if paths := [value for value in values if isinstance(value, Path) and value.is_absolute()]:
            yield paths
        yield from _paths_by_record(values, seen)


def _flat(value: object) -> Iterator[object]:
    if isinstance(value, tuple | list | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _flat(each)
    else:
        yield value


_Entry = tuple[bytes, int, int, bytes]
"""One item of an archive: its relative path, its mode, when it last changed, and its content or a link's target."""


def _archive_plan(plan: staging.Plan) -> bytes:
    """Archive exactly what staging would put in a workspace."""
    return _archive(_entry(target, source) for target, source in plan.items() if isinstance(source, Path))


def _listed_entry(entry: Entry) -> _Entry:
    path = os.fsencode(f".{entry.name}")
    if stat.S_ISREG(entry.mode) and isinstance(entry.source, str):
        return path, entry.mode, os.stat(entry.source).st_mtime_ns, Path(entry.source).read_bytes()
    return path, entry.mode, 0, os.fsencode(entry.source)


def _extract(archive: bytes, folder: Path) -> None:
    for path, mode, mtime, data in marshal.loads(zlib.decompress(archive)):
        target = folder / os.fsdecode(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        if stat.S_ISLNK(mode):
            target.symlink_to(os.fsdecode(data))
        elif stat.S_ISDIR(mode):
            target.mkdir(exist_ok=True)
            target.chmod(stat.S_IMODE(mode) | 0o700)
        else:
            target.write_bytes(data)
            os.utime(target, ns=(mtime, mtime))
            target.chmod(stat.S_IMODE(mode) | 0o400)


def _entry(path: Path, source: Path) -> _Entry:
    status, data = source.lstat(), b""
    if stat.S_ISLNK(status.st_mode):
        data = os.fsencode(os.path.relpath(real_path(source), source.parent))
    elif stat.S_ISREG(status.st_mode):
        data = source.read_bytes()
    return os.fsencode(path), status.st_mode, status.st_mtime_ns, data


def _archive(entries: Iterable[_Entry]) -> bytes:
    return zlib.compress(marshal.dumps(list(entries), 2), 1)


class ExecutorError(SkillEvalError):
    """Work can't be sent to a worker, or its result can't be sent back."""

    kind = ErrorKind.EXECUTOR


def dumps(value: object, relative_path: Callable[[Path], str | None] = lambda _: None) -> bytes:
    """Pickle a value. A `Path` that has a `relative_path` is sent as that, and `loads` puts it below its `root`."""
    try:
        # It comes with Dask, and takes lambdas and a notebook's functions too.
        from cloudpickle import Pickler  # type: ignore[import-untyped]
    except ImportError:
        from pickle import Pickler

    class PathPickler(Pickler):  # type: ignore[misc]
        def persistent_id(self, each: object) -> str | None:
            return relative_path(each) if isinstance(each, Path) else None

        def reducer_override(self, each: object) -> Any:
            if isinstance(each, CodeType):  # cloudpickle would drop its file's name, which a lambda's verdict goes by.
                return marshal.loads, (marshal.dumps(each),)
            return super().reducer_override(each) if hasattr(Pickler, "reducer_override") else NotImplemented

    try:
        PathPickler(buffer := io.BytesIO(), protocol=5).dump(value)
    except Exception as error:
        raise ExecutorError(
            f"Something can't be pickled, so it can't go to another process ({type(error).__name__}: {error}). "
            "Keep locks, clients and open files out of harnesses, judges, checks and replies, and define functions at "
            "the top of a module. Or use threads."
        ) from error
    return buffer.getvalue()


def loads(data: bytes, root: Path = Path()) -> Any:
    class PathUnpickler(pickle.Unpickler):
        def persistent_load(self, path: str) -> Path:
            return root / PurePosixPath(path)

    try:
        return PathUnpickler(io.BytesIO(data)).load()
    except Exception as error:
        raise ExecutorError(
            f"Something from another process can't be unpickled ({type(error).__name__}: {error}). Give the caller and "
            "the workers the same Python, the same skilleval, and the modules of your harnesses and checks."
        ) from error
