"""What can run on this machine, and why the rest can't."""

import os
import shutil
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal

from attrs import evolve, frozen

from skilleval.core.errors import SkillEvalError
from skilleval.core.secrets import redact, secrets_in
from skilleval.core.validators import require_flag
from skilleval.harnesses.api.model_info import deprecation
from skilleval.harnesses.base import ModelHarness
from skilleval.harnesses.choice import PROGRAMS, as_harness, for_judging
from skilleval.judge.judge import PINNED_MODEL
from skilleval.reports import notebook
from skilleval.reports.blocks import Block, Heading, Statement
from skilleval.reports.terminal import for_stdout
from skilleval.runner.live_checks import ask_judge, ask_model
from skilleval.workspace.sandbox import backend_name
from skilleval.workspace.shell_check import require_working_shell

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
        return for_stdout(self._blocks())

    def _repr_html_(self) -> str:
        return notebook.render(self._blocks())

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
    judge = _tried("judge", PINNED_MODEL, lambda: _runs_on(for_judging(PINNED_MODEL)))
    warning = deprecation(PINNED_MODEL.partition("/")[2], ask=live) if judge.ready else None
    if live:
        models = [_asked(found, partial(ask_model, found.name.removesuffix("/*"))) for found in models]
        judge = _asked(judge, ask_judge)
    if warning:
        warning = f"The judge's model {warning} Update skilleval, or pass another model as judge=."
        judge = evolve(judge, detail=f"{judge.detail}\nWarning: {warning}")
    diagnosis = Diagnosis(
        (
            *(_tried("program", kind._title, partial(_program, provider)) for provider, kind in PROGRAMS.items()),
            *(_key(provider) for provider in PROGRAMS),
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
    yield from PROGRAMS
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
    harness = PROGRAMS[provider]("*")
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
