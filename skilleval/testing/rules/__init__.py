"""The rules by which a strict model refuses a request. docs/testing.md lists them and their sources."""

from collections.abc import Callable, Mapping

from attrs import frozen

from skilleval.testing import apis
from skilleval.testing.apis.base import Api, ParsedRequest
from skilleval.testing.rules import anthropic, anthropic_messages, gemini, openai
from skilleval.testing.rules.base import Refusal


@frozen
class Rules:
    """One API's rules.

    Attributes:
        check: Takes a request and its headers, and raises a `Refusal` for the first rule that it breaks.
        error: Returns the body of the response for a refusal.
        signature: Returns the signature for the answer to a request, if the model signs its answers.
    """

    check: Callable[[ParsedRequest, Mapping[str, str]], None]
    error: Callable[[Refusal], object]
    signature: Callable[[ParsedRequest], str | None] = lambda parsed: None


_RULES: Mapping[Api, Rules] = {
    apis.anthropic: Rules(anthropic.check, anthropic.error, anthropic_messages.signature),
    apis.openai_responses: Rules(openai.check_responses, openai.error),
    apis.openai_chat: Rules(openai.check_chat, openai.error),
    apis.gemini: Rules(gemini.check, gemini.error, gemini.signature),
}


def rules_for(api: Api, model: str) -> Rules:
    """Return the rules for a request. Gemini's models have their own rules for Chat Completions."""
    if api is apis.openai_chat and model.removeprefix("models/").startswith("gemini-"):
        return Rules(gemini.check_chat, gemini.chat_error, gemini.signature)
    return _RULES[api]
