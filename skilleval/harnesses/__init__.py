"""Agents: each turns a request into a reply."""

from skilleval.harnesses.api.agent import ApiAgent
from skilleval.harnesses.cli.claude_code import ClaudeCode
from skilleval.harnesses.function import FunctionHarness

__all__ = ["ApiAgent", "ClaudeCode", "FunctionHarness"]
