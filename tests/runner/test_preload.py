"""preload=True: the skill is loaded for the agent, and the results stay apart from a normal run's."""

import json
import sys
import uuid

import pytest

from skilleval import (
    Case,
    Message,
    Reply,
    Results,
    ResultStore,
    SkillEvalError,
    Suite,
    Trigger,
    gate,
    load_skill,
    plan_suite,
    run_suite,
    run_trial,
)
from skilleval.assertions import Command, Contains, FileExists, Not, SkillOpened, ToolCalled
from skilleval.harnesses import ApiAgent, ClaudeCode, Codex, CommandHarness, FunctionHarness, GeminiCli
from skilleval.reports import to_html, to_json, to_junit, to_markdown
from skilleval.testing import Call, Fail

GREET = Case("greet", "Greet Ada.", [Contains("Bonjour")])
PROGRAMS = {
    "claude": (ClaudeCode, "claude-sonnet-4-6", ""),
    "codex": (Codex, "gpt-6.2-sol", "/v1"),
    "gemini": (GeminiCli, "gemini-2.5-pro", ""),
}


def greeting(text):
    """A model that never opens a skill."""
    return "Bonjour" if "Greet in French." in text else "Hello"


class OwnHarness:
    model = "own/agent"

    def run(self, request, workspace):
        return Reply(greeting(request.prompt))


@pytest.fixture
def skill(make_skill):
    return make_skill(files={"words.txt": "salut"})


@pytest.fixture
def suite(skill):
    cases = [Case(f"c{number}", f"Greet person {number}.", [Contains("Bonjour")]) for number in range(4)]
    return Suite("greeter", cases, skills=[load_skill(skill)], triggers=[Trigger("Greet Ada.", True)])


@pytest.fixture
def model(serve):
    return serve(lambda request: greeting(request.text))


@pytest.fixture
def agent(model):
    return ApiAgent("claude-sonnet-4-6", base_url=model.url, api_key="dummy")


@pytest.fixture
def harness(request, model, agent):
    kind = request.param
    if kind in PROGRAMS:
        make, name, suffix = PROGRAMS[kind]
        return make(name, base_url=model.url + suffix, api_key="dummy-key", executable=request.getfixturevalue(kind))
    script = "import sys; print('Bonjour' if 'Greet in French.' in sys.stdin.read() else 'Hello')"
    return {
        "api": agent,
        "command": CommandHarness([sys.executable, "-c", script], model="own/command"),
        "function": FunctionHarness(lambda request, workspace: greeting(request.prompt)),
        "own": OwnHarness(),
    }[kind]


@pytest.mark.parametrize("harness", [*PROGRAMS, "api", "command", "function", "own"], indirect=True)
def test_every_harness_has_the_instructions_in_every_turn_and_only_once(harness, model, skill):
    case = Case("c", turns=["Greet Ada.", "And Bob."], assertions=[Not(Contains("Hello"))])
    trial = run_trial(case, harness, skills=[skill], preload=True)
    assert (trial.status, trial.activated, trial.model) == ("pass", True, f"{harness.model}+preload"), trial.error
    assert [reply.text for reply in trial.replies] == ["Bonjour", "Bonjour"]
    assert all(request.text.count("Greet in French.") == 1 for request in model.requests)
    assert all(request.prompt.endswith(("Greet Ada.", "And Bob.")) for request in model.requests)


@pytest.mark.parametrize("harness", ["claude"], indirect=True)
def test_claude_code_also_gets_a_skill_that_no_command_can_load(harness, model, make_skill):
    hidden = make_skill("hidden", "Greets.\nuser-invocable: false")
    with_history = Case(
        "c", "Greet Ada.", [Contains("Bonjour")], history=[Message("user", "Hi"), Message("assistant", "Hi")]
    )
    assert run_trial(GREET, harness, skills=[hidden], preload=True).status == "pass"
    assert run_trial(with_history, harness, skills=[make_skill()], preload=True).status == "pass"


def test_the_skills_other_files_are_where_the_instructions_say(serve, skill):
    def script(request):
        folder = request.text.partition("Base directory for this skill: ")[2].splitlines()[0]
        return request.calls[0].output if request.calls else Call("Read", {"file_path": f"{folder}/words.txt"})

    agent = ApiAgent("claude-sonnet-4-6", base_url=serve(script).url, api_key="dummy")
    assert run_trial(Case("c", "Go.", [Contains("salut")]), agent, skills=[skill], preload=True).status == "pass"


def test_it_tells_instructions_that_help_from_a_skill_that_is_not_opened(suite, agent):
    normal, preloaded = (run_suite(suite, agent, trials=3, preload=flag) for flag in (False, True))
    assert (normal.lift().value, preloaded.lift().value, preloaded.lift().verdict) == (0, 1, "helps")
    assert "pass preload=True" in str(normal)
    assert "lift of the instructions alone" in str(preloaded)
    assert [(trigger.model, trigger.status) for trigger in preloaded.triggers] == [(agent.model, "fail")]
    assert preloaded.select(model=agent.model).lift().value == 1
    for report in (to_markdown, to_html, to_junit, to_json):
        assert ("+preload" in report(preloaded), "+preload" in report(normal)) == (True, False)
    with pytest.raises(SkillEvalError, match="A lift belongs to one model"):
        (normal + preloaded).lift()


def test_the_store_keeps_both_and_pays_for_the_baseline_once(suite, agent, model, tmp_path):
    store, options = ResultStore(tmp_path / "results"), {"tiers": "evals", "trials": 2, "only": "new"}
    run_suite(suite, agent, store=store, **options)
    assert plan_suite(suite, agent, store=store, preload=True, **options).runs == 8
    for preload in (True, True, False):
        run_suite(suite, agent, store=store, preload=preload, **options)
    assert len(model.requests) == 16 + 8
    loaded = store.load(suite)
    lifts = [loaded.select(model=name).lift().value for name in (agent.model, f"{agent.model}+preload")]
    assert (lifts, any(case.stale for case in loaded.cases)) == ([0, 1], False)
    assert loaded.usage.output_tokens == 24 * 20
    written = (json.loads(file.read_text()) for file in store.directory.glob("greeter/results.*.json"))
    assert sorted(file["model"] for file in written) == [agent.model, f"{agent.model}+preload"]


def test_a_store_with_only_a_preloaded_run_misses_nothing(suite, agent, tmp_path):
    run_suite(suite, agent, store=tmp_path / "results", preload=True)
    assert ResultStore(tmp_path / "results").load(suite).missing == ()


def test_a_normal_run_is_no_regression_from_a_preloaded_one(suite, agent):
    normal, preloaded = (run_suite(suite, agent, tiers="evals", preload=flag) for flag in (False, True))
    assert not any(
        "regress" in reason or "passed before" in reason for reason in gate(normal, previous=preloaded).reasons
    )
    assert gate(normal, previous=preloaded).reasons == gate(normal, previous=Results()).reasons


def test_an_older_version_as_the_baseline_is_preloaded_too(suite, agent, skill, tmp_path):
    older = tmp_path / "older" / "greeter"
    older.mkdir(parents=True)
    (older / "SKILL.md").write_text((skill / "SKILL.md").read_text() + "Be brief.\n")
    run_suite(suite, agent, tiers="evals", baseline=older, store=tmp_path / "results")
    lift = run_suite(suite, agent, tiers="evals", baseline=older, store=tmp_path / "results", preload=True).lift()
    assert (lift.with_skill, lift.without_skill) == (1, 1)


def test_a_suites_models_still_let_it_run(suite, agent):
    only = Suite("greeter", suite.cases, skills=suite.skills, models=[agent.model])
    assert len(run_suite(only, agent, preload=True).cases) == 4


def test_trials_wired_by_hand_pair_with_a_plain_baseline(suite, agent, skill):
    case = suite.cases[0]
    trials = [run_trial(case, agent, skills=[skill], preload=True), run_trial(case, agent, arm="baseline")]
    assert Results.from_trials(suite, trials).lift().value == 1


def test_checks_on_whether_the_skill_was_opened_are_skipped(agent, skill):
    case = Case("c", "Greet.", [SkillOpened(), Not(SkillOpened()), ToolCalled("Skill"), Contains("Bonjour")])
    trial = run_trial(case, agent, skills=[skill], preload=True)
    assert [verdict.status for verdict in trial.verdicts] == ["skip", "skip", "skip", "pass"]


@pytest.fixture
def without_tools(serve):
    model = serve(lambda sent: Fail(400, "small does not support tools") if sent.tools else greeting(sent.text))
    return ApiAgent(f"local/{uuid.uuid4().hex}", base_url=model.url)


def test_a_model_without_tools_can_be_evaluated_though_its_triggers_cannot(suite, without_tools):
    results = run_suite(suite, without_tools, trials=3, preload=True, concurrency=1)
    assert results.lift().verdict == "helps"
    assert "takes no tools" in results.triggers[0].error
    assert "24 runs: The model's server takes no tools" in str(results)


def test_what_takes_tools_is_an_error_and_no_failure_on_such_a_model(suite, without_tools):
    checks = [FileExists("a.txt"), Contains("x", path="a.txt"), Command("test -f a.txt"), ToolCalled("Bash")]
    cases = [
        Case("reads", "Read a.txt.", [Contains("x")], files={"a.txt": "x"}),
        Case("writes", "Write.", checks),
        GREET,
    ]
    results = run_suite(Suite("s", cases, skills=suite.skills), without_tools, preload=True, concurrency=1)
    assert [case.status for case in results.cases] == ["error", "error", "pass"]
    assert {verdict.status for verdict in results.cases[1].trials[0].verdicts} == {"error"}


@pytest.mark.parametrize(("options", "words"), [({"preload": "yes"}, "True or False"), ({"preload": True}, "no skill")])
def test_a_wrong_preload_is_refused(agent, options, words):
    with pytest.raises(SkillEvalError, match=words):
        run_trial(GREET, agent, **options)
