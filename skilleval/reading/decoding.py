"""Files as people save them, as text."""

import codecs
import re
import stat
from pathlib import Path

from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding
from skilleval.core.text import unix_lines

MAX_BYTES = 20 * 1024 * 1024

# Western text has its accents among plain letters. Whole words of them are another code page's.
_OTHER_SCRIPT = re.compile(r"([^\x00-\x7f])(?!\1)[^\x00-\x7f]{3}")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> tuple[str, str | None]:
    """The text with `\\n` line ends, and a description of any guess that it took."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None) or _unmarked(data[:200])
    try:
        text, guess = data.decode(encoding), None
    except UnicodeDecodeError:
        text = data.decode(encoding, "replace")
        # A file with sound characters beyond ASCII is damaged, not in another encoding.
        if encoding == "utf-8" and text.replace("\ufffd", "").isascii():
            text, guess = data.decode("cp1252", "replace"), "is not UTF-8, and was read as Windows-1252"
        else:
            guess = f"has bytes that are not {encoding.upper()}, which were replaced"
    return unix_lines(text.lstrip("\ufeff")), guess


def garbled_line(text: str) -> int | None:
    """In text that took a guess, the line that shows it to be wrong."""
    found = re.search("\ufffd", text) or _OTHER_SCRIPT.search(text)
    return text.count("\n", 0, found.start()) + 1 if found else None


def _unmarked(start: bytes) -> str:
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > min(even, odd) * 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def encoding_finding(path: Path, guess: str) -> Finding:
    return Finding(path, None, "encoding", "warning", f"The file {guess}. Save it as UTF-8.")


def read_text(path: Path) -> tuple[str, str | None]:
    """`decode` for an author's file."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise LoadError("is not a regular file. Name a JSON, YAML or Markdown file.", path)
        if status.st_size > MAX_BYTES:
            raise LoadError("is larger than 20 MB. Split it, or move large inputs to fixture files.", path)
        return decode(path.read_bytes())
    except OSError as error:
        raise LoadError(f"can't be read: {error.strerror}. Check the path and its permissions.", path) from None
