"""A case's fixtures, and the fingerprints that a trial would have if it ran now."""

import contextlib
import os
import stat
from collections.abc import Iterable, Sequence
from pathlib import Path

from skilleval.core.case import Case, Files, Fixture
from skilleval.core.errors import FixtureError
from skilleval.core.setup import Step
from skilleval.core.skill import Skill
from skilleval.core.trial import Fingerprints
from skilleval.fingerprints.files import bytes_digest, file_digest, is_incidental, short_digest, unique_on_error
from skilleval.fingerprints.parts import case_digest, checks_digest, join_digests, skills_digest
from skilleval.fingerprints.values import canonical
from skilleval.reading.paths import from_native, real_path
from skilleval.workspace import staging
from skilleval.workspace.hidden import HiddenPaths
from skilleval.workspace.skills import skill_digest

_UNREADABLE = "unreadable"


class Fixtures:
    """The files and set-up steps that a workspace starts with. Folders are listed once, on first use."""

    def __init__(self, files: Files, setup: tuple[Step, ...], hidden: HiddenPaths) -> None:
        self.files, self.setup, self._hidden = files, setup, hidden
        self._plan: staging.Plan | None = None
        self._authored_plan: staging.Plan | None = None

    def __bool__(self) -> bool:
        return bool(self.files or self.setup)

    def plan(self) -> staging.Plan:
        """What to put in the workspace. Raises `FixtureError` for whatever is known to fail."""
        if self._plan is None:
            if staging.is_plain(self.files):
                self._plan = self._authored_plan = staging.plan(self.files, ())
            elif not self._hidden.by_caller:
                self._plan = self._authored_plan = staging.plan(self.files, self._hidden.all)
            else:
                with contextlib.suppress(FixtureError, OSError):  # The file at fault may be a hidden one.
                    self._authored_plan = staging.plan(self.files, self._hidden.without_callers)
                self._plan = staging.plan(self.files, self._hidden.all)
        return self._plan

    @unique_on_error
    def digest(self) -> str:
        """The digest of what is in the workspace when the agent starts, from the files as they are now."""
        if not self:
            return ""
        try:
            plan = self.plan()
        except (FixtureError, OSError):
            return _UNREADABLE
        if self._authored_plan == plan:
            return self._digest(plan)
        return join_digests(self._digest(self._authored_plan), self._digest(plan))

    def _digest(self, plan: staging.Plan | None) -> str:
        if plan is None:
            return _UNREADABLE
        try:
            entries = [(from_native(p.as_posix()), _fixture_digest(c)) for p, c in plan.items() if not is_incidental(p)]
        except OSError:
            return _UNREADABLE
        return short_digest(ascii((sorted(entries), canonical(self.setup))))


def _fixture_digest(content: Fixture) -> str:
    if not isinstance(content, Path):
        return bytes_digest(content.encode("utf-8", "surrogatepass") if isinstance(content, str) else content)
    mode = os.lstat(content).st_mode
    if stat.S_ISLNK(mode):
        return "link " + os.path.relpath(real_path(content), content.parent)
    return "folder" if stat.S_ISDIR(mode) else file_digest(content)


class Fingerprinter:
    """Computes the fingerprints that trials would have if they ran now, with `hide` as for `Workspace`.

    It reads each skill once, so make a new one for each plan.
    """

    def __init__(self, hide: Iterable[Path] = ()) -> None:
        self._hide = tuple(hide)
        self._hidden: dict[HiddenPaths, HiddenPaths] = {}
        self._skills: dict[tuple[Skill, frozenset[Path], frozenset[Path]], str] = {}

    def of(self, case: Case, skills: Sequence[Skill] = (), *, agent: str = "", judge: str = "") -> Fingerprints:
        """The fingerprints of one arm, in which `skills` are installed. `agent` and `judge` are digests."""
        hidden = HiddenPaths.of(self._hide, skills, case)
        hidden = self._hidden.setdefault(hidden, hidden)  # An earlier one has resolved its paths already.
        return Fingerprints(
            case=case_digest(case, Fixtures(case.files, case.setup, hidden).digest()),
            skills=skills_digest({skill: self._skill_digest(skill, hidden) for skill in skills}),
            agent=agent,
            checks=checks_digest(case),
            judge=judge,
        )

    def _skill_digest(self, skill: Skill, hidden: HiddenPaths) -> str:
        key = skill, hidden.all, hidden.without_callers
        if key not in self._skills:
            self._skills[key] = unique_on_error(skill_digest)(skill, hidden)
        return self._skills[key]
