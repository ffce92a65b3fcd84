"""One request through either SDK, with all that can go wrong as a `HarnessError`."""

import contextlib
import datetime
import email.utils
import json
import math
import re
import time
from collections.abc import Awaitable, Callable, Mapping
from types import ModuleType
from typing import Any

from attrs import frozen

from skilleval.core.errors import HarnessError
from skilleval.core.text import encodable, excerpt
from skilleval.core.usage import Usage
from skilleval.harnesses.api.provider import Answer, Item
from skilleval.harnesses.retries import http_error

_RETRY_DELAY = re.compile(r'"retryDelay":\s*"(\d+(?:\.\d+)?)s"')  # Gemini's Retry-After
_WRONG_KEY = re.compile(r"API_KEY_INVALID|API key not valid|pass a valid API key")  # Gemini's 401 is a 400.


@frozen
class Exchange:
    """`cures` has the advice for a status. Both SDKs name their errors alike."""

    sdk: ModuleType
    host: str
    cures: Mapping[int, str]

    async def ask(self, request: Awaitable[Any], read: Callable[[Item], Answer]) -> Answer:
        """`request` gives a raw response, because the SDKs validate none, and reasoning must go back as it came."""
        try:
            response = (await request).http_response
            body = await response.aread()
        except self.sdk.APIStatusError as error:
            raise self._refused(error.status_code, error.response.text, error.response.headers) from None
        except self.sdk.APIConnectionError as error:
            reason = str(error.__cause__ or "") or error.message
            raise http_error(None, f"The connection to {self.host} failed: {reason}") from None
        except Exception as error:  # Such as a setting that is no JSON, or a profile that can't be renewed.
            raise HarnessError(f"The request to {self.host} can't be made: {error}", kind="api_error") from None
        try:
            return read(sound(body))
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise self._unreadable(body.decode("utf-8", "replace"), response.headers) from None

    def _unreadable(self, body: str, headers: Mapping[str, str]) -> HarnessError:
        with contextlib.suppress(ValueError, LookupError, TypeError, RecursionError):
            if (status := json.loads(body)["error"]["code"]) in range(400, 600):  # A gateway that had sent its 200.
                return self._refused(status, body, headers)
        message = f"{self.host} answered with something other than a message: {excerpt(body)}"
        if body.lstrip().startswith("<"):
            message += ". That is a web page: check the base URL and any proxy."
        return HarnessError(message, kind="api_error", transient=True, usage=Usage(partial=True))

    def _refused(self, status: int, body: str, headers: Mapping[str, str]) -> HarnessError:
        meant = status
        if status == 429 and '"insufficient_quota"' in body:  # OpenAI's 402, which no waiting mends.
            meant = 402
        elif status == 400 and _WRONG_KEY.search(body):
            meant = 401
        message = f"The API answered {status}: {excerpt(_message_in(body), 1000)} {self.cures.get(meant, '')}"
        return http_error(meant, message.rstrip(), retry_after=_retry_after(headers, body))


def sound(text: str | bytes) -> Any:
    """The data in JSON text, without the lone surrogates that could not be sent back."""
    return json.loads(encodable(json.dumps(json.loads(text), ensure_ascii=False)))


def _message_in(body: str) -> str:
    try:
        data = json.loads(body)
        return str((data[0] if isinstance(data, list) else data)["error"]["message"])
    except (ValueError, LookupError, TypeError):
        return body


def _retry_after(headers: Mapping[str, str], body: str) -> float | None:
    for name, per_second in (("retry-after-ms", 1000), ("retry-after", 1)):
        with contextlib.suppress(ValueError):
            if math.isfinite(wait := float(headers.get(name, ""))):
                return wait / per_second
    with contextlib.suppress(ValueError, OverflowError):
        date = email.utils.parsedate_to_datetime(headers.get("retry-after", ""))
        return date.replace(tzinfo=date.tzinfo or datetime.UTC).timestamp() - time.time()
    return float(delay[1]) if (delay := _RETRY_DELAY.search(body)) else None
