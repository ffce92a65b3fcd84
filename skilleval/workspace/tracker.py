"""Recording a trial's inputs and the files that its agent changed, so that it can be reused and regraded."""

import contextlib
from collections.abc import Callable, Sequence

import attrs
from attrs import evolve

from skilleval.core.case import Outcome, every_assertion, may_change_workspace, needs_judge, runs_commands
from skilleval.core.conversation import Reply
from skilleval.core.entities import Entities
from skilleval.core.secrets import redact_data
from skilleval.core.trial import NO_JUDGE, UNKNOWN_JUDGE, Changes, Fingerprints
from skilleval.core.verdict import Verdict
from skilleval.fingerprints.parts import case_digest, checks_digest, judge_digest, replies_digest
from skilleval.workspace.causes import Causes
from skilleval.workspace.changes import FolderState, capture_changes, content_digest, git_stamps, scan_folder
from skilleval.workspace.inputs import Fixtures, ungradable_checks
from skilleval.workspace.packages import installed_packages
from skilleval.workspace.skills.installed import InstalledSkills
from skilleval.workspace.skills.sources import SourceCache
from skilleval.workspace.tempdir import TempDir

_UNTOUCHED = Changes(untouched=True)
_NOT_GRADED = object()


class ChangeTracker:
    """Follows one workspace through a trial.

    The workspace reports to it, `grade` takes a `snapshot`, and `Trial.from_outcome` reads the result. It holds no
    reference to the workspace, so that a workspace which is dropped is removed at once.
    `shared` is the cache of the workspace's group, if it has one.
    """

    def __init__(
        self,
        fixtures: Fixtures,
        skills: InstalledSkills,
        causes: Causes,
        sandbox_digest: Callable[[], str],
        shared: SourceCache | None,
    ) -> None:
        self._fixtures, self._skills, self.causes, self._sandbox_digest = fixtures, skills, causes, sandbox_digest
        self._shared = shared
        self._packages: set[str] = set()
        self._fixtures_digest: str | None = None
        self._folder: TempDir | None = None
        self._added_git = False
        self._snapshots: dict[int, Changes] = {}  # by the number of turns so far
        self._last_reply: Reply | None = None
        self._judge: object = _NOT_GRADED
        self.initial: FolderState | None = None
        self.setup_digest: str | None = None
        self.has_run_program = self.is_closed = False

    # What the workspace reports

    def record_inputs(self) -> None:
        """Take the digests that are not taken yet. Staging and linking take them again, as the files are then."""
        if self._fixtures_digest is None:
            self._fixtures_digest = self._fixtures.digest()
        self._skills.digests()

    def record_staging(self, folder: TempDir) -> None:
        """The fixtures are now in `folder`."""
        self._folder, self._fixtures_digest = folder, self._fixtures.digest()

    def record_setup(self, folder: TempDir) -> None:
        """The set-up is done, so every later change is the agent's."""
        self.initial, self.has_run_program = scan_folder(folder.work), False
        if self._fixtures.setup:
            self.setup_digest, self._packages = (
                content_digest(folder.work, self.initial),
                installed_packages(folder.home),
            )

    def record_git_init(self, folder: TempDir) -> None:
        """The harness has made the folder a git repository, which is no change of the agent's."""
        if self.initial:
            self.initial.git.update(git_stamps(folder.work, ".git"))
            self._added_git = True

    # What grading asks for

    def snapshot(self, outcome: Outcome) -> None:
        """Record the files as the agent left them, before a check can change them, and the outcome's judge.

        Only the first call for a reply reads the files. Raises `DiskFull` if the disk was full during the run.
        """
        if self._folder and not self.is_closed:
            self._folder.space.require_room()
        last = outcome.replies[-1] if outcome.replies else None
        if self._judge is _NOT_GRADED or last is not self._last_reply:
            self._judge, self._last_reply = outcome.judge, last
            self._snapshots[_turns(outcome)] = self._current_changes(outcome)
        elif outcome.judge is not None:
            self._judge = outcome.judge

    def without_skills(self) -> contextlib.AbstractContextManager[None]:
        """A block in which the installed skills are only links, so that no check takes them for the agent's work."""
        if self._folder and not self.is_closed:
            return self._skills.moved_aside(self._folder)
        return contextlib.nullcontext()

    def fingerprints(self, outcome: Outcome, verdicts: Sequence[Verdict]) -> Fingerprints:
        """The digests of all that the trial depended on."""
        if self._fixtures_digest is None:
            self.record_inputs()
        skills, neighbours = self._skills.digests()
        judge = outcome.judge if outcome.judge is not None else self._judge
        judged = any(verdict.usage is not None for verdict in verdicts) or needs_judge(every_assertion(outcome.case))
        of_judge = "" if not judged else UNKNOWN_JUDGE if judge is _NOT_GRADED else judge_digest(judge)
        may_lack = of_judge == NO_JUDGE or runs_commands(every_assertion(outcome.case))
        return Fingerprints(
            case=case_digest(outcome.case, self._fixtures_digest or "", neighbours),
            skills=skills,
            agent=replies_digest(outcome.replies),
            checks=checks_digest(outcome.case, self._shared.once if self._shared else None),
            judge=of_judge,
            sandbox=self._sandbox_digest(),
            incomplete=ungradable_checks(outcome.case, of_judge) if may_lack else (),
        )

    def changes(self, outcome: Outcome) -> Changes:
        """What the agent changed, from the snapshots where there are any."""
        turns = _turns(outcome)
        is_recorded = outcome.replies and outcome.replies[-1] is self._last_reply
        changes = self._snapshots.get(turns) if is_recorded else None
        if changes is None:
            changes = self._current_changes(outcome)
            if self.has_run_program and not changes.obstacle and may_change_workspace(every_assertion(outcome.case)):
                changes = evolve(changes, obstacle="its files were noted only after checks that may have changed them")
        if turns > 1 and not changes.untouched:
            return evolve(changes, earlier=tuple(map(self._snapshots.get, range(1, turns))))
        return changes

    def _current_changes(self, outcome: Outcome) -> Changes:
        try:
            return self._read_changes(outcome)
        except Exception as error:  # The agent is paid for, and its trial can do without these.
            return Changes(obstacle=f"its files could not be noted ({type(error).__name__})")

    def _read_changes(self, outcome: Outcome) -> Changes:
        folder, entities = self._folder, outcome.workspace.entities
        if folder is None and entities is None:
            return _UNTOUCHED
        if folder and self.is_closed and not folder.keep:
            return Changes(obstacle="its workspace was removed before the trial was made")
        secrets, changes = outcome.workspace.secrets, Changes()
        if folder and self.initial:
            changes = capture_changes(folder.work, self.initial, self._skills, secrets)
            if not changes.obstacle and installed_packages(folder.home) != self._packages:
                changes = evolve(changes, obstacle="the agent installed packages in its home folder, which is not kept")
        redacted = entities and _redact_entities(entities, secrets)
        had_secret = secrets and entities and redacted != _redact_entities(entities, set())
        return evolve(
            changes,
            entities=redacted,
            obstacle=changes.obstacle or ("an entity held a secret, which is not kept" if had_secret else None),
            start=self.setup_digest,
            skill_folders=self._skills.folders,
            git=self._added_git,
        )


def _turns(outcome: Outcome) -> int:
    return len(outcome.earlier) + len(outcome.replies)


def _redact_entities(entities: Entities, secrets: set[str]) -> Entities:
    """A deep copy without the secrets."""
    return Entities(
        tuple(evolve(e, **redact_data(attrs.asdict(e, recurse=False), secrets)) for e in entities.records),
        tuple(evolve(r, **redact_data(attrs.asdict(r, recurse=False), secrets)) for r in entities.relations),
    )
