"""doctor(), on machines that tests set up."""

import json
import re
import threading
import urllib.error
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from skilleval import doctor
from skilleval.harnesses.api.model_info import deprecation_warning
from skilleval.testing import Fail
from tests.judge.answers import answer

KEY = "made-up-key-for-tests"


def found(diagnosis, topic):
    return {part.name: part for part in diagnosis.capabilities if part.topic == topic}


def test_without_keys_nothing_runs_and_each_fix_is_printed(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    diagnosis = doctor()
    assert capsys.readouterr().out == f"{diagnosis}\n"
    assert [part.ready for part in diagnosis.capabilities if part.topic in ("key", "model", "judge")] == [False] * 7
    assert "npm install" in found(diagnosis, "program")["Gemini CLI"].detail
    assert "Set GEMINI_API_KEY" in found(diagnosis, "model")["google/*"].detail


def test_with_keys_it_names_the_agents_shows_no_key_and_calls_no_model(serve, monkeypatch, capsys, codex, sandbox):
    model = serve("ok")
    for provider in ("ANTHROPIC", "OPENAI"):
        monkeypatch.setenv(f"{provider}_API_KEY", KEY)
        monkeypatch.setenv(f"{provider}_BASE_URL", model.url)
    diagnosis = doctor(quiet=True)
    assert re.fullmatch(r"runs on Codex \(\d.*\)", found(diagnosis, "model")["openai/*"].detail)
    assert found(diagnosis, "judge")["anthropic/claude-sonnet-4-6"].detail.startswith("runs on ApiAgent (anthropic ")
    assert found(diagnosis, "key")["openai"].detail == "set in OPENAI_API_KEY"
    assert found(diagnosis, "sandbox")["sandbox"].ready
    assert KEY not in f"{diagnosis}{diagnosis.capabilities}{diagnosis._repr_html_()}"
    assert (model.requests, capsys.readouterr().out) == ([], "")


def test_a_broken_program_is_named_and_its_path_stays_text(monkeypatch, tmp_path):
    program = tmp_path / "<b>" / "gemini"
    program.parent.mkdir()
    program.write_text("#!/bin/sh\nexit 1\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(program.parent))
    diagnosis = doctor(quiet=True)
    assert not found(diagnosis, "program")["Gemini CLI"].ready
    assert "&lt;b&gt;/gemini does not answer --version" in diagnosis._repr_html_()


def model_or_judge(request):
    return answer(1, reason="It says hello.") if "You are grading" in request.text else "OK"


def use(monkeypatch, url, *providers):
    for provider in providers:
        monkeypatch.setenv(f"{provider}_API_KEY", KEY)
        monkeypatch.setenv("GOOGLE_GEMINI_BASE_URL" if provider == "GEMINI" else f"{provider}_BASE_URL", url)


def test_live_it_asks_each_usable_model_and_the_judge_once(serve, monkeypatch, claude, codex, sandbox):
    model = serve(model_or_judge)
    use(monkeypatch, model.url, "ANTHROPIC", "OPENAI")
    diagnosis = doctor(live=True, quiet=True)
    models = found(diagnosis, "model")
    assert [(name, part.ready) for name, part in models.items()] == [
        ("anthropic/*", True),
        ("openai/*", True),
        ("google/*", False),
    ]
    assert 'anthropic/claude-sonnet-4-6 answered "OK" (170 tokens' in models["anthropic/*"].detail
    assert 'passed a sample reply: "It says hello."' in str(diagnosis)
    assert len(model.requests) == 3
    assert max(len(json.dumps(request.body)) for request in model.requests) < 60_000


def test_live_it_tells_a_key_that_is_there_from_one_that_works(serve, monkeypatch, claude):
    model = serve(Fail(401, f"invalid key {KEY}"))
    use(monkeypatch, model.url, "ANTHROPIC")
    diagnosis = doctor(live=True, quiet=True)
    for part in (found(diagnosis, "model")["anthropic/*"], *found(diagnosis, "judge").values()):
        assert (part.ready, "auth_error" in part.detail, KEY in part.detail) == (False, True, False)
    assert len(model.requests) == 2


@pytest.fixture
def with_model_list(serve):
    """Starts a scripted model behind a server that also answers for a Models API."""
    servers = []

    def start(listed):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.send(json.dumps(listed).encode())

            def do_POST(self):
                body = self.rfile.read(int(self.headers["content-length"]))
                asked = urllib.request.Request(model.url + self.path, body, dict(self.headers))
                try:
                    self.send(urllib.request.urlopen(asked).read())
                except urllib.error.HTTPError as error:
                    self.send(error.read(), error.code)

            def send(self, data, status=200):
                self.send_response(status)
                self.send_header("content-type", "application/json")
                self.send_header("content-length", str(len(data)))
                self.end_headers()
                self.wfile.write(data)

            def log_message(self, *_):
                pass

        model = serve(model_or_judge)
        servers.append(server := ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        return f"http://127.0.0.1:{server.server_port}"

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


def test_live_it_warns_of_a_judge_that_the_api_calls_deprecated(with_model_list, monkeypatch, capsys):
    info = {"id": "claude-sonnet-4-6", "lifecycle": "deprecated", "retires_at": "2027-02-17T00:00:00Z"}
    use(monkeypatch, with_model_list(info), "ANTHROPIC")
    with pytest.warns(UserWarning, match="claude-sonnet-4-6 is deprecated, and retires on 2027-02-17"):
        [judge] = found(doctor(live=True, quiet=True), "judge").values()
    assert (judge.ready, "Warning: The judge's model" in judge.detail) == (True, True)


def test_without_asking_it_goes_by_the_sdks_list_of_deprecated_models():
    from anthropic.resources.messages.messages import DEPRECATED_MODELS

    name, end = next(iter(DEPRECATED_MODELS.items()))
    assert deprecation_warning(name, ask=False) == f"{name} is deprecated, and retires on {end}."
    assert deprecation_warning("claude-not-listed", ask=False) is None


def test_live_it_asks_ollama_for_a_model_that_it_has(with_model_list, monkeypatch):
    monkeypatch.setenv("OLLAMA_HOST", with_model_list({"data": [{"id": "nomic-embed-text"}, {"id": "small:latest"}]}))
    assert 'ollama/small:latest answered "OK"' in found(doctor(live=True, quiet=True), "model")["ollama/*"].detail
    monkeypatch.setenv("OLLAMA_HOST", with_model_list({"data": None}))
    assert "has no model" in found(doctor(live=True, quiet=True), "model")["ollama/*"].detail
