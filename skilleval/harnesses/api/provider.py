"""What the tool loop needs of a model's API."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from attrs import frozen

from skilleval.core.conversation import StopReason, ToolCall
from skilleval.core.usage import Usage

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
    system: str
    items: Sequence[Item]
    tools: Sequence[ToolSpec]
    temperature: float | None
    settings: Mapping[str, Any]


@frozen(kw_only=True)
class Answer:
    """One message of the model. `calls` are by their ids. `cut_off` is set if the model did not get to its end."""

    text: str
    calls: Mapping[str, ToolCall]
    cut_off: StopReason | None
    usage: Usage
    items: Sequence[Item]


class Provider(Protocol):
    """One model behind one API."""

    @property
    def keys(self) -> Sequence[str]:
        """The secrets that it sends."""

    def said(self, role: str, texts: Sequence[str]) -> Sequence[Item]:
        """A message made of these texts."""

    def results(self, calls: Mapping[str, ToolCall]) -> Sequence[Item]:
        """What these calls returned."""

    async def ask(self, question: Question) -> Answer:
        """Make one request, with no retry and no time limit. Every failure is a `HarnessError`."""
