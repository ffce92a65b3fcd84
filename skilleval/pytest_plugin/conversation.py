"""One workspace, and the turns that a test has had in it."""

from attrs import Factory, define, evolve

from skilleval.core.case import Case, Turn
from skilleval.core.conversation import Reply
from skilleval.core.usage import Usage
from skilleval.harnesses.base import Harness
from skilleval.runner.task import ask
from skilleval.workspace.workspace import Workspace


@define(eq=False)
class Conversation:
    case: Case
    workspace: Workspace
    replies: list[Reply] = Factory(list)

    def add_turn(self, prompt: str) -> None:
        self.case = evolve(self.case, turns=(*self.case.turns, Turn(prompt)))

    def answer(self, harness: Harness, spent: list[Usage]) -> None:
        self.replies.append(ask(harness, self.case.request(self.replies), self.workspace, spent))
