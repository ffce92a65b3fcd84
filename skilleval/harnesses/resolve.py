"""From a model's name to the harness that runs it here."""

import functools
import os
import warnings
from collections.abc import Mapping, Sequence

from skilleval.core.errors import ArgumentError, HarnessError
from skilleval.core.text import suggestion
from skilleval.harnesses.accounts.sources import NO_KEY
from skilleval.harnesses.api.agent import ApiAgent
from skilleval.harnesses.base import Harness, ModelHarness
from skilleval.harnesses.cli.claude_code import ClaudeCode
from skilleval.harnesses.cli.codex import Codex
from skilleval.harnesses.cli.gemini_cli import GeminiCli
from skilleval.harnesses.models import PROVIDERS, split_model

VENDOR_CLIS: Mapping[str, type[ClaudeCode | Codex | GeminiCli]] = {
    "anthropic": ClaudeCode,
    "openai": Codex,
    "google": GeminiCli,
}
"""Each provider's own agent."""

_CLOUDS = {
    "azure": 'Set AZURE_OPENAI_ENDPOINT, and write "openai/DEPLOYMENT".',
    "bedrock": 'Set CLAUDE_CODE_USE_BEDROCK=1, and write "anthropic/MODEL".',
    "foundry": 'Set CLAUDE_CODE_USE_FOUNDRY=1, and write "anthropic/MODEL".',
    "vertex": 'Set CLAUDE_CODE_USE_VERTEX=1 for "anthropic/MODEL", or GOOGLE_GENAI_USE_VERTEXAI=1 for "google/MODEL".',
}


def as_harness(harness: Harness | str) -> Harness:
    """A harness as it is; for a model's name, the vendor's CLI if that can run here, and else the API."""
    if isinstance(harness, str):
        return _first_ready(candidate_harnesses(harness), f"{harness} can't run here.")
    if isinstance(harness, type) or not (hasattr(harness, "run") and isinstance(getattr(harness, "model", None), str)):
        cure = "Wrap a function in FunctionHarness(function)" if callable(harness) else "Give it .model and .run()"
        if isinstance(harness, type):
            cure = f"Pass an instance, {harness.__name__}(...)"
        raise ArgumentError(f'{harness!r} is not a harness. {cure}, or name a model: "anthropic/claude-sonnet-4-6".')
    return harness


def harness_for_judge(model: str) -> Harness:
    """The API if there is a key, since it is quicker and cheaper, and else a CLI that is signed in."""
    return _for_judging(model, hash(tuple(os.environ.items())))


@functools.lru_cache(maxsize=32)
def _for_judging(model: str, _environment: int) -> Harness:
    """Every trial asks, and finding a login can mean starting a program."""
    problem = f"The judge {model} can't run here. Pass judge=None to skip the criteria, or fix one of these."
    return _first_ready(candidate_harnesses(model)[::-1], problem)


def preflight(runner: object) -> None:
    """Raise if a harness or judge knows that it can't run."""
    if check := getattr(runner, "preflight", None):
        check()


def candidate_harnesses(model: str) -> list[Harness]:
    provider, name = split_model(model)
    if provider in _CLOUDS:
        raise ArgumentError(f'"{provider}" is a cloud, which variables choose. {_CLOUDS[provider]}')
    if provider not in PROVIDERS:
        raise ArgumentError(
            f'"{provider}" is not a known provider. {suggestion(provider, PROVIDERS)} '
            f'For a server that speaks OpenAI\'s API, pass ApiAgent("{provider}/{name}", base_url=...).'
        )
    programs = [VENDOR_CLIS[provider](f"{provider}/{name}")] if provider in VENDOR_CLIS else []
    return [*programs, ApiAgent(f"{provider}/{name}")]


def _first_ready(candidates: Sequence[Harness], problem: str) -> Harness:
    obstacles, kind = [], "harness_error"
    for harness in candidates:
        try:
            preflight(harness)
        except HarnessError as error:
            obstacles.append(f"\n- {type(harness).__name__}: {error}")
            kind = error.kind if kind == "harness_error" else kind
        else:
            _warn_of_other_account(candidates[0], harness)
            return harness
    raise HarnessError(problem + "".join(obstacles), kind=kind)


def _warn_of_other_account(preferred: Harness, chosen: Harness) -> None:
    """A CLI and the API follow the same settings, but each has credentials that the other can't use."""
    if preferred is not chosen and isinstance(preferred, ModelHarness) and isinstance(chosen, ModelHarness):
        meant, used = preferred._account(), chosen._account()
        if meant != used and not meant.startswith(NO_KEY):
            names = type(preferred).__name__, type(chosen).__name__
            warnings.warn(
                f"{chosen.model} runs on {names[1]} with {used}, since {names[0]} can't run with {meant}.", stacklevel=1
            )
