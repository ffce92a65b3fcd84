"""Reports as files."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from skilleval.core.errors import SkillEvalError


@contextlib.contextmanager
def writing_in(directory: str | os.PathLike[str]) -> Iterator[Path]:
    """The folder, made if need be."""
    folder = Path(directory)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield folder
    except OSError as error:
        raise SkillEvalError(
            f"Can't write a report in {folder}: {error}. Give a folder that can be written."
        ) from error


def write(path: Path, text: str) -> Path:
    """UTF-8 with `\\n` everywhere. An earlier file stays whole until the new one is."""
    draft = path.with_name(f".{os.urandom(6).hex()}.tmp")
    try:
        draft.write_bytes(text.encode())
        return draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
