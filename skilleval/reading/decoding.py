"""Decoding text files, whatever encoding and line ends they were saved with."""

import codecs
import re
import stat
from pathlib import Path

from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding
from skilleval.core.text import unix_lines

MAX_BYTES = 20 * 1024 * 1024

# Western text has accents among plain letters. A whole word of them suggests another code page.
_OTHER_SCRIPT = re.compile(r"([^\x00-\x7f])(?!\1)[^\x00-\x7f]{3}")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> tuple[str, str | None]:
    """Decode bytes to text with `\\n` line ends. Also returns a description of any guess about the encoding."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None) or _detect_encoding(
        data[:200]
    )
    try:
        text, guess = data.decode(encoding), None
    except UnicodeDecodeError:
        text = data.decode(encoding, "replace")
        # A file with valid characters beyond ASCII is damaged, not in another encoding.
        if encoding == "utf-8" and text.replace("\ufffd", "").isascii():
            text, guess = data.decode("cp1252", "replace"), "is not UTF-8, and was read as Windows-1252"
        else:
            guess = f"has bytes that are not {encoding.upper()}, which were replaced"
    return unix_lines(text.lstrip("\ufeff")), guess


def garbled_line(text: str) -> int | None:
    """For text whose encoding was guessed, the first line that shows the guess to be wrong."""
    found = re.search("\ufffd", text) or _OTHER_SCRIPT.search(text)
    return text.count("\n", 0, found.start()) + 1 if found else None


def _detect_encoding(start: bytes) -> str:
    """Detect the encoding of a file without a byte order mark."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > min(even, odd) * 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def encoding_finding(path: Path, guess: str) -> Finding:
    return Finding(path, None, "encoding", "warning", f"The file {guess}. Save it as UTF-8.")


def read_text(path: Path) -> tuple[str, str | None]:
    """Read and `decode` an author's file. Raises `LoadError` if it is unreadable or too large."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise LoadError("is not a regular file. Name a JSON, YAML or Markdown file.", path)
        if status.st_size > MAX_BYTES:
            raise LoadError("is larger than 20 MB. Split it, or move large inputs to fixture files.", path)
        return decode(path.read_bytes())
    except OSError as error:
        raise LoadError(f"can't be read: {error.strerror}. Check the path and its permissions.", path) from None
