"""The tiny real requests of `doctor(live=True)`. Each returns what came back, or raises `HarnessError`."""

from attrs import evolve

from skilleval.core.case import Case, Outcome
from skilleval.core.conversation import Reply, Request
from skilleval.core.errors import HarnessError
from skilleval.core.text import excerpt
from skilleval.core.usage import Usage
from skilleval.core.verdict import Status
from skilleval.harnesses.api.agent import ApiAgent
from skilleval.harnesses.api.model_info import served_models
from skilleval.harnesses.base import ModelHarness
from skilleval.harnesses.choice import as_harness, for_judging
from skilleval.harnesses.protocol import Harness
from skilleval.judge.judge import PINNED_MODEL, Judge
from skilleval.reports.wording import dollars
from skilleval.workspace.workspace import Workspace

_MODELS = {
    "anthropic": PINNED_MODEL,
    "openai": "openai/gpt-5.4-mini",
    "google": "google/gemini-3.5-flash",
    "openrouter": "openrouter/openai/gpt-5.4-mini",
}
_TIMEOUT = 120  # seconds, in which a local model also has to be loaded


def ask_model(provider: str) -> str:
    model = _MODELS.get(provider) or _local_model(provider)
    request = Request(
        "Answer with the one word OK.", allowed_tools=["Read"], tools_optional=True, bare=True, max_turns=2
    )
    with Workspace() as workspace:
        try:
            reply = _without_retries(as_harness(model)).run(request, workspace)
        except HarnessError as error:
            raise HarnessError(f"{model} did not answer: {error.kind}: {error}") from None
    ending = "" if reply.stop_reason == "finished" else f", and stopped early ({reply.stop_reason})"
    return "\n".join([f"{model} answered {excerpt(reply.text)}{ending}{_spent(reply.usage)}", *reply.notes])


def ask_judge() -> str:
    """It grades as in a run, so that all which the judge sends is tried."""
    with Workspace() as workspace:
        outcome = Outcome(Case("doctor", "Say hello."), [Reply("Hello.", tool_calls=())], workspace)
        [verdict] = Judge(_without_retries(for_judging(PINNED_MODEL))).grade(["The reply says hello."], outcome)
    if verdict.status is Status.ERROR:
        raise HarnessError(f"It gave no verdict: {verdict.reason.removeprefix('judge_error: ')}")
    if verdict.status is Status.FAIL:
        raise HarnessError(f"It failed a reply that is plainly right: {excerpt(verdict.reason)}")
    return f"It passed a sample reply: {excerpt(verdict.reason)}{_spent(verdict.usage or Usage())}"


def _local_model(provider: str) -> str:
    """Only the first that the server lists, since each one has to be loaded into memory."""
    names = served_models(ApiAgent(f"{provider}/*"))
    return f"{provider}/{next((name for name in names if 'embed' not in name), names[0])}"


def _without_retries(harness: Harness) -> Harness:
    return evolve(harness, retries=0, timeout=_TIMEOUT) if isinstance(harness, ModelHarness) else harness


def _spent(usage: Usage) -> str:
    cost = "" if usage.cost is None else f", {dollars(usage.cost)}"
    return f" ({usage.tokens:,} tokens{cost})" if usage.tokens else ""
