"""A case's fixtures, and the fingerprints that a trial would have if it ran now."""

import contextlib
import os
import stat
from collections.abc import Iterable
from pathlib import Path

from skilleval.core.case import Case, Files, Fixture, every_assertion, needs_judge, required_programs
from skilleval.core.errors import FixtureError
from skilleval.core.setup import Step
from skilleval.core.skill import Installation
from skilleval.core.trial import NO_JUDGE, Fingerprints
from skilleval.fingerprints.checkout import ignored_files, is_in_git
from skilleval.fingerprints.doubts import marks_doubts
from skilleval.fingerprints.files import bytes_digest, file_digest, is_incidental, short_digest
from skilleval.fingerprints.parts import case_digest, checks_digest, join_digests
from skilleval.fingerprints.values import canonical
from skilleval.reading.paths import from_native, real_path, to_native
from skilleval.workspace import staging
from skilleval.workspace.environment import missing_programs
from skilleval.workspace.hidden import HiddenPaths, expand_hidden
from skilleval.workspace.search import copies_of, search
from skilleval.workspace.skills.installed import InstalledSkills
from skilleval.workspace.skills.sources import SourceCache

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
                self._plan = self._authored_plan = self._plan_without(self._hidden)
            else:
                with contextlib.suppress(FixtureError, OSError):  # The file at fault may be a hidden one.
                    self._authored_plan = self._plan_without(self._hidden.authored)
                self._plan = self._plan_without(self._hidden)
        return self._plan

    def _plan_without(self, hidden: HiddenPaths) -> staging.Plan:
        return staging.plan(self.files, hidden_in_fixtures(self.files, hidden))

    @marks_doubts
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
            entries = [(from_native(p.as_posix()), _fixture_digest(c)) for p, c in self._in_every_clone(plan).items()]
        except OSError:
            return _UNREADABLE
        return short_digest(ascii((sorted(entries), canonical(self.setup))))

    def _in_every_clone(self, plan: staging.Plan) -> staging.Plan:
        """The plan without what git ignores in a fixture's folder, and without the folders that git doesn't keep."""
        kept = {place: content for place, content in plan.items() if not is_incidental(place)}
        for name, source in self.files.items():
            if isinstance(source, Path) and os.path.isdir(source) and is_in_git(source):
                top = Path(to_native(name))
                own = {place: str(c) for place, c in kept.items() if top in place.parents and isinstance(c, Path)}
                files = {place: path for place, path in own.items() if os.path.islink(path) or not os.path.isdir(path)}
                ignored = ignored_files(files.values())
                counted = {place for place, path in files.items() if path not in ignored}
                counted |= {Path(to_native(other)) for other in self.files}
                counted |= {folder for place in counted for folder in place.parents}
                kept = {place: content for place, content in kept.items() if place in counted or place not in own}
        return kept


def hidden_in_fixtures(files: Files, hidden: HiddenPaths) -> frozenset[Path]:
    """What to leave out of a case's folders. One that holds a hidden skill may hold other copies of it too."""
    skills = set(map(Path, hidden.skills))
    folders = (real_path(source) for source in files.values() if isinstance(source, Path))
    checkouts = (folder for folder in folders if any(folder in skill.parents for skill in skills))
    return hidden.all | expand_hidden(copy for folder in checkouts for copy in copies_of(skills, search(folder)))


def _fixture_digest(content: Fixture) -> str:
    if not isinstance(content, Path):
        return bytes_digest(content.encode("utf-8", "surrogatepass") if isinstance(content, str) else content)
    mode = os.lstat(content).st_mode
    if stat.S_ISLNK(mode):
        return "link " + os.path.relpath(real_path(content), content.parent)
    return "folder" if stat.S_ISDIR(mode) else file_digest(content)


def ungradable_checks(case: Case, judge: str) -> tuple[int, ...]:
    """The checks, counted from 0, that lack a program on this machine, or a judge. `judge` is a digest."""
    return tuple(
        number
        for number, check in enumerate(every_assertion(case))
        if (judge == NO_JUDGE and needs_judge([check])) or missing_programs(required_programs([check]))
    )


class Fingerprinter:
    """Computes the fingerprints that trials would have if they ran now, with `hide` as for `Workspace`.

    It reads each skill once, so make a new one for each plan.
    """

    def __init__(self, hide: Iterable[Path] = (), cache: SourceCache | None = None) -> None:
        self._hide, self._cache = tuple(hide), cache or SourceCache()

    def of(
        self, case: Case, installation: Installation, *, agent: str = "", judge: str = "", sandbox: str = ""
    ) -> Fingerprints:
        """The fingerprints of one arm. `agent`, `judge` and `sandbox` are digests."""
        hidden = self._cache.shared(HiddenPaths.of(self._hide, installation, case))
        skills, neighbours = self._cache.once(
            (installation, hidden), lambda: InstalledSkills(installation, hidden, self._cache).digests()
        )
        return Fingerprints(
            case=case_digest(case, Fixtures(case.files, case.setup, hidden).digest(), neighbours),
            skills=skills,
            agent=agent,
            checks=checks_digest(case, self._cache.once),
            judge=judge,
            sandbox=sandbox,
            incomplete=ungradable_checks(case, judge),
        )
