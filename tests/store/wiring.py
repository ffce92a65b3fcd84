"""Suites, agents and sweeps that the store's tests share."""

import json
from pathlib import Path

from skilleval import Outcome, Reply, Results, Trial, TriggerResult, Usage, Workspace, grade, load_suite
from skilleval.core.trigger_result import TriggerRun
from skilleval.harnesses import FunctionHarness
from skilleval.store.paths import StorePaths

MODEL = "acme/small"
USAGE = Usage(input_tokens=21_345, cached_tokens=10_000, output_tokens=1_200, cost=0.051234)


def write_suite(root, ids=("a", "b"), queries=("Greet Ana", "Add 2 and 2")):
    skill = Path(root) / "skills" / "greeter"
    (skill / "evals" / "files").mkdir(parents=True, exist_ok=True)
    (skill / "SKILL.md").write_text("---\nname: greeter\ndescription: Greets people.\n---\nGreet in French.\n")
    (skill / "greet.sh").write_text("echo bonjour\n")
    (skill / "evals/files/name.txt").write_text("Ana\n")
    checks = [{"type": "regex", "pattern": "Bonjour"}, {"type": "file_exists", "path": "out.txt"}]
    evals = [
        {"id": id, "prompt": f"Greet {id}.", "files": ["evals/files/name.txt"], "assertions": checks} for id in ids
    ]
    (skill / "evals/evals.json").write_text(json.dumps({"skill_name": "greeter", "evals": evals}))
    triggers = [{"query": query, "should_trigger": query.startswith("Greet")} for query in queries]
    (skill / "evals/triggers.json").write_text(json.dumps(triggers))
    return load_suite(skill)


def greet(request, workspace):
    (workspace.path / "out.txt").write_text("salut\n" * 100)
    return Reply("Bonjour" if workspace.skills else "Hello", usage=USAGE, tool_calls=())


def run(case, agent=greet, *, skills=(), arm="skill", model=MODEL, judge=None):
    """A trial wired by hand."""
    harness = FunctionHarness(agent, model=model)
    with Workspace.for_case(case, skills=skills, sandbox=False) as workspace:
        replies, verdicts = [], []
        for turn in case.turns:
            replies.append(harness.run(case.request(replies), workspace))
            if turn.assertions:
                own = Outcome(case, replies[-1:], workspace, earlier=replies[:-1])
                verdicts += grade(turn.assertions, own, judge=judge)
        outcome = Outcome(case, replies, workspace)
        verdicts += grade(case.assertions, outcome, judge=judge)
        return Trial.from_outcome(outcome, verdicts, model=model, arm=arm)


def asked(suite, model=MODEL, runs=3, **changes):
    def attempt(hit):
        opened = {suite.skills[0].name: 1} if hit else {}
        return TriggerRun(
            activated=opened, stopped_for=opened, usage=USAGE, seconds=3.21, reply=Reply("Hm."), **changes
        )

    return [
        TriggerResult(
            suite=suite.name,
            query=trigger.query,
            should_trigger=trigger.should_trigger,
            skill=suite.skills[0].name,
            model=model,
            attempts=[attempt(trigger.should_trigger and not changes) for _ in range(runs)],
            planned=runs,
        )
        for trigger in suite.triggers
    ]


def sweep(suite, agent=greet, *, model=MODEL, trials=1, judge=None):
    arms = {"skill": suite.skills, "baseline": ()} if suite.skills else {"skill": ()}
    made = [
        run(case, agent, skills=skills, arm=arm, model=model, judge=judge)
        for case in suite.cases
        for _ in range(trials)
        for arm, skills in arms.items()
    ]
    return Results.from_trials(suite, made, triggers=asked(suite, model))


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def model_file(store, model=MODEL, suite="greeter"):
    return StorePaths(store.directory).file_of(suite, model, "json")


def committed(store):
    """The content of each committed file, by its name."""
    return {path.name: path.read_bytes() for path in store.directory.glob("*/results.*")}
