"""Build the evidence of a verdict: excerpts of what the agent wrote, and why a file is missing.

Secrets are removed before a text is cut, because half of a secret would no longer be recognised.
"""

import difflib

from skilleval.core.case import Outcome
from skilleval.core.secrets import redact
from skilleval.core.text import encodable, excerpt, listing

_LIMIT = 300


def quoted(text: str, outcome: Outcome, limit: int = _LIMIT) -> str:
    """Return `text` in quotes, cut to about `limit` characters."""
    return excerpt(redact(text, outcome.workspace.secrets) if len(text) > limit else text, limit)


def line_at(text: str, position: int, outcome: Outcome, *, brief: bool = False) -> str:
    """Return the number and text of the line at `position`. A long line is cut to the part around it.

    With `brief`, a long line is left out. Cutting it requires finding the secrets, which costs more than a whole check.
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
    """Say why there is no file at `path`, and which files the agent wrote instead."""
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
