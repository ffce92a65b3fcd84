"""An author's text files, changed as their own editor would, all together or not at all."""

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
_MARK = codecs.BOM_UTF8.decode()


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
        """`None` unless it is text that can be written back with no byte lost."""
        data = path.read_bytes()
        text = decode(data)[0]
        for encoding in () if "\0" in text else _ENCODINGS:
            with contextlib.suppress(UnicodeError):
                if unix_lines(data.decode(encoding).lstrip(_MARK)) == text:
                    return cls(path, data, text, encoding)
        return None

    def encoded(self, text: str) -> bytes:
        """`text` in this file's encoding. A line that stays keeps its end, and a new one gets the commonest."""
        whole = self.data.decode(self.encoding)
        body = whole.lstrip(_MARK)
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
    """Write `contents`, unless any file that was `read` is different now."""
    files = {file.path: file for file in read}
    for file in files.values():
        if not file.is_unchanged():
            raise ApplyError(f"{file.path} has changed since the proposal was made. Ask for a new one.")
    for path in contents:
        if not os.access(path, os.W_OK):
            raise ApplyError(f"{path} is read-only. Make it writable, and apply again.")
    with contextlib.ExitStack() as spares:
        try:
            # The old contents are made ready too, so that going back needs no room on the disk.
            ready = {p: (_beside(p, data, spares), _beside(p, files[p].data, spares)) for p, data in contents.items()}
            with contextlib.ExitStack() as undo:
                for path, (new, old) in ready.items():
                    os.replace(new, path)
                    undo.callback(os.replace, old, path)
                undo.pop_all()
        except OSError as error:
            raise ApplyError(f"No file was changed, since one can't be written: {error}. Mend that first.") from None


def replace_one(path: Path, data: bytes) -> None:
    """In one step, and with the file's permissions."""
    with contextlib.ExitStack() as spares:
        os.replace(_beside(path, data, spares), path)


def _beside(path: Path, data: bytes, spares: contextlib.ExitStack) -> Path:
    handle, name = tempfile.mkstemp(prefix=".skilleval-", dir=path.parent)
    spares.callback(Path(name).unlink, missing_ok=True)
    with os.fdopen(handle, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(handle)
    shutil.copymode(path, name)
    return Path(name)
