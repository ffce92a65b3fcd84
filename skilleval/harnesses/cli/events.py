"""What an agent's program reports, in the same words for all of them."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from attrs import evolve, frozen

from skilleval.core.conversation import StopReason, ToolCall
from skilleval.core.errors import HarnessError
from skilleval.core.usage import Usage

Json = Mapping[str, Any]

_FLAT_PRICES = 128_000  # input tokens, below which no price of OpenAI or Google goes by a call's size


@frozen
class Began:
    """The program has started. `session` is the name by which a later turn resumes it."""

    session: str


@frozen
class Answered:
    """The model sent all or part of `message`. A later `usage` of the same message replaces an earlier one.

    `is_step` is false for what is no answer of the main agent, such as a sub-agent's. Text that `continues` is
    the next piece of a stream, where other text is a paragraph of its own.
    """

    message: str
    text: str = ""
    usage: Usage | None = None
    is_step: bool = True
    continues: bool = False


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
    """The program waits to ask the model again. `error` is what the run comes to if no answer follows.

    `seconds` is how long it waits, where it says so.
    """

    error: HarnessError
    seconds: float | None = None


@frozen
class Failed:
    """The program would go on, but the agent's try is no longer a fair one."""

    error: HarnessError


@frozen
class Listed:
    """The model was shown the skills, all but the `unlisted` ones with their whole description."""

    unlisted: Mapping[str, str]


@frozen
class Preloaded:
    skill: str


@frozen
class Noted:
    """Something that the reader of the result should know."""

    text: str


@frozen
class OutOfTurns:
    """A program without a turn limit of its own has reached ours."""


@frozen
class Retracted:
    """The answers and calls so far will be told again, from a better source."""


@frozen
class Ended:
    """The closing event. With `running_total`, its `usage` includes that of earlier turns."""

    text: str = ""
    usage: Usage | None = None
    stop_reason: StopReason = "finished"
    error: HarnessError | None = None
    running_total: bool = False


Work = Answered | Called | Returned | OutOfTurns
Event = Work | Began | Retrying | Failed | Listed | Preloaded | Noted | Retracted | Ended


class Reader(ABC):
    """Turns what one run of a program reports into events."""

    @abstractmethod
    def printed(self, event: Json) -> Iterator[Event]:
        """For a line of its output."""

    @abstractmethod
    def recorded(self) -> Iterator[Event]:
        """For what it has added to its session files since this was last asked."""

    def complained(self, stderr: str) -> Iterator[Event]:
        """For what it has written to standard error since this was last asked."""
        return iter(())

    def before_stop(self) -> Iterator[Event]:
        """For what would be lost if it were ended now."""
        return iter(())

    def finished(self, exit_code: int, stderr: str) -> Iterator[Event]:
        """For what is known only once it has ended."""
        return iter(())


def text_of(content: object) -> str:
    """A message's content, which is text or a list of blocks."""
    if not isinstance(content, list):
        return content if isinstance(content, str) else ""
    return "\n".join(str(block["text"]) for block in content if isinstance(block, dict) and "text" in block)


def call_usage(provider: str, model: str, *counts: object) -> Usage:
    """One model call at list prices, from its whole input, cache reads, cache writes and output."""
    from skilleval.harnesses.prices import with_cost  # Its tables are slow to import.

    sent, cached, written, output = (count if isinstance(count, int) else 0 for count in counts)
    if not sent:  # No request is empty: the programs write 0 where the server reported nothing.
        return Usage()
    return with_cost(Usage(input_tokens=sent, cached_tokens=cached, output_tokens=output), written, provider, model)


def summed_usage(provider: str, model: str, *counts: object) -> Usage:
    """As `call_usage`, for the sum of several calls. It has a cost only where the size of each can't matter."""
    usage = call_usage(provider, model, *counts)
    return usage if (usage.input_tokens or 0) <= _FLAT_PRICES else evolve(usage, cost=None)


def json_objects(lines: Iterable[str]) -> Iterator[dict[str, Any]]:
    """The lines that are JSON objects. Wrappers and warnings print others between them."""
    for line in lines:
        try:
            value = json.loads(line)
        except (ValueError, RecursionError):
            continue
        if isinstance(value, dict):
            yield value
