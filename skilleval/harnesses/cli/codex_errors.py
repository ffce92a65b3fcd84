"""The status and codes behind Codex's complaints, which it gives only in words."""

import re
from collections.abc import Iterator

from skilleval.core.errors import HarnessError
from skilleval.harnesses.cli.events import Event, Failed, Retrying
from skilleval.harnesses.provider_errors import cause_of, http_error, parse_error_body

CURE = "Set OPENAI_API_KEY. A ChatGPT login can't be used, since renewing it would sign you out."

_STATUS = re.compile(r"(?:unexpected status|last status:) ([45]\d\d)\b")
_NO_SERVICE = re.compile(r"stream disconnected|error sending request|connection|timed out|timeout", re.IGNORECASE)
_OVERLOAD = re.compile(r"high demand|at capacity|overloaded|capacity is unavailable", re.IGNORECASE)


def told_error(message: str, cause: str = "") -> HarnessError:
    """`cause` is Codex's own name for the error, from its session file."""
    body = parse_error_body(message)  # A 400 is passed on as it came.
    status = 400 if body.message != message else _status(message, cause)
    codes = f"{cause} {body.codes}"
    return http_error(status, body.message, codes=codes, resets_at=body.resets_at, hints={401: CURE})


def announced(message: str) -> Iterator[Event]:
    """For an error that Codex prints before it tries again, or before its closing event."""
    error = told_error(message)
    if not message.startswith("Reconnecting"):
        yield Retrying(error, seconds=0)
    elif cause_of(_status(message, ""), message) == "limit":  # It would wait for as long as the provider says.
        yield Failed(error)
    else:
        yield Retrying(error, seconds=error.retry_after)


def _status(message: str, cause: str) -> int | None:
    if found := _STATUS.search(message):
        return int(found[1])
    if re.search(r"rate limit", message, re.IGNORECASE):
        return 429
    if _OVERLOAD.search(message):
        return 500
    if cause == "model_not_found":
        return 404
    return None if _NO_SERVICE.search(message) else 400
