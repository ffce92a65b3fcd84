"""Resolving a model's name to a harness that can run it on this machine."""

import functools
import os
import warnings
from collections.abc import Mapping, Sequence

from skilleval.core.errors import ArgumentError, ErrorKind, HarnessError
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
"""Each vendor's own agent program."""

_CLOUD_HINTS = {
    "azure": 'Set AZURE_OPENAI_ENDPOINT, and write "openai/DEPLOYMENT".',
    "bedrock": 'Set CLAUDE_CODE_USE_BEDROCK=1, and write "anthropic/MODEL".',
    "foundry": 'Set CLAUDE_CODE_USE_FOUNDRY=1, and write "anthropic/MODEL".',
    "vertex": 'Set CLAUDE_CODE_USE_VERTEX=1 for "anthropic/MODEL", or GOOGLE_GENAI_USE_VERTEXAI=1 for "google/MODEL".',
}


def as_harness(harness: Harness | str) -> Harness:
    """Check a harness and return it. For a model's name, return the vendor's CLI if it can run, else `ApiAgent`."""
    if isinstance(harness, str):
        return _first_ready(candidate_harnesses(harness), f"{harness} can't run here.")
    if isinstance(harness, type) or not (hasattr(harness, "run") and isinstance(getattr(harness, "model", None), str)):
        hint = "Wrap a function in FunctionHarness(function)" if callable(harness) else "Give it .model and .run()"
        if isinstance(harness, type):
            hint = f"Pass an instance, {harness.__name__}(...)"
        raise ArgumentError(f'{harness!r} is not a harness. {hint}, or name a model: "anthropic/claude-sonnet-4-6".')
    return harness


def harness_for_judge(model: str) -> Harness:
    """Choose a judge's harness: `ApiAgent` if there is a key, as it is faster and cheaper, else a signed-in CLI."""
    return _cached_harness_for_judge(model, hash(tuple(os.environ.items())))


@functools.lru_cache(maxsize=32)
def _cached_harness_for_judge(model: str, _environment: int) -> Harness:
    """Cached for each environment, since every trial calls this and finding a login may start a program."""
    problem = f"The judge {model} can't run here. Pass judge=None to skip the criteria, or fix one of these."
    return _first_ready(candidate_harnesses(model)[::-1], problem)


def preflight(runner: object) -> None:
    """Raise if a harness or judge knows that it can't run."""
    if check := getattr(runner, "preflight", None):
        check()


def candidate_harnesses(model: str) -> list[Harness]:
    """The harnesses for a model's name, the vendor's CLI first. Whether they can run here is not checked."""
    provider, name = split_model(model)
    if provider in _CLOUD_HINTS:
        raise ArgumentError(f'"{provider}" is a cloud, which variables choose. {_CLOUD_HINTS[provider]}')
    if provider not in PROVIDERS:
        raise ArgumentError(
            f'"{provider}" is not a known provider. {suggestion(provider, PROVIDERS)} '
            f'For a server that speaks OpenAI\'s API, pass ApiAgent("{provider}/{name}", base_url=...).'
        )
    programs = [VENDOR_CLIS[provider](f"{provider}/{name}")] if provider in VENDOR_CLIS else []
    return [*programs, ApiAgent(f"{provider}/{name}")]


def _first_ready(candidates: Sequence[Harness], problem: str) -> Harness:
    """The first candidate that can run. If there is none, the error gives `problem` and each one's reason."""
    reasons = []
    kind: str = ErrorKind.HARNESS
    for harness in candidates:
        try:
            preflight(harness)
        except HarnessError as error:
            reasons.append(f"\n- {type(harness).__name__}: {error}")
            if kind == ErrorKind.HARNESS:
                kind = error.kind
        else:
            _warn_if_account_differs(candidates[0], harness)
            return harness
    raise HarnessError(problem + "".join(reasons), kind=kind)


def _warn_if_account_differs(preferred: Harness, chosen: Harness) -> None:
    """Warn if the fallback uses another account than the preferred harness would.

    A CLI and the API follow the same settings, but each has credentials that the other can't use.
    """
    if preferred is not chosen and isinstance(preferred, ModelHarness) and isinstance(chosen, ModelHarness):
        intended, used = preferred._account(), chosen._account()
        if intended != used and not intended.startswith(NO_KEY):
            names = type(preferred).__name__, type(chosen).__name__
            warnings.warn(
                f"{chosen.model} runs on {names[1]} with {used}, since {names[0]} can't run with {intended}.",
                stacklevel=1,
            )
