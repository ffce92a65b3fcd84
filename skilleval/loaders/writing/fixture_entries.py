"""A case's files, as a new eval file can name them from where it lies."""

import os
from collections.abc import Sequence
from pathlib import Path

from skilleval.core.case import Fixture


def fixture_entry(place: str, content: Fixture, bases: Sequence[Path]) -> object:
    """An entry under `files`. `bases` are the folders in which the new file's paths are looked for, in order."""
    if not isinstance(content, Path):
        return {"path": place, "content": content}
    if _found(place, bases) == content:
        return place
    paths = [os.path.relpath(content, base) for base in bases]
    return {"path": place, "source": next((path for path in paths if _found(path, bases) == content), paths[0])}


def _found(path: str, bases: Sequence[Path]) -> Path | None:
    return next((Path(os.path.realpath(base / path)) for base in bases if os.path.exists(base / path)), None)
