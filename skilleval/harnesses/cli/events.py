"""The events that every program's output is translated into, and the parsing that all readers share."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from attrs import evolve, frozen

from skilleval.core.conversation import StopReason, ToolCall
from skilleval.core.errors import HarnessError
from skilleval.core.usage import Usage

Json = Mapping[str, Any]

_FLAT_PRICE_LIMIT = 128_000  # Up to this many input tokens, no price of OpenAI or Google depends on a call's size.


@frozen
class Began:
    """The program has started. A later turn can resume `session`."""

    session: str


@frozen
class Answered:
    """The model sent all or part of the message with the id `message`.

    A later `usage` of the same message replaces an earlier one. `is_step` is false unless the main agent answered, so
    it is false for a sub-agent. With `continues`, the text is the next piece of a stream. Without it, the text is a new
    paragraph.
    """

    message: str
    text: str = ""
    usage: Usage | None = None
    is_step: bool = True
    continues: bool = False


@frozen
class Called:
    """The agent called a tool."""

    id: str
    call: ToolCall


@frozen
class Returned:
    """The tool call `id` has its result."""

    id: str
    output: str
    failed: bool


@frozen
class Retrying:
    """The program is waiting to retry a request to the model.

    `error` is raised if no answer follows. `seconds` is the length of the wait, if the program reports it.
    """

    error: HarnessError
    seconds: float | None = None


@frozen
class Failed:
    """The program would continue, but its result could not be scored fairly. The turn ends with `error`."""

    error: HarnessError


@frozen
class Listed:
    """The model was shown the list of skills. `unlisted` says why a skill's description was missing or cut."""

    unlisted: Mapping[str, str]


@frozen
class Preloaded:
    """The program loaded a skill without a tool call."""

    skill: str


@frozen
class Forked:
    """A skill has loaded in a sub-agent. `id` is its call, if any, whose result comes only when the sub-agent ends."""

    skill: str
    id: str | None


@frozen
class Noted:
    """A note for the reply."""

    text: str


@frozen
class OutOfTurns:
    """The agent has reached `max_turns`, in a program that has no turn limit of its own."""


@frozen
class Retracted:
    """Discard the answers and calls so far. They will be reported again from a better source."""


@frozen
class Ended:
    """The program's closing event. With `running_total`, its `usage` includes the earlier turns."""

    text: str = ""
    usage: Usage | None = None
    stop_reason: StopReason = "finished"
    error: HarnessError | None = None
    running_total: bool = False


Work = Answered | Called | Returned | OutOfTurns
Event = Work | Began | Retrying | Failed | Listed | Preloaded | Forked | Noted | Retracted | Ended


class Reader(ABC):
    """Translates what one run of a program reports into events."""

    @abstractmethod
    def read_output(self, event: Json) -> Iterator[Event]:
        """Yield the events for one JSON line of standard output."""

    @abstractmethod
    def read_session_files(self) -> Iterator[Event]:
        """Yield the events for what was added to the session files since the last call."""

    def read_stderr(self, stderr: str) -> Iterator[Event]:
        """Yield the events for new lines of standard error."""
        return iter(())

    def before_stop(self) -> Iterator[Event]:
        """Yield the events that would be lost if the program were stopped now."""
        return iter(())

    def finished(self, exit_code: int, stderr: str) -> Iterator[Event]:
        """Yield the events that are known only after the program has exited."""
        return iter(())


def text_of(content: object) -> str:
    """Return the text of a message's content, which is a string or a list of blocks."""
    if not isinstance(content, list):
        return content if isinstance(content, str) else ""
    return "\n".join(str(block["text"]) for block in content if isinstance(block, dict) and "text" in block)


def call_usage(provider: str, model: str, *counts: object) -> Usage:
    """Price one model call at list prices. `counts` are its whole input, cache reads, cache writes and output."""
    from skilleval.harnesses.prices import with_cost  # Its tables are slow to import.

    sent, cached, written, output = (count if isinstance(count, int) else 0 for count in counts)
    if not sent:  # No request is empty: the programs write 0 where the server reported nothing.
        return Usage()
    return with_cost(Usage(input_tokens=sent, cached_tokens=cached, output_tokens=output), written, provider, model)


def summed_usage(provider: str, model: str, *counts: object) -> Usage:
    """Like `call_usage`, for the sum of several calls. It has no cost if the size of each call could matter."""
    usage = call_usage(provider, model, *counts)
    return usage if (usage.input_tokens or 0) <= _FLAT_PRICE_LIMIT else evolve(usage, cost=None)


def json_objects(lines: Iterable[str]) -> Iterator[dict[str, Any]]:
    """Parse the lines that are JSON objects. Other lines, such as a wrapper's warnings, are skipped."""
    for line in lines:
        try:
            value = json.loads(line)
        except (ValueError, RecursionError):
            continue
        if isinstance(value, dict):
            yield value
