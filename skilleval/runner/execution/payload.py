"""Objects as bytes, made and read by us, so that no executor ever meets one that it can't pickle."""

import contextlib
import dataclasses
import functools
import io
import marshal
import os
import pickle
import stat
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from types import CodeType
from typing import Any

import attrs
from attrs import evolve, frozen

from skilleval.core.case import Case, every_assertion
from skilleval.core.errors import ErrorKind, FixtureError, SetupError, SkillEvalError, WorkspaceError
from skilleval.core.setup import Hook, Repository
from skilleval.core.skill import Skill
from skilleval.core.trial import UNKNOWN_JUDGE, Trial
from skilleval.fingerprints.parts import case_digest, checks_digest, judge_digest, skills_digest
from skilleval.reading import layout
from skilleval.reading.layout import stores_near
from skilleval.reading.paths import real_path
from skilleval.runner.execution.workers import Stop
from skilleval.runner.task import Result, Task
from skilleval.workspace import staging
from skilleval.workspace.git import CHECK_OUT
from skilleval.workspace.hidden import expand_hidden, hidden_by
from skilleval.workspace.inputs import fixtures_digest
from skilleval.workspace.setup import fetch_archive
from skilleval.workspace.skills import digest_of_copy, skill_entries
from skilleval.workspace.workspace import Workspace

# MERGED FROM runner.parcels: A task with all the files that it needs, for a worker that shares no disk with the caller.


_ROOT = Path(os.path.abspath("/skilleval-parcel"))  # It stands for the folder that a worker unpacks into.
_GIT = {"GIT_CONFIG_NOSYSTEM": "1", "GIT_TERMINAL_PROMPT": "0", "GIT_LITERAL_PATHSPECS": "1"}


@frozen
class TaskPayload:
    """The pickled `task`, and `files` as bundles by the folder that each belongs in."""

    task: bytes
    files: Mapping[str, bytes]

    def unpack(self, root: Path) -> Any:
        for folder, bundle in self.files.items():
            _extract(bundle, root / folder)
        return loads(self.task, root)


class Packer:
    """Packs the tasks of one sweep. A skill is read once for many of them, as it is for shared copies."""

    def __init__(self, stop: Stop) -> None:
        self._stop = stop
        self._answers = functools.lru_cache(256)(expand_hidden)
        self._skill = functools.lru_cache(1024)(_skill)
        self._checkout = functools.lru_cache(4)(self._fetch)
        # A worker on the same disk has another working directory, and would not look for these.
        self._nearby = [*stores_near([Path.cwd()], _ROOT), *filter(Path.is_file, [Path.cwd() / ".env"])]

    def pack(self, task: Task) -> tuple[TaskPayload, dict[str, str]]:
        """The parcel, and the parts of its trial's `Fingerprints` that follow from the author's files."""
        record: Any = task
        fields = {field.alias: getattr(task, field.name) for field in attrs.fields(type(record)) if field.init}
        offers = {name: value for name, value in fields.items() if _is_skills(value)}
        skills = tuple(dict.fromkeys(skill for offer in offers.values() for skill in offer))
        case_field, case = next(((k, v) for k, v in fields.items() if isinstance(v, Case)), ("", None))
        hidden = (*task.conditions.hide, *(skill.path for skill in skills))
        hidden += hidden_by(case) if case else ()
        answers = self._answers(hidden)

        files: dict[str, bytes] = {}
        moved, copies = {}, {}
        for number, skill in enumerate(skills):
            folder = f"skill-{number}/{skill.path.name}"
            files[folder], copies[skill] = self._skill(skill, answers)
            moved[skill] = evolve(skill, path=_ROOT / folder)
        changes: dict[str, Any] = {name: tuple(moved[skill] for skill in offer) for name, offer in offers.items()}
        changes["conditions"] = task.conditions.hiding((*(skill.path for skill in skills), *self._nearby))
        prints, places = {}, {}
        if case:
            prints["case"] = case_digest(case, fixtures_digest(case.files, case.setup, answers))
            prints["checks"] = checks_digest(case)
            if task.harness is not None:
                prints["skills"] = skills_digest(copies.items())
            if "judge" in fields:
                prints["judge"] = judge_digest(fields["judge"])
            places = _add_scripts(case, files)
            setup = [self._step(step, task, skills, hidden, files) for step in case.setup]
            changes[case_field] = evolve(case, files=_add_fixtures(case, answers, files), setup=setup)

        def place_of(path: Path) -> str | None:
            return path.relative_to(_ROOT).as_posix() if path.is_relative_to(_ROOT) else places.get(id(path))

        return TaskPayload(dumps(evolve(record, **changes), place_of), files), prints

    def _step(
        self, step: Any, task: Task, skills: tuple[Skill, ...], hidden: tuple[Path, ...], files: dict[str, bytes]
    ) -> Any:
        """A repository is fetched by the caller, who alone can tell whether its history holds the answers."""
        if not isinstance(step, Repository):
            return step
        folder = f"repository-{len(files)}"
        files[folder] = self._checkout(step, skills, hidden, task.conditions.sandbox)
        words = [_ROOT / folder / "git.tar", f"./{step.path}", *step.sparse]
        return Hook(["sh", "-ec", CHECK_OUT, "sh", *words], env=_GIT, timeout=600)  # type: ignore[list-item]

    def _fetch(self, source: Repository, skills: tuple[Skill, ...], hidden: tuple[Path, ...], sandbox: Any) -> bytes:
        if isinstance(source.source, Path) and not source.source.exists():
            raise SetupError(f"The repository {source.source} does not exist. Correct its path.")
        with Workspace(skills, sandbox=sandbox, hide=hidden, cancel=self._stop) as workspace:
            fetch_archive(source, workspace).copy_to(archive := workspace.path / "git.tar")
            return _archive_data(archive.name, archive.read_bytes())


def with_local_fingerprints(result: Result, prints: Mapping[str, str]) -> Result:
    """With the caller's fingerprints. A worker has neither the author's repositories nor a notebook's source."""
    if not (isinstance(result, Trial) and result.fingerprints):
        return result
    unasked = result.fingerprints.judge in ("", UNKNOWN_JUDGE)
    own = {part: digest for part, digest in prints.items() if not (part == "judge" and unasked)}
    return evolve(result, fingerprints=evolve(result.fingerprints, **own))


def _is_skills(value: object) -> bool:
    return isinstance(value, tuple) and bool(value) and all(isinstance(each, Skill) for each in value)


def _skill(skill: Skill, answers: frozenset[Path]) -> tuple[bytes, str]:
    try:
        return _archive_skill(skill, answers), digest_of_copy(skill, answers)
    except OSError as error:
        raise WorkspaceError(f'The skill "{skill.name}" can\'t be copied: {error}.') from None


def _add_fixtures(case: Case, answers: frozenset[Path], files: dict[str, bytes]) -> dict[str, Any]:
    moved: dict[str, Any] = dict(case.files)
    for place, source in case.files.items():
        if isinstance(source, Path):
            folder = f"fixture-{len(files)}"
            try:
                files[folder] = _archive_files({"content": source}, answers)
            except OSError as error:
                raise FixtureError(f"The fixture {source} can't be read: {error}.") from None
            moved[place] = _ROOT / folder / "content"
    return moved


def _add_scripts(case: Case, files: dict[str, bytes]) -> dict[int, str]:
    """Bundle what each hook and check names, and return the place of each of those `Path`s by its `id`."""
    places = {}
    for paths in _paths_by_record([*case.setup, *every_assertion(case)], set()):
        folder = f"scripts-{len(files)}"
        # They keep their whole paths, so that they find each other as the originals do.
        within = {path: path.relative_to(path.anchor).as_posix() for path in paths}
        outermost = [path for path in within if os.path.exists(path) and not any(p in within for p in path.parents)]
        unwanted = set()
        for source in filter(Path.is_dir, map(real_path, outermost)):
            unwanted |= {source / ".git", source / ".env", *filter(layout.is_environment, source.glob("*"))}
        files[folder] = _archive_files({}, ())
        with contextlib.suppress(
            FixtureError, OSError
        ):  # The step or check then says what is missing, as it does here.
            files[folder] = _archive_files({within[path]: path for path in outermost}, unwanted)
        places.update({id(path): f"{folder}/{within[path]}" for path in paths})
    return places


def _paths_by_record(records: list[Any], seen: set[int]) -> Iterator[list[Path]]:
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


# MERGED FROM runner.bundles: Files as data, to be written out again on another machine.


_Entry = tuple[bytes, int, int, bytes]
"""A place, its mode, when it last changed, and a file's content or a link's target."""


def _archive_files(sources: Mapping[str, Path], withheld: Collection[Path]) -> bytes:
    """Just what staging these would put in a workspace."""
    planned = staging.plan(sources, withheld).items()
    return _archive(_entry(place, source) for place, source in planned if isinstance(source, Path))


def _archive_skill(skill: Skill, answers: Collection[Path]) -> bytes:
    """Just what the agent's copy would hold."""

    def entry(place: Path, source: Path | str | None) -> _Entry:
        if isinstance(source, Path):
            return _entry(place, real_path(source))
        if source is None:
            return os.fsencode(place), stat.S_IFDIR | 0o755, 0, b""
        return os.fsencode(place), stat.S_IFLNK, 0, os.fsencode(source)

    return _archive(entry(*each) for each in skill_entries(skill, answers))


def _archive_data(name: str, data: bytes) -> bytes:
    return _archive([(os.fsencode(name), stat.S_IFREG | 0o644, 0, data)])


def _extract(bundle: bytes, folder: Path) -> None:
    for place, mode, changed, data in marshal.loads(zlib.decompress(bundle)):
        target = folder / os.fsdecode(place)
        target.parent.mkdir(parents=True, exist_ok=True)
        if stat.S_ISLNK(mode):
            target.symlink_to(os.fsdecode(data))
        elif stat.S_ISDIR(mode):
            target.mkdir(exist_ok=True)
            target.chmod(stat.S_IMODE(mode) | 0o700)
        else:
            target.write_bytes(data)
            os.utime(target, ns=(changed, changed))
            target.chmod(stat.S_IMODE(mode) | 0o400)


def _entry(place: Path, source: Path) -> _Entry:
    status, data = source.lstat(), b""
    if stat.S_ISLNK(status.st_mode):
        data = os.fsencode(os.path.relpath(real_path(source), source.parent))
    elif stat.S_ISREG(status.st_mode):
        data = source.read_bytes()
    return os.fsencode(place), status.st_mode, status.st_mtime_ns, data


def _archive(entries: Iterable[_Entry]) -> bytes:
    return zlib.compress(marshal.dumps(list(entries), 2), 1)


class ExecutorError(SkillEvalError):
    """Work can't be got to a worker, or back from it."""

    kind = ErrorKind.EXECUTOR


def dumps(value: object, place_of: Callable[[Path], str | None] = lambda _: None) -> bytes:
    """A `Path` that has a place is sent as that, and `loads` puts it below its `root`."""
    try:
        # It comes with Dask, and takes lambdas and a notebook's functions too.
        from cloudpickle import Pickler  # type: ignore[import-untyped]
    except ImportError:
        from pickle import Pickler

    class Placing(Pickler):  # type: ignore[misc]
        def persistent_id(self, each: object) -> str | None:
            return place_of(each) if isinstance(each, Path) else None

        def reducer_override(self, each: object) -> Any:
            if isinstance(each, CodeType):  # cloudpickle would drop its file's name, which a lambda's verdict goes by.
                return marshal.loads, (marshal.dumps(each),)
            return super().reducer_override(each) if hasattr(Pickler, "reducer_override") else NotImplemented

    try:
        Placing(buffer := io.BytesIO(), protocol=5).dump(value)
    except Exception as error:
        raise ExecutorError(
            f"Something can't be pickled, so it can't go to another process ({type(error).__name__}: {error}). "
            "Keep locks, clients and open files out of harnesses, judges, checks and replies, and define functions at "
            "the top of a module. Or use threads."
        ) from error
    return buffer.getvalue()


def loads(data: bytes, root: Path = Path()) -> Any:
    class Placing(pickle.Unpickler):
        def persistent_load(self, place: str) -> Path:
            return root / PurePosixPath(place)

    try:
        return Placing(io.BytesIO(data)).load()
    except Exception as error:
        raise ExecutorError(
            f"Something from another process can't be unpickled ({type(error).__name__}: {error}). Give the caller and "
            "the workers the same Python, the same skilleval, and the modules of your harnesses and checks."
        ) from error
