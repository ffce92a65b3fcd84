"""What the harnesses take, and what they say of the usual mistakes."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from operator import methodcaller
from pathlib import Path

import pytest

from skilleval import Case, HarnessError, run_trial
from skilleval.assertions import Equals
from skilleval.harnesses import ApiAgent, ClaudeCode, Codex, CommandHarness, GeminiCli
from skilleval.testing import Call
from tests.errors import raises


def shout(text: str):
    """In capitals."""
    return text.upper()


@pytest.mark.parametrize(
    ("kind", "written", "model"),
    [
        (ClaudeCode, "sonnet", "anthropic/sonnet"),
        (ClaudeCode, "Anthropic/claude-x", "anthropic/claude-x"),
        (Codex, "gpt-5.5", "openai/gpt-5.5"),
        (Codex, "qwen/qwen3", "openai/qwen/qwen3"),
        (GeminiCli, "gemini/gemini-2.5-pro", "google/gemini-2.5-pro"),
    ],
)
def test_a_model_has_one_key_however_it_is_written(kind, written, model):
    assert kind(written).model == model


def test_a_limit_of_none_is_the_default():
    assert ClaudeCode("m", max_turns=None, timeout=None) == ClaudeCode("m", max_turns=20, timeout=600)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "anthropic/"}, "names no model"),
        ({"system": Path("prompt.md")}, "system must be text"),
        ({"api_key": b"made-up"}, "^api_key must be text, not bytes.$"),
        ({"env": ["KEY=made-up"]}, "env maps names to text"),
        ({"executable": ["npx", "claude"]}, "Put arguments in a script"),
    ],
)
def test_a_mistake_is_refused_when_it_is_made(arguments, message):
    with raises("argument_error", match=message):
        ClaudeCode(**{"model": "m", **arguments})


@pytest.mark.usefixtures("claude")
def test_a_program_that_could_not_reach_its_model_says_so_before_a_run(monkeypatch):
    monkeypatch.delenv("ANTHROPIC_BASE_URL")
    with pytest.raises(HarnessError, match="must begin with https://"):
        ClaudeCode("m", api_key="made-up", base_url="127.0.0.1:0").preflight()
    with pytest.raises(HarnessError, match="can't reach a model of openai"):
        ClaudeCode("openai/gpt-5.5", api_key="made-up").preflight()
    ClaudeCode("openai/gpt-5.5", api_key="made-up", base_url="http://127.0.0.1:0").preflight()


def test_a_class_in_place_of_a_harness_is_named():
    with raises("argument_error", match=r"Pass an instance, ClaudeCode\(\.\.\.\)"):
        run_trial(Case("a", "Go."), ClaudeCode)


def test_a_harness_is_the_same_in_another_process(serve):
    model = serve(lambda request: request.calls[0].output if request.calls else Call("shout", {"text": "hi"}))
    given = {"system": "Hi.", "tools": [shout], "base_url": model.url, "api_key": "k", "env": {"A": "1"}, "label": "b"}
    agent = ApiAgent("claude-sonnet-4-6", **given)
    others = [kind("m", executable="true", **given) for kind in (ClaudeCode, Codex, GeminiCli)]
    harnesses = [agent, *others, CommandHarness(["cat"], model="own/cat")]
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert list(pool.map(methodcaller("fingerprint"), harnesses)) == [each.fingerprint() for each in harnesses]
        assert pool.submit(run_trial, Case("a", "Go.", [Equals("HI")]), agent).result().status == "pass"
