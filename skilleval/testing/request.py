"""The request that a script receives, in the same form for every agent and API."""

from collections.abc import Mapping, Sequence
from typing import Any

from attrs import evolve, field, frozen

from skilleval.core.conversation import ToolCall
from skilleval.testing.agents import OfferedTools, listed_skills, tool_output, user_text
from skilleval.testing.apis.base import ParsedRequest, Part, Text, ToolResult, ToolUse
from skilleval.testing.steps import Call


@frozen(kw_only=True, eq=False)
class ModelRequest:
    """One request to a scripted model, the same whichever agent sent it.

    Attributes:
        model: The model's id, as it was sent.
        prompt: The user's latest message, without the agent's reminders, tool results or skill bodies.
        system: The system prompt.
        skills: The description of each skill that the model is offered, by name.
        tools: The common names of the tools that the model is offered.
        calls: The tool calls made since `prompt`, with their results.
        text: All text that was sent, including earlier turns and opened skills.
        body: The raw JSON body.
        headers: The HTTP headers, with lower-case names.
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


def build_request(
    parsed: ParsedRequest, headers: Mapping[str, str], translated: Mapping[str, Call]
) -> tuple[ModelRequest, OfferedTools]:
    """Return the script's view of a request, and the tools that it offers.

    `translated` maps the id of each call that was translated for the agent to the script's original call.
    """
    messages = [part for part in parsed.parts if isinstance(part, Text)]
    system = "\n".join(part.text for part in messages if part.role == "system" and part.text)
    texts = [
        part.text if isinstance(part, Text) else part.output for part in parsed.parts if not isinstance(part, ToolUse)
    ]
    prompt, calls = _latest_turn(parsed.parts, translated)
    skills = listed_skills(part.text for part in messages)
    offered = OfferedTools(parsed.tools, system, headers.get("user-agent", ""), skills)
    request = ModelRequest(
        model=parsed.model,
        prompt=prompt,
        system=system,
        skills=skills,
        tools=offered.common_names(),
        calls=calls,
        text="\n".join(filter(None, texts)),
        body=parsed.body,
        headers=headers,
    )
    return request, offered


def _latest_turn(parts: Sequence[Part], translated: Mapping[str, Call]) -> tuple[str, tuple[ToolCall, ...]]:
    """Return the user's latest message, and the tool calls made since then."""
    prompt = ""
    calls: dict[str, ToolCall] = {}
    for part in parts:
        if isinstance(part, ToolUse):
            call = translated.get(part.id, part)
            calls[part.id] = ToolCall(call.name, call.arguments)
        elif isinstance(part, ToolResult):
            if part.id in calls:
                output, failed = tool_output(part.output)
                calls[part.id] = evolve(calls[part.id], output=output, failed=failed or part.failed)
        elif part.role == "user" and (words := user_text(part.text)).strip():
            prompt, calls = words, {}
    return prompt, tuple(calls.values())
