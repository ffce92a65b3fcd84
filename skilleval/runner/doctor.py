"""What can run on this machine, and why the rest can't."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal

from attrs import frozen

from skilleval.core.errors import SkillEvalError
from skilleval.core.secrets import redact, secrets_in
from skilleval.harnesses.base import ModelHarness
from skilleval.harnesses.choice import PROGRAMS, as_harness, for_judging
from skilleval.judge.judge import PINNED_MODEL
from skilleval.reports import notebook
from skilleval.reports.blocks import Block, Heading, Statement
from skilleval.reports.terminal import for_stdout
from skilleval.workspace.sandbox import backend, backend_name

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


def doctor(*, quiet: bool = False) -> Diagnosis:
    """Say which programs, keys, models, judge and sandbox there are here, and print that unless `quiet`.

    It calls no model, so it finds that there is a key and not that the key works. No key's value is in the result.
    """
    diagnosis = Diagnosis(
        (
            *(_tried("program", kind._title, partial(_program, provider)) for provider, kind in PROGRAMS.items()),
            *(_key(provider) for provider in PROGRAMS),
            *(_tried("model", f"{provider}/*", partial(_model, provider)) for provider in PROGRAMS),
            _tried("judge", PINNED_MODEL, lambda: _runs_on(for_judging(PINNED_MODEL))),
            _tried("sandbox", "sandbox", _sandbox),
        )
    )
    if not quiet:
        print(diagnosis)
    return diagnosis


def _tried(topic: Topic, name: str, look: Callable[[], str]) -> Capability:
    try:
        ready, detail = True, look()
    except (SkillEvalError, OSError) as error:
        ready, detail = (
            False,
            str(error).removeprefix(f"The judge {name} ").removeprefix(f"{name} ").removeprefix("is "),
        )
    return Capability(topic, name, ready, redact(detail, secrets_in(os.environ)))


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
    name, version = type(harness).__name__, harness._version() if isinstance(harness, ModelHarness) else None
    return f"runs on {name} ({version or 'version unknown'})"


def _sandbox() -> str:
    backend(True)
    return backend_name(True)
