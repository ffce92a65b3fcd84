"""`doctor`: find out what can run on this machine, and why the rest can't."""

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
    """One thing that a run may need.

    Attributes:
        topic: `"program"`, `"key"`, `"model"`, `"judge"` or `"sandbox"`.
        name: Which one it is.
        ready: Whether it can be used.
        detail: What was found or, if it is not ready, what to do.
    """

    topic: Topic
    name: str
    ready: bool
    detail: str


@frozen(repr=False)
class Diagnosis:
    """What `doctor()` found. It prints as a short report, and a notebook shows it as HTML.

    Attributes:
        capabilities: One entry for each thing that was looked for.
    """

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
    """Find out which programs, keys, models, judge and sandbox there are here, and print that.

    By default it calls no model, so it finds that there is a key and not that the key works. It warns if the judge's
    model is deprecated.

    Args:
        live: Whether to send one tiny request to each provider that can run here and to the judge, and to say what
            came back. That costs a few cents at most.
        quiet: Whether to print nothing.

    Returns:
        What was found. No key's value is in it.

    Raises:
        SkillEvalError: If `live` is not `True` or `False`.
    """
    require_flag("live", live)
    models = [_probe("model", f"{provider}/*", partial(_describe_model, provider)) for provider in _providers()]
    judge = _probe("judge", PINNED_MODEL, lambda: _describe_harness(harness_for_judge(PINNED_MODEL)))
    warning = deprecation_warning(PINNED_MODEL.partition("/")[2], ask=live) if judge.ready else None
    if live:
        models = [_probe_live(found, partial(_ask_model, found.name.removesuffix("/*"))) for found in models]
        judge = _probe_live(judge, _ask_judge)
    if warning:
        warning = f"The judge's model {warning} Update skilleval, or pass another model as judge=."
        judge = evolve(judge, detail=f"{judge.detail}\nWarning: {warning}")
    diagnosis = Diagnosis(
        (
            *(
                _probe("program", kind._title, partial(_describe_program, provider))
                for provider, kind in VENDOR_CLIS.items()
            ),
            *(_probe_key(provider) for provider in VENDOR_CLIS),
            *models,
            judge,
            _probe("sandbox", "sandbox", _describe_sandbox),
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


def _probe(topic: Topic, name: str, describe: Callable[[], str]) -> Capability:
    try:
        ready, detail = True, describe()
    except (SkillEvalError, OSError) as error:
        ready = False
        detail = str(error).removeprefix(f"The judge {name} ").removeprefix(f"{name} ").removeprefix("is ")
    return Capability(topic, name, ready, redact(detail, secrets_in(os.environ)))


def _probe_live(found: Capability, ask: Callable[[], str]) -> Capability:
    if not found.ready:
        return found
    answer = _probe(found.topic, found.name, ask)
    return evolve(answer, detail=f"{found.detail}\n{answer.detail}")


def _describe_program(provider: str) -> str:
    harness = VENDOR_CLIS[provider]("*")
    path = harness._find_program()
    if (version := harness._version()) is None:
        raise SkillEvalError(f"{path} does not answer --version. Unless it is a wrapper, install it again.")
    return f"{version} at {path}"


def _probe_key(provider: str) -> Capability:
    found = [name for name in _KEYS[provider] if os.environ.get(name, "").strip()]
    detail = f"set in {' and '.join(found)}" if found else f"none in {', '.join(_KEYS[provider])}"
    return Capability("key", provider, bool(found), detail)


def _describe_model(provider: str) -> str:
    return _describe_harness(as_harness(f"{provider}/*"))


def _describe_harness(harness: object) -> str:
    facts = (harness._version() or "version unknown", harness._account()) if isinstance(harness, ModelHarness) else ()
    return f"runs on {type(harness).__name__} ({'; '.join(facts)})"


def _describe_sandbox() -> str:
    require_working_shell(True)
    return backend_name(True)


_MODELS = {
    "anthropic": PINNED_MODEL,
    "openai": "openai/gpt-5.4-mini",
    "google": "google/gemini-3.5-flash",
    "openrouter": "openrouter/openai/gpt-5.4-mini",
}
_TIMEOUT = 120  # seconds, in which a local model also has to be loaded


def _ask_model(provider: str) -> str:
    """Send one tiny real request, and describe what came back. Raises `HarnessError`."""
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
    return "\n".join([f"{model} answered {excerpt(reply.text)}{ending}{_describe_usage(reply.usage)}", *reply.notes])


def _ask_judge() -> str:
    """Have the judge grade a sample as in a run, so that all which it sends is tried. Raises `HarnessError`."""
    with Workspace() as workspace:
        outcome = Outcome(Case("doctor", "Say hello."), [Reply("Hello.", tool_calls=())], workspace)
        [verdict] = Judge(_without_retries(harness_for_judge(PINNED_MODEL))).grade(["The reply says hello."], outcome)
    if verdict.status is Status.ERROR:
        raise HarnessError(f"It gave no verdict: {message_of(verdict.reason)}")
    if verdict.status is Status.FAIL:
        raise HarnessError(f"It failed a reply that is plainly right: {excerpt(verdict.reason)}")
    return f"It passed a sample reply: {excerpt(verdict.reason)}{_describe_usage(verdict.usage or Usage())}"


def _local_model(provider: str) -> str:
    """The first model that a local server lists. Only one is tried, since each has to be loaded into memory."""
    names = served_models(ApiAgent(f"{provider}/*"))
    return f"{provider}/{next((name for name in names if 'embed' not in name), names[0])}"


def _without_retries(harness: Harness) -> Harness:
    return evolve(harness, retries=0, timeout=_TIMEOUT) if isinstance(harness, ModelHarness) else harness


def _describe_usage(usage: Usage) -> str:
    cost = "" if usage.cost is None else f", {dollars(usage.cost)}"
    return f" ({usage.tokens:,} tokens{cost})" if usage.tokens else ""
