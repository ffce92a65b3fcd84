"""Agents: each turns a request into a reply."""

from skilleval.core.tool import Tool
from skilleval.harnesses.api.agent import ApiAgent
from skilleval.harnesses.cli.claude_code import ClaudeCode
from skilleval.harnesses.command import CommandHarness
from skilleval.harnesses.function import FunctionHarness
from skilleval.harnesses.tools.offer import Offered, offer

__all__ = ["ApiAgent", "ClaudeCode", "CommandHarness", "FunctionHarness", "Offered", "Tool", "offer"]
