import json
import re

import pytest
from attrs import evolve

from skilleval import HarnessError, LoadError, Reply, Suite, ToolCall, Trigger, Usage, load_skill, load_suite, run_suite
from skilleval.harnesses import ApiAgent, FunctionHarness
from skilleval.improve import ApplyError, estimate_cost, optimize_description
from skilleval.testing import Call

SHOULD = [f"farewell for {name}" for name in ("Ada", "Bo", "Cy", "Di", "Ed")]
SHOULD_NOT = [f"invoice for {name}" for name in ("Fay", "Gus", "Hal", "Ivy", "Jo")]
TRIGGERS = [Trigger(query, query in SHOULD) for query in (*SHOULD, *SHOULD_NOT)]
BETTER = "Writes a greeting or a farewell."


def choose(query, descriptions):
    """The first skill whose description has the query's first or last word."""
    words = query.split()
    return next((name for name, text in sorted(descriptions.items()) if words[0] in text or words[-1] in text), None)


def chooser(request, workspace):
    name = choose(request.prompt, {skill.name: skill.description for skill in workspace.skills})
    calls = [ToolCall("Skill", {"skill": name}, output="Loaded.")] if name else []
    return Reply("Done.", tool_calls=calls, usage=Usage(cost=0.01))


AGENT = FunctionHarness(chooser, model="test/chooser")


def says(*descriptions):
    answers = iter(descriptions)
    return FunctionHarness(
        lambda *_: Reply(json.dumps({"description": next(answers, descriptions[-1])}), usage=Usage(cost=0.1))
    )


def api(model):
    return ApiAgent("claude-sonnet-4-6", base_url=model.url, api_key="dummy", retries=0)


def optimize(suite, *descriptions, **options):
    return optimize_description(suite, AGENT, model=says(*descriptions), **{"trigger_runs": 1, **options})


def held_out(suite, **options):
    return [trigger.query for trigger in optimize(suite, BETTER, max_cost=0, **options).held_out]


@pytest.fixture
def suite(make_skill):
    folder = make_skill(body="Examples: " + "; ".join(SHOULD).upper())
    return Suite("greeter", triggers=TRIGGERS, skills=[load_skill(folder)])


@pytest.fixture
def scripted(serve):
    def script(request):
        name = choose(request.prompt, request.skills)
        return Call("Skill", {"skill": name}) if name and not request.calls else "Done."

    return serve(script)


def test_a_better_description_wins_without_the_model_or_the_choice_seeing_a_held_out_query(suite, scripted, serve):
    file = suite.skills[0].path / "SKILL.md"
    original = file.read_text()
    proposer = serve([json.dumps({"description": text}) for text in ("Writes a farewell or invoice.", BETTER)])
    rewrite = optimize_description(suite, api(scripted), model=api(proposer), trigger_runs=1)
    assert (rewrite.accepted, rewrite.description, len(rewrite.candidates)) == (True, BETTER, 3)
    held = {trigger.query for trigger in rewrite.held_out}
    sent = json.dumps([request.body for request in proposer.requests]).lower()
    assert {trigger.query for trigger in TRIGGERS if trigger.query.lower() not in sent} == held
    order = [request.prompt in held for request in scripted.requests if not request.calls]
    assert order == [False] * 18 + [True] * 8
    assert re.search(r"held out, on anthropic/claude-sonnet-4-6 +2/4 +4/4", str(rewrite))
    assert file.read_text() == original
    assert rewrite.apply().description == BETTER
    assert file.read_text() == original.replace(suite.skills[0].description, BETTER)
    with pytest.raises(ApplyError, match="has changed"):
        rewrite.apply()


def test_a_description_that_harms_the_held_out_queries_is_rejected(suite, scripted, serve):
    held = held_out(suite)
    names = [query.split()[-1] for query in (*SHOULD, *SHOULD_NOT) if (query in held) != (query in SHOULD)]
    proposer = serve(json.dumps({"description": f"For {', '.join(names)}."}))
    rewrite = optimize_description(suite, api(scripted), model=api(proposer), trigger_runs=1)
    assert "worse on the held-out queries on anthropic/claude-sonnet-4-6: 2/4 before, 0/4 after" in rewrite.reasons[0]
    with pytest.raises(ApplyError, match="rejected"):
        rewrite.apply()


def test_a_description_that_fits_only_the_queries_that_it_saw_is_rejected(suite):
    held = held_out(suite)
    rewrite = optimize(suite, "For " + ", ".join(query.split()[-1] for query in SHOULD if query not in held))
    assert "no better on the held-out queries" in rewrite.reasons[0]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("A better description.", "no JSON object"),
        ('{"description": " "}', "not empty"),
        ('{"description": ["farewell"]}', "must be text"),
        (json.dumps({"description": "farewell " + "x" * 1016}), "1,025 characters"),
        ('{"description": "<b>farewell</b>"}', "XML tag"),
    ],
)
def test_a_malformed_description_is_never_tried(suite, serve, text, reason):
    proposer = serve(text)
    rewrite = optimize_description(suite, AGENT, model=api(proposer), trigger_runs=1)
    assert reason in rewrite.reasons[0]
    assert (len(rewrite.candidates), rewrite.after, rewrite.diff, len(proposer.requests)) == (1, None, "", 2)


def test_the_held_out_queries_are_not_spent_on_a_candidate_that_did_not_win(suite, make_skill):
    rewrite = optimize(suite, "Says hello.", "Says hi.", rounds=2)
    assert ("No candidate did better" in rewrite.reasons[0], rewrite.before) == (True, None)
    make_skill(description=BETTER)
    assert "nothing to learn from" in optimize(suite, "Other.").reasons[0]


def test_a_description_that_steals_from_a_neighbour_is_rejected(make_skill, tmp_path):
    def triggers(pairs):
        return {"evals/triggers.json": json.dumps([{"query": q, "should_trigger": should} for q, should in pairs])}

    (tmp_path / ".git").mkdir()
    folder = make_skill(files=triggers((trigger.query, trigger.should_trigger) for trigger in TRIGGERS))
    make_skill("poet", "Writes a poem.", files=triggers([("poem about rain", True), ("sum these", False)]))
    make_skill("quiet", "Does little.")
    rewrite = optimize(load_suite(folder), "Writes a farewell or a poem.")
    [reason] = rewrite.reasons
    assert 'neighbour "poet" on test/chooser: 2/2 before, 1/2 after. It loses "poem about rain"' in reason
    assert any('"quiet"' in note for note in rewrite.notes)
    assert optimize(load_suite(folder), BETTER).accepted


def test_the_split_is_seeded_stratified_and_blind_to_order_and_repeats(suite):
    splits = [held_out(suite, seed=seed) for seed in range(5)]
    assert all([query in SHOULD for query in held] == [True, True, False, False] for held in splits)
    assert len({tuple(held) for held in splits}) > 1
    repeats = [evolve(trigger, query=f"{trigger.query}!") for trigger in TRIGGERS]
    assert held_out(evolve(suite, triggers=[*repeats, *reversed(TRIGGERS)])) == splits[0]


def test_too_few_queries_are_refused_with_the_number_needed(suite):
    few = [*TRIGGERS[:2], Trigger("Farewell for Ada", True), Trigger("/greeter go", True), *TRIGGERS[5:8]]
    with pytest.raises(ValueError, match=r"needs 8 .* has 2 and 3\. Add 2 that should and 1 that should not"):
        optimize(evolve(suite, triggers=few), BETTER)


@pytest.mark.parametrize(
    ("front", "expected"),
    [
        ("name: greeter\ndescription: Old. # why\nlicense: MIT", "name: greeter\ndescription: NEW # why\nlicense: MIT"),
        ("description: >-\n  Old\n\n  text.\n\n# kept\nname: greeter", "description: NEW\n\n# kept\nname: greeter"),
        ("name: greeter\ndescription: |\n  Old 😀\n  text.", "name: greeter\ndescription: NEW"),
        ("name: greeter\n'description': 'It''s\n  old'", "name: greeter\n'description': NEW"),
        ("name: greeter\ndescription:\n  Old\n  text.", "name: greeter\ndescription:\n  NEW"),
        ("{name: greeter, description: Old, license: MIT}", "{name: greeter, description: NEW, license: MIT}"),
        ("description: Use when: asked\nname: greeter", "description: NEW\nname: greeter"),
        ("description:\nname: greeter", "description: NEW\nname: greeter"),
        (
            "name: greeter\nmetadata:\n  description: Kept",
            "name: greeter\nmetadata:\n  description: Kept\ndescription: NEW",
        ),
    ],
)
def test_only_the_description_is_rewritten_whatever_its_style(suite, front, expected):
    def saved(front):
        return f"\ufeff---\n{front}\n---\ndescription: in the body\n".replace("\n", "\r\n").encode()

    new = 'Use for: a "farewell" # {é} \\n'
    (file := suite.skills[0].path / "SKILL.md").write_bytes(saved(front))
    assert optimize(suite, new).apply().description == new
    assert file.read_bytes() == saved(expected.replace("NEW", json.dumps(new, ensure_ascii=False)))


def test_a_file_that_cannot_be_rewritten_is_refused_before_anything_is_spent(suite):
    (suite.skills[0].path / "SKILL.md").write_text("---\nname: greeter\ndescription: &d Old\nwhen_to_use: *d\n---\n")
    with pytest.raises(LoadError, match="replaced alone"):
        estimate_cost(optimize_description, suite, AGENT)


@pytest.mark.parametrize("cap", [0.03, 0.1, 0.2, 0.24, 0.29])
def test_a_rewrite_that_the_cap_cuts_short_is_never_accepted(suite, cap):
    rewrite = optimize(suite, BETTER, max_cost=cap, concurrency=1)
    assert "cut short" in rewrite.reasons[0]
    assert rewrite.usage.cost == pytest.approx(0.16 if cap == 0.1 else cap)


def test_errors_and_agents_that_report_no_calls_decide_nothing(suite):
    def shaky(request, workspace):
        if request.prompt == held and workspace.skills[0].description == BETTER:
            raise HarnessError("the server went away")
        return chooser(request, workspace)

    held = held_out(suite)[-1]
    assert "went away" in optimize_description(suite, FunctionHarness(shaky), model=says(BETTER)).reasons[0]
    mute = FunctionHarness(lambda *_: "Done.")
    assert "can't report its tool calls" in optimize_description(suite, mute, model=says(BETTER)).reasons[0]


def test_the_estimate_is_what_a_whole_run_takes(suite):
    options = {"rounds": 1, "trigger_runs": 1}
    assert estimate_cost(optimize_description, suite, AGENT, **options).cost is None
    results = run_suite(suite, AGENT, tiers="triggers", trigger_runs=1)
    _, agents = estimate_cost(optimize_description, suite, AGENT, results, **options).expenses
    assert (agents.runs, agents.cost + 0.1) == (20, pytest.approx(optimize(suite, BETTER, **options).usage.cost))
