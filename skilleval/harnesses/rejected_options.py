"""Which part of a request a server has rejected, and remembering that for its endpoint."""

import re
import time
from collections.abc import Hashable, Mapping
from typing import Literal

from skilleval.core.errors import ErrorKind, HarnessError

Option = Literal["temperature", "schema", "max_tokens", "caching", "reasoning", "tools"]
Overrides = Mapping[Option, object]
"""What to send in place of the usual value. `None` leaves the option out."""

_TOOLS = r"(?:tools|tool[ _-](?:use|call\w*|choice)|function[ _-]call\w*)"
_WORDS: Mapping[Option, str] = {
    "temperature": r"temperature",
    "schema": r"response_?format|output_config|output_format|text\.format|\Wtext['\"`]|json[ _-]?(?:schema|mode|object)"
    r"|structured[ _-]output|mime[ _]?type|response_?schema|grammar|guided[ _-]|handle the requested parameters",
    "max_tokens": r"max_(?:completion_|output_|new_)?tokens|maximum tokens|output tokens",
    "caching": r"cache_control|prompt caching",
    "reasoning": r"encrypted[ _]content|\Winclude['\"`:]|: include\b",
    # Narrower than the others, since one malformed tool must not pass for a server that takes none.
    "tools": rf"(?:(?:not|n't|no endpoints found that) (?:currently )?support|unsupported|unrecognized|unknown param)"
    rf"[^.]{{0,40}}\b{_TOOLS}(?![\w\[]|\.\d)"
    rf"|\b{_TOOLS}(?![\w\[])[^.]{{0,40}}(?:not (?:currently )?(?:supported|enabled|allowed|permitted)|unsupported)"
    r"|enable-auto-tool-choice|requires --jinja",
}
_KEPT_FOR = 900  # seconds; a notebook outlives a server that is restarted with other settings

_known: dict[Hashable, tuple[float, Overrides]] = {}


def rejects_option(error: HarnessError, option: Option) -> bool:
    """Whether the server turned the request down, and names this option as the cause."""
    # The status is no guide: llama.cpp rejects with 500, and OpenRouter with 404.
    refused = error.kind in (ErrorKind.API, ErrorKind.MODEL) and not (error.usage and error.usage.tokens)
    return refused and re.search(_WORDS[option], str(error), re.IGNORECASE) is not None


def store_overrides(endpoint: Hashable, changes: Overrides) -> None:
    """Call this once a request with these changes was answered, which shows that they were the cure."""
    _known[endpoint] = time.monotonic(), {**get_overrides(endpoint), **changes}


def get_overrides(endpoint: Hashable) -> Overrides:
    """What this process has learned of an endpoint, which stands for one model on one server."""
    since, changes = _known.get(endpoint, (0, {}))
    return changes if time.monotonic() - since < _KEPT_FOR else {}
