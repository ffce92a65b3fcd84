"""What every harness promises, shown with its real binary or SDK against a scripted model."""

import sys
import threading

import attrs
import pytest

from skilleval import Case, Message, Turn, run_suite, run_trial
from skilleval.assertions import Contains, Equals, FileExists
from skilleval.harnesses import ApiAgent, ClaudeCode, Codex, CommandHarness, FunctionHarness, GeminiCli, Tool, tools_for
from skilleval.testing import Call, Fail, Garble
from tests.harnesses import small_agent

KEY = "dummy-key-123"
ON_A_MODEL = {
    "claude": (ClaudeCode, "claude-sonnet-4-6", "", {}),
    "codex": (Codex, "gpt-6.2-sol", "/v1", {}),
    "gemini": (GeminiCli, "gemini-2.5-pro", "", {}),
    "messages": (ApiAgent, "claude-sonnet-4-6", "", {}),
    "responses": (ApiAgent, "openai/gpt-6.2-sol", "/v1", {}),
    "chat": (ApiAgent, "openai/gpt-5.4", "/v1", {"api": "chat"}),
}
# A command or a function hides its model from us: its statuses, its steps and its tool calls.
on_a_model = pytest.mark.parametrize("kind", ON_A_MODEL)
on_all = pytest.mark.parametrize("kind", [*ON_A_MODEL, "command", "function"])

FOLLOWED = '#!/usr/bin/env sh\nset -eu\ngit commit -m "fix: handle a missing user"\nrm -- "$0"\n'
GUESSED = '#!/bin/bash\ngit commit -m "Update files"\n'
WRITE = Call("Write", {"file_path": "a.txt", "content": "so far\n"})
HELLO = Case("hello", "Say hello.", [Equals("Hello")])


def as_function(url):
    def agent(request, workspace):
        turn = {"prompt": request.prompt, "system": request.system, "history": map(attrs.asdict, request.history)}
        tools = {tool.wire_name: lambda given, tool=tool: tool.call(given)[0] for tool in tools_for(request, workspace)}
        return small_agent.converse(url, turn, workspace.path, workspace.link_skills("skills"), tools)

    return FunctionHarness(agent)


@pytest.fixture
def agent(kind, request, serve):
    """Makes this kind of harness, and the scripted model behind it."""

    def make(script, **options):
        model = serve(script)
        if kind == "function":
            return as_function(model.url), model
        if kind == "command":
            return CommandHarness([sys.executable, small_agent.__file__, model.url], model="own/a", input="json"), model
        harness, name, suffix, own = ON_A_MODEL[kind]
        if harness is not ApiAgent:
            options["executable"] = request.getfixturevalue(kind)
        return harness(name, base_url=model.url + suffix, api_key=KEY, **own, **options), model

    return make


@on_all
def test_the_published_suite_has_the_same_lift(kind, agent, shared, temp):
    def committer(request):
        done = {call.name for call in request.calls}
        if "workflow-commit" in request.skills and "Skill" not in done:
            return Call("Skill", {"skill": "workflow-commit"})
        if "Write" not in done:
            script = FOLLOWED if "YubiKey" in request.text else GUESSED
            return Call("Write", {"file_path": "commit.sh", "content": script})
        return "Run commit.sh outside the sandbox."

    harness, _ = agent(committer)
    results = run_suite(shared / "real/workflow-plugin/skills/workflow-commit", harness, tiers="evals", trials=1)
    assert results.passed, results
    # The guess passes 2 of the first case's 6 checks, and 1 of the second's 3.
    assert results.lift().value == pytest.approx(1 - (2 / 6 + 1 / 3) / 2)
    opened = [(case.trials[0].activated, case.baseline[0].activated) for case in results.cases]
    assert opened == [(True, False) if kind in ON_A_MODEL else (None, None)] * 2
    assert list(temp.iterdir()) == []


@on_all
def test_two_turns_remember_each_other_the_history_and_the_system_prompt(kind, agent):
    def rememberer(request):
        if not request.prompt.endswith("What do you know?"):
            return "Noted: 7341."
        return " ".join(fact for fact in ("Ada", "Lisbon", "7341", "[whatsapp||Mateo]") if fact in request.text)

    case = Case(
        "memory",
        turns=[
            Turn("I live in Lisbon.", [Equals("Noted: 7341.")]),
            Turn("What do you know?", [Equals("Ada Lisbon 7341 [whatsapp||Mateo]")]),
        ],
        assertions=[Contains("Noted"), Contains("Lisbon")],
        history=[Message("user", "I am Ada."), Message("assistant", "Welcome.")],
        system="[{{threadContext.channel}}|{{threadContext.params.unset}}|{{threadContext.params.pupil}}]",
        context={"channel": "whatsapp", "params": {"pupil": "Mateo"}},
    )
    harness, model = agent(rememberer)
    trial = run_trial(case, harness)
    assert trial.status == "pass", (trial.error, trial.verdicts)
    assert len(model.requests) == 2
    assert model.requests[0].text.index("I am Ada.") < model.requests[0].text.index("Welcome.")
    for reply in trial.replies:
        assert reply.system == "[whatsapp||Mateo]"
        assert (reply.agent.name, reply.agent.fingerprint) == (type(harness).__name__, harness.fingerprint())
        if kind in ON_A_MODEL:
            assert reply.agent.version
            usage = reply.usage
            assert (usage.input_tokens, usage.cached_tokens, usage.output_tokens) == (150, 40, 20)


@on_all
def test_an_entity_is_changed_through_a_tool(kind, agent):
    def next_grade(grade: int):
        """The grade after this one."""
        return grade + 1

    def promoter(request):
        match request.calls:
            case ():
                return Call("entity.get", {"id": "nobody"})
            case (_,):
                return Call("school.next-grade", {"grade": 5})
            case (_, counted):
                grade = 6 if "6" in counted.output else 0
                return Call("entity.update", {"id": "bob", "data": {"grade": grade}})
        return "Promoted."

    case = Case(
        "promote",
        "Promote Bob.",
        [lambda outcome: outcome.entities["bob"].data == {"name": "Bob", "grade": 6}],
        entities={"entities": [{"ref": "bob", "type": "student", "data": {"name": "Bob", "grade": 5}}]},
        tools=[Tool(next_grade, name="school.next-grade")],
    )
    harness, model = agent(promoter)
    trial = run_trial(case, harness)
    assert trial.status == "pass", trial.error or str(trial.replies)
    assert "There is no entity" in model.requests[-1].calls[0].output
    if kind in ON_A_MODEL:
        calls = trial.replies[0].tool_calls
        assert [(call.name, call.failed) for call in calls] == [
            ("entity.get", True),
            ("school.next-grade", False),
            ("entity.update", False),
        ]
        assert (calls[1].arguments, calls[1].output) == ({"grade": 5}, "6")


@on_all
def test_a_refused_key_is_an_error(kind, agent):
    trial = run_trial(HELLO, agent(Fail(401))[0])
    assert (trial.status, trial.verdicts) == ("error", ())
    assert trial.error.startswith("auth_error" if kind in ON_A_MODEL else "harness_error"), trial.error
    assert KEY not in trial.error + trial.log


@on_a_model
def test_a_rate_limit_is_tried_again(agent):
    harness, model = agent([Fail(429, retry_after=0), "Hello"])
    trial = run_trial(HELLO, harness)
    assert (trial.status, len(model.requests)) == ("pass", 2), trial.error


@on_all
def test_a_broken_200_is_an_error_and_never_graded(agent):
    trial = run_trial(HELLO, agent(Garble(), retries=0)[0])
    assert (trial.status, trial.verdicts) == ("error", ()), trial.replies


@on_all
def test_what_was_left_at_a_time_out_is_graded_even_while_a_tool_hangs(kind, agent):
    reached, release = threading.Event(), threading.Event()
    hang = Tool(lambda: reached.set() or release.wait(600), name="hang")
    harness, _ = agent(lambda request: Call("hang") if request.calls else WRITE)
    # How long a program takes to start depends on the machine.
    for timeout in (factor * {"gemini": 5, "claude": 2.5}.get(kind, 1.5) for factor in (1, 3, 12)):
        trial = run_trial(Case("slow", "Work.", [FileExists("a.txt")], tools=[hang], timeout=timeout), harness)
        if reached.is_set():
            break
    release.set()
    assert reached.is_set()
    assert trial.status == "pass", trial.error
    assert trial.replies[0].stop_reason == "timeout"


@on_a_model
def test_what_was_left_at_the_turn_limit_is_graded(agent):
    def endless(request):
        return Call("Bash", {"command": f"echo {len(request.calls)} >> steps.txt"})

    def took_two_steps(outcome):
        assert outcome.workspace.read_text("steps.txt").split() == ["0", "1"]

    trial = run_trial(Case("endless", "Work.", [took_two_steps], max_turns=2), agent(endless)[0])
    assert trial.status == "pass", (trial.error, trial.verdicts)
    assert trial.replies[0].stop_reason == "max_turns"
