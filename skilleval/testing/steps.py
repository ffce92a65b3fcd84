"""What a scripted model can do with one request."""

from collections.abc import Mapping, Sequence
from typing import Any

from attrs import field, frozen

from skilleval.core.errors import ArgumentError

# What every answer reports, whatever its length.
UNCACHED_TOKENS, CACHE_READ_TOKENS, CACHE_WRITE_TOKENS, OUTPUT_TOKENS = 100, 40, 10, 20
INPUT_TOKENS = UNCACHED_TOKENS + CACHE_READ_TOKENS + CACHE_WRITE_TOKENS
REASONING_TOKENS = 5  # Part of the output.


@frozen
class Say:
    """Answer with text. `stop_reason`, such as `"max_tokens"` or `"refusal"`, replaces the usual one."""

    text: str
    stop_reason: str | None = None


@frozen
class Call:
    """Ask the agent to use a tool, by its common name (Bash, Read, Skill...) or a `Tool`'s own."""

    name: str
    arguments: Mapping[str, Any] = field(factory=dict, hash=False)


@frozen
class Fail:
    """Answer with an HTTP error. `retry_after` is sent as that header, in seconds."""

    status: int
    message: str = "The scripted model failed on purpose."
    retry_after: float | None = None


@frozen
class Stall:
    """Send nothing for `seconds`, or until the server stops, and then close the connection."""

    seconds: float | None = None


@frozen
class Drop:
    """Close the connection without an answer."""


@frozen
class Garble:
    """Answer with status 200 and a body that breaks off, or with `body`, such as a proxy's web page."""

    body: str | None = None


Blocks = tuple[Say | Call, ...]
Step = str | Say | Call | Sequence[str | Say | Call] | Fail | Stall | Drop | Garble
Action = Blocks | Fail | Stall | Drop | Garble


def action(step: object) -> Action:
    """The step with each way of writing a message turned into its blocks."""
    if isinstance(step, Fail | Stall | Drop | Garble):
        return step
    parts: Sequence[Any] = step if isinstance(step, list | tuple) else [step]
    if not all(isinstance(part, str | Say | Call) for part in parts):
        raise ArgumentError(
            f"{step!r} is not a step of a script. Use text, Say, Call, a list of those, Fail, Stall, Drop or Garble."
        )
    return tuple(Say(part) if isinstance(part, str) else part for part in parts)
