"""Showing what was there. Text loses its secrets before it is cut, since half of one is no longer recognised."""

import difflib

from skilleval.core.case import Outcome
from skilleval.core.secrets import redact
from skilleval.core.text import encodable, excerpt, listing

_LIMIT = 300


def quoted(text: str, outcome: Outcome, limit: int = _LIMIT) -> str:
    return excerpt(redact(text, outcome.workspace.secrets) if len(text) > limit else text, limit)


def line_at(text: str, position: int, outcome: Outcome, *, brief: bool = False) -> str:
    """The number and the text of the line that holds `position`; of a long line, the part around it.

    `brief` leaves a long line out, since cutting it means finding the secrets, which costs more than a whole check.
    """
    number = text.count("\n", 0, position) + 1
    start, end = text.rfind("\n", 0, position) + 1, text.find("\n", position)
    line = text[start:] if end < 0 else text[start:end]
    if len(line) > _LIMIT:
        if brief:
            return f"line {number}, character {position - start + 1:,}"
        for secret in sorted(outcome.workspace.secrets, key=len, reverse=True):
            line = line.replace(secret, "[secret]".ljust(len(secret), "*"))
        first = max(0, position - start - _LIMIT // 3)
        line = ("..." if first else "") + line[first : first + _LIMIT] + ("..." if first + _LIMIT < len(line) else "")
    return f'line {number}: "{line.strip()}"'


def explain_missing(path: str, outcome: Outcome) -> str:
    """Why there is no file at `path`, and what the agent made in its place."""
    workspace = outcome.workspace
    if found := workspace.describe(path):
        return f"{path} is {found}"
    present = set(workspace.list_files())
    changed = workspace.changed_files()
    if path in changed:
        return f"the agent deleted {path}"
    written = [name for name in changed if name in present]
    closest = difflib.get_close_matches(path, written[:1000], n=1)
    return encodable(f"there is no {path}; the agent wrote {listing(dict.fromkeys([*closest, *written]))}")
