"""Detecting which optional part of a request a server rejects, and caching what it accepts instead."""

import re
import time
from collections.abc import Hashable, Mapping
from typing import Literal

from skilleval.core.errors import ErrorKind, HarnessError

Option = Literal["temperature", "schema", "max_tokens", "caching", "reasoning", "tools"]
Overrides = Mapping[Option, object]
"""What to send in place of the usual value. `None` leaves the option out."""

_TOOLS = r"(?:tools|tool[ _-](?:use|call\w*|choice)|function[ _-]call\w*)"
_PATTERNS: Mapping[Option, str] = {
    "temperature": r"temperature",
    "schema": r"response_?format|output_config|output_format|text\.format|\Wtext['\"`]|json[ _-]?(?:schema|mode|object)"
    r"|structured[ _-]output|mime[ _]?type|response_?schema|grammar|guided[ _-]|handle the requested parameters",
    "max_tokens": r"max_(?:completion_|output_|new_)?tokens|maximum tokens|output tokens",
    "caching": r"cache_control|prompt caching",
    "reasoning": r"encrypted[ _]content|\Winclude['\"`:]|: include\b",
    # Narrower than the others, so that one malformed tool is not mistaken for a server without tools.
    "tools": rf"(?:(?:not|n't|no endpoints found that) (?:currently )?support|unsupported|unrecognized|unknown param)"
    rf"[^.]{{0,40}}\b{_TOOLS}(?![\w\[]|\.\d)"
    rf"|\b{_TOOLS}(?![\w\[])[^.]{{0,40}}(?:not (?:currently )?(?:supported|enabled|allowed|permitted)|unsupported)"
    r"|enable-auto-tool-choice|requires --jinja",
}
_CACHE_SECONDS = 900  # A server may be restarted with other settings while a notebook keeps running.

_cache: dict[Hashable, tuple[float, Overrides]] = {}


def rejects_option(error: HarnessError, option: Option) -> bool:
    """Whether the server rejected the request and names this option as the cause."""
    # The status doesn't tell: llama.cpp rejects with 500, and OpenRouter with 404.
    rejected = error.kind in (ErrorKind.API, ErrorKind.MODEL) and not (error.usage and error.usage.tokens)
    return rejected and re.search(_PATTERNS[option], str(error), re.IGNORECASE) is not None


def store_overrides(endpoint: Hashable, overrides: Overrides) -> None:
    """Cache overrides for an endpoint. Call this only after a request with them succeeded."""
    _cache[endpoint] = time.monotonic(), {**get_overrides(endpoint), **overrides}


def get_overrides(endpoint: Hashable) -> Overrides:
    """The overrides that this process has cached for an endpoint, which is one model on one server."""
    stored_at, overrides = _cache.get(endpoint, (0, {}))
    return overrides if time.monotonic() - stored_at < _CACHE_SECONDS else {}
