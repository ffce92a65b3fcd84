"""What a workspace notes, as a trial goes, of what the agent was given and what it left."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs
from attrs import evolve

from skilleval.core.case import Outcome, every_assertion
from skilleval.core.conversation import Reply
from skilleval.core.entities import Entities
from skilleval.core.secrets import redact_data
from skilleval.core.skill import Skill
from skilleval.core.trial import UNKNOWN_JUDGE, Changes, Fingerprints
from skilleval.core.verdict import Verdict
from skilleval.fingerprints.parts import (
    case_digest,
    checks_digest,
    has_trait,
    judge_digest,
    replies_digest,
    skills_digest,
)
from skilleval.workspace import staging
from skilleval.workspace.changes import FolderState, capture_changes
from skilleval.workspace.inputs import fixtures_digest
from skilleval.workspace.skills import digest_of_copy

if TYPE_CHECKING:
    from skilleval.workspace.workspace import Workspace

_UNTOUCHED = Changes(untouched=True)
_UNSEEN = object()


class ChangeTracker:
    """Its methods take the workspace, so that the two form no cycle and a dropped workspace is removed at once."""

    def __init__(self) -> None:
        self.fixtures: str | None = None
        self.copies: dict[Skill, str] = {}
        self.staged: FolderState | None = None
        self.start: str | None = None
        self.skill_folders: tuple[str, ...] = ()
        self.git = self.ran = False
        self._left: dict[int, Changes] = {}
        self._last: Reply | None = None
        self._judge: object = _UNSEEN

    def note_fixtures(self, workspace: "Workspace", plan: staging.Plan | None = None) -> None:
        files, plan = workspace._files, plan or workspace._plan
        answers = () if plan or staging.is_plain(files) else workspace._answers
        self.fixtures = fixtures_digest(files, workspace._setup, answers, plan)

    def note_inputs(self, workspace: "Workspace") -> None:
        """Those that are not noted yet. Staging and linking note them again, as they are at that moment."""
        if self.fixtures is None and (workspace._files or workspace._setup):
            self.note_fixtures(workspace)
        for skill in workspace.skills:
            if skill not in self.copies:
                shared = workspace._shared
                self.copies[skill] = (shared.digest if shared else digest_of_copy)(skill, workspace._answers)

    def before_grading(self, workspace: "Workspace", outcome: Outcome) -> None:
        last = outcome.replies[-1] if outcome.replies else None
        if self._judge is _UNSEEN or last is not self._last:
            self._judge, self._last = outcome.judge, last
            self._left[len(outcome.earlier) + len(outcome.replies)] = self._now(workspace)
        elif outcome.judge is not None:
            self._judge = outcome.judge

    def fingerprints(self, workspace: "Workspace", outcome: Outcome, verdicts: Sequence[Verdict]) -> Fingerprints:
        self.note_inputs(workspace)
        judge = outcome.judge if outcome.judge is not None else self._judge
        paid = [verdict for verdict in verdicts if verdict.usage is not None]
        asked = paid or has_trait(every_assertion(outcome.case), "_needs_judge")
        return Fingerprints(
            case=case_digest(outcome.case, self.fixtures or ""),
            skills=skills_digest(self.copies.items()) if self.copies else "",
            agent=replies_digest(outcome.replies),
            checks=checks_digest(outcome.case),
            judge="" if not asked else UNKNOWN_JUDGE if judge is _UNSEEN else judge_digest(judge),
        )

    def changes(self, workspace: "Workspace", outcome: Outcome) -> Changes:
        turns = len(outcome.earlier) + len(outcome.replies)
        left = self._left.get(turns) if outcome.replies and outcome.replies[-1] is self._last else None
        if left is None:
            left = self._now(workspace)
            checks = every_assertion(outcome.case)
            if self.ran and not left.obstacle and has_trait(checks, "_changes_workspace", default=True):
                left = evolve(left, obstacle="its files were noted only after checks that may have changed them")
        if turns > 1 and not left.untouched:
            return evolve(left, earlier=tuple(map(self._left.get, range(1, turns))))
        return left

    def _now(self, workspace: "Workspace") -> Changes:
        try:
            return self._found(workspace)
        except Exception as error:  # The agent is paid for, and its trial can do without these.
            return Changes(obstacle=f"its files could not be noted ({type(error).__name__})")

    def _found(self, workspace: "Workspace") -> Changes:
        made = workspace._made
        if made is None and workspace.entities is None:
            return _UNTOUCHED
        if made and workspace._closed and not made.keep:
            return Changes(obstacle="its workspace was removed before the trial was made")
        secrets, found = workspace.secrets, Changes()
        if made and self.staged:
            found = capture_changes(made.work, self.staged, {*workspace._links, *self.skill_folders}, secrets)
        entities = workspace.entities and _copied(workspace.entities, secrets)
        hidden = secrets and workspace.entities and entities != _copied(workspace.entities, set())
        return evolve(
            found,
            entities=entities,
            obstacle=found.obstacle or ("an entity held a secret, which is not kept" if hidden else None),
            start=self.start,
            skill_folders=self.skill_folders,
            git=self.git,
        )


def _copied(entities: Entities, secrets: set[str]) -> Entities:
    return Entities(
        tuple(evolve(e, **redact_data(attrs.asdict(e, recurse=False), secrets)) for e in entities.records),
        tuple(evolve(r, **redact_data(attrs.asdict(r, recurse=False), secrets)) for r in entities.relations),
    )
