import os
import pickle
import shutil

import pytest
from attrs import evolve

from skilleval import Case, Results, Suite, Turn, Verdict, Workspace
from skilleval.assertions import Command, Composite, Contains, Criterion, FileAbsent, FileExists, Regex
from skilleval.core.errors import RebuildError
from skilleval.core.setup import Hook
from skilleval.fingerprints.parts import judge_digest
from skilleval.runner.regrade import rebuilt, regrade
from skilleval.store.lookup import look_up
from skilleval.workspace.inputs import Fingerprinter
from tests.store.wiring import MODEL, edit, run, sweep


def kept(store, case, agent, judge=None):
    suite = Suite("s", [case])
    store.save(Results.from_trials(suite, [run(case, agent, judge=judge)]))
    [found] = look_up(store, suite, MODEL).trials(case.id, "skill")
    return found


def use(found, case, skills=(), judge=None):
    wanted = Fingerprinter().of(case, skills, agent=found.trial.fingerprints.agent, judge=judge_digest(judge))
    return found.use(case, wanted)


def fresh(case, skills=()):
    return lambda: Workspace.for_case(case, skills=skills, sandbox=False)


def shell(script):
    return lambda request, workspace: workspace.run(["sh", "-c", script]).stdout


class Judge:
    def __init__(self, status):
        self.status = status

    def grade(self, criteria, outcome):
        return [Verdict(self.status, reason="judge_error: down", evidence=outcome.text) for _ in criteria]


def test_a_changed_check_is_regraded_in_both_arms_and_a_changed_skill_spares_the_baseline(suite, store):
    store.save(sweep(suite))
    case = evolve(suite.cases[0], assertions=[Regex("salut", path="out.txt"), Contains("Hello")])
    known = look_up(store, suite, MODEL)
    for arm, skills, score in (("skill", suite.skills, 0.5), ("baseline", (), 1)):
        [found] = known.trials("a", arm)
        assert use(found, suite.cases[0], skills)[0] == "reuse"
        assert use(found, case, skills)[0] == "regrade"
        trial = regrade(found.trial, case, fresh(case, skills), None)
        assert (trial.score, trial.reused, trial.id, trial.usage) == (score, True, found.trial.id, found.trial.usage)
        assert use(evolve(found, trial=trial), case, skills)[0] == "reuse"
    edit(suite.skills[0].path / "greet.sh", "bonjour", "salut")
    assert use(known.trials("a", "skill")[0], suite.cases[0], suite.skills) == ("run", "the skill changed")
    assert use(known.trials("a", "baseline")[0], suite.cases[0])[0] == "reuse"
    with pytest.raises(RebuildError, match="changed since it ran"):
        regrade(known.trials("a", "skill")[0].trial, case, fresh(case, suite.skills), None)


def test_a_judge_that_was_down_or_has_changed_is_asked_again_and_not_the_agent(store):
    case = Case("a", "Go.", [Criterion("It is kind.")])
    found = kept(store, case, lambda *_: "Hello", Judge("error"))
    assert use(found, case, judge=Judge("error")) == ("regrade", "its grading ended in error")
    store.save(Results.from_trials(Suite("s", [case]), [regrade(found.trial, case, fresh(case), Judge("pass"))]))
    [found] = look_up(store, Suite("s", [case]), MODEL).trials("a", "skill")
    assert (found.trial.status, found.trial.error) == ("pass", None)
    assert [use(found, case, judge=Judge(status))[0] for status in ("pass", "fail")] == ["reuse", "regrade"]


def test_the_judge_of_a_criterion_inside_a_composite_counts(store):
    case = Case("a", "Go.", [Composite([Contains("H"), Criterion("It is kind.")])])
    found = kept(store, case, lambda *_: "Hello", Judge("pass"))
    assert [use(found, case, judge=Judge(status))[0] for status in ("pass", "fail")] == ["reuse", "regrade"]


def test_a_workspace_is_rebuilt_as_the_agent_left_it_before_any_command(store):
    script = (
        "mkdir -p empty new; printf '\\0\\377' > new/bin; echo more >> edit; rm -r gone swap; mkdir swap; "
        "touch swap/in; chmod 755 tool; ln -s edit link; rm -r tree; echo flat > tree"
    )
    files = dict.fromkeys(["edit", "gone/deep/file", "swap", "tool", "same", "tree/leaf"], "text\n")
    case = Case("a", "Go.", [Command("rm -r new; touch litter")], files=files)
    trial = pickle.loads(pickle.dumps(kept(store, case, shell(script)).trial))
    shutil.rmtree(store.directory)
    with rebuilt(trial, case, fresh(case)) as outcome:
        root = outcome.workspace.path
        assert outcome.workspace.list_files() == ["edit", "link", "new/bin", "same", "swap/in", "tool", "tree"]
        assert ((root / "new/bin").read_bytes(), (root / "link").read_text()) == (b"\0\xff", "text\nmore\n")
        assert (os.access(root / "tool", os.X_OK), (root / "empty").is_dir(), (root / "gone").exists()) == (1, 1, 0)
        assert "same" not in outcome.workspace.changed_files()


def test_each_graded_turn_is_rebuilt_and_one_that_was_not_is_refused(store):
    def agent(request, workspace):
        return workspace.run(["sh", "-c", request.prompt]).stdout

    def case(first, second=()):
        return Case("a", turns=[Turn("touch a; echo one", first), Turn("mv a b", second), Turn("rm b; echo three")])

    found = kept(store, case([Contains("one")]), agent)
    changed = evolve(case([FileExists("a"), Contains("three")]), assertions=[FileAbsent("a"), Contains("three")])
    verdicts = regrade(found.trial, changed, fresh(changed), None).verdicts
    assert [(v.turn, v.status) for v in verdicts] == [(1, "pass"), (1, "fail"), (None, "pass"), (None, "pass")]
    assert "not noted after turn 2" in use(found, case([], [FileExists("b")]))[1]


def test_entities_come_back_as_they_were_left(store):
    def agent(request, workspace):
        [order] = workspace.entities.records
        workspace.entities = evolve(workspace.entities, records=(evolve(order, data={"paid": True}),))
        return "Done."

    case = Case("a", "Go.", entities={"entities": [{"ref": "o", "type": "order", "data": {"paid": False}}]})
    with rebuilt(kept(store, case, agent).trial, case, fresh(case)) as outcome:
        assert outcome.entities.records[0].data == {"paid": True}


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
    found = kept(store, case, shell(script))
    assert use(found, case)[0] == "reuse"
    verdict, reason = use(found, evolve(case, assertions=[Contains("y")]))
    assert (verdict, why in reason) == ("run", True)


def test_a_set_up_that_differs_each_time_is_found_out(store):
    steady, random = (Case(id, "Go.", setup=[Hook(run)]) for id, run in (("a", "echo 1 > n"), ("b", "echo $$ > n")))
    with rebuilt(kept(store, steady, shell("touch x")).trial, steady, fresh(steady)) as outcome:
        assert outcome.workspace.list_files() == ["n", "x"]
    with pytest.raises(RebuildError, match="other files each time"):
        regrade(kept(store, random, shell("touch x")).trial, random, fresh(random), None)


def test_a_fresh_clone_reuses_but_regrades_only_what_it_has_run_itself(suite, store):
    store.save(sweep(suite, trials=2))
    shutil.rmtree(store.directory / ".history")
    case = evolve(suite.cases[0], assertions=[Contains("Hello")])
    found = look_up(store, suite, MODEL).trials("a", "baseline")[0]
    assert use(found, suite.cases[0])[0] == "reuse"
    assert "not in this machine's history" in use(found, case)[1]
    store.save(sweep(suite, trials=2))
    found = look_up(store, suite, MODEL).trials("a", "baseline")
    assert [use(each, case)[0] for each in found] == ["regrade"] * 2
    assert found[0].trial.id != found[1].trial.id


def test_a_path_in_a_history_cannot_lead_out_of_the_workspace(store):
    case = Case("a", "Go.")
    trial = kept(store, case, shell("echo x > a")).trial
    changes = evolve(trial.changes, files=(evolve(trial.changes.files[0], path="../home/a"),))
    with pytest.raises(RebuildError):
        regrade(evolve(trial, changes=changes), case, fresh(case), None)
