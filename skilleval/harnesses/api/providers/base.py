"""The `Provider` interface, its records, and the parsing that all providers share."""

import json
import math
import uuid
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol

from attrs import field, frozen

from skilleval.core.conversation import StopReason, ToolCall
from skilleval.core.text import encodable, excerpt
from skilleval.core.usage import Usage
from skilleval.harnesses.provider_errors import Hints
from skilleval.harnesses.rejected_options import Option

MAX_TOKENS = 21_000  # About the most that Anthropic's SDK expects to arrive in time without streaming.

Item = Mapping[str, Any]
"""A message or other part of a conversation, in the provider's own format."""

PROBE_HEADER = "x-skilleval-probe"
"""Marks a request that only tests the server, so that a scripted model can tell it from the conversation."""


@frozen(kw_only=True)
class Connection:
    """An SDK's `client` for one model on one account. `model` is the id to put in requests.

    `headers` are sent with every request. `hints` are added to errors. `keys` are the secrets that the client sends.
    `priced_as` is the provider and the model to look up in the price list.
    """

    client: Any
    model: str
    headers: Mapping[str, Any] = field(repr=False)
    hints: Hints
    keys: tuple[str, ...] = field(repr=False)
    priced_as: tuple[str, str]


@frozen
class ToolSpec:
    """The definition of a tool that is sent to the model. `schema` is the JSON Schema of its arguments."""

    name: str
    description: str
    schema: Mapping[str, Any]


@frozen(kw_only=True)
class Question:
    """One request to the model. `options` may be dropped if the server rejects them. `settings` are the caller's."""

    system: str
    items: Sequence[Item]
    tools: Sequence[ToolSpec]
    options: Mapping[Option, Any]
    settings: Mapping[str, Any]
    headers: Mapping[str, str] = field(factory=dict)


@frozen(kw_only=True)
class Answer:
    """One response of the model. `calls` are keyed by id. `cut_off` is the reason, if the model did not finish.

    `items` is the response as it is sent back in later requests. `model` is the one that the server says answered.
    `reasoned` is whether it sent reasoning as well as text.
    """

    text: str
    calls: Mapping[str, ToolCall]
    cut_off: StopReason | None
    usage: Usage
    items: Sequence[Item]
    model: str | None
    reasoned: bool
    calls_were_text: bool = False


class Provider(Protocol):
    """Translates between the tool loop and one API, for one model."""

    @property
    def connection(self) -> Connection: ...

    @property
    def model(self) -> str:
        """The vendor's own id of the model."""

    @property
    def endpoint(self) -> Hashable:
        """A key for this model, API and server, under which rejected options are cached."""

    @property
    def default_options(self) -> Mapping[Option, Any]:
        """The options of every request. One whose value is `None` is sent only if the server asks for it."""

    @property
    def length_field(self) -> str:
        """The name of the setting that limits the length of an answer."""

    def message(self, role: str, texts: Sequence[str]) -> Sequence[Item]:
        """Format texts as one message of this role."""

    def tool_results(self, calls: Mapping[str, ToolCall]) -> Sequence[Item]:
        """Format the results of tool calls, which are keyed by id."""

    async def ask(self, question: Question) -> Answer:
        """Make one request, with no retry and no time limit. Every failure is a `HarnessError`."""


def token_count(reported: object, name: str) -> int | None:
    """Read a token count from a server's usage report. Returns `None` if it is missing or invalid."""
    value = reported.get(name) if isinstance(reported, dict) else None
    return int(value) if isinstance(value, int | float) and 0 <= value < math.inf else None


def parse_json(text: str | bytes) -> Any:
    """Parse JSON and replace lone surrogates, which could not be sent back to the server."""
    return json.loads(encodable(json.dumps(json.loads(text), ensure_ascii=False)))


def assign_call_ids(uses: Iterable[dict[str, Any]], field: str) -> dict[str, dict[str, Any]]:
    """Key raw tool calls by the id in `field`. Some servers omit or repeat ids, so such a call gets a new one."""
    by_id: dict[str, dict[str, Any]] = {}
    for use in uses:
        key = use.get(field)
        if not (isinstance(key, str) and key) or key in by_id:
            key = use[field] = f"call_{uuid.uuid4().hex}"
        by_id[key] = use
    return by_id


def parse_tool_call(name: object, raw: object) -> ToolCall:
    """Build a `ToolCall`. It is marked as failed if the arguments are neither a JSON object nor the text of one."""
    try:
        arguments = (parse_json(raw) if isinstance(raw, str) else raw) if raw else {}
    except (ValueError, RecursionError):
        arguments = None
    if isinstance(arguments, Mapping):
        return ToolCall(str(name), dict(arguments))
    return ToolCall(str(name), output=f"The arguments must be a JSON object, not {excerpt(str(raw))}.", failed=True)


def arguments_json(call: ToolCall, raw: object) -> str:
    """A call's arguments as they are sent back. They are always a JSON object, since a server may parse them."""
    return raw if isinstance(raw, str) and call.arguments else json.dumps(call.arguments)
