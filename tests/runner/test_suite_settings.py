"""What a suite or a case says about how it is run."""

import json

import pytest

from skilleval import Case, Hook, Judge, SkillEvalError, Suite, Trigger, load_skill, run_suite
from skilleval.assertions import Contains, Criterion
from skilleval.harnesses import FunctionHarness

VERDICT = json.dumps({"verdicts": [{"criterion": 1, "reason": "It is.", "evidence": "hello", "score": 1}]})


def saying(text, model="function/agent"):
    return FunctionHarness(lambda *_: text, model=model)


def case(id="c", **settings):
    return Case(id, "Greet", [Contains("hello")], **settings)


def test_a_mapping_gives_each_suite_its_agent_and_unused_entries_need_not_work():
    suites = [Suite("a", [case()], agent="polite"), Suite("b", [case()], agent="rude")]
    results = run_suite(suites, {"polite": saying("hello"), "rude": saying("go"), "other": "nobody/nothing"})
    assert [(case.suite, case.status) for case in results.cases] == [("a", "pass"), ("b", "fail")]


@pytest.mark.parametrize(
    ("agent", "hint"), [("rude", 'agent "rude", and harness= has only polite'), (None, "no agent")]
)
def test_an_agent_that_the_mapping_lacks_raises_before_anything_runs(agent, hint):
    calls = []
    suites = [Suite("a", [case()], agent="polite"), Suite("b", [case()], agent=agent)]
    with pytest.raises(SkillEvalError, match=hint):
        run_suite(suites, {"polite": FunctionHarness(lambda *_: calls.append(1) or "")})
    assert calls == []


@pytest.mark.parametrize(
    ("judge", "model", "briefed"),
    [
        ("auto", "claude-haiku-4-5", True),
        ("anthropic/claude-opus-4-6", "claude-opus-4-6", True),
        (Judge("anthropic/claude-opus-4-6"), "claude-opus-4-6", False),
    ],
)
def test_the_suite_briefs_its_judge_unless_a_whole_judge_is_given(judge, model, briefed, serve, monkeypatch):
    server = serve(lambda _: VERDICT)
    monkeypatch.setenv("ANTHROPIC_API_KEY", "dummy-key-123")
    monkeypatch.setenv("ANTHROPIC_BASE_URL", server.url)
    brief = {"judge_model": "claude-haiku-4-5", "judge_instructions": "Be stern.", "judge_context": "We sell hats."}
    assert run_suite(Suite("s", [Case("c", "p", [Criterion("Polite")])], **brief), saying("hello"), judge=judge).passed
    [request] = server.requests
    assert (request.model, "Be stern." in request.text, "We sell hats." in request.text) == (model, briefed, briefed)


def test_a_harness_as_the_judge_keeps_the_suites_instructions():
    judge = FunctionHarness(lambda request, _: VERDICT if "Be stern." in request.prompt else "")
    suite = Suite("s", [Case("c", "p", [Criterion("Polite")])], judge_instructions="Be stern.")
    assert run_suite(suite, saying("hello"), judge=judge).passed


def test_a_cases_own_trials_and_models_go_before_the_suites_and_the_callers_trials_before_both():
    suite = Suite("s", [case("plain"), case("own", trials=3, models=["b"])], trials=2, models=["a"])
    agents = [saying("hello", "a/x"), saying("hello", "b/x")]
    results = run_suite(suite, agents)
    assert [(c.id, c.model, len(c.trials)) for c in results.cases] == [("plain", "a/x", 2), ("own", "b/x", 3)]
    assert [finding.rule for finding in results.findings] == ["model-excluded"] * 2
    assert [len(c.trials) for c in run_suite(suite, agents, trials=1).cases] == [1, 1]


def test_a_set_up_that_fails_is_tried_once(make_skill, tmp_path):
    def counting(name, code):
        return case(name, setup=[Hook(f"echo >> {tmp_path}/counts/{name}; exit {code}")])

    suite = Suite("s", [counting("broken", 1), counting("sound", 0)], skills=[load_skill(make_skill())])
    broken, sound = run_suite(suite, saying("hello"), trials=3, allow=tmp_path / "counts").cases
    assert [trial.error.partition(":")[0] for trial in (*broken.trials, *broken.baseline)] == ["setup_error"]
    assert (len(sound.trials), len(sound.baseline), sound.status) == (3, 3, "pass")
    assert [(tmp_path / "counts" / name).read_text().count("\n") for name in ("broken", "sound")] == [1, 6]


def test_the_checks_alone_need_no_harness_that_can_run_and_report_each_finding_once(make_skill):
    skill = make_skill("Bad_Name", files={"evals/evals.json": '{"evals": [{"prompt": "p", "asertions": []}]}'})
    results = run_suite(skill, "anthropic/claude-sonnet-4-6", tiers="checks")
    assert (results.cases, results.triggers) == ((), ())
    assert len(set(results.findings)) == len(results.findings)
    loading = run_suite(skill, saying("hello"), tiers="evals").findings
    assert loading
    assert set(loading) < set(results.findings) == set(run_suite(skill, tiers="checks").findings)


@pytest.mark.parametrize(
    ("suite", "tiers", "cause"),
    [
        (Suite("s"), ("checks", "triggers", "evals"), "0 cases and 0 triggers"),
        (Suite("s", [case()]), "triggers", "1 case and 0 triggers"),
        (Suite("s", triggers=[Trigger("q", True)]), "evals", "0 cases and 1 trigger"),
        (Suite("s", [case()], models=["openai"]), ("checks", "evals"), "was not run on function/agent"),
    ],
)
def test_a_run_that_would_do_nothing_raises(suite, tiers, cause):
    with pytest.raises(SkillEvalError, match=f"(?s)Nothing would run.*{cause}"):
        run_suite(suite, saying("hello"), tiers=tiers)
