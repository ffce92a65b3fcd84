"""Finding the relative links of a Markdown text, and telling its prose from its blocks of code."""

import re
from collections.abc import Iterator

_FENCE = re.compile(r"[ \t>]*+(?:(?:[-*+]|\d++[.)]) ++)?(`{3,}+(?!.*`)|~{3,}+)(.*)")
_CODE_OR_COMMENT = re.compile(r"(`{1,3}+).{1,500}?\1|<!--.{0,500}?-->")
_TARGET = r"(?:<([^<>]++)>|((?:[^\s()]|\([^\s()]*+\))++))"
_LINK = re.compile(rf"""(?<!\\)\]\( *+{_TARGET}(?: ++["'][^()]*+)? *+\)|^ {{0,3}}\[[^\]^]++\]: ++{_TARGET} *+$""")
# A URL, a path on the reader's machine, or a placeholder for the agent to fill in.
_NOT_RELATIVE = re.compile(r"^(?:[a-zA-Z][\w+.-]*+:|[/~@]|www\.|path/to/)|[{}<>$*\[|\\…]|\.\.\.")


def relative_links(text: str, first_line: int = 1) -> dict[str, int]:
    """Map the path of each relative link and image to the first line that has it. Links shown as code don't count."""
    found: dict[str, int] = {}
    for number, line in prose_lines(text, first_line) if "](" in text or "]: " in text else ():
        for link in _LINK.finditer(_CODE_OR_COMMENT.sub("", line)) if "]" in line else ():
            path = re.split(r"[#?]", next(filter(None, link.groups())))[0]
            # A bare word, as in [title](url), is only an example.
            if ("." in path or "/" in path) and not _NOT_RELATIVE.search(path):
                found.setdefault(path, number)
    return found


def prose_lines(text: str, first_line: int = 1) -> Iterator[tuple[int, str]]:
    """Yield each line outside fenced blocks, with its number."""
    fence = None
    for number, line in enumerate(text.split("\n"), first_line):
        if ("```" in line or "~~~" in line) and (found := _FENCE.match(line)):
            if fence is None:
                fence = found[1]
            elif found[1].startswith(fence) and not found[2].strip():
                fence = None
        elif fence is None:
            yield number, line
