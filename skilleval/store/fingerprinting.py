"""The fingerprints that a trial or a query's run would have if it ran now."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from skilleval.core.case import Case
from skilleval.core.skill import Skill
from skilleval.core.suite import Suite
from skilleval.core.trial import Fingerprints
from skilleval.workspace import visibility
from skilleval.workspace.digests import parts
from skilleval.workspace.digests.failures import or_unique
from skilleval.workspace.digests.files import short
from skilleval.workspace.skill_copy import digest_of_copy


class Fingerprinter:
    """It remembers each skill as it first read it, so make one for each plan. `hide` is as for `Workspace`."""

    def __init__(self, hide: Iterable[Path] = ()) -> None:
        self._hide = tuple(hide)
        self._answers: dict[tuple[Path, ...], frozenset[Path]] = {}
        self._copies: dict[tuple[Skill, frozenset[Path]], str] = {}

    def of(self, case: Case, skills: Sequence[Skill] = (), *, agent: str = "", judge: str = "") -> Fingerprints:
        """For one arm, with the `skills` installed in it. `agent` is from `of_harness`, and `judge` from `of_judge`."""
        answers = self._answers_of(case, skills) if skills or case.files else frozenset()
        for skill in skills:
            if (skill, answers) not in self._copies:
                self._copies[skill, answers] = or_unique(digest_of_copy)(skill, answers)
        return Fingerprints(
            case=parts.of_case(case, parts.of_fixtures(case.files, case.setup, answers)),
            skills=parts.of_skills((skill, self._copies[skill, answers]) for skill in skills),
            agent=agent,
            checks=parts.of_checks(case),
            judge=judge,
        )

    def _answers_of(self, case: Case, skills: Sequence[Skill]) -> frozenset[Path]:
        hidden = (*self._hide, *(skill.path for skill in skills), *visibility.hidden_by(case))
        if hidden not in self._answers:
            self._answers[hidden] = visibility.answers_around(hidden)
        return self._answers[hidden]


def of_rubric(suite: Suite) -> str:
    settings = suite.judge_model, suite.judge_instructions, suite.judge_context
    return short(ascii(settings)) if any(settings) else ""
