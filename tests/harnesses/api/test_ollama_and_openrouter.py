"""`ollama/NAME` and `openrouter/VENDOR/NAME` as model strings."""

import pytest

from skilleval import Case, HarnessError, Judge, run_trial
from skilleval.assertions import Contains, Criterion
from skilleval.harnesses import ApiAgent
from tests.judge.answers import answer

CASE = Case("greeting", prompt="Greet me.", assertions=[Contains("Hello")])


@pytest.fixture(autouse=True)
def openai_account(monkeypatch):
    monkeypatch.setenv("OLLAMA_HOST", "127.0.0.1:0")
    monkeypatch.setenv("OPENROUTER_BASE_URL", "http://127.0.0.1:0")
    monkeypatch.setenv("OPENAI_API_KEY", "openai-only-key")
    monkeypatch.setenv("OPENAI_ORG_ID", "openai-only-organisation")
    monkeypatch.setenv("OPENAI_CUSTOM_HEADERS", "X-Gateway: openai-only-header")


@pytest.mark.parametrize(
    "form", ["127.0.0.1:{}", ":{}", "0.0.0.0:{}", "http://localhost:{}/", "http://127.0.0.1:{}/v1"]
)
def test_a_trial_reaches_ollama_without_openais_key(serve, monkeypatch, form):
    model = serve(["Hello."])
    monkeypatch.setenv("OLLAMA_HOST", form.format(model.url.rpartition(":")[2]))
    assert run_trial(CASE, "ollama/library/llama3:8b").status == "pass"
    (request,) = model.requests
    assert request.model == "library/llama3:8b"
    assert "openai-only" not in str(request.headers)


@pytest.mark.parametrize(
    ("host", "url"),
    [
        ("", "http://127.0.0.1:11434"),
        ("0.0.0.0", "http://127.0.0.1:11434"),
        ("gpu.example", "http://gpu.example:11434"),
        (' "gpu.example:8080" ', "http://gpu.example:8080"),
        ("gpu.example:", "http://gpu.example:11434"),
        ("http://gpu.example", "http://gpu.example:80"),
        ("https://ada:word@gpu.example/ollama/", "https://ada:word@gpu.example:443/ollama"),
        ("ollama.com", "https://ollama.com:443"),
        ("::", "http://[::1]:11434"),
        ("[::]:8080", "http://[::1]:8080"),
        ("2001:db8::1", "http://[2001:db8::1]:11434"),
        ("[2001:db8::1]", "http://[2001:db8::1]:11434"),
    ],
)
def test_ollama_host_is_read_as_ollama_reads_it(monkeypatch, host, url):
    monkeypatch.setenv("OLLAMA_HOST", host)
    assert ApiAgent("ollama/llama3")._server() == f"{url}/v1"


@pytest.mark.parametrize("host", ["gpu.example:port", ":66000", "ftp://gpu.example"])
def test_an_ollama_host_that_is_no_address_is_refused(monkeypatch, host):
    monkeypatch.setenv("OLLAMA_HOST", host)
    with pytest.raises(HarnessError, match="OLLAMA_HOST is no address"):
        run_trial(CASE, "ollama/llama3")


def test_ollama_host_in_env_judges_and_loopback_bypasses_the_proxy(serve, monkeypatch):
    proxy, model = serve("From the proxy."), serve(["Hello.", answer(1, evidence="Hello.")])
    monkeypatch.setenv("HTTP_PROXY", proxy.url)
    agent = ApiAgent("ollama/llama3", env={"OLLAMA_HOST": model.url})
    assert agent._account() == f"Ollama at {model.url.removeprefix('http://')}"
    monkeypatch.setenv("OLLAMA_HOST", model.url)
    case = Case("greeting", prompt="Greet me.", assertions=[Criterion("It greets.")])
    assert run_trial(case, agent, judge="ollama/qwen3").status == "pass"
    assert ([request.model for request in model.requests], proxy.requests) == (["llama3", "qwen3"], [])


def test_openrouter_gets_its_own_key_and_the_vendors_name(serve, monkeypatch):
    model = serve(["Hello."])
    monkeypatch.setenv("OPENROUTER_BASE_URL", f"{model.url}/v1")
    monkeypatch.setenv("OPENROUTER_API_KEY", "made-up-router-key")
    trial = run_trial(CASE, "openrouter/anthropic/claude-sonnet-4.6")
    (request,) = model.requests
    assert (trial.status, trial.model) == ("pass", "openrouter/anthropic/claude-sonnet-4.6")
    assert trial.usage.cost > 0
    assert request.body["model"] == "anthropic/claude-sonnet-4.6"
    assert request.headers["authorization"] == "Bearer made-up-router-key"
    assert "openai-only" not in str(request.headers)


def test_openrouter_without_its_key_does_not_take_openais():
    with pytest.raises(HarnessError, match="Set OPENROUTER_API_KEY"):
        Judge("openrouter/openai/gpt-6.2-sol").preflight()


def test_an_ollama_that_is_not_running_is_named():
    assert "`ollama serve`" in run_trial(CASE, ApiAgent("ollama/llama3", retries=0)).error
