"""doctor(), on machines that tests set up."""

import re

from skilleval.runner.doctor import doctor

KEY = "made-up-key-for-tests"


def found(diagnosis, topic):
    return {part.name: part for part in diagnosis.capabilities if part.topic == topic}


def test_without_keys_nothing_runs_and_each_cure_is_printed(capsys, monkeypatch, tmp_path):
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
