"""The tool loop: one turn of a conversation, from the prompt to the reply."""

import json
from collections.abc import Mapping, Sequence

from attrs import evolve, frozen

from skilleval.core.conversation import Reply, Request, StopReason, ToolCall
from skilleval.core.errors import HarnessError, WorkspaceError
from skilleval.core.secrets import redact, redact_data
from skilleval.core.text import encodable, shorten
from skilleval.core.usage import total
from skilleval.harnesses.api.builtin_tools.skills import SkillTool
from skilleval.harnesses.api.builtin_tools.toolbox import Toolbox
from skilleval.harnesses.api.clock import Clock
from skilleval.harnesses.api.model_calls import ModelCalls
from skilleval.harnesses.api.providers.base import Answer, Item, Provider, Question
from skilleval.harnesses.base import ModelHarness
from skilleval.harnesses.event_loop import OutOfTime
from skilleval.harnesses.rejected_options import Option
from skilleval.workspace.workspace import Workspace

_ROLE = (
    "You are an agent that does the user's task in a working directory, with the tools that you are given. "
    "Paths are relative to that directory. Your last message is your answer to the user."
)
_ROLE_WITHOUT_TOOLS = "You are an assistant. Answer the user's message."
_LOG_LINE, _LOG = 4_000, 100_000


@frozen
class Transcript:
    """The whole conversation so far, with its tool calls: the `state` of a reply."""

    items: tuple[Item, ...]


class Turn:
    def __init__(self, harness: ModelHarness, provider: Provider, request: Request, workspace: Workspace) -> None:
        self._harness, self._provider, self._request, self._workspace = harness, provider, request, workspace
        self._clock = Clock(request.timeout or harness.timeout, workspace)
        self._shelf = SkillTool(workspace, () if request.bare else workspace.skills)
        self._toolbox = Toolbox(request, workspace, self._shelf, self._clock)
        self._model = ModelCalls(harness, provider, request, workspace, self._clock)
        self._items: list[Item] = []
        self._texts = [request.system or "", request.prompt]
        self._calls: list[ToolCall] = []

    def run(self) -> Reply:
        try:
            preloaded = self._begin()
            stop_reason = self._loop()
        except (HarnessError, WorkspaceError) as error:
            usage = total(self._model.usages) if self._model.usages else None
            message = redact(str(error), self._workspace.secrets)
            raise HarnessError(message, kind=error.kind, usage=usage, log=self._log()) from None
        return Reply(
            next((answer.text for answer in reversed(self._model.answers) if answer.text), ""),
            tool_calls=self._calls,
            usage=total(self._model.usages),
            stop_reason=stop_reason,
            seconds=self._clock.used,
            preloaded=preloaded,
            notes=list(dict.fromkeys(self._model.notes)),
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
                results[key] = done = self._toolbox.use(evolve(call, step=len(self._model.answers)))
                self._calls.append(done)
                self._model.events.append({"tool": done.name, "failed": done.failed, "output": done.output})
                if self._request.should_stop(tuple(self._calls)):
                    return "stopped"
            self._clock.check()
            return None
        finally:
            self._items += [*answer.items, *self._results(answer, results)]

    def _results(self, answer: Answer, results: Mapping[str, ToolCall]) -> Sequence[Item]:
        self._texts += (call.output or "" for call in results.values())
        if not answer.calls_were_text:
            return self._provider.results(results)
        # The server knows of no call, and would refuse its result.
        return self._provider.said("user", [f"<tool_response>\n{c.output}\n</tool_response>" for c in results.values()])

    def _ask(self) -> Answer:
        request = self._request
        options: dict[Option, object] = {"temperature": request.temperature, "schema": request.schema}
        question = Question(
            system=_system(_ROLE, self._shelf.listing(), request.system),
            items=self._items,
            tools=self._toolbox.specs,
            options={name: value for name, value in options.items() if value is not None},
            settings=request.settings,
        )
        return self._model.ask(question, _system(_ROLE_WITHOUT_TOOLS, request.system), self._texts)

    def _log(self) -> str:
        events = redact_data(self._model.events, self._workspace.secrets)
        return shorten("\n".join(shorten(json.dumps(event, ensure_ascii=False), _LOG_LINE) for event in events), _LOG)


def _system(*parts: str | None) -> str:
    return encodable("\n\n".join(filter(None, parts)))
