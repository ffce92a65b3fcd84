"""What a strict model refuses. docs/testing.md lists the rules and their sources."""

from collections.abc import Mapping
from typing import Protocol

from skilleval.testing import wires
from skilleval.testing.rules import anthropic, chat, gemini, gemini_chat, responses
from skilleval.testing.rules.base import Refusal
from skilleval.testing.wires.wire import Api, ParsedRequest


class Rules(Protocol):
    """One API's rules."""

    def check(self, heard: ParsedRequest, headers: Mapping[str, str]) -> None:
        """Raise a `Refusal` for the first rule that the request breaks."""

    def signature(self, heard: ParsedRequest) -> str | None:
        """What the answer is signed with, if the model signs its answers."""

    def error(self, refusal: Refusal) -> object:
        """The body of the response."""


_BY_WIRE: Mapping[Api, Rules] = {
    wires.anthropic: anthropic,
    wires.responses: responses,
    wires.chat: chat,
    wires.gemini: gemini,
}


def rules_for(wire: Api, model: str) -> Rules:
    if wire is wires.chat and model.removeprefix("models/").startswith("gemini-"):
        return gemini_chat
    return _BY_WIRE[wire]
