"""Reading and writing a suite's committed file."""

import contextlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from skilleval.core.errors import StoreError
from skilleval.reading.decoding import decode as decode_text
from skilleval.store.entries import SuiteResults
from skilleval.store.format_v1 import FORMAT, VERSION, decode, encode
from skilleval.store.paths import StorePaths

Format = Literal["json", "yaml"]

_CONFLICT = re.compile(r"^(?:<{7}|>{7})(?: |$)", re.MULTILINE)
_RESTORE = "Restore it from git, or delete it to run its suite afresh."


def read_suite(paths: StorePaths, suite: str) -> SuiteResults:
    """Read a suite's file. Without one, the results are empty."""
    path = _existing(paths.folder_of(suite))
    return _read(paths, path) if path else SuiteResults(suite)


def read_all_suites(paths: StorePaths) -> list[SuiteResults]:
    try:
        folders = [folder for folder in paths.root.iterdir() if folder.is_dir()]
    except FileNotFoundError:
        return []
    except OSError as error:
        raise StoreError(f"{paths.root} can't be read as a store: {error.strerror}. Name its folder.") from None
    suites = [_read(paths, path) for path in map(_existing, folders) if path]
    return sorted(suites, key=lambda stored: stored.suite)


@contextlib.contextmanager
def edit_suite(paths: StorePaths, suite: str, format: Format | None) -> Iterator[SuiteResults]:
    """Read a suite's file under the lock, and write it back if the block changed it. By default it keeps its format."""
    with paths.locked():
        folder = paths.folder_of(suite)
        old, stored = _existing(folder), read_suite(paths, suite)
        before = encode(stored)
        yield stored
        path = folder / f"results.{format}" if format else old or folder / "results.json"
        if (data := encode(stored)) != before or (old and old != path):
            _write(path, _format_yaml(data) if path.suffix == ".yaml" else _format_json(data) + "\n", old)


def _existing(folder: Path) -> Path | None:
    found = [path for format in ("json", "yaml") if os.path.lexists(path := folder / f"results.{format}")]
    if len(found) > 1:
        raise StoreError(f"{folder} has both results.json and results.yaml. Delete the one that is out of date.")
    return found[0] if found else None


def _read(paths: StorePaths, path: Path) -> SuiteResults:
    data = _parse(path)
    if not (isinstance(data, dict) and data.get("format") == FORMAT):
        raise StoreError(f"{path} was not written by skilleval. Move it away, or give the store another folder.")
    if isinstance(version := data.get("version"), int) and version > VERSION:
        raise StoreError(f"{path} has format version {version}, which is newer than {VERSION}. Update skilleval.")
    try:
        stored = decode(data)
    except ValueError as error:
        raise StoreError(f"{path} is damaged: {error}. {_RESTORE}") from None
    if (folder := paths.folder_of(stored.suite)) != path.parent:
        raise StoreError(f'{path} holds the results of the suite "{stored.suite}". Move it to {folder}, or delete it.')
    return stored


def _parse(path: Path) -> object:
    try:
        text = decode_text(path.read_bytes())[0]
    except OSError as error:
        raise StoreError(f"{path} can't be read: {error.strerror}. Check its permissions.") from None
    if mark := _CONFLICT.search(text):
        raise StoreError(
            f"{path}:{text.count(chr(10), 0, mark.start()) + 1}: has merge-conflict marks. Keep either side "
            '(git checkout --ours or --theirs), then run with only="new".'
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


def _format_json(data: Any, keys: tuple[str, ...] = ()) -> str:
    """Format with one line for each trial, query and check, so that a diff shows just those that changed."""
    section = keys[2] if keys[:1] == ("models",) and len(keys) > 2 else keys[0] if keys else ""
    depth = {"checks": 2, "setups": 2, "queries": 2, "findings": 2, "agent": 3, "triggers": 4}.get(section, 7)
    if len(keys) >= depth or not (data and isinstance(data, dict | list)):
        return json.dumps(data, ensure_ascii=False, separators=(",", ":"))
    if isinstance(data, dict):
        ends, lines = "{}", [f"{_format_json(key)}: {_format_json(item, (*keys, key))}" for key, item in data.items()]
    else:
        ends, lines = "[]", [_format_json(item, (*keys, "")) for item in data]
    indent = "\n" + " " * len(keys)
    return f"{ends[0]}{indent} {f',{indent} '.join(lines)}{indent}{ends[1]}"


def _format_yaml(data: object) -> str:
    import yaml

    return yaml.safe_dump(data, allow_unicode=True, default_flow_style=None, width=1_000_000)


def _write(path: Path, text: str, old: Path | None) -> None:
    temporary = path.with_name(".results.tmp")  # One name will do under the lock, so a killed process leaves no pile.
    try:
        path.parent.mkdir(exist_ok=True)
        with open(temporary, "wb") as file:
            file.write(text.encode("utf-8", "backslashreplace"))
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
        if old and old != path:
            old.unlink()
    except OSError as error:
        raise StoreError(f"{path} can't be written: {error.strerror}. It is as it was. Check the disk.") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
