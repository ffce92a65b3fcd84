"""The APIs that a scripted model serves. Each module implements the `Api` protocol."""

from skilleval.testing.apis import anthropic, gemini, openai_chat, openai_responses
from skilleval.testing.apis.base import Api

APIS: tuple[Api, ...] = (anthropic, openai_responses, openai_chat, gemini)
