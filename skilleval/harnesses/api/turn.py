"""The tool loop of `ApiAgent`: one turn of a conversation, from the prompt to the reply."""

import contextlib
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
_MAX_LOG_LINE, _MAX_LOG = 4_000, 100_000


@frozen
class Transcript:
    """The whole conversation so far, with its tool calls. It is passed to the next turn as `Reply.state`."""

    items: tuple[Item, ...]


class Turn:
    """Calls the model and runs its tool calls, until the model answers or a limit is reached."""

    def __init__(self, harness: ModelHarness, provider: Provider, request: Request, workspace: Workspace) -> None:
        self._harness, self._provider, self._request, self._workspace = harness, provider, request, workspace
        self._clock = Clock(request.timeout or harness.timeout, workspace)
        self._skills = SkillTool(workspace, () if request.bare else workspace.skills)
        self._toolbox = Toolbox(request, workspace, self._skills, self._clock)
        self._model = ModelCalls(harness, provider, request, workspace, self._clock)
        self._items: list[Item] = []
        self._texts = [request.system or "", request.prompt]  # to detect a server that truncates the input
        self._calls: list[ToolCall] = []

    def run(self) -> Reply:
        try:
            with contextlib.closing(self._toolbox):
                preloaded = self._start_conversation()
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
            unlisted=self._skills.unlisted(),
            log=self._log(),
            state=Transcript(tuple(self._items)),
        )

    def _start_conversation(self) -> list[str]:
        """Add the earlier turns and the prompt to the conversation. Returns the skill that a `/name` prompt invokes."""
        request = self._request
        if isinstance(request.state, Transcript):
            self._items += request.state.items
        else:
            for message in request.history:
                self._items += self._provider.message(message.role, [message.text])
        invoked = self._skills.invoked_by(request.prompt)
        self._items += self._provider.message("user", [request.prompt, *invoked.values()])
        self._clock.set_back(0)
        return list(invoked)

    def _loop(self) -> StopReason:
        try:
            for _ in range(self._request.max_turns or self._harness.max_turns):
                answer = self._ask()
                if stop_reason := self._run_tool_calls(answer):
                    return stop_reason
        except OutOfTime:
            return "timeout"
        return "max_turns"

    def _run_tool_calls(self, answer: Answer) -> StopReason | None:
        """Run the tool calls of an answer. Returns why the turn ends, or `None` if it continues."""
        # The API needs a result for every call before the next turn, even for a call that never ran.
        results = {key: evolve(call, output="The turn ended first.", failed=True) for key, call in answer.calls.items()}
        try:
            if answer.cut_off or not answer.calls:
                return answer.cut_off or "finished"
            for key, call in answer.calls.items():
                self._clock.check()
                results[key] = result = self._toolbox.run(evolve(call, step=len(self._model.answers)))
                self._calls.append(result)
                self._model.events.append({"tool": result.name, "failed": result.failed, "output": result.output})
                if self._request.should_stop(tuple(self._calls)):
                    return "stopped"
            self._clock.check()
            return None
        finally:
            self._items += [*answer.items, *self._result_items(answer, results)]

    def _result_items(self, answer: Answer, results: Mapping[str, ToolCall]) -> Sequence[Item]:
        self._texts += (call.output or "" for call in results.values())
        if not answer.calls_were_text:
            return self._provider.tool_results(results)
        # The server did not recognise the call, so it would reject a tool result.
        texts = [f"<tool_response>\n{call.output}\n</tool_response>" for call in results.values()]
        return self._provider.message("user", texts)

    def _ask(self) -> Answer:
        request = self._request
        options: dict[Option, object] = {"temperature": request.temperature, "schema": request.schema}
        question = Question(
            system=_system_prompt(_ROLE, self._skills.listing(), request.system),
            items=self._items,
            tools=self._toolbox.specs,
            options={name: value for name, value in options.items() if value is not None},
            settings=request.settings,
        )
        return self._model.ask(question, _system_prompt(_ROLE_WITHOUT_TOOLS, request.system), self._texts)

    def _log(self) -> str:
        events = redact_data(self._model.events, self._workspace.secrets)
        return shorten(
            "\n".join(shorten(json.dumps(event, ensure_ascii=False), _MAX_LOG_LINE) for event in events), _MAX_LOG
        )


def _system_prompt(*parts: str | None) -> str:
    return encodable("\n\n".join(filter(None, parts)))
