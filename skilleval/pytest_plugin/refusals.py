"""Models that have refused a key in this session, and are not asked again."""

from collections.abc import Hashable

from skilleval.core.errors import LASTING_KINDS, HarnessError
from skilleval.judge.judge import Judge

_NOT_ASKED = " (It said so in an earlier test, and was not asked again.)"


def is_refusal(error: str | None) -> bool:
    """Whether every further request of this agent or judge would end in the same error."""
    return (error or "").removeprefix("judge_error: ").startswith(LASTING_KINDS)


class Refusals:
    """A `runner` is a harness or a judge."""

    def __init__(self) -> None:
        self._errors: dict[Hashable, str] = {}

    def note(self, runner: object, error: str | None) -> None:
        if error and is_refusal(error):
            self._errors.setdefault(_account(runner), error)

    def require_none(self, runner: object) -> None:
        if error := self._errors.get(_account(runner)):
            kind, _, message = error.partition(": ")
            raise HarnessError(message + _NOT_ASKED, kind=kind)


def _account(runner: object) -> Hashable:
    """Not the object itself, which a function-scoped fixture makes anew for each attempt."""
    if isinstance(runner, Judge):
        return Judge, runner.model if isinstance(runner.model, str) else _account(runner.model)
    return type(runner), *(str(getattr(runner, name, None)) for name in ("model", "base_url", "api_key", "env"))
