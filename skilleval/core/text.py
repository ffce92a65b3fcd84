"""Making text from agents and files safe to match, store and show, and phrases for messages."""

import difflib
import re
from collections.abc import Iterable

WORKSPACE_FOLDER = r"skilleval-\w+/w\w+"
"""A regular expression for the part of a workspace's path that differs in each trial."""

_ANSI = re.compile(
    r"\x1b\[[0-?]*[ -/]*[@-~]"  # colours and cursor movement
    r"|\x1b\][^\x07\x1b\n]*(?:\x07|\x1b\\)"  # titles and hyperlinks
    r"|\x1b[()][0-9A-B]|\x1b[78=>@-Z\\^_c]"
)
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def encodable(text: str) -> str:
    """Join surrogate pairs and replace lone surrogates, which no codec, SDK or RE2 accepts."""
    if text.isascii():
        return text
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def clean(text: str) -> str:
    """Normalize text as assertions see it: no ANSI codes, and `\\n` line ends."""
    return unix_lines(encodable(_ANSI.sub("", text) if "\x1b" in text else text))


def printable(text: str) -> str:
    """Put `text` on one line, with control characters escaped so that they can't move a terminal's cursor."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def shorten(text: str, limit: int) -> str:
    """Cut the middle out of a text that is longer than `limit`, and say how much is missing."""
    if len(text) <= limit:
        return text
    half = limit // 2
    return f"{text[:half]} [... {len(text) - 2 * half:,} characters left out ...] {text[len(text) - half :]}"


def excerpt(text: str, limit: int = 300) -> str:
    """Quote `text` for evidence. Blank text gives the word `nothing`."""
    return f'"{shorten(text.strip(), limit)}"' if text.strip() else "nothing"


def quoted(text: str) -> str:
    """Quote `text` in a short form, on one line."""
    return printable(excerpt(text, 160))


def listing(names: Iterable[str], limit: int = 10) -> str:
    """Join names with commas. Those beyond `limit` are only counted."""
    names = list(names)
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more if names else "nothing"


def counted(number: int, noun: str) -> str:
    """Format a number with its noun, as in `1 case` or `2 cases`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Make a hint for a word that is not among `choices`: the closest one, or else a list of them."""
    choices = list(choices)
    close = difflib.get_close_matches(word, choices, n=1)
    return f'Did you mean "{close[0]}"?' if close else f"Use one of: {listing(choices, 20)}."
