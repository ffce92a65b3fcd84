"""From a model's name to its harness."""

import pytest

from skilleval import HarnessError
from skilleval.harnesses.resolve import as_harness, harness_for_judge
from tests.errors import raises


@pytest.fixture
def keys(monkeypatch):
    for provider in ("ANTHROPIC", "OPENAI", "GEMINI"):
        monkeypatch.setenv(f"{provider}_API_KEY", "made-up-key")


@pytest.mark.parametrize(
    ("name", "model", "agent"),
    [
        ("claude-sonnet-4-6", "anthropic/claude-sonnet-4-6", "ClaudeCode"),
        ("gpt-6.2-sol", "openai/gpt-6.2-sol", "Codex"),
        (" OpenAI/o3 ", "openai/o3", "Codex"),
        ("gemini-3.8-flash", "google/gemini-3.8-flash", "GeminiCli"),
        ("gemini/gemini-3.8-flash", "google/gemini-3.8-flash", "GeminiCli"),
    ],
)
def test_a_model_runs_on_its_vendors_program_and_judges_through_the_api(
    keys, monkeypatch, claude, codex, gemini, name, model, agent
):
    monkeypatch.setenv("PATH", str(gemini.parent))
    chosen, judge = as_harness(name), harness_for_judge(name)
    assert (chosen.model, type(chosen).__name__) == (model, agent)
    assert (judge.model, type(judge).__name__) == (model, "ApiAgent")


def test_without_the_program_it_runs_on_the_api(keys, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert type(as_harness("google/gemini-3.8-flash")).__name__ == "ApiAgent"


def test_without_a_program_or_a_key_both_fixes_are_named():
    with pytest.raises(HarnessError, match=r"(?s)- Codex: .*- ApiAgent: .*OPENAI_API_KEY"):
        as_harness("openai/gpt-6.2-sol")


def test_the_judge_is_chosen_once_for_each_environment(keys, monkeypatch):
    assert harness_for_judge("gpt-6.2-sol") is harness_for_judge("gpt-6.2-sol")
    monkeypatch.delenv("OPENAI_API_KEY")
    with pytest.raises(HarnessError, match="judge=None"):
        harness_for_judge("gpt-6.2-sol")


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("llama3", "provider/model-id"),
        ("openai/", "provider/model-id"),
        ("opnai/x", "openai"),
        ("vllm/x", "base_url"),
        ("azure/x", "AZURE_OPENAI_ENDPOINT"),
        ("bedrock/x", "CLAUDE_CODE_USE_BEDROCK"),
    ],
)
def test_a_name_that_says_too_little_is_refused(name, hint):
    with raises("argument_error", match=hint):
        as_harness(name)
