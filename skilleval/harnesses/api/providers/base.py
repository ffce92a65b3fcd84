"""A model's tool calls, from whatever a server makes of them."""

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

PROBE_HEADER = "x-skilleval-probe"


def token_count(reported: object, name: str) -> int | None:
    """A number of tokens in what a server reported, if it is one."""
    value = reported.get(name) if isinstance(reported, dict) else None
    return int(value) if isinstance(value, int | float) and 0 <= value < math.inf else None


def parse_json(text: str | bytes) -> Any:
    """The data in JSON text, without the lone surrogates that could not be sent back."""
    return json.loads(encodable(json.dumps(json.loads(text), ensure_ascii=False)))


@frozen(kw_only=True)
class Connection:
    """One model on one account. `client` is an SDK's, and `model` is the id that its requests carry.

    `headers` go with every request, and `hints` has the advice for a status. `keys` are the secrets that it sends.
    `priced_as` is the provider and the model to look up in the price list.
    """

    client: Any
    model: str
    headers: Mapping[str, Any] = field(repr=False)
    hints: Hints
    keys: tuple[str, ...] = field(repr=False)
    priced_as: tuple[str, str]


# MERGED FROM harnesses.api.provider: What the tool loop needs of a model's API.


MAX_TOKENS = 21_000  # About the most that Anthropic's SDK expects to arrive in time without streaming.

Item = Mapping[str, Any]
"""A part of a conversation, in the provider's own form."""


@frozen
class ToolSpec:
    """A tool as the model is told of it. `schema` is the JSON Schema of its arguments."""

    name: str
    description: str
    schema: Mapping[str, Any]


@frozen(kw_only=True)
class Question:
    """One request. `options` are the parts that it can do without, and `settings` the caller's own fields."""

    system: str
    items: Sequence[Item]
    tools: Sequence[ToolSpec]
    options: Mapping[Option, Any]
    settings: Mapping[str, Any]
    headers: Mapping[str, str] = field(factory=dict)


@frozen(kw_only=True)
class Answer:
    """One message of the model. `calls` are by their ids. `cut_off` is set if the model did not get to its end.

    `model` is the one that the server says answered, and `reasoned` whether it sent reasoning beside the text.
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
    """One model behind one API."""

    @property
    def connection(self) -> Connection: ...

    @property
    def keys(self) -> Sequence[str]:
        """The secrets that it sends."""

    @property
    def model(self) -> str:
        """The vendor's own id of the model."""

    @property
    def endpoint(self) -> Hashable:
        """The same for all requests to this model through this API on this server."""

    @property
    def usual_options(self) -> Mapping[Option, Any]:
        """Those that every request has. One whose value is `None` is sent only if the server asks for it."""

    @property
    def length_field(self) -> str:
        """The setting that limits the length of an answer."""

    def said(self, role: str, texts: Sequence[str]) -> Sequence[Item]:
        """A message made of these texts."""

    def results(self, calls: Mapping[str, ToolCall]) -> Sequence[Item]:
        """What these calls returned."""

    async def ask(self, question: Question) -> Answer:
        """Make one request, with no retry and no time limit. Every failure is a `HarnessError`."""


def assign_call_ids(uses: Iterable[dict[str, Any]], field: str) -> dict[str, dict[str, Any]]:
    """Some servers give no id, or the same one to every call. Such a call is given its own."""
    found: dict[str, dict[str, Any]] = {}
    for use in uses:
        given = use.get(field)
        use[field] = key = given if isinstance(given, str) and given and given not in found else _new_id()
        found[key] = use
    return found


def parse_tool_call(name: object, written: object) -> ToolCall:
    """If the arguments are neither a JSON object nor the text of one, the call has failed already."""
    try:
        arguments = (parse_json(written) if isinstance(written, str) else written) if written else {}
    except (ValueError, RecursionError):
        arguments = None
    if isinstance(arguments, Mapping):
        return ToolCall(str(name), dict(arguments))
    return ToolCall(str(name), output=f"The arguments must be a JSON object, not {excerpt(str(written))}.", failed=True)


def arguments_json(call: ToolCall, written: object) -> str:
    """The arguments for the next request, which a server that parses them would refuse if they were no JSON object."""
    return written if isinstance(written, str) and call.arguments else json.dumps(call.arguments)


def _new_id() -> str:
    return f"call_{uuid.uuid4().hex}"
