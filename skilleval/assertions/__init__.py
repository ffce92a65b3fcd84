"""Checks of what an agent did. Each takes `weight=`, `name=` and `required=`; a plain function is one too."""

from skilleval.assertions.activation import SkillOpened
from skilleval.assertions.code_judge import CodeJudge
from skilleval.assertions.command import Command
from skilleval.assertions.composite import Composite, Not
from skilleval.assertions.content import Contains, Equals, NotRegex, Regex
from skilleval.assertions.criterion import Criterion
from skilleval.assertions.files import FileAbsent, FileCreated, FileExists
from skilleval.assertions.limits import Limits
from skilleval.assertions.structured import IsJson, JsonField
from skilleval.assertions.tool_calls import ToolCalled, ToolNotCalled
from skilleval.assertions.trajectory import ToolTrajectory

__all__ = [
    "CodeJudge",
    "Command",
    "Composite",
    "Contains",
    "Criterion",
    "Equals",
    "FileAbsent",
    "FileCreated",
    "FileExists",
    "IsJson",
    "JsonField",
    "Limits",
    "Not",
    "NotRegex",
    "Regex",
    "SkillOpened",
    "ToolCalled",
    "ToolNotCalled",
    "ToolTrajectory",
]
