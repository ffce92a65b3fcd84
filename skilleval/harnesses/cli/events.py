"""What an agent's program reports, in the same words for all of them."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from attrs import frozen

from skilleval.core.conversation import StopReason, ToolCall
from skilleval.core.errors import HarnessError
from skilleval.core.usage import Usage


@frozen
class Began:
    """The program has started. `session` is the name by which a later turn resumes it."""

    session: str


@frozen
class Answered:
    """The model sent all or part of `message`. A later `usage` of the same message replaces an earlier one."""

    message: str
    text: str = ""
    usage: Usage | None = None


@frozen
class Called:
    id: str
    call: ToolCall


@frozen
class Returned:
    id: str
    output: str
    failed: bool


@frozen
class Retrying:
    """The program waits to ask the model again. `error` is what the run comes to if no answer follows."""

    error: HarnessError


@frozen
class Failed:
    """The program would go on, but the agent's try is no longer a fair one."""

    error: HarnessError


@frozen
class Ended:
    """The closing event. `usage` is that of the whole session, earlier turns included."""

    text: str = ""
    usage: Usage | None = None
    stop_reason: StopReason = "finished"
    error: HarnessError | None = None


Event = Began | Answered | Called | Returned | Retrying | Failed | Ended


def json_objects(lines: Iterable[str]) -> Iterator[dict[str, Any]]:
    """The lines that are JSON objects. Wrappers and warnings print others between them."""
    for line in lines:
        try:
            value = json.loads(line)
        except (ValueError, RecursionError):
            continue
        if isinstance(value, dict):
            yield value
