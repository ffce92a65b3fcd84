"""What a result depends on, in parts."""

from attrs import frozen

UNKNOWN_JUDGE = "unknown"


@frozen(kw_only=True)
class Fingerprints:
    """Digests of a trial's inputs as they were when it ran. An empty one means that there was no such input.

    The agent saw the `case` (prompts, settings, fixtures) and its copy of the `skills`, and `agent` stands for the
    harness. It was graded by the `checks` (assertions and their code, expected output, threshold) and the `judge`,
    which is `"unknown"` where one was asked and nothing told us which.
    """

    case: str
    skills: str = ""
    agent: str = ""
    checks: str = ""
    judge: str = ""

    @property
    def seen(self) -> tuple[str, str, str]:
        """What the agent saw. If this changes, it has to run again."""
        return self.case, self.skills, self.agent

    @property
    def authored(self) -> tuple[str, str, str]:
        """The parts that follow from the author's files alone."""
        return self.case, self.skills, self.checks

    def graded_as(self, wanted: "Fingerprints") -> bool:
        """Whether the grading still holds. A judge that was never asked can't matter."""
        return self.checks == wanted.checks and self.judge in ("", wanted.judge)
