"""Text from agents and files, made safe to match, store and show."""

import difflib
import re
from collections.abc import Iterable


def quoted(text: str) -> str:
    """Short and on one line, whatever it holds."""
    return printable(excerpt(text, 160))


_ANSI = re.compile(
    r"\x1b\[[0-?]*[ -/]*[@-~]"  # colours and cursor movement
    r"|\x1b\][^\x07\x1b\n]*(?:\x07|\x1b\\)"  # titles and hyperlinks
    r"|\x1b[()][0-9A-B]|\x1b[78=>@-Z\\^_c]"
)
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def encodable(text: str) -> str:
    """`text` with surrogate pairs joined and lone ones replaced, since no codec, SDK or RE2 takes those."""
    if text.isascii():
        return text
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def clean(text: str) -> str:
    """What assertions see: no ANSI codes, and `\\n` line ends."""
    return unix_lines(encodable(_ANSI.sub("", text) if "\x1b" in text else text))


def printable(text: str) -> str:
    """`text` on one line, with control characters spelled out so that they can't move a terminal's cursor."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def shorten(text: str, limit: int) -> str:
    """The start and the end of `text`, saying how much is missing between them."""
    if len(text) <= limit:
        return text
    half = limit // 2
    return f"{text[:half]} [... {len(text) - 2 * half:,} characters left out ...] {text[len(text) - half :]}"


def excerpt(text: str, limit: int = 300) -> str:
    """`text` as a quotation in evidence."""
    return f'"{shorten(text.strip(), limit)}"' if text.strip() else "nothing"


def listing(names: Iterable[str], limit: int = 10) -> str:
    """Names separated by commas, the surplus counted."""
    names = list(names)
    surplus = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + surplus if names else "nothing"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """The cure for a word that is not among `known`."""
    known = list(known)
    close = difflib.get_close_matches(word, known, n=1)
    return f'Did you mean "{close[0]}"?' if close else f"Use one of: {listing(known, 20)}."
