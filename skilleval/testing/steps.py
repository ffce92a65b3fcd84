"""The steps of a script: what a scripted model can do with one request."""

from collections.abc import Mapping, Sequence
from typing import Any

from attrs import field, frozen

from skilleval.core.errors import ArgumentError

# The token counts that every answer reports, whatever its length.
UNCACHED_TOKENS, CACHE_READ_TOKENS, CACHE_WRITE_TOKENS, OUTPUT_TOKENS = 100, 40, 10, 20
INPUT_TOKENS = UNCACHED_TOKENS + CACHE_READ_TOKENS + CACHE_WRITE_TOKENS
REASONING_TOKENS = 5  # Part of the output.


@frozen
class Say:
    """Answer with text.

    Args:
        text: The text of the answer.
        stop_reason: A reason to end the answer with, such as `"max_tokens"` or `"refusal"`, in place of the usual one.
    """

    text: str
    stop_reason: str | None = None


@frozen
class Call:
    """Ask the agent to use a tool.

    Args:
        name: The tool's common name (Bash, Read, Skill...), or a `Tool`'s own name.
        arguments: The tool's arguments. For Codex and Gemini CLI, those of the common tools are translated.
    """

    name: str
    arguments: Mapping[str, Any] = field(factory=dict, hash=False)


@frozen
class Fail:
    """Answer with an HTTP error.

    Args:
        status: The HTTP status.
        message: The message in the error's body.
        retry_after: The seconds to send in the `retry-after` header.
    """

    status: int
    message: str = "The scripted model failed on purpose."
    retry_after: float | None = None


@frozen
class Stall:
    """Send nothing for a while, and then close the connection.

    Args:
        seconds: How long to wait. By default it waits until the server stops.
    """

    seconds: float | None = None


@frozen
class Drop:
    """Close the connection without an answer."""


@frozen
class Garble:
    """Answer with status 200 and a body that can't be parsed.

    Args:
        body: The body to send, such as a proxy's web page. The default is an answer that is cut off.
    """

    body: str | None = None


Blocks = tuple[Say | Call, ...]
Step = str | Say | Call | Sequence[str | Say | Call] | Fail | Stall | Drop | Garble
Action = Blocks | Fail | Stall | Drop | Garble


def as_action(step: object) -> Action:
    """Validate a step, and turn each way of writing a message into a tuple of blocks."""
    if isinstance(step, Fail | Stall | Drop | Garble):
        return step
    parts: Sequence[Any] = step if isinstance(step, list | tuple) else [step]
    if not all(isinstance(part, str | Say | Call) for part in parts):
        raise ArgumentError(
            f"{step!r} is not a step of a script. Use text, Say, Call, a list of those, Fail, Stall, Drop or Garble."
        )
    return tuple(Say(part) if isinstance(part, str) else part for part in parts)
