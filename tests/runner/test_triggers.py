import itertools
import multiprocessing
import pickle
import threading
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from skilleval import (
    Case,
    HarnessError,
    Reply,
    Results,
    SkillEvalError,
    Suite,
    ToolCall,
    Trigger,
    Usage,
    load_skill,
    run_suite,
    run_trigger,
)
from skilleval.assertions import Contains
from skilleval.harnesses import FunctionHarness

YES, NO = Trigger("Greet me", True), Trigger("Greet me", False)


def opening(name, **details):
    return ToolCall("Skill", {"skill": name}, **{"output": "Launching", **details})


def streaming(calls, request):
    """Makes the calls one by one, and stops when asked to."""
    for count in range(1, len(calls) + 1):
        if request.should_stop(calls[:count]):
            return Reply("", tool_calls=calls[:count], stop_reason="stopped", usage=Usage(cost=1))
    return Reply("Done.", tool_calls=calls, usage=Usage(cost=1))


def calling(*calls):
    return FunctionHarness(lambda request, _: streaming(calls, request))


def in_turn(outcomes):
    """An agent whose runs hit, miss or end in error, as the letters say."""
    coming = iter(outcomes)

    def agent(request, workspace):
        if (outcome := next(coming)) == "e":
            raise RuntimeError("crashed")
        return streaming([opening("greeter")] if outcome == "h" else [], request)

    return FunctionHarness(agent)


@pytest.fixture
def skills(make_skill):
    return {"skills": [load_skill(make_skill())], "neighbours": [load_skill(make_skill("waver", "Waves."))]}


@pytest.fixture
def pair(skills):
    """Two suites that share the query "both"."""
    [greeter], [waver] = skills.values()
    return [
        Suite("greeter", triggers=[Trigger("both", True)], skills=[greeter], neighbours=[waver]),
        Suite("waver", triggers=[Trigger("both", False)], skills=[waver], neighbours=[greeter]),
    ]


def test_other_calls_and_skills_may_come_first_and_the_agent_is_stopped_at_the_hit(skills):
    listing = ToolCall("Bash", {"command": "ls skills/greeter/SKILL.md"}, step=1)
    agent = calling(listing, opening("waver", step=2), opening("plugin:greeter", step=3), ToolCall("Write"))
    result = run_trigger(YES, agent, **skills)
    assert (result.status, result.hits, result.runs, result.hit_turns) == ("pass", 2, 2, (3, 3))
    assert result.activated == {"greeter": 2, "waver": 2}
    assert [len(run.reply.tool_calls) for run in result.attempts] == [3, 3]
    assert result.usage.cost == 2


@pytest.mark.parametrize(
    ("outcomes", "positive", "negative"),
    [
        ("hh", "pass", "fail"),
        ("mm", "fail", "pass"),
        ("hmh", "pass", "fail"),
        ("hmm", "fail", "pass"),
        ("heh", "pass", "fail"),
        ("emm", "fail", "pass"),
        ("hem", "error", "error"),
        ("ee", "error", "error"),
    ],
)
def test_a_query_runs_until_it_is_decided_or_cannot_be(skills, outcomes, positive, negative):
    for trigger, status in ((YES, positive), (NO, negative)):
        result = run_trigger(trigger, in_turn(outcomes), concurrency=1, **skills)
        assert (result.status, len(result.attempts)) == (status, len(outcomes))
        assert (result.hits, result.runs) == (outcomes.count("h"), len(outcomes) - outcomes.count("e"))
        assert (result.error or "").startswith("harness_error: RuntimeError") == (status == "error")


@pytest.fixture(scope="module")
def lone_suite(tmp_path_factory):
    folder = tmp_path_factory.mktemp("greeter")
    (folder / "SKILL.md").write_text("---\nname: greeter\ndescription: Greets.\n---\n")
    return Suite("greeter", triggers=[YES], skills=[load_skill(folder)])


@given(outcomes=st.text("hhmme", min_size=1, max_size=8))
def test_deciding_early_never_changes_a_verdict(lone_suite, outcomes):
    errors, hits = outcomes.count("e"), outcomes.count("h")
    possible = {"pass" if (hits + more) / len(outcomes) >= 0.5 else "fail" for more in range(errors + 1)}
    early, full = (
        run_trigger(
            YES, in_turn(outcomes), skills=lone_suite.skills, runs=len(outcomes), decide_early=on, concurrency=1
        )
        for on in (True, False)
    )
    assert early.status == full.status == (possible.pop() if len(possible) == 1 else "error")
    assert len(early.attempts) <= len(full.attempts) == len(outcomes)


@pytest.mark.parametrize(("stop_reason", "status"), [("max_turns", "pass"), ("timeout", "error"), ("stopped", "error")])
def test_the_cap_is_a_miss_and_a_time_out_is_an_error_for_a_negative_query_too(skills, stop_reason, status):
    agent = FunctionHarness(lambda request, _: Reply(str(request.max_turns), tool_calls=[], stop_reason=stop_reason))
    result = run_trigger(NO, agent, max_turns=2, **skills)
    assert (result.status, result.attempts[0].reply.text) == (status, "2")


def test_a_denied_call_is_an_error_and_an_unknown_skill_a_miss_each_with_its_cause(skills):
    denied = run_trigger(NO, calling(opening("greeter", failed=True, output="Not allowed")), **skills)
    assert (denied.status, denied.error, denied.runs) == ("error", "skill_denied: Not allowed", 0)
    unknown = run_trigger(YES, calling(opening("greet", failed=True, output="Unknown skill")), **skills)
    assert (unknown.status, unknown.attempts[0].unknown) == ("fail", {"greet": "Unknown skill"})


def test_an_agent_that_cannot_report_calls_is_skipped(skills):
    result = run_trigger(NO, FunctionHarness(lambda *_: "I used greeter."), **skills)
    assert (result.status, result.runs, len(result.attempts)) == ("skip", 0, 2)


def test_a_void_measurement_is_skipped_and_not_paid_for_again_but_an_explicit_query_counts(skills):
    prompts = []

    def agent(request, workspace):
        prompts.append(request.prompt)
        named = ["greeter"] if request.prompt.startswith("/") else []
        return Reply("", tool_calls=[], preloaded=named, unlisted={"greeter": "the budget cut it"})

    suite = Suite("s", triggers=[YES, Trigger("Leave", False), Trigger("/greeter Ada", True)], **skills)
    results = run_suite(suite, FunctionHarness(agent), concurrency=1)
    assert [(t.status, t.void, t.explicit) for t in results.triggers] == [
        ("skip", "the budget cut it", False),
        ("skip", "the budget cut it", False),
        ("pass", None, True),
    ]
    assert "Leave" not in prompts


def test_a_shared_query_runs_once_for_all_and_stops_only_when_each_skill_has_fired(pair):
    results = run_suite(pair, calling(opening("greeter"), opening("waver"), ToolCall("Write")))
    assert [(t.suite, t.status, t.hits) for t in results.triggers] == [("greeter", "pass", 2), ("waver", "fail", 2)]
    assert [len(run.reply.tool_calls) for run in results.triggers[0].attempts] == [2, 2]
    assert results.usage.cost == (results + results).usage.cost == results.select(suite="waver").usage.cost == 2
    assert (results.passed, results.select(suite="greeter").passed) == (False, True)


def test_a_shared_query_runs_on_while_one_suite_is_undecided(pair):
    runs = iter([[opening("greeter"), opening("waver")], [opening("greeter")], [opening("greeter")]])
    results = run_suite(pair, FunctionHarness(lambda request, _: streaming(next(runs), request)), concurrency=1)
    assert [(t.status, t.hits, t.runs) for t in results.triggers] == [("pass", 3, 3), ("pass", 1, 3)]


def test_suites_that_offer_different_skills_share_no_run(pair):
    alone = Suite("alone", triggers=pair[0].triggers, skills=pair[0].skills)
    assert run_suite([alone, pair[1]], calling()).usage.cost == 4


def test_the_scores_are_the_same_at_concurrency_1_and_10(skills):
    patterns = ["".join(letters) for letters in itertools.product("hme", repeat=3)]
    suite = Suite("s", triggers=[Trigger(pattern, True) for pattern in patterns], **skills)

    def verdicts(concurrency):
        agents = {pattern: in_turn(pattern) for pattern in patterns}
        agent = FunctionHarness(lambda request, workspace: agents[request.prompt].run(request, workspace))
        return [(t.query, t.status, t.hits, t.runs) for t in run_suite(suite, agent, concurrency=concurrency).triggers]

    assert verdicts(1) == verdicts(10)
    assert Counter(status for _, status, *_ in verdicts(10)) == {"pass": 7, "fail": 7, "error": 13}


def test_a_trigger_for_a_skill_that_is_not_there_is_an_error_at_no_cost(skills):
    triggers = [Trigger("a", False, skill="greter"), Trigger("b", True, skill="waver")]
    lost, neighbours = run_suite(Suite("s", triggers=triggers, **skills), calling(opening("waver"))).triggers
    assert lost.error == 'skill_not_found: There is no skill "greter". Did you mean "greeter"?'
    assert (lost.usage.cost, neighbours.status) == (None, "pass")
    with pytest.raises(SkillEvalError, match="greeter, waver"):
        run_trigger(YES, calling(), skills=[*skills["skills"], *skills["neighbours"]])


def test_runs_share_one_read_only_copy_and_see_no_answers_and_no_writes_of_another(make_skill, tmp_path, sandbox, temp):
    (tmp_path / ".git").mkdir()
    queries = '[{"query": "ANSWER", "should_trigger": true}]'
    greeter = make_skill(
        files={
            "evals/triggers.json": queries,
            "evals/evals.json": '{"evals": [{"prompt": "p", "assertions": [{"type": "regex", "pattern": "."}]}]}',
        }
    )
    make_skill("waver", files={"evals/triggers.json": queries, "notes.md": "ANSWER-free"})
    (tmp_path / "tests").mkdir()
    (tmp_path / "tests/waver.triggers.json").write_text(queries)
    script = f"""
        ls mine; touch mine; echo x >> skills/greeter/SKILL.md && echo written; readlink skills/greeter
        grep -Rl '"ANSWE[R]"' {tmp_path} skills; cat skills/waver/notes.md"""

    def agent(request, workspace):
        workspace.link_skills("skills")
        return Reply(workspace.run(["sh", "-c", script]).stdout, tool_calls=[])

    results = run_suite(greeter, FunctionHarness(agent), sandbox=sandbox, baseline=False, trials=2)
    [said] = {run.reply.text for run in results.triggers[0].attempts}
    assert said.splitlines()[1:] == ["ANSWER-free"]
    [said] = {trial.replies[0].text for trial in results.cases[0].trials}
    assert len(said.splitlines()) == 1
    assert list(temp.iterdir()) == []


def test_a_refused_key_ends_queries_and_trials_alike(skills):
    calls = []

    def refused(request, workspace):
        calls.append(request)
        raise HarnessError("bad key", kind="auth_error")

    suite = Suite("s", [Case("c", "p", [Contains("x")])], triggers=[YES, Trigger("Leave", False)], **skills)
    results = run_suite(suite, FunctionHarness(refused), concurrency=1)
    errors = {t.error for t in (*results.triggers, *results.cases[0].trials)}
    assert errors == {
        "auth_error: bad key",
        "auth_error: bad key (It said so earlier and was not asked again, so this one was not run.)",
    }
    assert len(calls) == 1


def test_a_run_that_cancelling_cut_short_is_no_miss(skills):
    cancel = threading.Event()

    def agent(request, workspace):
        cancel.set()
        workspace.cancel.wait(30)
        return Reply("", tool_calls=[], usage=Usage(cost=1))

    result = run_trigger(NO, FunctionHarness(agent), cancel=cancel, concurrency=1, **skills)
    assert (result.status, result.runs, result.usage.cost) == ("error", 0, 1)


def test_a_failed_try_is_paid_for_and_no_secret_is_kept(skills, monkeypatch):
    monkeypatch.setenv("MY_API_KEY", "sk-not-a-real-key")
    failures = [HarnessError("busy", transient=True, retry_after=0, usage=Usage(cost=2))]

    def agent(request, workspace):
        if failures:
            raise failures.pop()
        return streaming([opening("other", failed=True, output="sk-not-a-real-key")], request)

    result = run_trigger(NO, FunctionHarness(agent), runs=1, **skills)
    assert (result.status, result.usage.cost) == ("pass", 3)
    assert b"sk-not-a-real-key" not in pickle.dumps(result)


def greets(request, workspace):
    return streaming([opening("greeter")], request)


def test_a_query_can_run_in_another_process(skills):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        results = run_suite(
            Suite("s", triggers=[YES], **skills), FunctionHarness(greets), tiers="triggers", executor=pool
        )
    assert [list(run.activated) for run in results.triggers[0].attempts] == [["greeter"]] * 2


def test_results_wired_by_hand_pool_their_runs(skills):
    suite = Suite("s", triggers=[YES], **skills)
    first, second = (
        Results.from_trials(suite, [], triggers=[run_trigger(YES, in_turn(outcomes), **skills)])
        for outcomes in ("hh", "mm")
    )
    [pooled] = (first + second + first).triggers
    assert (first.passed, second.passed) == (True, False)
    assert (pooled.suite, pooled.hits, pooled.runs, pooled.status) == ("s", 2, 4, "pass")


def test_once_an_agent_has_reported_no_calls_its_other_queries_are_skipped_unpaid(make_skill):
    prompts = []

    def agent(request, workspace):
        prompts.append(request.prompt)
        return Reply("Hello.", preloaded=["greeter"] if request.prompt.startswith("/") else [])

    triggers = [Trigger(query, True) for query in ("first", "second", "third", "/greeter Ana")]
    suite = Suite("greeter", triggers=triggers, skills=[load_skill(make_skill())])
    results = run_suite(suite, FunctionHarness(agent), tiers="triggers", concurrency=1)
    assert [trigger.status for trigger in results.triggers] == ["skip", "skip", "skip", "pass"]
    assert set(prompts) == {"first", "/greeter Ana"}
    assert results.triggers[1].void == "this agent can't report its tool calls"


def test_an_agent_that_reports_calls_only_at_times_is_still_asked(make_skill):
    def agent(request, workspace):
        return "Hello." if request.prompt == "second" else Reply("", tool_calls=[opening("greeter")])

    triggers = [Trigger(query, True) for query in ("first", "second", "third")]
    suite = Suite("greeter", triggers=triggers, skills=[load_skill(make_skill())])
    results = run_suite(suite, FunctionHarness(agent), tiers="triggers", concurrency=1)
    assert [trigger.status for trigger in results.triggers] == ["pass", "skip", "pass"]
