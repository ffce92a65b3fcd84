import os
import pickle
import shutil

import pytest
from attrs import evolve

from skilleval import Case, Hook, Results, SkillEvalError, Suite, Turn, Verdict, Workspace, plan_suite, run_suite
from skilleval.assertions import Command, Composite, Contains, Criterion, FileAbsent, FileExists, Regex
from skilleval.harnesses import FunctionHarness
from tests.store.wiring import MODEL, edit, greet, run, sweep


def stored(store, case, agent, judge=None):
    """Run a case by hand, save it, and read its trial back."""
    store.save(Results.from_trials(Suite("s", [case]), [run(case, agent, judge=judge)]))
    return next(each for each in store.load().cases if each.id == case.id).trials[0]


def with_store(function, store, suite, agent, **options):
    suite = Suite("s", [suite]) if isinstance(suite, Case) else suite
    options = {"store": store, "only": "new", "tiers": "evals", "sandbox": False, "judge": None, **options}
    return function(suite, FunctionHarness(agent, model=MODEL), **options)


def planned(store, suite, agent, **options):
    """The action and the reason for each arm."""
    steps = with_store(plan_suite, store, suite, agent, **options).steps
    assert len(steps) == len({step.arm for step in steps})
    return {step.arm: (step.action, step.reason) for step in steps}


def action(store, case, agent, **options):
    return planned(store, case, agent, **options)["skill"][0]


def rerun(store, suite, agent, **options):
    return with_store(run_suite, store, suite, agent, **options).cases[0]


def shell(script):
    return lambda request, workspace: workspace.run(["sh", "-c", script]).stdout


def hello(request, workspace):
    return "Hello"


class Judge:
    def __init__(self, status):
        self.status = status

    def grade(self, criteria, outcome):
        return [Verdict(self.status, reason="judge_error: down", evidence=outcome.text) for _ in criteria]


def test_a_changed_check_is_regraded_in_both_arms_and_a_changed_skill_spares_the_baseline(suite, store):
    suite = suite.select(ids="a")
    store.save(before := sweep(suite))
    checks = [Regex("salut", path="out.txt"), Contains("Hello")]
    changed = evolve(suite, cases=[evolve(suite.cases[0], assertions=checks)])
    assert planned(store, suite, greet) == dict.fromkeys(["skill", "baseline"], ("reuse", "nothing changed"))
    assert planned(store, changed, greet) == dict.fromkeys(
        ["skill", "baseline"], ("regrade", "its grading changed (the checks)")
    )
    old, new = before.cases[0], rerun(store, changed, greet)
    for was, now, score in ((old.trials[0], new.trials[0], 0.5), (old.baseline[0], new.baseline[0], 1)):
        assert (now.score, now.reused, now.id, now.usage) == (score, True, was.id, was.usage)
    assert planned(store, changed, greet) == dict.fromkeys(["skill", "baseline"], ("reuse", "nothing changed"))
    edit(suite.skills[0].path / "greet.sh", "bonjour", "salut")
    assert planned(store, changed, greet) == {
        "skill": ("run", "the skill changed"),
        "baseline": ("reuse", "nothing changed"),
    }


def test_a_skill_that_is_edited_after_the_plan_is_made_is_run_and_not_regraded(suite, store):
    suite = suite.select(ids="a")
    store.save(before := sweep(suite))
    changed = evolve(suite, cases=[evolve(suite.cases[0], assertions=[Contains("Hello")])])

    def edit_the_skill(event):
        (suite.skills[0].path / "greet.sh").write_text("echo salut\n")

    results = with_store(run_suite, store, changed, greet, baseline=False, on_event=edit_the_skill)
    [trial] = results.cases[0].trials
    assert (trial.reused, trial.id == before.cases[0].trials[0].id) == (False, False)
    assert ["changed since it ran" in f.message for f in results.findings if f.rule == "not-regraded"] == [True]


def test_a_judge_that_was_down_or_has_changed_is_asked_again_and_not_the_agent(store):
    case = Case("a", "Go.", [Criterion("It is kind.")])
    first = stored(store, case, hello, Judge("error"))
    assert planned(store, case, hello, judge=Judge("error"))["skill"] == ("regrade", "its grading ended in error")
    rerun(store, case, hello, judge=Judge("pass"))
    [trial] = store.load().cases[0].trials
    assert (trial.status, trial.error, trial.id) == ("pass", None, first.id)
    assert [action(store, case, hello, judge=Judge(status)) for status in ("pass", "fail")] == ["reuse", "regrade"]


def test_the_judge_of_a_criterion_inside_a_composite_counts(store):
    case = Case("a", "Go.", [Composite([Contains("H"), Criterion("It is kind.")])])
    stored(store, case, hello, Judge("pass"))
    assert [action(store, case, hello, judge=Judge(status)) for status in ("pass", "fail")] == ["reuse", "regrade"]


def test_a_workspace_is_rebuilt_as_the_agent_left_it_before_any_command(store):
    script = (
        "mkdir -p empty new; printf '\\0\\377' > new/bin; echo more >> edit; rm -r gone swap; mkdir swap; "
        "touch swap/in; chmod 755 tool; ln -s edit link; rm -r tree; echo flat > tree"
    )
    files = dict.fromkeys(["edit", "gone/deep/file", "swap", "tool", "same", "tree/leaf"], "text\n")
    case = Case("a", "Go.", [Command("rm -r new; touch litter")], files=files)
    trial = pickle.loads(pickle.dumps(stored(store, case, shell(script))))
    shutil.rmtree(store.directory)
    with Workspace.for_case(case, sandbox=False) as workspace:
        workspace.restore(trial.changes)
        root = workspace.path
        assert workspace.list_files() == ["edit", "link", "new/bin", "same", "swap/in", "tool", "tree"]
        assert ((root / "new/bin").read_bytes(), (root / "link").read_text()) == (b"\0\xff", "text\nmore\n")
        assert (os.access(root / "tool", os.X_OK), (root / "empty").is_dir(), (root / "gone").exists()) == (1, 1, 0)
        assert "same" not in workspace.changed_files()


def test_each_graded_turn_is_rebuilt_and_one_that_was_not_is_refused(store):
    def agent(request, workspace):
        return workspace.run(["sh", "-c", request.prompt]).stdout

    def case(first, second=()):
        return Case("a", turns=[Turn("touch a; echo one", first), Turn("mv a b", second), Turn("rm b; echo three")])

    first = stored(store, case([Contains("one")]), agent)
    assert "not noted after turn 2" in planned(store, case([], [FileExists("b")]), agent)["skill"][1]
    changed = evolve(case([FileExists("a"), Contains("three")]), assertions=[FileAbsent("a"), Contains("three")])
    [trial] = rerun(store, changed, agent).trials
    assert [(v.turn, v.status) for v in trial.verdicts] == [(1, "pass"), (1, "fail"), (None, "pass"), (None, "pass")]
    assert trial.id == first.id


def test_entities_come_back_as_they_were_left(store):
    def agent(request, workspace):
        [order] = workspace.entities.records
        workspace.entities = evolve(workspace.entities, records=(evolve(order, data={"paid": True}),))
        return "Done."

    case = Case("a", "Go.", entities={"entities": [{"ref": "o", "type": "order", "data": {"paid": False}}]})
    with Workspace.for_case(case) as workspace:
        workspace.restore(stored(store, case, agent).changes)
        assert workspace.entities.records[0].data == {"paid": True}


@pytest.mark.parametrize(
    ("script", "why"),
    [
        ("git init -q", "changed the git repository"),
        ("echo dummy-0123456789 > key", "key held a secret"),
        ("echo dummy-0123456789", "repeated a secret"),
        ("head -c 3000000 /dev/zero > big", "big is over the cap"),
        ("seq 300 | xargs touch", "changed 300 files"),
        ("mkfifo pipe", "pipe is a pipe"),
        ("pwd > where", "own path"),
    ],
)
def test_what_cannot_be_rebuilt_is_run_again_with_the_reason(store, monkeypatch, script, why):
    monkeypatch.setenv("MY_API_KEY", "dummy-0123456789")
    case = Case("a", "Go.", [Contains("x")])
    trial = stored(store, case, shell(script))
    assert action(store, case, shell(script)) == "reuse"
    next_action, reason = planned(store, evolve(case, assertions=[Contains("y")]), shell(script))["skill"]
    assert (next_action, why in reason) == ("run", True)
    with Workspace.for_case(case) as workspace, pytest.raises(SkillEvalError, match=why):
        workspace.restore(trial.changes)


def test_a_set_up_that_differs_each_time_is_found_out(store):
    steady, random = (Case(id, "Go.", setup=[Hook(run)]) for id, run in (("a", "echo 1 > n"), ("b", "echo $$ > n")))
    with Workspace.for_case(steady, sandbox=False) as workspace:
        workspace.restore(stored(store, steady, shell("touch x")).changes)
        assert workspace.list_files() == ["n", "x"]
    changes = stored(store, random, shell("touch x")).changes
    with (
        Workspace.for_case(random, sandbox=False) as workspace,
        pytest.raises(SkillEvalError, match="other files each"),
    ):
        workspace.restore(changes)


def test_a_fresh_clone_reuses_but_regrades_only_what_it_has_run_itself(suite, store):
    suite = suite.select(ids="a")
    store.save(sweep(suite, trials=2))
    shutil.rmtree(store.directory / ".history")
    changed = evolve(suite, cases=[evolve(suite.cases[0], assertions=[Contains("Hello")])])
    assert planned(store, suite, greet, trials=2)["baseline"][0] == "reuse"
    assert "not in this machine's history" in planned(store, changed, greet, trials=2)["baseline"][1]
    store.save(own := sweep(suite, trials=2))
    assert planned(store, changed, greet, trials=2)["baseline"][0] == "regrade"
    regraded = rerun(store, changed, greet, trials=2).baseline
    assert sorted(trial.id for trial in regraded) == sorted(trial.id for trial in own.cases[0].baseline)


def test_a_path_in_a_history_cannot_lead_out_of_the_workspace(store):
    case = Case("a", "Go.")
    changes = stored(store, case, shell("echo x > a")).changes
    changes = evolve(changes, files=(evolve(changes.files[0], path="../home/a"),))
    with Workspace.for_case(case) as workspace:
        with pytest.raises(SkillEvalError) as caught:
            workspace.restore(changes)
        assert (caught.value.kind, (workspace.home / "a").exists()) == ("rebuild_error", False)


def test_a_trial_without_its_changes_cannot_be_restored():
    with Workspace() as workspace, pytest.raises(SkillEvalError, match="Only a store's history has them"):
        workspace.restore(None)
