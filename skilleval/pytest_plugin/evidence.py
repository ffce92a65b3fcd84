"""What happened in one attempt at a test, and the trial that this makes."""

import os
from pathlib import Path

from attrs import Factory, define, evolve

from skilleval.core.case import Case, Outcome, Turn
from skilleval.core.conversation import Reply, redact_reply
from skilleval.core.errors import describe
from skilleval.core.secrets import redact, secrets_in
from skilleval.core.trial import UNKNOWN_JUDGE, Fingerprints, Trial, redact_verdict
from skilleval.core.usage import Usage, total
from skilleval.core.verdict import Status, Verdict
from skilleval.fingerprints.parts import harness_digest, with_agent
from skilleval.fingerprints.values import value_digest
from skilleval.harnesses.base import Harness
from skilleval.pytest_plugin.evals import Eval
from skilleval.runner.task import ask, log_of
from skilleval.workspace.workspace import Workspace

# MERGED FROM pytest_plugin.conversation: One workspace, and the turns that a test has had in it.


@define(eq=False)
class Conversation:
    case: Case
    workspace: Workspace
    replies: list[Reply] = Factory(list)

    def add_turn(self, prompt: str) -> None:
        self.case = evolve(self.case, turns=(*self.case.turns, Turn(prompt)))

    def answer(self, harness: Harness, spent: list[Usage]) -> None:
        self.replies.append(ask(harness, self.case.request(self.replies), self.workspace, spent))


NO_MODEL = "unknown"


@define(eq=False, repr=False)
class Evidence:
    """The rig fills it in. Once there is an `error` the attempt is not scored, whatever the test makes of it."""

    test: Eval
    harness: Harness | None = None
    model: str = NO_MODEL
    agent: str = ""
    by_rig: bool = False
    """Whether the test has no way to the agent but `rig.run`, so that `spent` shows if that ran."""
    subtest_failed: bool = False
    log: bool = False
    conversations: list[Conversation] = Factory(list)
    spent: list[Usage] = Factory(list)
    judged: list[Usage] = Factory(list)
    verdicts: list[Verdict] = Factory(list)
    known_secrets: set[str] = Factory(set)
    error: str | None = None
    error_log: str = ""
    whole: Trial | None = None
    """The trial of a suite's case, which the runner made."""
    last: Trial | None = None
    """The last conversation as a trial, taken while its workspace was there."""
    data: list[str] = Factory(list)
    """Digests of the files that were copied in, which the test's source doesn't show."""

    @property
    def secrets(self) -> set[str]:
        found = secrets_in(os.environ) | secrets_in({"KEY": getattr(self.harness, "api_key", None) or ""})
        found |= self.known_secrets
        if self.test.loaded:
            found |= secrets_in(self.test.loaded.case.env)
        return found.union(*(c.workspace.secrets | secrets_in(c.case.env) for c in self.conversations))

    def note_harness(self, harness: Harness) -> None:
        self.harness, self.model = harness, harness.model
        self.agent = harness_digest(harness)

    def note_error(self, error: BaseException, kind: str) -> None:
        if self.error is None:
            self.error, self.error_log = describe(error, kind), log_of(error)

    def note_files(self, conversation: Conversation) -> None:
        if copied := {place: path for place, path in conversation.case.files.items() if isinstance(path, Path)}:
            self.data.append(value_digest(copied))

    def note_end(self) -> None:
        if answered := [c for c in self.conversations if c.replies]:
            last = answered[-1]
            self.last = Trial.from_outcome(Outcome(last.case, last.replies, last.workspace), (), model=self.model)

    def trial(self, ending: Verdict) -> Trial:
        """`ending` is how the test function ended."""
        return with_agent(self.whole or self._own_trial(ending), self.agent)

    def _own_trial(self, ending: Verdict) -> Trial:
        status, secrets = Status.ERROR if self.error else ending.status, self.secrets
        error = self.error or (ending.reason if status is Status.ERROR else None)
        # The score is the test's own. Its checks are kept to be read.
        checks = (evolve(verdict, weight=0, usage=None) for verdict in self.verdicts)
        ending = evolve(ending, status=status, usage=total(self.judged) if self.judged else None)
        skills = (skill.name for conversation in self.conversations for skill in conversation.workspace.skills)
        return Trial(
            case_id=self.test.id,
            model=self.model,
            status=status,
            score=ending.score,
            verdicts=tuple(redact_verdict(verdict, secrets) for verdict in (*checks, ending)),
            replies=tuple(redact_reply(reply, secrets) for c in self.conversations for reply in c.replies),
            skills=tuple(dict.fromkeys(skills)),
            activated=self.last.activated if self.last else None,
            error=error and redact(error, secrets),
            log=redact(self.error_log, secrets),
            usage=total(self.spent) if self.spent else None,
            changes=self.last.changes if self.last else None,
            fingerprints=None if self.test.loaded else self._fingerprints(),
        )

    def _fingerprints(self) -> Fingerprints:
        seen = self.last and self.last.fingerprints
        return Fingerprints(
            case=value_digest(self.data),
            skills=seen.skills if seen else "",
            checks=self.test.version,
            judge=UNKNOWN_JUDGE if self.judged else "",
        )
