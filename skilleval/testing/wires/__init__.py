"""The APIs that a scripted model speaks, one module each."""

from skilleval.testing.wires import anthropic, chat, gemini, responses
from skilleval.testing.wires.wire import Wire

WIRES: tuple[Wire, ...] = (anthropic, responses, chat, gemini)
