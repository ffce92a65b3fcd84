"""The tool loop: one turn of a conversation, from the prompt to the reply."""

import json
from collections.abc import Mapping

from attrs import evolve, frozen

from skilleval.core import silence
from skilleval.core.conversation import Reply, Request, StopReason, ToolCall
from skilleval.core.errors import HarnessError, WorkspaceError
from skilleval.core.secrets import redact, redact_data
from skilleval.core.text import encodable, shorten
from skilleval.core.usage import Usage, total
from skilleval.harnesses.api import connections
from skilleval.harnesses.api.clock import Clock
from skilleval.harnesses.api.provider import Answer, Item, Provider, Question
from skilleval.harnesses.api.skills import SkillShelf
from skilleval.harnesses.api.toolbox import Toolbox
from skilleval.harnesses.base import ModelHarness
from skilleval.harnesses.event_loop import OutOfTime
from skilleval.harnesses.retries import with_retries
from skilleval.workspace.workspace import Workspace

_ROLE = (
    "You are an agent that does the user's task in a working directory, with the tools that you are given. "
    "Paths are relative to that directory. Your last message is your answer to the user."
)
_LOG_LINE, _LOG = 4_000, 100_000


@frozen
class Transcript:
    """The whole conversation so far, with its tool calls: the `state` of a reply."""

    items: tuple[Item, ...]


class Turn:
    def __init__(self, harness: ModelHarness, provider: Provider, request: Request, workspace: Workspace) -> None:
        self._harness, self._provider, self._request, self._workspace = harness, provider, request, workspace
        self._clock = Clock(request.timeout or harness.timeout, workspace)
        self._shelf = SkillShelf(workspace, () if request.bare else workspace.skills)
        self._toolbox = Toolbox(request, workspace, self._shelf, self._clock)
        self._system = encodable("\n\n".join(filter(None, (_ROLE, self._shelf.listing(), request.system))))
        self._items: list[Item] = []
        self._answers: list[Answer] = []
        self._calls: list[ToolCall] = []
        self._usages: list[Usage] = []
        self._events: list[Mapping[str, object]] = []
        self._notes: list[str] = []

    def run(self) -> Reply:
        try:
            preloaded = self._begin()
            stop_reason = self._loop()
        except (HarnessError, WorkspaceError) as error:
            usage = total(self._usages) if self._usages else None
            message = redact(str(error), self._workspace.secrets)
            raise HarnessError(message, kind=error.kind, usage=usage, log=self._log()) from None
        return Reply(
            next((answer.text for answer in reversed(self._answers) if answer.text), ""),
            tool_calls=self._calls,
            usage=total(self._usages),
            stop_reason=stop_reason,
            seconds=self._clock.used,
            preloaded=preloaded,
            notes=self._notes,
            unlisted=self._shelf.unlisted(),
            log=self._log(),
            state=Transcript(tuple(self._items)),
        )

    def _begin(self) -> list[str]:
        """Put the earlier turns and the prompt in place, and name the skills that the prompt calls outright."""
        request = self._request
        if isinstance(request.state, Transcript):
            self._items += request.state.items
        else:
            for message in request.history:
                self._items += self._provider.said(message.role, [message.text])
        called = self._shelf.called_by(request.prompt)
        self._items += self._provider.said("user", [request.prompt, *called.values()])
        self._clock.set_back(0)
        return list(called)

    def _loop(self) -> StopReason:
        try:
            for _ in range(self._request.max_turns or self._harness.max_turns):
                answer = self._ask()
                if stop_reason := self._act_on(answer):
                    return stop_reason
        except OutOfTime:
            return "timeout"
        return "max_turns"

    def _act_on(self, answer: Answer) -> StopReason | None:
        # The API wants a result for every call before a next turn, even for one that was never made.
        results = {key: evolve(call, output="The turn ended first.", failed=True) for key, call in answer.calls.items()}
        try:
            if answer.cut_off or not answer.calls:
                return answer.cut_off or "finished"
            for key, call in answer.calls.items():
                self._clock.check()
                results[key] = done = self._toolbox.use(evolve(call, step=len(self._answers)))
                self._calls.append(done)
                self._events.append({"tool": done.name, "failed": done.failed, "output": done.output})
                if self._request.should_stop(tuple(self._calls)):
                    return "stopped"
            self._clock.check()
            return None
        finally:
            self._items += [*answer.items, *self._provider.results(results)]

    def _ask(self) -> Answer:
        question = Question(
            system=self._system,
            items=self._items,
            tools=self._toolbox.specs,
            temperature=self._request.temperature,
            settings=self._request.settings,
        )
        used = self._clock.used
        failures: list[HarnessError] = []

        def attempt() -> Answer:
            self._workspace.raise_if_cancelled()
            self._clock.set_back(used)
            try:
                return connections.loop.wait_for(self._provider.ask(question), self._clock.left, self._workspace.cancel)
            except HarnessError as error:
                error.args = (redact(str(error), self._workspace.secrets),)  # A retry is logged with its reason.
                failures.append(error)
                self._usages += filter(None, [error.usage])
                self._events.append({"error": str(error)})
                raise

        try:
            answer = with_retries(attempt, self._harness, self._workspace.cancel)
        except OutOfTime:
            self._usages.append(Usage(partial=True))  # The request that was given up may still be billed.
            if self._answers and not failures:
                self._notes += silence.notes_on(self._clock.limit - used, self._clock.limit)
                raise
            earlier = f" An earlier try failed: {failures[-1]}" if failures else ""
            message = f"The model did not answer within {self._clock.limit:g} s. Try again, or raise timeout.{earlier}"
            raise HarnessError(message, kind="timeout") from None
        self._answers.append(answer)
        self._usages.append(answer.usage)
        self._events.append({"said": answer.text, "calls": [[c.name, c.arguments] for c in answer.calls.values()]})
        return answer

    def _log(self) -> str:
        events = redact_data(self._events, self._workspace.secrets)
        return shorten("\n".join(shorten(json.dumps(event, ensure_ascii=False), _LOG_LINE) for event in events), _LOG)
