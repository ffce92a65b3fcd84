"""A turn whose time ran out because the model fell silent, and not because the agent was slow."""

from attrs import evolve

from skilleval.core.trial import Trial
from skilleval.core.verdict import Status

# Stored replies hold these words, and are known by them when they are graded again.
_NOTE = "The time ran out while the model had been silent for most of the turn."


def notes_on(silent: float, timeout: float) -> list[str]:
    """For the reply of a turn that ran out of time, after it had waited `silent` seconds for an answer."""
    return [_NOTE] if silent > timeout / 2 else []


def excused(trial: Trial) -> Trial:
    """Work that passes stands, whatever went wrong after it. Work that fails may only have been cut short."""
    if trial.status is Status.FAIL and any(_NOTE in reply.notes for reply in trial.replies):
        error = f"timeout: {_NOTE} Check the service, or raise timeout."
        return evolve(trial, status=Status.ERROR, score=None, error=error)
    return trial
