"""A case's files, as a new eval file can name them from where it lies."""

import os
import posixpath
from collections.abc import Iterator, Sequence
from pathlib import Path

from skilleval.core.case import Files, Fixture
from skilleval.core.errors import ArgumentError
from skilleval.reading import layout

_MOST_BYTES = 200_000
_MOST_PARENTS = 8


def fixture_entries(files: Files, bases: Sequence[Path]) -> tuple[list[object], Files]:
    """The entries under `files`, and what they load as. What no path from `bases` reaches is copied in as text."""
    entries: list[object] = []
    loaded: dict[str, Fixture] = {}
    for place, content in files.items():
        if isinstance(content, Path) and (path := _path(place, content, bases)):
            entries.append(path)
            loaded[place] = content
        else:
            for inner, text in _texts(place, content):
                entries.append({"path": inner, "content": text})
                loaded[inner] = text
    return entries, loaded


def _path(place: str, source: Path, bases: Sequence[Path]) -> str | None:
    """A file is staged at its path as written, less any `..`."""
    for path in ("../" * parents + place for parents in range(_MOST_PARENTS)):
        found = next((base / path for base in bases if os.path.exists(base / path)), None)
        if found and Path(os.path.realpath(found)) == source:
            return path
    return None


def _texts(place: str, content: Fixture) -> Iterator[tuple[str, str]]:
    if isinstance(content, str):
        yield place, content
        return
    if isinstance(content, Path) and not content.is_symlink():
        if content.is_dir() and (inner := sorted(content.iterdir())):
            if not any(layout.holds_answers(Path(path.name)) or path.name == ".git" for path in inner):
                for path in inner:
                    yield from _texts(posixpath.normpath(f"{place}/{path.name}"), path)
                return
        elif (text := _plain_text(content)) is not None:
            yield place, text
            return
    raise ArgumentError(
        f'No path leads from the new file to the fixture "{place}", and only small text files can be copied into it. '
        f'Write the new file beside the old one, or move the fixture to "{place}" beside the new one.'
    )


def _plain_text(file: Path) -> str | None:
    try:
        status = file.stat()
        plain = file.is_file() and status.st_size <= _MOST_BYTES and not status.st_mode & 0o100
        return file.read_bytes().decode() if plain else None
    except (OSError, UnicodeDecodeError):
        return None
