"""A turn whose time ran out because the model fell silent, and not because the agent was slow."""

from collections.abc import Iterable

from skilleval.core.conversation import Reply

# Stored replies hold these words, and are known by them when they are graded again.
_NOTE = "The time ran out while the model had been silent for most of the turn."


def notes_on(silent: float, timeout: float) -> list[str]:
    """For the reply of a turn that ran out of time, after it had waited `silent` seconds for an answer."""
    return [_NOTE] if silent > timeout / 2 else []


def excuse(replies: Iterable[Reply]) -> str | None:
    """The error that stands in for a failure. Work that passes stands, but work that fails may have been cut short."""
    if any(_NOTE in reply.notes for reply in replies):
        return f"timeout: {_NOTE} Check the service, or raise timeout."
    return None
