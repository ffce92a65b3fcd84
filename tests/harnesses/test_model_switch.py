"""A reply says so when another model than the one asked for did the work."""

import json

import pytest

from skilleval import Case, Request, Suite, Workspace, load_skill, run_suite
from skilleval.assertions import Contains
from skilleval.harnesses import ClaudeCode, Codex, GeminiCli
from skilleval.harnesses.models import same_model
from skilleval.reports import to_html, to_markdown
from skilleval.testing import Call
from skilleval.testing.server import Response, Server

KEY, HAIKU = "made-up-key-for-tests", "claude-haiku-4-5"
OPEN = Call("Skill", {"skill": "greeter"})


def switches(harness, prompt="Hi", skills=()):
    with Workspace(skills) as workspace:
        notes = harness.run(Request(prompt), workspace).notes
    return [note for note in notes if "Another model" in note or "flagged" in note]


@pytest.mark.parametrize(
    ("asked", "answered", "same"),
    [
        (HAIKU, "claude-haiku-4-5-20251001", True),
        ("us.anthropic.claude-haiku-4-5-20251001-v1:0", HAIKU, True),
        ("claude-haiku-4-5@20251001", "anthropic/claude-haiku-4.5", True),
        ("claude-sonnet-4-6[1m]", "claude-sonnet-4-6", True),
        ("claude-sonnet-4-0", "claude-sonnet-4-20250514", True),
        ("sonnet", "claude-sonnet-5-5", True),
        ("our-deployment", "gpt-5.5", True),
        ("gpt-5.5", "gpt-5.5-2026-04-23", True),
        ("gemini-flash-latest", "gemini-3.8-flash", True),
        ("auto-gemini-3", "gemini-3.8-flash", True),
        ("gemini-3.1-pro-preview", "gemini-3.1-pro-preview-customtools", True),
        ("sonnet", "claude-opus-5-5", False),
        ("claude-opus-5", "claude-opus-5-5", False),
        ("gpt-5.4", "gpt-5.4-mini", False),
        ("gpt-5.5", "gpt-5.2", False),
        ("flash", "gemini-3.1-flash-lite", False),
        ("gemini-3.5-flash", "gemini-3.8-flash", False),
    ],
)
def test_an_alias_or_a_dated_id_is_the_same_model(asked, answered, same):
    assert same_model(asked, answered) is same


@pytest.mark.parametrize(
    ("asked", "front", "prompt", "script", "switched"),
    [
        (HAIKU, "model: opus", "/greeter Ada", ["Done."], True),
        ("sonnet", "model: opus", "/greeter Ada", ["Done."], True),
        ("default", "model: haiku", "/greeter Ada", ["Done."], True),
        (HAIKU, "model: opus\ncontext: fork", "/greeter Ada", ["Done."], True),
        (HAIKU, "model: opus\ncontext: fork", "Greet Ada.", [OPEN, "Hello.", "Done."], True),
        ("opus", "model: opus", "/greeter Ada", ["Done."], False),
        ("opus", "context: fork\nagent: Explore", "Greet Ada.", [OPEN, "Hello.", "Done."], False),
        ("opus", "", "Go.", [Call("Agent", {"description": "d", "prompt": "p", "model": "haiku"}), "Done."], False),
    ],
)
def test_a_skill_that_names_its_model(claude, serve, make_skill, asked, front, prompt, script, switched):
    model = serve(script)
    harness = ClaudeCode(asked, base_url=model.url, api_key=KEY, executable=claude)
    notes = switches(harness, prompt, make_skill(description=f"Greets.\n{front}"))
    assert len(notes) == switched
    assert all(any(f": {request.model} answered" in note for request in model.requests) for note in notes)


def test_every_report_shows_the_switch(claude, serve, make_skill):
    skill = load_skill(make_skill(description="Greets.\nmodel: opus"))
    harness = ClaudeCode(HAIKU, base_url=serve("Done.").url, api_key=KEY, executable=claude)
    results = run_suite(Suite("s", [Case("c", "/greeter Ada", [Contains("Done")])], skills=[skill]), harness)
    assert results.passed
    for report in (str(results), to_markdown(results), to_html(results)):
        assert "Another model did the work" in report


@pytest.mark.parametrize(("served", "switched"), [("gpt-5.2", True), ("gpt-5.5-2026-04-23", False)])
def test_codex_rerouted_by_the_server(codex, served, switched):
    item = {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "Done."}]}
    events = (
        {"type": "response.output_item.done", "item": item},
        {"type": "response.completed", "response": {"id": "r"}},
    )
    body = "".join(f"data: {json.dumps(event)}\n\n" for event in events)
    server = Server(lambda *_: Response(200, "text/event-stream", body, {"openai-model": served}))
    try:
        notes = switches(Codex("gpt-5.5", base_url=server.url, api_key=KEY, executable=codex))
    finally:
        server.stop()
    assert notes[:1] == [f"Another model did the work: {served} answered in place of gpt-5.5."] * switched


@pytest.mark.parametrize(("asked", "switched"), [("gemini-3.5-flash", True), ("flash", False)])
def test_gemini_cli_asking_a_newer_model(gemini, serve, asked, switched):
    model = serve("Done.")
    notes = switches(GeminiCli(asked, base_url=model.url, api_key=KEY, executable=gemini))
    assert notes == [f"Another model did the work: {model.requests[0].model} answered in place of {asked}."] * switched
