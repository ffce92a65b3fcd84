"""The requests of one turn to its model: retried, timed, counted, and checked for what the server lost."""

from collections.abc import Coroutine, Sequence
from typing import Any, TypeVar

from attrs import evolve

from skilleval.core.conversation import NO_TOOLS_NOTE, Request, silence_notes
from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.core.secrets import redact
from skilleval.core.usage import Usage
from skilleval.harnesses.api import negotiation, open_models
from skilleval.harnesses.api.clock import Clock
from skilleval.harnesses.api.open_models import probe_for_tools, require_whole_input, shows_dropped_tools
from skilleval.harnesses.api.providers.base import Answer, Provider, Question
from skilleval.harnesses.api.providers.transport import api_loop
from skilleval.harnesses.base import ModelHarness
from skilleval.harnesses.event_loop import OutOfTime
from skilleval.harnesses.models import model_switch_notes
from skilleval.harnesses.rejected_options import get_overrides, rejects_option, store_overrides
from skilleval.harnesses.retries import with_retries
from skilleval.workspace.workspace import Workspace

_Result = TypeVar("_Result")

_WITHOUT_TOOLS = (
    "Use a model and a chat template that have tools. To test a skill's instructions alone, pass preload=True and "
    'tiers="evals". For an agent that needs no tools and no skill, pass allowed_tools=().'
)


class ModelCalls:
    """`usages`, `notes` and `events` gather what the calls spent, what to tell the reader, and what to log."""

    def __init__(
        self, harness: ModelHarness, provider: Provider, request: Request, workspace: Workspace, clock: Clock
    ) -> None:
        self._harness, self._provider, self._request = harness, provider, request
        self._workspace, self._clock = workspace, clock
        self._is_open = open_models.is_open_model(provider.model)
        # Without tools, an agent could reach neither the case's own tools nor its files.
        given = request.tools or workspace.entities or (request.tools_optional and workspace.list_files())
        self._tools_optional = request.tools_optional and (request.bare or not given)
        self._has_no_tools = self._tools_optional and get_overrides(provider.endpoint).get("tools", True) is None
        self.answers: list[Answer] = []
        self.usages: list[Usage] = []
        self.notes: list[str] = []
        self.events: list[dict[str, object]] = []

    def ask(self, question: Question, system_without_tools: str, texts: Sequence[str]) -> Answer:
        """The model's next answer. `texts` are some or all of what the question holds."""
        answer = None if self._has_no_tools and question.tools else self._with_tools(question)
        if answer is None:
            question = evolve(question, system=system_without_tools, tools=())
            answer = self._with_retries(question)
            self._has_no_tools = True
            store_overrides(self._provider.endpoint, {"tools": None})
            self.notes.append(NO_TOOLS_NOTE)
        self.events.append({"said": answer.text, "calls": [[c.name, c.arguments] for c in answer.calls.values()]})
        if self._is_open:
            require_whole_input(answer.usage, self.answers[-1].usage if self.answers else None, texts)
        # A local server names its one model as it likes, often by a file.
        if answer.model and (not self._is_open or self._harness.model.startswith("openrouter/")):
            self.notes += model_switch_notes(self._provider.model, str(answer.model))
        answer = self._parsed(answer, question)
        self.answers.append(answer)
        return answer

    def _with_tools(self, question: Question) -> Answer | None:
        """`None` if the server takes no tools, and the request can do without."""
        try:
            answer = self._with_retries(question)
        except HarnessError as error:
            if not (question.tools and rejects_option(error, "tools")):
                raise
            if "use /v1/responses" in str(error) and not self._request.bare:
                raise HarnessError(f'{error} Pass api="responses".', kind=ErrorKind.MODEL) from None
            problem = f"The model's server takes no tools, and the agent needs them. {str(error).rstrip('.')}."
        else:
            if not (question.tools and self._drops_tools(answer)):
                return answer
            problem = "The model's server drops the agent's tools without an error, so the model never sees them."
        if self._tools_optional and not self.answers:
            return None
        if self._request.tools_optional:  # The other cases may well do without.
            raise HarnessError(f"{problem} This case has files or tools of its own.", kind=ErrorKind.API)
        raise HarnessError(f"{problem} {_WITHOUT_TOOLS}", kind=ErrorKind.MODEL)

    def _drops_tools(self, answer: Answer) -> bool:
        endpoint = self._provider.endpoint
        if not self._is_open or self.answers or get_overrides(endpoint).get("tools"):
            return False
        if answer.usage.input_tokens and not answer.calls:
            used = self._clock.used
            try:
                probe = self._wait_for(probe_for_tools(self._provider))
            except (HarnessError, OutOfTime):
                return False  # The answer is paid for, and the next trial will look again.
            finally:
                self._clock.set_back(used)
            if probe.input_tokens not in (None, answer.usage.input_tokens):
                self.usages.append(probe)
            if shows_dropped_tools(probe, answer.usage):
                return True
        store_overrides(endpoint, {"tools": True})
        return False

    def _parsed(self, answer: Answer, question: Question) -> Answer:
        if self._is_open or "gemini" in self._provider.model:
            answer = open_models.without_reasoning(answer)
        if not (self._is_open and question.tools):
            return answer
        answer = open_models.with_calls_from_text(answer, [tool.name for tool in question.tools])
        if answer.calls_were_text:
            before = self.answers[-1] if self.answers else None
            if before and before.calls_were_text and list(before.calls.values()) == list(answer.calls.values()):
                problem = "The server returns tool calls as text, and the model repeats its call after the result."
                raise HarnessError(f"{problem} {open_models.TEMPLATE_HINT}", kind=ErrorKind.API)
            self.notes.append("The server returned a tool call as text. It was read from there and carried out.")
        return answer

    def _with_retries(self, question: Question) -> Answer:
        used = self._clock.used
        failures: list[HarnessError] = []

        def attempt() -> Answer:
            self._workspace.raise_if_cancelled()
            self._clock.set_back(used)
            try:
                return self._wait_for(negotiation.ask_with_fallbacks(self._provider, question))
            except HarnessError as error:
                error.args = (redact(str(error), self._workspace.secrets),)  # A retry is logged with its reason.
                error.transient = error.transient and not (question.tools and rejects_option(error, "tools"))
                failures.append(error)
                self.usages += filter(None, [error.usage])
                self.events.append({"error": str(error)})
                raise

        try:
            answer = with_retries(attempt, self._harness, self._workspace.cancel)
        except OutOfTime:
            self.usages.append(Usage(partial=True))  # The request that was given up may still be billed.
            if self.answers and not failures:
                self.notes += silence_notes(self._clock.limit - used, self._clock.limit)
                raise
            earlier = f" An earlier try failed: {failures[-1]}" if failures else ""
            message = f"The model did not answer within {self._clock.limit:g} s. Try again, or raise timeout.{earlier}"
            raise HarnessError(message, kind=ErrorKind.TIMEOUT) from None
        self.usages.append(answer.usage)
        return answer

    def _wait_for(self, call: Coroutine[Any, Any, _Result]) -> _Result:
        return api_loop.wait_for(call, self._clock.left, self._workspace.cancel)
