"""What has happened so far in one attempt at a test, and the trial that is made from it."""

import os
from pathlib import Path

from attrs import Factory, define, evolve

from skilleval.core.case import Case, Outcome, Turn
from skilleval.core.conversation import Reply, redact_reply
from skilleval.core.errors import ErrorKind, describe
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

NO_MODEL = "unknown"


@define(eq=False)
class Conversation:
    """One workspace, and the turns that a test has run in it."""

    case: Case
    workspace: Workspace
    replies: list[Reply] = Factory(list)

    def add_turn(self, prompt: str) -> None:
        self.case = evolve(self.case, turns=(*self.case.turns, Turn(prompt)))

    def ask_next_turn(self, harness: Harness, spent: list[Usage]) -> None:
        """Get the reply to the next turn, and add its cost to `spent`."""
        self.replies.append(ask(harness, self.case.request(self.replies), self.workspace, spent))


@define(eq=False, repr=False)
class AttemptState:
    """Collects what happens during one attempt.

    Once `error` is set, the attempt is not scored, even if the test catches the exception.
    """

    test: Eval
    harness: Harness | None = None
    model: str = NO_MODEL
    agent_digest: str = ""
    uses_only_rig: bool = False
    """Whether the test can reach the agent only through `rig.run`, so that `agent_usages` shows if the agent ran."""
    subtest_failed: bool = False
    log: bool = False
    conversations: list[Conversation] = Factory(list)
    agent_usages: list[Usage] = Factory(list)
    judge_usages: list[Usage] = Factory(list)
    verdicts: list[Verdict] = Factory(list)
    saved_secrets: set[str] = Factory(set)
    """The secrets from before the teardown, which may take them out of the environment."""
    error: str | None = None
    error_log: str = ""
    suite_trial: Trial | None = None
    """For a test from `suite_tests`, the trial that `run_trial` returned."""
    last_trial: Trial | None = None
    """The last conversation as a trial, made while its workspace still existed."""
    file_digests: list[str] = Factory(list)
    """Digests of the files that were copied into workspaces, which the test's source doesn't show."""

    @property
    def secrets(self) -> set[str]:
        """All the values to redact."""
        secrets = secrets_in(os.environ) | secrets_in({"KEY": getattr(self.harness, "api_key", None) or ""})
        secrets |= self.saved_secrets
        if self.test.suite_case:
            secrets |= secrets_in(self.test.suite_case.case.env)
        return secrets.union(*(c.workspace.secrets | secrets_in(c.case.env) for c in self.conversations))

    @property
    def prompts(self) -> tuple[str, ...]:
        """The prompts, in the order of the trial's replies."""
        if self.test.suite_case:
            return tuple(turn.prompt for turn in self.test.suite_case.case.turns)
        return tuple(turn.prompt for c in self.conversations for turn in c.case.turns[: len(c.replies)])

    def record_harness(self, harness: Harness) -> None:
        self.harness, self.model = harness, harness.model
        self.agent_digest = harness_digest(harness)

    def record_error(self, error: BaseException, kind: ErrorKind) -> None:
        """Record an exception, unless there is an earlier one."""
        if self.error is None:
            self.error, self.error_log = describe(error, kind), log_of(error)

    def record_files(self, case: Case) -> None:
        if copied := {name: source for name, source in case.files.items() if isinstance(source, Path)}:
            self.file_digests.append(value_digest(copied))

    def record_last_conversation(self) -> None:
        """Set `last_trial`. Call this before the workspaces are removed."""
        if answered := [conversation for conversation in self.conversations if conversation.replies]:
            last = answered[-1]
            self.last_trial = Trial.from_outcome(Outcome(last.case, last.replies, last.workspace), (), model=self.model)

    def to_trial(self, test_verdict: Verdict) -> Trial:
        """Make the attempt's trial. `test_verdict` says how the test function ended."""
        return with_agent(self.suite_trial or self._function_trial(test_verdict), self.agent_digest)

    def _function_trial(self, test_verdict: Verdict) -> Trial:
        status = Status.ERROR if self.error else test_verdict.status
        error = self.error or (test_verdict.reason if status is Status.ERROR else None)
        # Only the test's verdict is scored. The checks are stored for people to read.
        checks = (evolve(verdict, weight=0, usage=None) for verdict in self.verdicts)
        judge_usage = total(self.judge_usages) if self.judge_usages else None
        test_verdict = evolve(test_verdict, status=status, usage=judge_usage)
        skills = (skill.name for conversation in self.conversations for skill in conversation.workspace.skills)
        secrets = self.secrets
        return Trial(
            case_id=self.test.id,
            model=self.model,
            status=status,
            score=test_verdict.score,
            verdicts=tuple(redact_verdict(verdict, secrets) for verdict in (*checks, test_verdict)),
            replies=tuple(redact_reply(reply, secrets) for c in self.conversations for reply in c.replies),
            skills=tuple(dict.fromkeys(skills)),
            activated=self.last_trial.activated if self.last_trial else None,
            error=error and redact(error, secrets),
            log=redact(self.error_log, secrets),
            usage=total(self.agent_usages) if self.agent_usages else None,
            changes=self.last_trial.changes if self.last_trial else None,
            fingerprints=None if self.test.suite_case else self._fingerprints(),
        )

    def _fingerprints(self) -> Fingerprints:
        last = self.last_trial and self.last_trial.fingerprints
        return Fingerprints(
            case=value_digest(self.file_digests),
            skills=last.skills if last else "",
            checks=self.test.version,
            judge=UNKNOWN_JUDGE if self.judge_usages else "",
        )
