"""The APIs that a scripted model speaks, one module each."""

from skilleval.testing.wires import anthropic, chat, gemini, responses
from skilleval.testing.wires.wire import Api

WIRES: tuple[Api, ...] = (anthropic, responses, chat, gemini)
