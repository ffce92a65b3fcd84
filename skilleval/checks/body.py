"""The instructions of a SKILL.md: their length and their links."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from skilleval.checks.quoting import quoted
from skilleval.core.finding import Finding
from skilleval.reading.skill_file import split_front_matter

MAX_LINES = 500

_FENCE = re.compile(r"[ \t>]*+(?:(?:[-*+]|\d++[.)]) ++)?(`{3,}+(?!.*`)|~{3,}+)(.*)")
_CODE_OR_COMMENT = re.compile(r"(`{1,3}+).{1,500}?\1|<!--.{0,500}?-->")
_TARGET = r"(?:<([^<>]++)>|((?:[^\s()]|\([^\s()]*+\))++))"
_LINK = re.compile(rf"""(?<!\\)\]\( *+{_TARGET}(?: ++["'][^()]*+)? *+\)|^ {{0,3}}\[[^\]^]++\]: ++{_TARGET} *+$""")
# An address, a place on the reader's machine, or a blank for the agent to fill in.
_NOT_RELATIVE = re.compile(r"^(?:[a-zA-Z][\w+.-]*+:|[/~@]|www\.|path/to/)|[{}<>$*\[|\\…]|\.\.\.")


def check_body(file: Path, text: str) -> Iterator[Finding]:
    _, body = split_front_matter(text)
    first_line = text.count("\n", 0, len(text) - len(body)) + 1
    if (length := body.strip().count("\n") + 1) > MAX_LINES:
        message = f"The body has {length:,} lines. Keep it to {MAX_LINES}, and move details to files that it links to."
        yield Finding(file, first_line, "body-too-long", "warning", message)
    if "](" not in body and "]: " not in body:
        return
    seen = set()
    for line, target in _links(body, first_line):
        place = re.split(r"[#?]", target)[0]
        # A bare word, as in [title](url), shows a format.
        if place in seen or _NOT_RELATIVE.search(place) or not ("." in place or "/" in place):
            continue
        seen.add(place)
        if not any(os.path.exists(os.path.join(file.parent, name)) for name in (place, unquote(place))):
            message = f"The link to {quoted(place)} leads nowhere. Add the file, or give its path from SKILL.md."
            yield Finding(file, line, "broken-link", "warning", message)


def _links(body: str, first_line: int) -> Iterator[tuple[int, str]]:
    """The targets of Markdown links and images, but for those that are shown as code."""
    fence = None
    for number, line in enumerate(body.split("\n"), first_line):
        if ("```" in line or "~~~" in line) and (found := _FENCE.match(line)):
            if fence is None:
                fence = found[1]
            elif found[1].startswith(fence) and not found[2].strip():
                fence = None
        elif fence is None and "]" in line:
            for link in _LINK.finditer(_CODE_OR_COMMENT.sub("", line)):
                yield number, next(filter(None, link.groups()))
