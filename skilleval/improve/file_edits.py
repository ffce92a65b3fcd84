"""Editing an author's text files. Their encodings and line ends are kept, and either all files change or none does."""

import codecs
import contextlib
import difflib
import os
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path

from attrs import field, frozen

from skilleval.core.errors import ErrorKind, SkillEvalError
from skilleval.core.text import unix_lines
from skilleval.reading.decoding import decode
from skilleval.reading.paths import real_path

_ENCODINGS = ("utf-8", "cp1252", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_BYTE_ORDER_MARK = codecs.BOM_UTF8.decode()


class ApplyError(SkillEvalError):
    """A proposal was not applied, and no file has changed."""

    kind = ErrorKind.APPLY


@frozen
class AuthorFile:
    """A file as it was read. `text` has `\\n` line ends and no byte order mark."""

    path: Path
    data: bytes = field(repr=False)
    text: str = field(repr=False)
    encoding: str

    @classmethod
    def read(cls, path: Path) -> "AuthorFile | None":
        """Read a file. Returns `None` unless it is text that can be written back without losing a byte."""
        data = path.read_bytes()
        text = decode(data)[0]
        for encoding in () if "\0" in text else _ENCODINGS:
            with contextlib.suppress(UnicodeError):
                if unix_lines(data.decode(encoding).lstrip(_BYTE_ORDER_MARK)) == text:
                    return cls(path, data, text, encoding)
        return None

    def encoded(self, text: str) -> bytes:
        """Encode new text for this file. An unchanged line keeps its line end, and a new one gets the most common."""
        whole = self.data.decode(self.encoding)
        body = whole.lstrip(_BYTE_ORDER_MARK)
        written, old, new = _LINE.findall(body), _LINE.findall(self.text), _LINE.findall(text)
        end = (Counter(re.findall(r"\r\n|\r|\n", body)).most_common(1) or [("\n", 0)])[0][0]
        lines = [whole[: len(whole) - len(body)]]
        for change, a, b, c, d in difflib.SequenceMatcher(None, old, new).get_opcodes():
            lines += written[a:b] if change == "equal" else (line.replace("\n", end) for line in new[c:d])
        return "".join(lines).encode(self.encoding)

    def is_unchanged(self) -> bool:
        try:
            return real_path(self.path) == self.path and self.path.read_bytes() == self.data
        except OSError:
            return False


def diff_lines(name: str, old: str, new: str) -> list[str]:
    sides = ([line.removesuffix("\n") for line in _LINE.findall(text)] for text in (old, new))
    return list(difflib.unified_diff(next(sides), next(sides), f"a/{name}", f"b/{name}", n=2, lineterm=""))


def replace_all(read: Iterable[AuthorFile], contents: Mapping[Path, bytes]) -> None:
    """Write `contents` to all its files or to none. Raises `ApplyError` if a file that was `read` has changed since."""
    files = {file.path: file for file in read}
    for file in files.values():
        if not file.is_unchanged():
            raise ApplyError(f"{file.path} has changed since the proposal was made. Ask for a new one.")
    for path in contents:
        if not os.access(path, os.W_OK):
            raise ApplyError(f"{path} is read-only. Make it writable, and apply again.")
    with contextlib.ExitStack() as cleanup:
        try:
            # The old contents are written out too, so that undoing needs no room on the disk.
            ready = {
                p: (_write_temporary(p, data, cleanup), _write_temporary(p, files[p].data, cleanup))
                for p, data in contents.items()
            }
            with contextlib.ExitStack() as undo:
                for path, (new, old) in ready.items():
                    os.replace(new, path)
                    undo.callback(os.replace, old, path)
                undo.pop_all()
        except OSError as error:
            raise ApplyError(f"No file was changed, since one can't be written: {error}. Fix that first.") from None


def replace_one(path: Path, data: bytes) -> None:
    """Replace a file atomically, and keep its permissions."""
    with contextlib.ExitStack() as cleanup:
        os.replace(_write_temporary(path, data, cleanup), path)


def _write_temporary(path: Path, data: bytes, cleanup: contextlib.ExitStack) -> Path:
    handle, name = tempfile.mkstemp(prefix=".skilleval-", dir=path.parent)
    cleanup.callback(Path(name).unlink, missing_ok=True)
    with os.fdopen(handle, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(handle)
    shutil.copymode(path, name)
    return Path(name)
