"""The text that goes to an agent that is a program, and what is kept of the text that comes back."""

import json
from collections.abc import Collection

from skilleval.core.conversation import Request
from skilleval.core.secrets import redact
from skilleval.core.text import clean, shorten

KEPT_STDERR = 10_000
KEPT_MESSAGE = 1_000


def prompt_with_history(request: Request) -> str:
    """For a program that takes no earlier messages, or only those of a session of its own."""
    if not request.history:
        return request.prompt
    said = "\n".join(json.dumps({"role": m.role, "text": m.text}, ensure_ascii=False) for m in request.history)
    return f"Our conversation so far, one message a line:\n\n{said}\n\nMy next message:\n\n{request.prompt}"


def kept(text: str, secrets: Collection[str], limit: int) -> str:
    """Secrets go before the cut, which could leave half of one."""
    return shorten(clean(redact(text, secrets)), limit).strip()
