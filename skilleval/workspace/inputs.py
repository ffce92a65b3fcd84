"""TODO."""

import os
import stat
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from skilleval.core.case import Case, Files, Fixture
from skilleval.core.errors import FixtureError
from skilleval.core.setup import Step
from skilleval.core.skill import Skill
from skilleval.core.trial import Fingerprints
from skilleval.fingerprints import files
from skilleval.fingerprints.files import unique_on_error
from skilleval.fingerprints.parts import (
    case_digest,
    checks_digest,
    skills_digest,
)
from skilleval.fingerprints.values import canonical
from skilleval.reading import paths
from skilleval.workspace import staging
from skilleval.workspace.hidden import expand_hidden, hidden_by
from skilleval.workspace.skills import digest_of_copy

# MERGED FROM store.fingerprinting: The fingerprints that a trial or a query's run would have if it ran now.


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
                self._copies[skill, answers] = unique_on_error(digest_of_copy)(skill, answers)
        return Fingerprints(
            case=case_digest(case, fixtures_digest(case.files, case.setup, answers)),
            skills=skills_digest((skill, self._copies[skill, answers]) for skill in skills),
            agent=agent,
            checks=checks_digest(case),
            judge=judge,
        )

    def _answers_of(self, case: Case, skills: Sequence[Skill]) -> frozenset[Path]:
        hidden = (*self._hide, *(skill.path for skill in skills), *hidden_by(case))
        if hidden not in self._answers:
            self._answers[hidden] = expand_hidden(hidden)
        return self._answers[hidden]


@unique_on_error
def fixtures_digest(
    fixtures: Files, setup: tuple[Step, ...], answers: Collection[Path], plan: staging.Plan | None = None
) -> str:
    """What is in the workspace as the agent starts."""
    if not (fixtures or setup):
        return ""
    try:
        entries = (plan or staging.plan(fixtures, answers)).items()
        found = [(paths.from_native(p.as_posix()), _fixture(c)) for p, c in entries if not files.is_incidental(p)]
    except (FixtureError, OSError):
        return "unreadable"
    return files.short_digest(ascii((sorted(found), canonical(setup))))


def _fixture(content: Fixture) -> str:
    if not isinstance(content, Path):
        return files.bytes_digest(content.encode("utf-8", "surrogatepass") if isinstance(content, str) else content)
    mode = os.lstat(content).st_mode
    if stat.S_ISLNK(mode):
        return "link " + os.path.relpath(paths.real_path(content), content.parent)
    return "folder" if stat.S_ISDIR(mode) else files.file_digest(content)
