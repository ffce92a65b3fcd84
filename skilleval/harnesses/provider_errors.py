"""Classifying the errors of model providers, for every API and every agent CLI.

The HTTP status is not enough. An account without credit may get 400, 402, 403 or 429, and a 403 may block just one
conversation. The CLIs often pass on only the message, so each pattern has both the error codes and the wordings.
"""

import contextlib
import datetime
import email.utils
import json
import math
import re
import time
from collections.abc import Iterator, Mapping
from typing import Literal

from attrs import frozen

from skilleval.core.errors import ErrorKind, HarnessError, kind_of
from skilleval.core.usage import Usage

Cause = Literal["key", "account", "limit", "model", "blocked", "too_large", "rate", "service", "connection", "request"]

_KINDS: Mapping[Cause, str] = {
    "key": ErrorKind.AUTH,
    "account": ErrorKind.AUTH,
    "limit": ErrorKind.MODEL,
    "model": ErrorKind.MODEL,
    "rate": ErrorKind.RATE_LIMIT,
    "connection": ErrorKind.CONNECTION,
}
_TRANSIENT = ("rate", "service", "connection")
_MAX_RATE_LIMIT_WAIT = 3600  # seconds; a limit that asks for a longer wait is a quota
_BLOCK_NOTE = "The provider blocked only this conversation."
_SIZE_NOTE = "This request is too large."


def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns), re.IGNORECASE)


_WRONG_KEY = _any_of(r"API_KEY_INVALID|API key (?:not valid|expired)|pass a valid API key|Incorrect API key")
_CLOSED_ACCOUNT = _any_of(
    r"organization_on_hold|access_terminated|account_deactivated|CONSUMER_SUSPENDED|cmek_key_disabled",
    r"(?:organization|account) (?:has been|was|is) (?:disabled|deactivated|suspended)|access was terminated",
    r"location is not supported",
)
_NO_CREDIT = _any_of(
    r"insufficient_quota|credit_balance_exhausted|billing_(?:error|not_active|hard_limit)|exceeded_current_quota",
    r"insufficient (?:quota|credits?|balance|funds)|credit balance is|credits (?:are|is) (?:depleted|exhausted)",
    r"(?:out of|no|all available) (?:\w+ )?credits|out of extra usage",
    r"Quota exceeded\. Check your plan|exceeded your current quota[^\n]{0,200}openai\.com",
    r"Quota exceeded for metric: \S+ limit: 0(?!\.?\d)",  # The plan does not include the model.
)
_SPEND_CAP = _any_of(
    r"spend_limit_(?:reached|exceeded)|usage_limit_(?:reached|exceeded)|usage_not_included|budget_exceeded",
    r"spend(?:ing)? (?:limit|cap)|budget (?:limit |has been )?exceeded|key limit exceeded|API usage limits",
    r"usage limit (?:has been )?(?:reached|exceeded)|(?:hit|reached) your (?:(?!rate|concurren)\S+ ){0,4}limit",
)
_LONG_PERIOD = _any_of(
    r"per[ _-]?(?:day|week|month)|ByDay|(?:daily|weekly|monthly)[ _](?:\w+ ){0,2}(?:quota|limit|allocation)"
)
_SHORT_PERIOD = _any_of(r"per[ _-]?(?:\d+ )?(?:min|sec)")
_IN_FLIGHT = _any_of(r"in_flight_budget_exhausted|current in-flight requests")  # a temporary 402 of OpenRouter
_BLOCKED = _any_of(
    r"policy_violation|(?:cyber|bio)_policy|content_filter|ResponsibleAIPolicyViolation|PROHIBITED_CONTENT",
    r"content (?:management |filtering )?polic|content filter|safety (?:system|reasons|check)",
    r"usage (?:polic|guideline)|flagged|moderation|guardrail|prompt injection",
    r"Model Armor|inappropriate content|Content Exists Risk",
    re.escape(_BLOCK_NOTE),
)
_TOO_LARGE = _any_of(
    r"context[ _](?:length|window|size|limit)|(?:prompt|input|conversation|string)[ _](?:is )?too[ _]long",
    r"(?:request|payload|entity)[ _](?:is )?too[ _]large|input token count|exceeds the maximum length",
    r"string_above_max_length|weight_exceeds_budget",
    re.escape(_SIZE_NOTE),
)
_GOOGLE_DAILY_QUOTA = re.compile(r"PerDayPerProject|exhausted your daily quota")

_CODE_FIELDS = ("code", "type", "status", "reason", "error_code", "error_type", "provider_code", "quotaId")
_UNITS = {"h": 3600, "m": 60, "s": 1, "ms": 0.001}
_AMOUNT = re.compile(r"(\d{1,9}(?:\.\d+)?) ?(ms|h(?:ours?)?|m(?:in(?:ute)?s?)?|s(?:ec(?:ond)?s?)?)(?![a-z]) ?", re.I)
_DELAY = re.compile(rf"(?:(?:try again|retry|resets?) (?:in|after)|please wait) ((?:{_AMOUNT.pattern})+)", re.I)


@frozen
class ErrorBody:
    """The parsed body and headers of an error response. `codes` are its machine-readable error codes."""

    message: str
    codes: str
    retry_after: float | None
    resets_at: float | None


Hints = Mapping[int | None, str]
"""The hint for the user, by HTTP status. The key `None` means a lost connection."""


def http_error(
    status: int | None,
    message: str,
    *,
    codes: str = "",
    retry_after: float | None = None,
    resets_at: float | None = None,
    hints: Hints | None = None,
    usage: Usage | None = None,
    log: str = "",
) -> HarnessError:
    """Build the `HarnessError` for a provider's error response. Its text begins with `message`, unchanged.

    A `status` of `None` is a lost connection, unless the message shows another cause. `resets_at` is the Unix time at
    which a limit ends.
    """
    wait = _delay_in(message) if retry_after is None else retry_after
    cause = cause_of(status, message, codes, wait)
    hint = (hints or {}).get(401 if cause == "key" else status)
    if cause == "limit":
        hint = _reset_note(f"{codes} {message}", wait, resets_at)
    elif cause == "blocked":
        hint = _BLOCK_NOTE
    elif cause == "too_large":
        hint = _SIZE_NOTE
    if hint:
        message += f" {hint}" if message.endswith((".", "!", "?", '"')) else f". {hint}"
    transient = cause in _TRANSIENT
    return HarnessError(
        message,
        kind=_KINDS.get(cause, ErrorKind.API),
        transient=transient,
        retry_after=wait if transient else None,
        usage=usage,
        log=log,
    )


def cause_of(status: int | None, message: str, codes: str = "", wait: float | None = None) -> Cause:
    """Classify why a request failed. `wait` is the delay, in seconds, that the provider asked for."""
    text = f"{codes}\n{message}"
    if status == 401 or _WRONG_KEY.search(text):  # Google and xAI refuse a key with 400.
        return "key"
    if _CLOSED_ACCOUNT.search(text):
        return "account"
    if _IN_FLIGHT.search(text):
        return "rate"
    if status in (None, 400, 402, 413, 422, 429) and _is_too_large(status, text):
        return "too_large"
    if "ThrottlingException" in text:  # AWS may send it as a 400.
        status = 429
    if status == 402 or _is_quota_exhausted(status, message, codes):
        return "limit"
    if status in (None, 400, 403, 422, 451) and _BLOCKED.search(text):
        return "blocked"
    if status == 429 or (status in (None, 403) and _SHORT_PERIOD.search(text)):
        return "limit" if (wait or 0) > _MAX_RATE_LIMIT_WAIT else "rate"
    if status is None:
        return "connection"
    if status in (408, 409) or status >= 500:
        return "service"
    if status == 403:
        return "account"
    return "model" if status == 404 else "request"


def concerns_one_request(error: str) -> bool:
    """Whether an error is caused by the content of one request, so that other cases may still succeed."""
    return bool(_BLOCKED.search(error) or _TOO_LARGE.search(error))


def as_secondary_model_error(error: HarnessError) -> HarnessError:
    """Adjust an error from a skill's or a sub-agent's own model, so that a 403 or 404 ends only this trial.

    The model under test may still work for other cases.
    """
    denied = re.search(r"\b40[34]\b|may not exist|not found", str(error)) and not _is_quota_exhausted(
        None, str(error), ""
    )
    if denied and kind_of(error.kind).is_permanent:
        error.kind = ErrorKind.API
    return error


def parse_error_body(body: str, headers: Mapping[str, str] | None = None) -> ErrorBody:
    """Parse an error response in any provider's format. A body that is not JSON becomes the message."""
    headers, fields = headers or {}, dict[str, list[str]]()
    with contextlib.suppress(ValueError, RecursionError):
        for name, value in _fields(json.loads(body)):
            fields.setdefault(name, []).append(value)
    # Other fields may quote the prompt, which must not affect the classification.
    codes = [value for name in _CODE_FIELDS for value in fields.get(name, ())]
    codes.append(headers.get("x-amzn-errortype", ""))
    allowance = (headers.get(f"anthropic-ratelimit-unified-{part}") for part in ("status", "overage-status"))
    if tuple(allowance) in (("rejected", "rejected"), ("rejected", None)):
        codes.append("usage_limit_reached")
    # OpenRouter's `raw` is the response of the provider behind it.
    messages = [*fields.get("message", ())[:1], *fields.get("raw", ())[:1]]
    resets = (
        *(value for name in ("resets_at", "X-RateLimit-Reset") for value in fields.get(name, ())),
        *(headers.get(name, "") for name in ("anthropic-ratelimit-unified-reset", "x-ratelimit-reset")),
    )
    return ErrorBody(
        message=" ".join(messages) or body,
        codes=" ".join(codes),
        retry_after=_retry_after(headers, fields.get("retryDelay", [""])[0]),
        resets_at=next(filter(None, map(_unix_time, resets)), None),
    )


def _fields(data: object, name: str = "") -> Iterator[tuple[str, str]]:
    """Yield the name and text of every scalar in JSON data, an object's own before those nested in it."""
    if isinstance(data, dict):
        for key in sorted(data, key=lambda key: isinstance(data[key], dict | list)):
            if key != "input":  # A server that validates with pydantic sends the request back.
                yield from _fields(data[key], key)
    elif isinstance(data, list):
        for item in data:
            yield from _fields(item, name)
    elif data is not None:
        yield name, str(data)


def _is_too_large(status: int | None, text: str) -> bool:
    if status in (402, 429):  # No wait helps a request that is larger than a whole minute's tokens.
        return bool(re.search(r"weight_exceeds_budget|Request too large", text))
    return status == 413 or bool(_TOO_LARGE.search(text))


def _is_quota_exhausted(status: int | None, message: str, codes: str) -> bool:
    """Whether credit, a spend cap, a subscription's limit or a quota for a day or longer has run out."""
    if _NO_CREDIT.search(f"{codes}\n{message}") or _SPEND_CAP.search(codes) or _LONG_PERIOD.search(codes):
        return True
    # The error for a bad request may quote a tool's schema, with names such as hours_per_day.
    long = None if status in (400, 404, 422) else _LONG_PERIOD.search(message)
    if short := _SHORT_PERIOD.search(message):  # It may go on to advertise a larger plan, so the first period decides.
        return long is not None and long.start() < short.start()
    return bool(long or _SPEND_CAP.search(message))


def _reset_note(text: str, wait: float | None, resets_at: float | None) -> str | None:
    if resets_at is None and _GOOGLE_DAILY_QUOTA.search(text):  # Its wait is that of the per-minute limit.
        return "Google's daily quotas reset at midnight Pacific time."
    if resets_at is None and wait is not None and wait > 60:
        resets_at = time.time() + wait
    with contextlib.suppress(ValueError, OverflowError, OSError):
        if resets_at is not None:
            return f"It resets at {datetime.datetime.fromtimestamp(resets_at, datetime.UTC):%Y-%m-%d %H:%M} UTC."
    return None


def _unix_time(text: str) -> float | None:
    """Parse Unix seconds, milliseconds or a date. A small number is a duration in an unknown unit: it is ignored."""
    with contextlib.suppress(ValueError):
        number = float(text)
        if number > 1e12:
            return number / 1000
        return number if number > 1e9 else None
    with contextlib.suppress(ValueError, OverflowError):
        date = datetime.datetime.fromisoformat(text)
        return date.replace(tzinfo=date.tzinfo or datetime.UTC).timestamp()
    return None


def _retry_after(headers: Mapping[str, str], google_delay: str) -> float | None:
    for name, per_second in (("retry-after-ms", 1000), ("retry-after", 1)):
        with contextlib.suppress(ValueError):
            if math.isfinite(wait := float(headers.get(name, ""))):
                return wait / per_second
    with contextlib.suppress(ValueError, OverflowError):
        date = email.utils.parsedate_to_datetime(headers.get("retry-after", ""))
        return date.replace(tzinfo=date.tzinfo or datetime.UTC).timestamp() - time.time()
    return _parse_duration(google_delay)


def _delay_in(message: str) -> float | None:
    return _parse_duration(delay[1]) if (delay := _DELAY.search(message)) else None


def _parse_duration(duration: str) -> float | None:
    """Parse a duration such as "9m38.5s" or "20 seconds"."""
    amounts = _AMOUNT.findall(duration.lower())
    return sum(float(number) * _UNITS.get(unit, _UNITS[unit[0]]) for number, unit in amounts) if amounts else None
