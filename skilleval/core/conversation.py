"""What goes to an agent and what comes back."""

import functools
import inspect
import json
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Literal

from attrs import Factory, evolve, field, frozen

from skilleval.core import validators
from skilleval.core.errors import ArgumentError, ErrorKind
from skilleval.core.secrets import contains_secret, redact, redact_data
from skilleval.core.text import clean, encodable
from skilleval.core.usage import Usage

# MERGED FROM core.template: `{{threadContext.*}}` in a system prompt.


_VARIABLE = re.compile(r"\{\{\s*threadContext\.([^{}]+)\}\}")


class _Resolved(str):
    """Text whose braces came from a value. It is not searched for variables again."""


def resolve_template(template: str, context: Mapping[str, Any]) -> str:
    """`template` with each variable's value, or with nothing where it is unset. Other braces stay as they are."""
    if isinstance(template, _Resolved) or "{{" not in template:
        return template
    thread = context.get("threadContext", context)
    if isinstance(thread, Mapping) and "params" not in thread:
        # Spelt as in a Struere file, or with the parameters beside the channel: neither may resolve to nothing.
        thread = {**thread, "params": thread.get("contextParams", thread)}
    return _final(_VARIABLE.sub(lambda found: _written(_look_up(thread, found[1].strip())), template))


def join_prompts(*templates: str | None, context: Mapping[str, Any]) -> str | None:
    """Several system prompts, resolved, as one."""
    return _final("\n\n".join(resolve_template(template, context) for template in templates if template)) or None


def _final(text: str) -> str:
    return _Resolved(text) if _VARIABLE.search(text) else text


def _look_up(value: object, path: str) -> object:
    if not isinstance(value, Mapping):
        return None
    by_name = {str(key): item for key, item in value.items()}
    first, _, rest = path.partition(".")
    return by_name[path] if path in by_name else _look_up(by_name.get(first), rest)


def _written(value: object) -> str:
    if isinstance(value, bool | Mapping | list | tuple):
        return json.dumps(dict(value) if isinstance(value, Mapping) else value, ensure_ascii=False, default=str)
    return "" if value is None else str(value)


# MERGED FROM core.tool: A Python function that an agent may call.


def _named(tool: "Tool") -> object:
    function = tool.function
    if not callable(function):
        raise ArgumentError(f"{function!r} is not a tool. Pass a function; allowed_tools takes the names of tools.")
    while isinstance(function, functools.partial):
        function = function.func
    return function if hasattr(function, "__name__") else type(function)


@frozen
class Tool:
    """`function` as a tool of the agent. The name, description and JSON Schema come from the function unless given.

    The function, plain or async, runs unconfined in the caller's process and gets the arguments by name. The model
    is shown text as it is, other results as JSON, and an exception as a failed call.
    """

    function: Callable[..., Any]
    name: str = field(
        default=Factory(lambda tool: getattr(_named(tool), "__name__", ""), takes_self=True),
        validator=validators.not_blank,
        kw_only=True,
    )
    description: str = field(
        default=Factory(lambda tool: inspect.getdoc(_named(tool)) or "", takes_self=True), kw_only=True
    )
    schema: Mapping[str, Any] | None = field(default=None, kw_only=True, hash=False)

    def __attrs_post_init__(self) -> None:
        _named(self)
        if self.name == "<lambda>":
            raise ArgumentError('A lambda has no name for the model to call. Write Tool(function, name="...").')
        if self.schema is not None and not (isinstance(self.schema, Mapping) and self.schema.get("type") == "object"):
            raise ArgumentError(f'The schema of the tool "{self.name}" must be a JSON Schema with "type": "object".')


def as_tools(value: Iterable[Tool | Callable[..., Any]]) -> tuple[Tool, ...]:
    if not value:
        return ()
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        raise ArgumentError(f"tools is a list of functions or Tool records, not {value!r}.")
    tools = tuple(tool if isinstance(tool, Tool) else Tool(tool) for tool in value)
    for name, count in Counter(tool.name for tool in tools).items():
        if count > 1:
            raise ArgumentError(f'Two tools are called "{name}". Rename one with Tool(function, name="...").')
    return tools


def combine_tools(*groups: Iterable[Tool]) -> tuple[Tool, ...]:
    """All the tools. Of two with one name, the later stays."""
    return tuple({tool.name: tool for group in groups for tool in group}.values())


StopReason = Literal["finished", "timeout", "max_turns", "max_tokens", "refusal", "stopped"]

# Stored replies hold these words, and are known by them when they are graded again.
NO_TOOLS_NOTE = "The model's server takes no tools, so the model answered without them."


@frozen
class ToolCall:
    """One use of a tool. `output` is `None` if no result was seen; `failed` covers refusals too.

    `name` and `arguments` are the same for all agents: Bash, Read, Write, Edit, Glob, Grep, Skill, `mcp__server__tool`,
    or a `Tool`'s name. `native_name` is what the agent itself called it, if that differs. `step` counts the model's
    answers in this turn from 1, and says which of them made the call.
    """

    name: str
    arguments: Mapping[str, Any] = field(factory=dict, hash=False)
    output: str | None = field(default=None, kw_only=True)
    failed: bool = field(default=False, kw_only=True)
    native_name: str | None = field(default=None, kw_only=True)
    step: int | None = field(default=None, kw_only=True, eq=False)


@frozen
class Agent:
    """The harness that made a reply, and the version of its program or SDK."""

    name: str
    version: str | None = None
    fingerprint: str | None = field(default=None, kw_only=True, repr=False)


StopWhen = Callable[[Sequence[ToolCall]], bool]


@frozen
class Message:
    """Something said earlier in a conversation."""

    role: Literal["user", "assistant"]
    text: str = field(converter=encodable)

    def __attrs_post_init__(self) -> None:
        if self.role not in ("user", "assistant"):
            raise ArgumentError(f'A message\'s role is "user" or "assistant", not {self.role!r}.')


def messages(value: Iterable[Message]) -> tuple[Message, ...]:
    said = tuple(value)
    if said and not all(isinstance(message, Message) for message in said):
        raise ArgumentError('history is a list of Message records: write [Message("user", text)].')
    return said


def _calls(value: Iterable[ToolCall] | None) -> tuple[ToolCall, ...] | None:
    return None if value is None else tuple(value)


@frozen
class Request:
    """One turn for an agent. A limit that is `None` is left to the harness.

    `state` is that of the previous `Reply`. A `bare` request, as the judge makes, asks the agent to load no skill,
    memory file or setting from the workspace. `temperature` is used where the model takes one. `context` fills the
    `{{threadContext.*}}` of `system` as the request is made. `tools`, `env` and `settings` add to the harness's own.

    With `tools_optional`, a model whose server takes no tools answers without them, and the reply notes that.
    `schema` is a JSON Schema that the reply is asked to follow, where the harness and the server can do so.
    """

    prompt: str = field(converter=encodable)
    history: tuple[Message, ...] = field(default=(), converter=messages, kw_only=True)
    system: str | None = field(default=None, kw_only=True)
    allowed_tools: tuple[str, ...] | None = field(default=None, converter=validators.tool_rules, kw_only=True)
    max_turns: int | None = field(default=None, validator=validators.count, kw_only=True)
    timeout: float | None = field(default=None, validator=validators.duration, kw_only=True)
    tools: tuple[Tool, ...] = field(default=(), converter=as_tools, kw_only=True)
    context: Mapping[str, Any] = field(factory=dict, kw_only=True, hash=False)
    env: Mapping[str, str] = field(factory=dict, kw_only=True, hash=False, repr=False)
    settings: Mapping[str, Any] = field(factory=dict, kw_only=True, hash=False)
    temperature: float | None = field(default=None, kw_only=True)
    bare: bool = field(default=False, kw_only=True)
    tools_optional: bool = field(default=False, kw_only=True)
    schema: Mapping[str, Any] | None = field(default=None, kw_only=True, hash=False, repr=False)
    state: object = field(default=None, kw_only=True, eq=False, repr=False)
    stop_when: StopWhen | None = field(default=None, kw_only=True, eq=False, repr=False)

    def __attrs_post_init__(self) -> None:
        if self.system:
            object.__setattr__(self, "system", self.resolve(self.system))

    def resolve(self, template: str) -> str:
        """A harness's own system prompt with `{{threadContext.*}}` filled in from `context`, empty where unset."""
        return resolve_template(template, self.context)

    def should_stop(self, tool_calls: Sequence[ToolCall]) -> bool:
        """Whether the rest of this turn is no longer wanted. A harness that streams asks this as it goes."""
        return self.stop_when is not None and self.stop_when(tool_calls)


_UNKNOWN_USAGE = Usage()


@frozen
class Reply:
    """An agent's answer to one request. `tool_calls` is `None` if the agent can't report them.

    `preloaded` names the skills that the prompt called outright (`/name`), which load with no tool call. `log` holds
    the agent's raw output, capped and without secrets. `state` is whatever the harness needs for the next turn.
    `system` is the system prompt that was added, as resolved. `notes` say where the agent could not do as was asked,
    and `unlisted` names each skill whose description the model was not shown whole, with the cause.
    """

    text: str = field(converter=clean)
    tool_calls: tuple[ToolCall, ...] | None = field(default=None, converter=_calls, kw_only=True)
    usage: Usage = field(default=Factory(lambda: _UNKNOWN_USAGE), kw_only=True)
    stop_reason: StopReason = field(default="finished", kw_only=True)
    seconds: float | None = field(default=None, kw_only=True)
    preloaded: tuple[str, ...] = field(default=(), converter=validators.words, kw_only=True)
    agent: Agent | None = field(default=None, kw_only=True, repr=False)
    system: str | None = field(default=None, kw_only=True, repr=False)
    notes: tuple[str, ...] = field(default=(), converter=validators.words, kw_only=True)
    unlisted: Mapping[str, str] = field(factory=dict, kw_only=True, hash=False, repr=False)
    log: str = field(default="", kw_only=True, repr=False)
    state: object = field(default=None, kw_only=True, eq=False, repr=False)


def redact_reply(reply: Reply, secrets: Collection[str]) -> Reply:
    """The reply as a trial keeps it: without secrets and without the harness's state."""
    if not secrets or not (
        reply.tool_calls or contains_secret(reply.text, secrets) or contains_secret(reply.log, secrets)
    ):
        return reply if reply.state is None else evolve(reply, state=None)
    calls = reply.tool_calls and [
        evolve(call, arguments=redact_data(call.arguments, secrets), output=redact_data(call.output, secrets))
        for call in reply.tool_calls
    ]
    return evolve(reply, text=redact(reply.text, secrets), tool_calls=calls, log=redact(reply.log, secrets), state=None)


# MERGED FROM core.silence: A turn whose time ran out because the model fell silent, and not because the agent was slow.


# Stored replies hold these words, and are known by them when they are graded again.
_NOTE = "The time ran out while the model had been silent for most of the turn."


def silence_notes(silent: float, timeout: float) -> list[str]:
    """For the reply of a turn that ran out of time, after it had waited `silent` seconds for an answer."""
    return [_NOTE] if silent > timeout / 2 else []


def silence_error(replies: Iterable[Reply]) -> str | None:
    """The error that stands in for a failure. Work that passes stands, but work that fails may have been cut short."""
    if any(_NOTE in reply.notes for reply in replies):
        return ErrorKind.TIMEOUT.with_message(f"{_NOTE} Check the service, or raise timeout.")
    return None
