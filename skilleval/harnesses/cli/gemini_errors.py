"""The status behind Gemini CLI's complaints and exit codes, and its own retries."""

import re
from collections.abc import Iterator

from skilleval.core.errors import HarnessError
from skilleval.harnesses.cli.events import Event, Failed, Retrying
from skilleval.harnesses.provider_errors import as_secondary_model_error, cause_of, http_error, parse_error_body

CURE = "Set GEMINI_API_KEY. A Google login can't be used, since it needs its refresh token."

_OWN_RETRIES = 4  # Its waits of 5, 10, 20 and 30 seconds outlast a per-minute limit.
_STATUS = re.compile(r'(?:"code\\?": ?|with status )([45]\d\d)\b')
_NO_SERVICE = re.compile(r"fetch failed|ECONN|ETIMEDOUT|terminated|socket|JSON|stream|timed out", re.IGNORECASE)
_BAD_ANSWER = re.compile(
    r"empty response|malformed|transient|try again|unexpected tool call|no final response|without a finish reason",
    re.IGNORECASE,
)
_QUOTA = re.compile(r"quota|RESOURCE_EXHAUSTED|Resource (?:has been )?exhausted|Please retry in", re.IGNORECASE)
_SUBAGENT_FAILED = re.compile(r"Subagent '[^']*' failed\. Error: ")
_RETRY = re.compile(r"^Attempt \d+ failed((?s:.{0,2000}?))Retrying (?:after (\d+)ms|with backoff)\.*(.*)", re.MULTILINE)


def retry_settings(retries: int) -> dict[str, object]:
    """Its own retries repeat one request. Ours start the trial again, and would meet a per-minute limit each time."""
    return {"maxAttempts": 1 + min(retries, _OWN_RETRIES)}


def own_retries(stderr: str) -> Iterator[Event]:
    """Only standard error tells of them, and the waits would pass for the agent's own slowness."""
    for cause, milliseconds, answer in _RETRY.findall(stderr):
        status = _status_in(cause) or (429 if milliseconds else None)
        body = parse_error_body(answer[answer.find("{") :] if "{" in answer else cause.removeprefix(":").strip())
        if cause_of(status, body.message, body.codes) == "limit":  # It takes some of these for rate limits.
            yield Failed(http_error(status, body.message, codes=body.codes))
        said = f"HTTP {status}" if status else "a lost connection"
        seconds = int(milliseconds) / 1000 if milliseconds else None
        message = f"time ran out while it waited to try again after {said}."
        yield Retrying(http_error(status, message, retry_after=seconds), seconds)


def http_status(exit_code: int, stderr: str) -> int | None:
    """The closing event has no HTTP status. The exit code is the status modulo 256, but for an unknown model."""
    if exit_code == 1 and "ModelNotFoundError" in stderr:
        return 404
    return next((status for status in (*range(400, 512), 529) if status % 256 == exit_code), None)


def told_error(status: int | None, message: str) -> HarnessError:
    status = status or _status_in(message)
    if status is None and cause_of(None, message) == "connection":
        if _BAD_ANSWER.search(message):
            return HarnessError(message, kind="api_error", transient=True)
        if not _NO_SERVICE.search(message):
            return HarnessError(message)
    return http_error(status, message, hints={401: CURE})


def subagent_failure(tool: str, output: str) -> Iterator[Event]:
    """The agent would go on alone, and a rate limit would pass for its own poor work."""
    if tool == "invoke_agent" and _SUBAGENT_FAILED.match(output):
        status = _status_in(output) or (500 if cause_of(None, output) == "connection" else None)
        yield Failed(as_secondary_model_error(told_error(status, output)))


def _status_in(message: str) -> int | None:
    if found := _STATUS.search(message):
        return int(found[1])
    return 429 if _QUOTA.search(message) else None
