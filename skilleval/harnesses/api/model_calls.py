"""Sending the requests of one turn to the model, with retries, a timeout and fallbacks for what the server rejects."""

import re
from collections.abc import Coroutine, Sequence
from typing import Any, TypeVar

from attrs import evolve

from skilleval.core.conversation import NO_TOOLS_NOTE, Request, silence_notes
from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.core.secrets import redact
from skilleval.core.usage import Usage
from skilleval.harnesses.api import open_models
from skilleval.harnesses.api.clock import Clock
from skilleval.harnesses.api.providers.base import MAX_TOKENS, Answer, Provider, Question
from skilleval.harnesses.api.providers.transport import api_loop
from skilleval.harnesses.base import ModelHarness
from skilleval.harnesses.event_loop import OutOfTime
from skilleval.harnesses.models import model_switch_notes
from skilleval.harnesses.rejected_options import Option, get_overrides, rejects_option, store_overrides
from skilleval.harnesses.retries import with_retries
from skilleval.workspace.workspace import Workspace

_Result = TypeVar("_Result")

_NO_TOOLS_HINT = (
    "Use a model and a chat template that have tools. To test a skill's instructions alone, pass preload=True and "
    'tiers="evals". For an agent that needs no tools and no skill, pass allowed_tools=().'
)
_STATED_LIMIT = re.compile(r"(?:> |at most |less than or equal to `?|limit of |\[1, ?)(\d{3,})")
_OVERFLOW = re.compile(r"(\d+) \+ \d+ > (\d+)")  # input + max_tokens > context window
_SMALLER_LIMITS = (4096, 1024)
_MAX_REQUESTS = 10


class ModelCalls:
    """Makes the model calls of one turn, and collects their `answers`, `usages`, `notes` and log `events`."""

    def __init__(
        self, harness: ModelHarness, provider: Provider, request: Request, workspace: Workspace, clock: Clock
    ) -> None:
        self._harness, self._provider, self._request = harness, provider, request
        self._workspace, self._clock = workspace, clock
        self._is_open = open_models.is_open_model(provider.model)
        # Without tools, an agent could reach neither the case's own tools nor its files.
        needs_tools = request.tools or workspace.entities or (request.tools_optional and workspace.list_files())
        self._tools_optional = request.tools_optional and (request.bare or not needs_tools)
        self._has_no_tools = self._tools_optional and get_overrides(provider.endpoint).get("tools", True) is None
        self.answers: list[Answer] = []
        self.usages: list[Usage] = []
        self.notes: list[str] = []
        self.events: list[dict[str, object]] = []

    def ask(self, question: Question, system_without_tools: str, texts: Sequence[str]) -> Answer:
        """Get the model's next answer. If the server has no tools and the request needs none, ask without them.

        `texts` are some or all of the question's texts. They are used to detect a truncated input.
        """
        answer = None if self._has_no_tools and question.tools else self._ask_with_tools(question)
        if answer is None:
            question = evolve(question, system=system_without_tools, tools=())
            answer = self._ask_with_retries(question)
            self._has_no_tools = True
            store_overrides(self._provider.endpoint, {"tools": None})
            self.notes.append(NO_TOOLS_NOTE)
        self.events.append({"said": answer.text, "calls": [[c.name, c.arguments] for c in answer.calls.values()]})
        if self._is_open:
            open_models.require_whole_input(answer.usage, self.answers[-1].usage if self.answers else None, texts)
        # A local server may report any name for its model, often a file name.
        if answer.model and (not self._is_open or self._harness.model.startswith("openrouter/")):
            self.notes += model_switch_notes(self._provider.model, str(answer.model))
        answer = self._parse_text(answer, question)
        self.answers.append(answer)
        return answer

    def _ask_with_tools(self, question: Question) -> Answer | None:
        """Ask with the question's tools. Returns `None` if the server supports none and the request needs none."""
        try:
            answer = self._ask_with_retries(question)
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
        if self._request.tools_optional:  # Other cases may need no tools, so only this trial ends.
            raise HarnessError(f"{problem} This case has files or tools of its own.", kind=ErrorKind.API)
        raise HarnessError(f"{problem} {_NO_TOOLS_HINT}", kind=ErrorKind.MODEL)

    def _drops_tools(self, answer: Answer) -> bool:
        """Whether an open model's server silently drops the tools. One that passes is not probed again."""
        endpoint = self._provider.endpoint
        if not self._is_open or self.answers or get_overrides(endpoint).get("tools"):
            return False
        if answer.usage.input_tokens and not answer.calls:
            used = self._clock.used
            try:
                probe = self._wait_for(
                    _ask_with_fallbacks(self._provider, open_models.tools_probe(self._provider))
                ).usage
            except (HarnessError, OutOfTime):
                return False  # The answer is paid for, so keep it. The next trial probes again.
            finally:
                self._clock.set_back(used)
            if probe.input_tokens not in (None, answer.usage.input_tokens):
                self.usages.append(probe)
            if open_models.shows_dropped_tools(probe, answer.usage):
                return True
        store_overrides(endpoint, {"tools": True})
        return False

    def _parse_text(self, answer: Answer, question: Question) -> Answer:
        """Extract the reasoning and the tool calls that the server left in the answer's text."""
        if self._is_open or "gemini" in self._provider.model:
            answer = open_models.without_reasoning(answer)
        if not (self._is_open and question.tools):
            return answer
        answer = open_models.with_calls_from_text(answer, [tool.name for tool in question.tools])
        if answer.calls_were_text:
            previous = self.answers[-1] if self.answers else None
            if previous and previous.calls_were_text and list(previous.calls.values()) == list(answer.calls.values()):
                problem = "The server returns tool calls as text, and the model repeats its call after the result."
                raise HarnessError(f"{problem} {open_models.TEMPLATE_HINT}", kind=ErrorKind.API)
            self.notes.append("The server returned a tool call as text. It was read from there and carried out.")
        return answer

    def _ask_with_retries(self, question: Question) -> Answer:
        """Ask, and retry transient errors. Failed tries and waits don't count as the agent's time."""
        used = self._clock.used
        failures: list[HarnessError] = []

        def attempt() -> Answer:
            self._workspace.raise_if_cancelled()
            self._clock.set_back(used)
            try:
                return self._wait_for(_ask_with_fallbacks(self._provider, question))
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
            self.usages.append(Usage(partial=True))  # The abandoned request may still be billed.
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


async def _ask_with_fallbacks(provider: Provider, question: Question) -> Answer:
    """Ask, and ask again without each option that the server rejects. The caller's settings are never dropped."""
    wanted = {**provider.default_options, **question.options}
    cached = {name: value for name, value in get_overrides(provider.endpoint).items() if name in wanted}
    overrides: dict[Option, object] = {}
    cacheable = True
    tried_limits: list[object] = []
    for requests in range(1, _MAX_REQUESTS + 1):
        options = {name: value for name, value in {**wanted, **cached, **overrides}.items() if value is not None}
        try:
            answer = await provider.ask(evolve(question, options=options))
            break
        except HarnessError as error:
            rejected = [name for name in wanted if name not in question.settings and rejects_option(error, name)]
            if requests == _MAX_REQUESTS:
                raise
            if dropped := [name for name in rejected if name != "max_tokens" and name in options]:
                overrides[dropped[0]] = None
                continue
            tried_limits.append(options.get("max_tokens"))
            untried = [limit for limit in _limits_to_try(str(error), tried_limits) if limit not in tried_limits]
            if "max_tokens" not in rejected or not untried:
                raise
            overrides["max_tokens"] = untried[0]
            # A limit that fits this conversation into the context window may not suit the next one.
            cacheable = cacheable and not (untried[0] and "context" in str(error))
    if overrides and cacheable:
        store_overrides(provider.endpoint, overrides)
    return answer


def _limits_to_try(message: str, tried: list[object]) -> list[int | None]:
    """The values of `max_tokens` to try after the server's error `message`, the best first."""
    if overflow := _OVERFLOW.search(message):
        room = int(overflow[2]) - int(overflow[1])
        return [room] if room >= min(_SMALLER_LIMITS) else []
    stated = [int(limit) for limit in _STATED_LIMIT.findall(message) if int(limit) < MAX_TOKENS]
    return [*stated, MAX_TOKENS if tried[0] is None else None, *_SMALLER_LIMITS]
