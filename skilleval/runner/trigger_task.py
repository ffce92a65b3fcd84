"""One run of one query, up to the moment at which the agent has chosen."""

import logging
import threading
from collections.abc import Sequence

from attrs import evolve, frozen

from skilleval.core.activation import activates, activations, refusals
from skilleval.core.conversation import Reply, Request, ToolCall, redact_reply
from skilleval.core.errors import describe
from skilleval.core.secrets import redact
from skilleval.core.skill import Skill
from skilleval.core.trigger_result import TriggerRun
from skilleval.core.usage import Usage, total
from skilleval.harnesses.protocol import Harness
from skilleval.harnesses.retries import with_retries
from skilleval.runner.asking import ask, log_of, starts_programs
from skilleval.runner.conditions import Conditions
from skilleval.runner.copies import Copies, lent
from skilleval.runner.events import Event, EventKind
from skilleval.runner.work import Result
from skilleval.workspace.workspace import Workspace

log = logging.getLogger("skilleval")


@frozen(eq=False)
class TriggerTask:
    """The agent is offered all `skills`, and is stopped once it has opened each that is `watched`."""

    query: str
    harness: Harness
    skills: tuple[Skill, ...]
    watched: tuple[Skill, ...]
    max_turns: int
    conditions: Conditions

    @property
    def model(self) -> str:
        return self.harness.model

    @property
    def needed_judge(self) -> None:
        return None

    @property
    def needs_sandbox(self) -> bool:
        return starts_programs(self.harness)

    def run(self, cancel: threading.Event | None = None, copies: Copies | None = None) -> TriggerRun:
        spent: list[Usage] = []
        secrets: set[str] = set()

        def attempt() -> Reply:
            given = self.conditions
            workspace = Workspace(self.skills, sandbox=given.sandbox, hide=given.hide, allow=given.allow, cancel=cancel)
            with lent(workspace, copies):
                try:
                    return self._ask(workspace, spent)
                finally:
                    secrets.update(workspace.secrets)

        try:
            run = self._read(redact_reply(with_retries(attempt, self.harness, cancel), secrets))
        except (Exception, SystemExit) as error:
            run = TriggerRun(
                error=redact(describe(error, "harness_error"), secrets), log=redact(log_of(error), secrets)
            )
            log.info("Query %r on %s: %s", self.query, self.model, run.error)
        # A try that reports nothing was refused at the door, and must not make known figures look partial.
        counted = [usage for usage in spent[:-1] if usage != Usage()] + spent[-1:]
        return evolve(run, usage=total(counted) if counted else None)

    def unrun(self, error: str) -> TriggerRun:
        return TriggerRun(error=error)

    def event(self, kind: EventKind, result: Result | None = None) -> Event:
        return Event(kind=kind, model=self.model, query=self.query, result=result)

    def _ask(self, workspace: Workspace, spent: list[Usage]) -> Reply:
        def decided(calls: Sequence[ToolCall]) -> bool:
            return workspace.cancelled or all(any(activates(call, skill) for call in calls) for skill in self.watched)

        workspace.raise_if_cancelled()
        reply = ask(self.harness, Request(self.query, max_turns=self.max_turns, stop_when=decided), workspace, spent)
        workspace.raise_if_cancelled()
        return reply

    def _read(self, reply: Reply) -> TriggerRun:
        opened = activations(reply, self.skills)
        denied, unknown = refusals(reply, self.skills)
        stopped_for = [skill.name for skill in self.watched if reply.stop_reason == "stopped" and skill.name in opened]
        error = None
        if reply.stop_reason == "timeout":
            error = "timeout: the agent ran out of time before it had chosen. Raise the harness's timeout."
        elif reply.stop_reason == "stopped" and not stopped_for:
            error = "harness_error: the harness stopped the agent before it had chosen"
        return TriggerRun(
            activated=opened,
            explicit=[name for name in opened if name in reply.preloaded],
            denied=denied,
            unknown=unknown,
            reported=reply.tool_calls is not None,
            stopped_for=stopped_for,
            error=error,
            seconds=reply.seconds,
            reply=reply,
        )
