"""What the three real programs must do alike, against a scripted model."""

import pytest

from skilleval import Request, Workspace, load_skill
from skilleval.harnesses import ClaudeCode, Codex, GeminiCli, Tool
from skilleval.testing import Call, Stall

KEY = "made-up-key-for-tests"
AGENTS = {
    "claude": (ClaudeCode, "claude-haiku-4-5", ""),
    "codex": (Codex, "gpt-5.5", "/v1"),
    "gemini": (GeminiCli, "gemini-2.5-flash", ""),
}
CAUSES = {
    "claude": {"long": "at 1,536 characters", "manual": "forbids model invocation", "z29": "only the name"},
    "codex": {"long": "budget", "quiet": "forbids model invocation", "z29": "budget"},
    "gemini": {},
}


@pytest.fixture(params=AGENTS)
def program(request):
    return request.param


@pytest.fixture
def agent(program, request):
    kind, name, suffix = AGENTS[program]
    executable = request.getfixturevalue(program)
    return lambda model, **more: kind(name, base_url=model.url + suffix, api_key=KEY, executable=executable, **more)


def test_a_stop_waits_for_no_answer_and_unlisted_agrees_with_what_was_sent(agent, program, serve, make_skill):
    folders = [
        make_skill("greeter", 'Greets <people> & "pets", 挨拶.'),
        make_skill("lines", "|\n  Two\n  lines."),
        make_skill("long", "word " * 400),
        make_skill("manual", "By hand.\ndisable-model-invocation: true"),
        make_skill("quiet", files={"agents/openai.yaml": "policy:\n  allow_implicit_invocation: false\n"}),
        *(make_skill(f"z{number:02}", "fill " * 190) for number in range(30)),
    ]
    model = serve([Call("Skill", {"skill": "greeter"}), Stall()])
    with Workspace(folders) as workspace:
        reply = agent(model).run(Request("Greet Ada.", stop_when=bool, timeout=60), workspace)
    assert (reply.stop_reason, reply.tool_calls[0].step) == ("stopped", 1)
    assert reply.usage.partial
    assert reply.usage.input_tokens
    sent = model.requests[0].skills
    cut = {s.name for s in map(load_skill, folders) if len(sent.get(s.name, "").split()) < len(s.description.split())}
    assert set(reply.unlisted) == cut
    for name, cause in CAUSES[program].items():
        assert cause in reply.unlisted[name]


def test_a_second_turn_has_tools_and_variables_but_no_key_and_its_own_usage(agent, serve):
    def lookup(key: str) -> str:
        """Look a key up."""
        return {"a": "found"}[key]

    asks = [Call("db.lookup", {"key": "a"}), Call("db.lookup", {"key": "b"})]
    model = serve(["Noted.", asks, Call("Bash", {"command": "env"}), "Done."])
    harness = agent(model, tools=[Tool(lookup, name="db.lookup")], allowed_tools=["Bash"], max_turns=3)
    with Workspace() as workspace:
        first = harness.run(Request("Remember plums."), workspace)
        second = harness.run(Request("Go.", state=first.state, env={"SHOP_TOKEN": "for-the-shell"}), workspace)
    found, missed, shell = second.tool_calls
    assert (found.name, found.arguments, found.output, found.failed) == ("db.lookup", {"key": "a"}, "found", False)
    assert (missed.name, missed.failed, missed.step, shell.step) == ("db.lookup", True, 1, 2)
    assert "SHOP_TOKEN=for-the-shell" in shell.output
    assert KEY not in shell.output
    assert "Remember plums." in model.requests[-1].text
    assert (second.text, second.stop_reason) == ("Done.", "finished")
    assert (second.usage.input_tokens, second.usage.partial) == (3 * first.usage.input_tokens, False)
    assert second.usage.cost == pytest.approx(3 * first.usage.cost)
