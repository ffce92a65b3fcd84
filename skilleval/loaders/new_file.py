"""Writing into an author's repository."""

from pathlib import Path

from skilleval.core.errors import ArgumentError


def write_new(path: Path, text: str) -> None:
    """Never over a file or through a link, and never half a file."""
    data = text.encode()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from None
    try:
        file = path.open("xb")
    except FileExistsError:
        raise ArgumentError(f"{path} exists, and is left as it is. Remove it first, or choose another name.") from None
    except OSError as error:
        raise _unwritable(path, error) from None
    try:
        with file:
            file.write(data)
    except OSError as error:
        path.unlink()
        raise _unwritable(path, error) from None


def _unwritable(path: Path, error: OSError) -> ArgumentError:
    return ArgumentError(f"{path} can't be written: {error.strerror}. Check the path and its permissions.")
