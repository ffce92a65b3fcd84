"""A model's tool calls, from whatever a server makes of them."""

import json
import uuid
from collections.abc import Iterable, Mapping
from typing import Any

from skilleval.core.conversation import ToolCall
from skilleval.core.text import excerpt
from skilleval.harnesses.api.exchange import sound


def with_own_ids(uses: Iterable[dict[str, Any]], field: str) -> dict[str, dict[str, Any]]:
    """Some servers give no id, or the same one to every call. Such a call is given its own."""
    found: dict[str, dict[str, Any]] = {}
    for use in uses:
        given = use.get(field)
        use[field] = key = given if isinstance(given, str) and given and given not in found else _new_id()
        found[key] = use
    return found


def call_of(name: object, written: object) -> ToolCall:
    """If the arguments are neither a JSON object nor the text of one, the call has failed already."""
    try:
        arguments = (sound(written) if isinstance(written, str) else written) if written else {}
    except (ValueError, RecursionError):
        arguments = None
    if isinstance(arguments, Mapping):
        return ToolCall(str(name), dict(arguments))
    return ToolCall(str(name), output=f"The arguments must be a JSON object, not {excerpt(str(written))}.", failed=True)


def as_sent_back(call: ToolCall, written: object) -> str:
    """The arguments for the next request, which a server that parses them would refuse if they were no JSON object."""
    return written if isinstance(written, str) and call.arguments else json.dumps(call.arguments)


def _new_id() -> str:
    return f"call_{uuid.uuid4().hex}"
