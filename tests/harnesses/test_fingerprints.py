import functools

import pytest

from skilleval import Case, run_trial
from skilleval.harnesses import ApiAgent, ClaudeCode, FunctionHarness, Tool

MODEL = "claude-sonnet-4-6"


def lookup(name: str):
    return name


def shout(name: str):
    return name.upper()


def test_every_setting_that_the_agent_notices_changes_the_fingerprint():
    settings = [
        {},
        {"system": "Be kind."},
        {"env": {"MODE": "a"}},
        {"env": {"MODE": "b"}},
        {"allowed_tools": []},
        {"max_turns": 3},
        {"timeout": 5},
        {"base_url": "http://localhost:1"},
        {"tools": [lookup]},
        {"tools": [Tool(shout, name="lookup")]},
        {"tools": [Tool(lookup, description="Finds.")]},
    ]
    agents = [*(ApiAgent(MODEL, **setting) for setting in settings), ApiAgent("claude-haiku-4-5")]
    assert len({agent.fingerprint() for agent in agents}) == len(agents)


def test_keys_ports_labels_and_folders_do_not(tmp_path):
    def agent(n):
        (folder := tmp_path / f"{n}/data").mkdir(parents=True)
        env = {"MY_TOKEN": f"secret-number-{n}", "DATA": str(folder), "DB": f"pg://me:password{n}@127.0.0.1:{n}/a"}
        return ApiAgent(MODEL, base_url=f"http://127.0.0.1:{n}", api_key=f"k{n}", label=f"l{n}", retries=n, env=env)

    assert agent(1).fingerprint() == agent(2).fingerprint()


def test_a_server_named_in_the_environment_counts_too(monkeypatch):
    scripted = ApiAgent(MODEL).fingerprint()
    monkeypatch.delenv("ANTHROPIC_BASE_URL")
    assert ApiAgent(MODEL).fingerprint() != scripted


def test_a_program_is_known_by_its_version_and_not_its_path(tmp_path):
    def program(name, version):
        (path := tmp_path / name).write_text(f"#!/bin/sh\necho '{version} (Claude Code)'\n")
        path.chmod(0o755)
        return ClaudeCode(MODEL, executable=path).fingerprint()

    assert program("a", "2.1.1") == program("b", "2.1.1") != program("c", "2.1.2")


def fingerprint(function):
    return FunctionHarness(function).fingerprint()


def test_a_function_is_known_by_its_source_and_by_what_it_closes_over():
    def make(seen):
        return lambda request, workspace: str(seen)

    def styled(request, workspace, style):
        return style

    one, two = (lambda request, workspace: "one"), (lambda request, workspace: "two")
    assert fingerprint(make([1])) == fingerprint(make([1])) != fingerprint(make([2]))
    assert fingerprint(one) != fingerprint(two)
    assert fingerprint(functools.partial(styled, style="a")) != fingerprint(functools.partial(styled, style="b"))
    assert run_trial(Case("a", "Go."), FunctionHarness(one)).replies[0].agent.fingerprint == fingerprint(one)


@pytest.mark.parametrize(
    "source",
    [
        "def agent(request, workspace): return {!r}",
        "def agent(request, workspace, text={!r}): return text",
        "class A:\n def __call__(self, request, workspace): return {!r}\nagent = A()",
        "class A:\n def ask(self, *_): return self.text()\n def text(self): return {!r}\nagent = A().ask",
    ],
)
def test_code_without_a_file_has_a_fingerprint_too(source):
    def made(text):
        exec(source.format(text), names := {})
        return fingerprint(names["agent"])

    assert made("a") == made("a") != made("b")
