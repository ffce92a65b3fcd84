"""What can run on this machine, and why the rest can't."""

import os
import shutil
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal

from attrs import evolve, frozen

from skilleval.core.case import Case, Outcome
from skilleval.core.conversation import Reply, Request
from skilleval.core.errors import HarnessError, SkillEvalError, message_of
from skilleval.core.secrets import redact, secrets_in
from skilleval.core.text import excerpt
from skilleval.core.usage import Usage
from skilleval.core.validators import require_flag
from skilleval.core.verdict import Status
from skilleval.harnesses.api.agent import ApiAgent
from skilleval.harnesses.api.model_info import deprecation_warning, served_models
from skilleval.harnesses.base import Harness, ModelHarness
from skilleval.harnesses.resolve import VENDOR_CLIS, as_harness, harness_for_judge
from skilleval.judge.judge import PINNED_MODEL, Judge
from skilleval.reports.blocks import Block, Heading, Statement, render_notebook, render_terminal
from skilleval.reports.wording import dollars
from skilleval.workspace.sandbox import backend_name
from skilleval.workspace.shell_check import require_working_shell
from skilleval.workspace.workspace import Workspace

Topic = Literal["program", "key", "model", "judge", "sandbox"]

_HEADINGS = {"program": "Programs", "key": "Keys", "model": "Models", "judge": "Judge", "sandbox": "Sandbox"}
_KEYS = {
    "anthropic": ("ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN", "CLAUDE_CODE_OAUTH_TOKEN"),
    "openai": ("OPENAI_API_KEY", "CODEX_API_KEY"),
    "google": ("GEMINI_API_KEY", "GOOGLE_API_KEY"),
}


@frozen
class Capability:
    """One thing that a run may need. `detail` says what was found or, if it is not `ready`, what to do."""

    topic: Topic
    name: str
    ready: bool
    detail: str


@frozen(repr=False)
class Diagnosis:
    """What `doctor()` found. It prints as a short report, and a notebook shows it as HTML."""

    capabilities: tuple[Capability, ...]

    def __repr__(self) -> str:
        return render_terminal(self._blocks())

    def _repr_html_(self) -> str:
        return render_notebook(self._blocks())

    def _blocks(self) -> Iterator[Block]:
        for topic, heading in _HEADINGS.items():
            yield Heading(heading)
            for found in self.capabilities:
                if found.topic == topic:
                    first, *reasons = found.detail.split("\n")
                    yield Statement("yes" if found.ready else "no", f"{found.name}: {first}")
                    yield from (Statement("", reason) for reason in reasons)


def doctor(*, live: bool = False, quiet: bool = False) -> Diagnosis:
    """Say which programs, keys, models, judge and sandbox there are here, and print that unless `quiet`.

    By default it calls no model, so it finds that there is a key and not that the key works. With `live` it sends one
    tiny request to each provider that can run here and to the judge, which costs a few cents at most, and says what
    came back. It warns if the judge's model is deprecated. No key's value is in the result.
    """
    require_flag("live", live)
    models = [_tried("model", f"{provider}/*", partial(_model, provider)) for provider in _providers()]
    judge = _tried("judge", PINNED_MODEL, lambda: _runs_on(harness_for_judge(PINNED_MODEL)))
    warning = deprecation_warning(PINNED_MODEL.partition("/")[2], ask=live) if judge.ready else None
    if live:
        models = [_asked(found, partial(_ask_model, found.name.removesuffix("/*"))) for found in models]
        judge = _asked(judge, _ask_judge)
    if warning:
        warning = f"The judge's model {warning} Update skilleval, or pass another model as judge=."
        judge = evolve(judge, detail=f"{judge.detail}\nWarning: {warning}")
    diagnosis = Diagnosis(
        (
            *(_tried("program", kind._title, partial(_program, provider)) for provider, kind in VENDOR_CLIS.items()),
            *(_key(provider) for provider in VENDOR_CLIS),
            *models,
            judge,
            _tried("sandbox", "sandbox", _sandbox),
        )
    )
    if not quiet:
        print(diagnosis)
    elif warning:
        warnings.warn(warning, stacklevel=2)
    return diagnosis


def _providers() -> Iterator[str]:
    """The three vendors, and the others if there is a sign of them."""
    yield from VENDOR_CLIS
    if os.environ.get("OLLAMA_HOST") or shutil.which("ollama"):
        yield "ollama"
    if os.environ.get("OPENROUTER_API_KEY"):
        yield "openrouter"


def _tried(topic: Topic, name: str, look: Callable[[], str]) -> Capability:
    try:
        ready, detail = True, look()
    except (SkillEvalError, OSError) as error:
        ready, detail = (
            False,
            str(error).removeprefix(f"The judge {name} ").removeprefix(f"{name} ").removeprefix("is "),
        )
    return Capability(topic, name, ready, redact(detail, secrets_in(os.environ)))


def _asked(found: Capability, ask: Callable[[], str]) -> Capability:
    if not found.ready:
        return found
    answer = _tried(found.topic, found.name, ask)
    return evolve(answer, detail=f"{found.detail}\n{answer.detail}")


def _program(provider: str) -> str:
    harness = VENDOR_CLIS[provider]("*")
    path = harness._find_program()
    if (version := harness._version()) is None:
        raise SkillEvalError(f"{path} does not answer --version. Unless it is a wrapper, install it again.")
    return f"{version} at {path}"


def _key(provider: str) -> Capability:
    found = [name for name in _KEYS[provider] if os.environ.get(name, "").strip()]
    detail = f"set in {' and '.join(found)}" if found else f"none in {', '.join(_KEYS[provider])}"
    return Capability("key", provider, bool(found), detail)


def _model(provider: str) -> str:
    return _runs_on(as_harness(f"{provider}/*"))


def _runs_on(harness: object) -> str:
    facts = (harness._version() or "version unknown", harness._account()) if isinstance(harness, ModelHarness) else ()
    return f"runs on {type(harness).__name__} ({'; '.join(facts)})"


def _sandbox() -> str:
    require_working_shell(True)
    return backend_name(True)


# MERGED FROM runner.live_checks: The tiny real requests of `doctor(live=True)`. Each returns what came back, or raises `HarnessError`.


_MODELS = {
    "anthropic": PINNED_MODEL,
    "openai": "openai/gpt-5.4-mini",
    "google": "google/gemini-3.5-flash",
    "openrouter": "openrouter/openai/gpt-5.4-mini",
}
_TIMEOUT = 120  # seconds, in which a local model also has to be loaded


def _ask_model(provider: str) -> str:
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


def _ask_judge() -> str:
    """It grades as in a run, so that all which the judge sends is tried."""
    with Workspace() as workspace:
        outcome = Outcome(Case("doctor", "Say hello."), [Reply("Hello.", tool_calls=())], workspace)
        [verdict] = Judge(_without_retries(harness_for_judge(PINNED_MODEL))).grade(["The reply says hello."], outcome)
    if verdict.status is Status.ERROR:
        raise HarnessError(f"It gave no verdict: {message_of(verdict.reason)}")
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
