"""What Codex's complaints mean for a run."""

import re

from skilleval.core.errors import HarnessError
from skilleval.harnesses.retries import http_error

CURE = "Set OPENAI_API_KEY. A ChatGPT login can't be used, since renewing it would sign you out."

_STATUS = re.compile(r"(?:unexpected status|last status:) ([45]\d\d)\b")
_NO_SERVICE = re.compile(r"stream disconnected|error sending request|connection|timed out|timeout", re.IGNORECASE)
_OVERLOAD = re.compile(r"high demand|at capacity|overloaded", re.IGNORECASE)
_DELAY = re.compile(r"try again in (\d+(?:\.\d+)?) ?(ms|s)", re.IGNORECASE)


def told_error(message: str, cause: str = "") -> HarnessError:
    """Codex gives the status only in words, and for some not at all."""
    if found := _STATUS.search(message):
        status = int(found[1])
    elif re.search(r"quota exceeded|usage limit", message, re.IGNORECASE):
        status = 402
    elif re.search(r"rate limit", message, re.IGNORECASE):
        status = 429
    elif _OVERLOAD.search(message):
        status = 500
    elif cause == "model_not_found":
        status = 404
    elif _NO_SERVICE.search(message):
        return http_error(None, message)
    else:
        return HarnessError(message, kind="api_error")
    delay = _DELAY.search(message)
    seconds = float(delay[1]) / (1000 if delay[2] == "ms" else 1) if delay else None
    return http_error(status, f"{message}. {CURE}" if status == 401 else message, retry_after=seconds)
