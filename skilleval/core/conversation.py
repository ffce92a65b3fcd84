"""What is sent to an agent and what it returns: requests, replies, messages, tools and tool calls."""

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
from skilleval.core.text import WORKSPACE_FOLDER, clean, encodable
from skilleval.core.usage import Usage

StopReason = Literal["finished", "timeout", "max_turns", "max_tokens", "refusal", "stopped"]

# Don't reword these two notes: regrading recognises stored replies by them.
NO_TOOLS_NOTE = "The model's server takes no tools, so the model answered without them."

_SILENCE_NOTE = "The time ran out while the model had been silent for most of the turn."
POSSIBLE_CAUSE = "Possible cause: "

_WORKSPACE = re.compile(rf"/\S*?/{WORKSPACE_FOLDER}")
_VARIABLE = re.compile(r"\{\{\s*threadContext\.([^{}]+)\}\}")
_UNKNOWN_USAGE = Usage()


@frozen
class Message:
    """An earlier message of a conversation.

    Args:
        role: `"user"` or `"assistant"`.
        text: The message's text.

    Raises:
        SkillEvalError: If the role is anything else.
    """

    role: Literal["user", "assistant"]
    text: str = field(converter=encodable)

    def __attrs_post_init__(self) -> None:
        if self.role not in ("user", "assistant"):
            raise ArgumentError(f'A message\'s role is "user" or "assistant", not {self.role!r}.')


def as_messages(value: Iterable[Message]) -> tuple[Message, ...]:
    messages = tuple(value)
    if messages and not all(isinstance(message, Message) for message in messages):
        raise ArgumentError('history is a list of Message records: write [Message("user", text)].')
    return messages


def _underlying_callable(tool: "Tool") -> object:
    """Find the function or class that gives a tool its default name and description."""
    function = tool.function
    if not callable(function):
        raise ArgumentError(f"{function!r} is not a tool. Pass a function; allowed_tools takes the names of tools.")
    while isinstance(function, functools.partial):
        function = function.func
    return function if hasattr(function, "__name__") else type(function)


@frozen
class Tool:
    """A Python function that the agent can call as a tool.

    The model gets a text result as it is, any other result as JSON, and an exception as a failed call.

    Args:
        function: A plain or async function. It gets its arguments by name, and runs in the caller's process, outside
            the sandbox.
        name: The name that the model calls it by. The default is the function's name.
        description: What the model is told about it. The default is the function's docstring.
        schema: The JSON Schema of its arguments. The default is made from the function's signature.

    Raises:
        SkillEvalError: If `function` is not callable, the tool has no name, or `schema` is not that of an object.
    """

    function: Callable[..., Any]
    name: str = field(
        default=Factory(lambda tool: getattr(_underlying_callable(tool), "__name__", ""), takes_self=True),
        validator=validators.not_blank,
        kw_only=True,
    )
    description: str = field(
        default=Factory(lambda tool: inspect.getdoc(_underlying_callable(tool)) or "", takes_self=True), kw_only=True
    )
    schema: Mapping[str, Any] | None = field(default=None, kw_only=True, hash=False)

    def __attrs_post_init__(self) -> None:
        _underlying_callable(self)
        if self.name == "<lambda>":
            raise ArgumentError('A lambda has no name for the model to call. Write Tool(function, name="...").')
        if self.schema is not None and not (isinstance(self.schema, Mapping) and self.schema.get("type") == "object"):
            raise ArgumentError(f'The schema of the tool "{self.name}" must be a JSON Schema with "type": "object".')


def as_tools(value: Iterable[Tool | Callable[..., Any]]) -> tuple[Tool, ...]:
    """Convert a list of functions and `Tool`s to tools. Raises `ArgumentError` if two have the same name."""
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
    """Merge groups of tools. Of two with the same name, the later one is used."""
    return tuple({tool.name: tool for group in groups for tool in group}.values())


@frozen
class ToolCall:
    """One call of a tool by the agent.

    Args:
        name: The tool's name, which is the same for all agents: Bash, Read, Write, Edit, Glob, Grep, Skill,
            `mcp__server__tool`, or the name of a `Tool`.
        arguments: Its arguments, which also have the same names for all agents.
        output: Its result, or `None` if no result was seen.
        failed: Whether it failed or was refused.
        native_name: The agent's own name for the tool, if that differs.
        step: Which of the model's answers in this turn made the call, counted from 1.
    """

    name: str
    arguments: Mapping[str, Any] = field(factory=dict, hash=False)
    output: str | None = field(default=None, kw_only=True)
    failed: bool = field(default=False, kw_only=True)
    native_name: str | None = field(default=None, kw_only=True)
    step: int | None = field(default=None, kw_only=True, eq=False)


StopWhen = Callable[[Sequence[ToolCall]], bool]


@frozen
class Request:
    """What a harness is asked to do in one turn.

    Args:
        prompt: The user's message.
        history: The earlier `Message`s.
        system: A system prompt to add to the harness's own. Its variables are filled in when the request is made.
        allowed_tools, max_turns, timeout: As for `Case`. The harness decides those that are `None`.
        tools, env, settings: Tools, environment variables and settings to add to the harness's own.
        context: The values of `{{threadContext.*}}` in system prompts.
        temperature: The temperature, for models that accept one.
        bare: Whether the agent should load no skill, memory file or setting from the workspace. The judge sets this.
        tools_optional: Whether a model whose server accepts no tools may answer without them. The reply notes that.
        schema: A JSON Schema that the reply should follow, where the harness and the server support that.
        state: The `state` of the previous `Reply`.
        stop_when: A function of the tool calls so far, which `should_stop` calls.

    Raises:
        SkillEvalError: If a limit, the history or a tool is not valid.
    """

    prompt: str = field(converter=encodable)
    history: tuple[Message, ...] = field(default=(), converter=as_messages, kw_only=True)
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
        """Fill in the `{{threadContext.*}}` variables of a harness's own system prompt from `context`.

        Args:
            template: The system prompt.

        Returns:
            The prompt with the values filled in. An unset variable becomes empty.
        """
        return _resolve_template(template, self.context)

    def should_stop(self, tool_calls: Sequence[ToolCall]) -> bool:
        """Check whether the turn should end early. A harness that streams calls this as the agent works.

        Args:
            tool_calls: The calls of this turn so far.

        Returns:
            Whether the rest of the turn is no longer needed.
        """
        return self.stop_when is not None and self.stop_when(tool_calls)


@frozen
class Agent:
    """The harness that made a reply.

    Attributes:
        name: The harness's name.
        version: The version of its program or SDK, if it is known.
        fingerprint: What the harness's `fingerprint()` returned.
    """

    name: str
    version: str | None = None
    fingerprint: str | None = field(default=None, kw_only=True, repr=False)


def _as_calls(value: Iterable[ToolCall] | None) -> tuple[ToolCall, ...] | None:
    return None if value is None else tuple(value)


@frozen
class Reply:
    """An agent's answer to one request.

    Args:
        text: The answer. ANSI codes are removed, and line ends become `\\n`.
        tool_calls: The calls in order, or `None` if the agent can't report them.
        usage: What the turn spent.
        stop_reason: `"finished"`, `"timeout"`, `"max_turns"`, `"max_tokens"`, `"refusal"`, or `"stopped"` if the
            request's `should_stop` ended the turn.
        seconds: How long the turn took.
        preloaded: The names of the skills that the prompt called directly (`/name`). They load without a tool call.
        agent: The name and version of the harness.
        system: The system prompt that was added, with its variables filled in.
        notes: Sentences that say where the agent could not do what the request asked. Those that begin with
            "Possible cause:" name something that was refused or missing.
        unlisted: The name of each skill whose description the model did not get in full, with the cause.
        log: The agent's raw output, shortened and without secrets.
        state: Anything that the harness needs for the next turn.
    """

    text: str = field(converter=clean)
    tool_calls: tuple[ToolCall, ...] | None = field(default=None, converter=_as_calls, kw_only=True)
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
    """Copy a reply for storing in a trial: without secrets, and without the harness's state."""
    if not secrets or not (
        reply.tool_calls or contains_secret(reply.text, secrets) or contains_secret(reply.log, secrets)
    ):
        return reply if reply.state is None else evolve(reply, state=None)
    calls = reply.tool_calls and [
        evolve(call, arguments=redact_data(call.arguments, secrets), output=redact_data(call.output, secrets))
        for call in reply.tool_calls
    ]
    return evolve(reply, text=redact(reply.text, secrets), tool_calls=calls, log=redact(reply.log, secrets), state=None)


def possible_cause(text: str) -> str:
    """Make a note that reports show with a failed trial, since it names something that stood in the agent's way.

    The workspace's path is taken out, so that reports can count one cause over several trials.
    """
    return POSSIBLE_CAUSE + _WORKSPACE.sub("<workspace>", text)


def silence_notes(silent_seconds: float, timeout: float) -> list[str]:
    """Make the notes for a turn that timed out. There is one if the model was silent for most of the time."""
    return [_SILENCE_NOTE] if silent_seconds > timeout / 2 else []


def silence_error(replies: Iterable[Reply]) -> str | None:
    """Find the error that replaces a trial's failure if a turn timed out while the model was silent.

    A pass stays a pass, but failed work may only have been cut short.
    """
    if any(_SILENCE_NOTE in reply.notes for reply in replies):
        return ErrorKind.TIMEOUT.with_message(f"{_SILENCE_NOTE} Check the service, or raise timeout.")
    return None


def join_prompts(*templates: str | None, context: Mapping[str, Any]) -> str | None:
    """Resolve several system prompts and join them into one."""
    return (
        _mark_resolved("\n\n".join(_resolve_template(template, context) for template in templates if template)) or None
    )


def _resolve_template(template: str, context: Mapping[str, Any]) -> str:
    """Fill in each `{{threadContext.*}}` variable. An unset one becomes empty, and other braces stay as they are."""
    if isinstance(template, _Resolved) or "{{" not in template:
        return template
    thread = context.get("threadContext", context)
    if isinstance(thread, Mapping) and "params" not in thread:
        # Also accept Struere's `contextParams`, and parameters that are written beside the channel.
        thread = {**thread, "params": thread.get("contextParams", thread)}
    return _mark_resolved(_VARIABLE.sub(lambda match: _format_value(_look_up(thread, match[1].strip())), template))


class _Resolved(str):
    """Resolved text that still looks like a template, because a value had braces. It is not resolved again."""


def _mark_resolved(text: str) -> str:
    return _Resolved(text) if _VARIABLE.search(text) else text


def _look_up(value: object, path: str) -> object:
    if not isinstance(value, Mapping):
        return None
    by_name = {str(key): item for key, item in value.items()}
    first, _, rest = path.partition(".")
    return by_name[path] if path in by_name else _look_up(by_name.get(first), rest)


def _format_value(value: object) -> str:
    if isinstance(value, bool | Mapping | list | tuple):
        return json.dumps(dict(value) if isinstance(value, Mapping) else value, ensure_ascii=False, default=str)
    return "" if value is None else str(value)
