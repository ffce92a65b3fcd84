"""Checks of what an agent did. A plain function of the `Outcome` is an assertion too.

Every assertion here takes these keyword arguments:

- `weight`: its share of the trial's score. The default is 1.
- `name`: the text of its verdict. The default describes the check.
- `required`: whether its failure fails the trial even when the score reaches the case's threshold.
- `min_score`: the lowest score that passes, from 0 to 1, for an assertion that gives partial scores.
- `in_lift`: whether its verdict counts in the lift. By default only checks that the skill was opened don't.

AgentV's `required: 0.6` is `required=True, min_score=0.6`. A plugin grader's `arm: with-only` is `in_lift=False`, and
`arm: both` is `in_lift=True`.
"""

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
