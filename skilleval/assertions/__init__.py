"""Checks of what an agent did. Each takes `weight=`, `name=` and `required=`; a plain function is one too."""

from skilleval.assertions.command import CodeJudge, Command
from skilleval.assertions.composite import Composite, Not
from skilleval.assertions.content import Contains, Equals, NotRegex, Regex
from skilleval.assertions.criterion import Criterion
from skilleval.assertions.files import FileAbsent, FileCreated, FileExists
from skilleval.assertions.json_checks import IsJson, JsonField
from skilleval.assertions.limits import Limits
from skilleval.assertions.tool_calls import SkillOpened, ToolCalled, ToolNotCalled, ToolTrajectory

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
