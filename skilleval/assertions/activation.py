"""An assertion on whether the agent opened a skill."""

from pathlib import Path

from attrs import field, frozen
from attrs.validators import optional

from skilleval.assertions.base import BaseAssertion
from skilleval.assertions.tool_calls import calls_shown
from skilleval.core import validators
from skilleval.core.activation import activated
from skilleval.core.case import Outcome
from skilleval.core.skill import Skill
from skilleval.core.verdict import Status, Verdict


@frozen
class SkillOpened(BaseAssertion):
    """Passes when the agent opened the skill of this name, or else any installed one. It stays out of the lift.

    This is AgentV's `skill-trigger` and `skill-used`. `should_trigger: false` and `not-skill-used` go inside `Not`.
    """

    skill: str | None = field(default=None, validator=optional(validators.not_blank))

    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on the calls, or a skip where the agent can't report them."""
        skills = list(outcome.workspace.skills)
        if self.skill is not None:
            name = self.skill.rpartition(":")[2]
            installed = [skill for skill in skills if {self.skill, name} & {skill.name, skill.folder_name}]
            skills = installed or [Skill(name=name, description="", path=Path(name))]  # A fixture may bring one.
        if (opened := activated(outcome.replies, skills)) is None:
            return self._verdict(Status.SKIP, reason="this agent can't report its tool calls")
        seen = f"the agent called {calls_shown(outcome.tool_calls or (), outcome, 5)}"
        return self._decide(opened, "it was opened" if opened else seen)

    def _claim(self) -> str:
        return f"the skill {self.skill} is opened" if self.skill else "the skill is opened"

    def _in_lift(self) -> bool:
        return False
