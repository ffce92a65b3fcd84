"""What a script gets to decide from."""

from collections.abc import Mapping
from typing import Any

from attrs import field, frozen

from skilleval.core.conversation import ToolCall


@frozen(kw_only=True, eq=False)
class ModelRequest:
    """One request to a scripted model, the same whichever agent sent it.

    `prompt` is the user's latest own words, without the agent's reminders, tool results or skill bodies. `calls` are
    the tool calls made since then, with their results. `skills` maps each skill on offer to its description, and
    `tools` names the tools. `text` is all text that was sent, earlier turns and opened skills included. `body` is the
    raw JSON, and `headers` have lower-case names.
    """

    model: str
    prompt: str
    system: str = field(repr=False)
    skills: Mapping[str, str] = field(repr=lambda skills: repr(list(skills)))
    tools: tuple[str, ...]
    calls: tuple[ToolCall, ...]
    text: str = field(repr=False)
    body: Mapping[str, Any] = field(repr=False)
    headers: Mapping[str, str] = field(repr=False)
