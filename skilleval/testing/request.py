"""What a script gets to decide from."""

from collections.abc import Mapping, Sequence
from typing import Any

from attrs import evolve, field, frozen

from skilleval.core.conversation import ToolCall
from skilleval.testing.agents import OfferedTools, listed_skills, tool_output, user_text
from skilleval.testing.steps import Call
from skilleval.testing.wires.wire import ParsedRequest, Part, Text, ToolResult, ToolUse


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


def understand(
    heard: ParsedRequest, headers: Mapping[str, str], scripted: Mapping[str, Call]
) -> tuple[ModelRequest, OfferedTools]:
    """The request and the tools that it offers. `scripted` has the calls that were translated, by their ids."""
    said = [part for part in heard.parts if isinstance(part, Text)]
    system = "\n".join(part.text for part in said if part.role == "system" and part.text)
    texts = [
        part.text if isinstance(part, Text) else part.output for part in heard.parts if not isinstance(part, ToolUse)
    ]
    prompt, calls = _latest_turn(heard.parts, scripted)
    offer = OfferedTools(heard.tools, system, headers.get("user-agent", ""))
    request = ModelRequest(
        model=heard.model,
        prompt=prompt,
        system=system,
        skills=listed_skills(part.text for part in said),
        tools=offer.common_names(),
        calls=calls,
        text="\n".join(filter(None, texts)),
        body=heard.body,
        headers=headers,
    )
    return request, offer


def _latest_turn(parts: Sequence[Part], scripted: Mapping[str, Call]) -> tuple[str, tuple[ToolCall, ...]]:
    prompt = ""
    calls: dict[str, ToolCall] = {}
    for part in parts:
        if isinstance(part, ToolUse):
            call = scripted.get(part.id, part)
            calls[part.id] = ToolCall(call.name, call.arguments)
        elif isinstance(part, ToolResult):
            if part.id in calls:
                output, failed = tool_output(part.output)
                calls[part.id] = evolve(calls[part.id], output=output, failed=failed or part.failed)
        elif part.role == "user" and (words := user_text(part.text)).strip():
            prompt, calls = words, {}
    return prompt, tuple(calls.values())
