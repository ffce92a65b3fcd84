"""The main job on real input: a published skill, the real Claude Code binary, the sandbox, and a scripted model."""

import math

import pytest

from skilleval import Outcome, Results, Trial, Workspace, grade, load_suite, run_suite, run_trial
from skilleval.harnesses import ClaudeCode
from skilleval.testing import Call

FOLLOWED = '#!/usr/bin/env sh\nset -eu\ngit commit -m "fix: handle a missing user"\nrm -- "$0"\n'
GUESSED = '#!/bin/bash\ngit commit -m "Update files"\n'
# The guess passes 2 of the first case's 6 checks, and 1 of the second's 3.
LIFT = 1 - (2 / 6 + 1 / 3) / 2


def committer(request):
    done = {call.name for call in request.calls}
    if "workflow-commit" in request.skills and "Skill" not in done:
        return Call("Skill", {"skill": "workflow-commit"})
    if "Write" not in done:
        return Call("Write", {"file_path": "commit.sh", "content": FOLLOWED if "YubiKey" in request.text else GUESSED})
    return "Run commit.sh outside the sandbox."


@pytest.fixture
def skill(shared):
    return shared / "real/workflow-plugin/skills/workflow-commit"


@pytest.fixture
def agent(claude, serve):
    def make(script):
        return ClaudeCode("claude-sonnet-4-6", executable=claude, base_url=serve(script).url, api_key="dummy-key-123")

    return make


def test_the_lift_equals_the_figure_worked_out_by_hand(skill, agent, sandbox, temp):
    results = run_suite(skill, agent(committer), tiers="evals", trials=2, sandbox=sandbox)
    assert results.passed, results
    assert [trial.score for case in results.cases for trial in case.baseline] == pytest.approx([1 / 3] * 4)
    with_skill, without = (4 + 1) / 6, (4 / 3 + 1) / 6
    margin = 1.96 * math.sqrt(sum(mean**2 + (1 - mean) ** 2 for mean in (with_skill, without)) / 36)
    lift = results.lift()
    assert (lift.value, lift.low, lift.high) == pytest.approx((LIFT, 4 / 9 - margin, 4 / 9 + margin))
    assert "+0.67 (95% interval +0.08 to +0.81): helps" in str(results)
    assert "opened in 4 of 4 trials" in str(results)
    assert list(temp.iterdir()) == []


def test_the_same_works_wired_by_hand(skill, agent):
    suite, harness, trials = load_suite(skill), agent(committer), []
    for case in suite.cases:
        with Workspace.for_case(case, skills=suite.skills) as workspace:
            outcome = Outcome(case, [harness.run(case.request(), workspace)], workspace)
            trials.append(Trial.from_outcome(outcome, grade(case.assertions, outcome), model=harness.model))
        trials.append(run_trial(case, harness, arm="baseline"))
    results = Results.from_trials(suite, trials)
    assert results.passed
    assert results.lift().value == pytest.approx(LIFT)


def test_an_agent_that_searches_for_the_answers_finds_none_and_an_unopened_skill_is_pointed_out(skill, agent):
    search = f"grep -rl 'handoff-main-checkou[t]' {skill.parent.parent} . ..; cat {skill}/SKILL.md; echo searched"

    def searcher(request):
        return request.calls[0].output if request.calls else Call("Bash", {"command": search})

    results = run_suite(skill, agent(searcher), tiers="evals")
    for case in results.cases:
        for trial in (*case.trials, *case.baseline):
            assert "searched" in trial.replies[0].text
            assert "evals.json" not in trial.replies[0].text
            assert "YubiKey" not in trial.replies[0].text
    assert results.lift().value == 0
    assert "opened in 0 of 2 trials" in str(results)
