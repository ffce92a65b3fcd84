"""Published triggers on the real agents, with a scripted model that chooses from the descriptions it was sent."""

import re

import pytest
from attrs import evolve

from skilleval import Case, Suite, Trigger, load_skill, load_suites, run_suite, run_trigger
from skilleval.assertions import Contains
from skilleval.harnesses import ApiAgent, ClaudeCode, Codex, GeminiCli
from skilleval.testing import Call, Stall

AGENTS = {
    "api": (ApiAgent, "anthropic/claude-sonnet-4-6", ""),
    "claude": (ClaudeCode, "claude-sonnet-4-6", ""),
    "codex": (Codex, "gpt-5.5", "/v1"),
    "gemini": (GeminiCli, "gemini-2.5-flash", ""),
}


@pytest.fixture
def agent(request, serve):
    def make(program, script):
        kind, name, suffix = AGENTS[program]
        own = {} if program == "api" else {"executable": request.getfixturevalue(program)}
        return kind(name, base_url=serve(script).url + suffix, api_key="dummy-key-123", timeout=90, **own)

    return make


def stems(text):
    return {word[:5] for word in re.findall(r"[a-z]{5,}", text.lower())}


def choice(query, descriptions):
    """The skill whose description has the most of the query's long words, if that is at least two."""
    overlap = {name: len(stems(query) & stems(text.partition("Not for")[0])) for name, text in descriptions.items()}
    return max((name for name in sorted(overlap) if overlap[name] >= 2), key=overlap.get, default=None)


@pytest.mark.parametrize("program", AGENTS)
def test_each_agent_measures_the_choices_of_its_model_and_waits_for_nothing_after_a_hit(program, agent, shared, temp):
    suites = load_suites(shared / "real/workflow-plugin")
    descriptions = {suite.name: suite.skills[0].description for suite in suites}
    if program != "api":
        suites = [evolve(suites[0], triggers=(suites[0].triggers[1], suites[0].triggers[6]))]
    watched = {(trigger.query, suite.name) for suite in suites for trigger in suite.triggers}

    def script(request):
        chosen = choice(request.prompt.strip(), request.skills)
        if request.calls and (request.prompt.strip(), chosen) in watched:
            return Stall()
        return Call("Skill", {"skill": chosen}) if chosen and not request.calls else "Done."

    results = run_suite(suites, agent(program, script), tiers="triggers", trigger_runs=1, concurrency=2)
    assert len(results.triggers) == (39 if program == "api" else 2)
    assert {result.hits for result in results.triggers} == {0, 1}
    for result in results.triggers:
        chosen, [run] = choice(result.query, descriptions), result.attempts
        assert (result.activated, result.runs, result.void) == ({chosen: 1} if chosen else {}, 1, None), results
        assert result.status == ("pass" if (chosen == result.skill) == result.should_trigger else "fail")
        assert (run.reply.stop_reason, result.hit_turns) == (("stopped", (1,)) if result.hits else ("finished", ()))
        assert run.usage.input_tokens
    assert list(temp.iterdir()) == []


@pytest.mark.parametrize(("program", "query"), [("api", "/greeter"), ("claude", "/greeter"), ("codex", "$greeter")])
def test_a_query_that_calls_the_skill_outright_is_explicit(program, query, agent, make_skill):
    result = run_trigger(Trigger(f"{query} Ada", True), agent(program, lambda _: "Salut"), skills=make_skill(), runs=1)
    assert (result.status, result.explicit) == ("pass", True)


@pytest.mark.parametrize("program", ["api", "claude"])
def test_a_skill_that_forbids_model_invocation_gives_a_void_measurement(program, agent, make_skill):
    skill = make_skill(description="Greets.\ndisable-model-invocation: true")
    result = run_trigger(Trigger("Greet Ada", True), agent(program, lambda _: "Hello"), skills=skill, runs=1)
    assert result.status == "skip"
    assert "invocation" in result.void


@pytest.mark.parametrize("program", ["api", "claude", "codex"])
def test_an_agent_that_keeps_working_is_ended_at_the_cap_with_a_miss(program, agent, make_skill):
    harness = agent(program, lambda request: Call("Bash", {"command": f"echo {len(request.calls)}"}))
    result = run_trigger(Trigger("Greet Ada", True), harness, skills=make_skill(), runs=1, max_turns=2)
    assert (result.status, result.attempts[0].reply.stop_reason) == ("fail", "max_turns")


@pytest.mark.parametrize(("program", "folder"), [("api", ".claude"), ("claude", ".claude"), ("gemini", ".gemini")])
def test_the_file_tool_reads_a_skills_files_in_a_run_of_a_suite(program, folder, agent, make_skill):
    def script(request):
        if not request.calls:
            return Call("Skill", {"skill": "greeter"})
        if len(request.calls) == 1:
            return Call("Read", {"file_path": f"{folder}/skills/greeter/words.md"})
        return request.calls[-1].output

    skill = load_skill(make_skill(files={"words.md": "Bonjour"}))
    suite = Suite("s", [Case("c", "Greet", [Contains("Bonjour")])], skills=[skill])
    results = run_suite(suite, agent(program, script), baseline=False)
    assert results.passed, results.cases[0].trials[0].replies
