"""The agents under test. Each harness turns a request into a reply."""

from skilleval.core.conversation import Tool
from skilleval.harnesses.api.agent import ApiAgent
from skilleval.harnesses.cli.claude_code import ClaudeCode
from skilleval.harnesses.cli.codex import Codex
from skilleval.harnesses.cli.gemini_cli import GeminiCli
from skilleval.harnesses.command import CommandHarness
from skilleval.harnesses.function import FunctionHarness
from skilleval.harnesses.tools.binding import BoundTool, tools_for

__all__ = [
    "ApiAgent",
    "BoundTool",
    "ClaudeCode",
    "Codex",
    "CommandHarness",
    "FunctionHarness",
    "GeminiCli",
    "Tool",
    "tools_for",
]
