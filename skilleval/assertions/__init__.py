"""Checks of what an agent did. Each takes `weight=`, `name=` and `required=`; a plain function is one too."""

from skilleval.assertions.command import Command
from skilleval.assertions.content import Contains, Equals, NotRegex, Regex
from skilleval.assertions.criterion import Criterion
from skilleval.assertions.files import FileAbsent, FileExists
from skilleval.assertions.tool_calls import ToolCalled, ToolNotCalled

__all__ = [
    "Command",
    "Contains",
    "Criterion",
    "Equals",
    "FileAbsent",
    "FileExists",
    "NotRegex",
    "Regex",
    "ToolCalled",
    "ToolNotCalled",
]
