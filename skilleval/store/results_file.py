"""Reading and writing a suite's committed files: one of its own, and one for each model."""

import contextlib
import json
import os
import re
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

from skilleval.core.errors import StoreError
from skilleval.reading.decoding import decode as decode_text
from skilleval.store import format_v1, format_v2
from skilleval.store.entries import SuiteResults
from skilleval.store.format_v2 import VERSION, Data, QueryLine
from skilleval.store.paths import StorePaths
from skilleval.store.rows import FORMAT

Format = Literal["json", "yaml"]

_MODEL_FILE = re.compile(r"results\.[a-z0-9-]*\+[0-9a-f]{12}\.(?:json|yaml)")
_CONFLICT = re.compile(r"^(?:<{7}|>{7})(?: |$)", re.MULTILINE)
_RESTORE = "Restore it from git, or delete it to run its cases afresh."


def read_suite(paths: StorePaths, suite: str) -> SuiteResults:
    """Read a suite's files. Without any, the results are empty."""
    return _read_folder(paths, paths.folder_of(suite))[0] or SuiteResults(suite)


def read_all_suites(paths: StorePaths) -> list[SuiteResults]:
    try:
        folders = [folder for folder in paths.root.iterdir() if folder.is_dir()]
    except FileNotFoundError:
        return []
    except OSError as error:
        raise StoreError(f"{paths.root} can't be read as a store: {error.strerror}. Name its folder.") from None
    return sorted(filter(None, (_read_folder(paths, folder)[0] for folder in folders)), key=lambda each: each.suite)


@contextlib.contextmanager
def edit_suite(paths: StorePaths, suite: str, format: Format | None) -> Iterator[SuiteResults]:
    """Read a suite's files under the lock, and write those that the block changed. By default they keep their format.

    A file of version 1 stays as it is until something changes.
    """
    with paths.locked():
        found, versions = _read_folder(paths, paths.folder_of(suite))
        stored = found or SuiteResults(suite)
        before = format_v2.encode(stored)
        yield stored
        current = next((path.suffix[1:] for path in versions), "json")
        suffix = format or current
        after = format_v2.encode(stored)
        if after == before and all(path.suffix[1:] == suffix for path in versions):
            return
        files = {paths.file_of(suite, model, suffix): (data, before.get(model)) for model, data in after.items()}
        is_upgrade = min(versions.values(), default=VERSION) < VERSION
        changed = {path: new for path, (new, old) in files.items() if new != old or is_upgrade or path not in versions}
        _write(changed, [path for path in versions if path not in files])


def _read_folder(paths: StorePaths, folder: Path) -> tuple[SuiteResults | None, dict[Path, int]]:
    """Read the files in a suite's folder. Returns their results, if there are any files, and each file's version."""
    stored, versions = None, {}
    queries: dict[str, QueryLine] = {}
    for path in _files_in(folder):
        data = _parse(path)
        versions[path] = _version_of(data, path)
        try:
            if _MODEL_FILE.fullmatch(path.name):
                part = format_v2.decode_model(data, queries)
            elif versions[path] == 1:
                part = format_v1.decode(data)
            else:
                part, queries = format_v2.decode_suite(data)
        except ValueError as error:
            raise StoreError(f"{path} is damaged: {error}. {_RESTORE}") from None
        if (own := paths.folder_of(part.suite)) != folder:
            raise StoreError(f'{path} holds the results of the suite "{part.suite}". Move it to {own}, or delete it.')
        stored = stored or part
        stored.cases |= part.cases
        stored.triggers |= part.triggers
        stored.coded |= part.coded
    if stored:
        stored.cases, stored.triggers = dict(sorted(stored.cases.items())), dict(sorted(stored.triggers.items()))
    return stored, versions


def _files_in(folder: Path) -> list[Path]:
    """The suite's own file, and then those of its models."""
    try:
        names = sorted(os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        if folder.name.startswith("."):  # No suite has such a folder.
            return []
        raise StoreError(f"{folder} can't be read: {error.strerror}. Check its permissions.") from None
    own = [name for name in names if name in ("results.json", "results.yaml")]
    if len(own) > 1:
        raise StoreError(f"{folder} has both results.json and results.yaml. Delete the one that is out of date.")
    return [folder / name for name in (*own, *filter(_MODEL_FILE.fullmatch, names))]


def _version_of(data: object, path: Path) -> int:
    if not (isinstance(data, dict) and data.get("format") == FORMAT):
        raise StoreError(f"{path} was not written by skilleval. Move it away, or give the store another folder.")
    if type(version := data.get("version")) is not int or version < 1:
        raise StoreError(f"{path} is damaged: {version!r} is no version. {_RESTORE}")
    if version > VERSION:
        raise StoreError(f"{path} has format version {version}, which is newer than {VERSION}. Update skilleval.")
    return version


def _parse(path: Path) -> object:
    try:
        text = decode_text(path.read_bytes())[0]
    except OSError as error:
        raise StoreError(f"{path} can't be read: {error.strerror}. Check its permissions.") from None
    if mark := _CONFLICT.search(text):
        raise StoreError(
            f"{path}:{text.count(chr(10), 0, mark.start()) + 1}: has merge-conflict marks, as two branches changed the "
            f"same results. Keep either side with `git checkout --ours -- {shlex.quote(str(path))}` or `--theirs`. "
            'Then run with only="new", which runs what is stale or missing, and commit the store.'
        )
    if path.suffix == ".json":
        try:
            return json.loads(text)
        except (ValueError, RecursionError) as error:
            raise StoreError(f"{path} is not JSON: {error}. {_RESTORE}") from None
    import yaml

    try:
        return yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise StoreError(f"{path} is not YAML: {error}. {_RESTORE}") from None


def _format_json(data: Data) -> str:
    def text(value: object) -> str:
        return json.dumps(value, ensure_ascii=False, separators=(",", ":"))

    def whole(value: object) -> str:
        if not (isinstance(value, list) and value):
            return text(value)
        return "[\n" + "".join(text(item) + "," + _after(item) for item in value[:-1]) + text(value[-1]) + "\n]"

    return "{\n" + ",\n".join(f"{text(key)}: {whole(value)}" for key, value in data.items()) + "\n}\n"


def _format_yaml(data: Data) -> str:
    import yaml

    class OneLineDumper(yaml.SafeDumper):
        def represent_str(self, data: str) -> Any:
            return self.represent_scalar("tag:yaml.org,2002:str", data, style=None if data.isprintable() else '"')

    OneLineDumper.add_representer(str, OneLineDumper.represent_str)

    def text(value: object) -> str:
        settings: dict[str, Any] = {"allow_unicode": True, "default_flow_style": True, "sort_keys": False}
        return str(yaml.dump([value], Dumper=OneLineDumper, width=1 << 30, **settings)).strip()[1:-1]

    def whole(value: object) -> str:
        if not (isinstance(value, list) and value):
            return f" {text(value)}\n"
        return "\n" + "".join(f"- {text(item)}{_after(item)}" for item in value)

    return "".join(f"{key}:{whole(value)}" for key, value in data.items())


def _after(item: object) -> str:
    """An entry has an empty line after it, since git takes changes to two adjacent lines for a conflict."""
    return "\n" if isinstance(item, int) else "\n\n"


def _write(files: Mapping[Path, Data], unwanted: list[Path]) -> None:
    """Replace the files in their order, once all are on the disk. The suite's own comes last, as it may be older."""
    # One name for each will do under the lock, so a killed process leaves no pile.
    temporary = {path: path.with_name(f".{path.name}.tmp") for path in files}
    path = next(iter([*files, *unwanted]))
    try:
        for path, data in files.items():
            path.parent.mkdir(exist_ok=True)
            text = _format_yaml(data) if path.suffix == ".yaml" else _format_json(data)
            with open(temporary[path], "wb") as file:
                file.write(text.encode("utf-8", "backslashreplace"))
                file.flush()
                os.fsync(file.fileno())
        for path in files:
            os.replace(temporary[path], path)
        for path in unwanted:
            path.unlink()
    except OSError as error:
        raise StoreError(f"{path} can't be written: {error.strerror}. It is as it was. Check the disk.") from None
    finally:
        for each in temporary.values():
            with contextlib.suppress(OSError):
                each.unlink()
