"""Format a program's settings as JSON or TOML, and write its config files to the private home."""

import contextlib
import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from skilleval.core.errors import ArgumentError, WorkspaceError
from skilleval.workspace import contents


def write_files(home: Path, files: Mapping[str, str]) -> None:
    """Write each text to its path under `home`.

    This runs outside the sandbox, and an earlier turn may have replaced a file with a link or a pipe.
    """
    for relative, text in files.items():
        folder, name = os.path.split(relative)
        path = (contents.resolve(home, folder) if folder else home) / name
        if not path.is_relative_to(home):
            raise WorkspaceError(f"The agent made {folder} lead out of its home folder, so it can't be set up again.")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            path.write_bytes(text.encode("utf-8", "replace"))
        except OSError as error:
            raise WorkspaceError(f"The agent's set-up file {relative} can't be written: {error}.") from None


def remove_files(home: Path, paths: Sequence[str]) -> None:
    """Remove files under `home`, except where a link now leads out of it."""
    for relative in paths:
        folder, name = os.path.split(relative)
        with contextlib.suppress(OSError, WorkspaceError):
            if (path := contents.resolve(home, folder) / name).is_relative_to(home):
                path.unlink()


def as_json(settings: Mapping[str, Any]) -> str:
    """Format settings as JSON. Raises `ArgumentError` for a value that JSON does not have."""
    return json.dumps(_plain(settings, "settings"))


def as_toml(settings: Mapping[str, Any]) -> str:
    """Format settings as TOML. It has no null, so `None` values are left out."""
    return tomli_w.dumps(_without_none(json.loads(as_json(settings))))


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _without_none(item) for name, item in value.items() if item is not None}
    if isinstance(value, list):
        return [_without_none(item) for item in value if item is not None]
    return value


def _plain(value: object, key_path: str) -> Any:
    """Convert a setting to plain JSON types, or raise `ArgumentError` with its `key_path`."""
    if isinstance(value, Mapping):
        return {str(name): _plain(item, f"{key_path}.{name}") for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, key_path) for item in value]
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise ArgumentError(f"{key_path} is {value!r}. Use text, a number, a boolean, a list or a mapping.")
