"""After any edits, reruns, changes of options, clones and merges, what is not stale equals a run from scratch."""

import hashlib
import itertools
import json
import os
import random
import subprocess
from typing import NamedTuple

import pytest
from attrs import evolve

from skilleval import Reply, ResultStore, ToolCall, Verdict, load_suite, plan_suite, run_suite
from skilleval.assertions import Criterion
from skilleval.harnesses import FunctionHarness
from tests.files import git, write

MODELS = ("acme/a", "acme/b")
IDS = "abcd"
EDITS = ("skill", "description", "prompt", "check", "fixture", "case", "litter")
ONLY = (None, "new", "new", "modified", "failed", ("failed", "new"))
STEPS = {"edit": 6, "change_option": 3, "sweep": 7, "clone": 2, "merge": 2}  # how often, relative to each other


def digest(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def fraction(*parts):
    return int(digest(*parts)[:4], 16) / 16**4


class Options(NamedTuple):
    """What a sweep is given, and a store's `load` is not."""

    agent: int = 0
    judge: int = 0
    sandbox: bool = True
    hides: bool = False


def harness(model, setting):
    """An agent whose answer follows from all that it is given."""

    def agent(request, workspace):
        seen = model, setting, request.prompt, workspace.sandbox, any(path.name == "notes" for path in workspace.hide)
        if request.prompt.startswith("Query"):
            opens = fraction(seen, [skill.description for skill in workspace.skills]) < 0.5
            return Reply("", tool_calls=[ToolCall("Skill", {"skill": "s"})] * opens)
        skills = [(skill.path / "SKILL.md").read_text() for skill in workspace.skills]
        return digest(seen, skills, workspace.read_text("data/a.txt"))

    return FunctionHarness(agent, model=model)


class Judge(NamedTuple):
    setting: int

    def grade(self, criteria, outcome):
        return [Verdict("pass" if (score := fraction(self.setting, outcome.text)) > 0.3 else "fail", score=score)]


def figures(result):
    """What must not depend on how a result came about, or on the number of its trials."""
    if hasattr(result, "attempts"):
        return {bool(run.activated) for run in (*result.attempts, *result.retries)}
    return {
        (trial.arm, verdict.text, verdict.status, round(verdict.score, 6))
        for trial in (*result.trials, *result.baseline, *result.retries)
        for verdict in trial.verdicts
        if verdict.status.graded
    }


def by_name(results):
    return {(each.model, getattr(each, "id", None) or each.query): each for each in (*results.cases, *results.triggers)}


class Project:
    """Each of the `STEPS` is a method, and draws what it does from `chance`."""

    def __init__(self, folder, chance):
        self.folder, self.chance, self.numbers = folder, chance, itertools.count()
        self.root, self.options = self.folder / "first", Options()
        self.used, self.scratch = {Options()}, {}

    def start(self):
        files = {
            ".gitignore": "*.swp\n",
            "s/SKILL.md": "---\nname: s\ndescription: Version 0.\n---\n\n\nVersion 0.\n",
            "s/evals/data/a.txt": "0\n",
            "s/evals/triggers.json": [{"query": f"Query {n}", "should_trigger": bool(n)} for n in range(2)],
        }
        write(self.root, files)
        self.write_cases({id: [0, 0] for id in "ab"})
        git(self.root, "init -qb main")
        self.sweep()

    # The author's files

    def read_cases(self):
        evals = json.loads((self.root / "s/evals/evals.json").read_text())["evals"]
        return {each["id"]: [int(each["prompt"][-1]), int(each["assertions"][0]["pattern"][2])] for each in evals}

    def write_cases(self, cases):
        evals = [
            {
                "id": id,
                "prompt": f"Case {id} {prompt}",
                "assertions": [{"type": "regex", "pattern": f"^[{check}-9a]"}],
            }
            for id, (prompt, check) in sorted(cases.items())
        ]
        write(self.root, {"s/evals/evals.json": json.dumps({"evals": evals}, indent=1)})

    def suite(self):
        suite = load_suite(self.root / "s")
        files, criterion = {"data": self.root / "s/evals/data"}, Criterion("It is right.")
        cases = (evolve(case, assertions=[*case.assertions, criterion], files=files) for case in suite.cases)
        return evolve(suite, cases=cases)

    def edit(self):
        (kind, id, number), cases = map(self.chance.choice, (EDITS, IDS, range(3))), self.read_cases()
        print("edit", kind, id, number)
        if kind in ("skill", "description"):
            lines = (self.root / "s/SKILL.md").read_text().splitlines()
            lines[2 if kind == "description" else -1] = "description: " * (kind == "description") + f"Version {number}."
            write(self.root, {"s/SKILL.md": "\n".join(lines) + "\n"})
        elif kind == "fixture":
            write(self.root, {"s/evals/data/a.txt": f"{number}\n"})
        elif kind == "litter":
            write(self.root, {"s/.a.swp": id, "s/evals/data/.a.swp": id})
        elif kind == "case" and id in cases and len(cases) > 1:
            self.write_cases({other: case for other, case in cases.items() if other != id})
        else:
            cases.setdefault(id, [0, 0])[kind == "check"] = number * 3
            self.write_cases(cases)

    def change_option(self):
        print("change", name := self.chance.choice(Options._fields))
        value = getattr(self.options, name)
        self.options = self.options._replace(**{name: type(value)(not value)})
        self.used.add(self.options)

    # Sweeps

    def call(self, function, model, options, has_judge=True, **others):
        return function(
            self.suite(),
            harness(model, options.agent),
            tiers=["triggers", "evals"],
            judge=Judge(options.judge) if has_judge else None,
            sandbox=options.sandbox,
            hide=[self.root / "notes"] * options.hides,
            concurrency=1,
            **others,
        )

    def from_scratch(self, model, options):
        names = ("s/SKILL.md", "s/evals/data/a.txt", "s/evals/evals.json")
        key = model, options, *((self.root / name).read_text() for name in names)
        if key not in self.scratch:
            self.scratch[key] = by_name(self.call(run_suite, model, options))
        return self.scratch[key]

    def sweep(self):
        sweep = {
            "model": self.chance.choice(MODELS),
            "only": self.chance.choice(ONLY),
            "trials": self.chance.randint(1, 2),
            "has_judge": self.chance.random() < 0.75,
            "reuse_baseline": self.chance.random() < 0.75,
        }
        print("sweep", sweep)
        arguments = {**sweep, "options": self.options, "store": self.root / "results"}
        plan, events = self.call(plan_suite, **arguments), []
        results = self.call(run_suite, **arguments, on_event=events.append)
        assert sum(not event.result.reused for event in events if event.result) == plan.runs
        expected, loaded = self.from_scratch(sweep["model"], self.options), by_name(self.load())
        for name, result in by_name(results).items():
            if not result.stale and sweep["has_judge"]:
                assert figures(result) == figures(expected[name])
                assert (figures(loaded[name]), loaded[name].stale) == (figures(result), False)
            elif not result.stale:  # It may show the verdicts of the judge that the store has.
                judged = (self.from_scratch(sweep["model"], self.options._replace(judge=n))[name] for n in (0, 1))
                assert figures(result) <= set().union(*map(figures, judged))
        if sweep["has_judge"] and (sweep["only"] is None or "new" in sweep["only"]):
            assert (results.missing, any(each.stale for each in by_name(results).values())) == ((), False)
            assert results.lift().value == pytest.approx(
                self.load().select(model=sweep["model"]).lift().value, abs=1e-5
            )

    def load(self):
        return ResultStore(self.root / "results").load(self.suite())

    # Git

    def commit(self):
        git(self.root, "add -A", "commit -qm Change --allow-empty")

    def clone(self):
        print("clone with CRLF:", windows := self.chance.random() < 0.5)
        self.commit()
        before, source = {name: each.stale for name, each in by_name(self.load()).items()}, self.root
        self.root = self.folder / f"clone-{next(self.numbers)}"
        git(self.folder, f"clone -q -c core.autocrlf={windows} {source} {self.root}")
        assert {name: each.stale for name, each in by_name(self.load()).items()} == before

    def merge(self):
        self.commit()
        git(self.root, "branch -f other")
        for branch in ("other", "main"):
            print("on the branch", branch)
            git(self.root, f"checkout -q {branch}")
            if self.chance.random() < 0.6:
                self.edit()
            self.sweep()
            self.commit()
        try:
            git(self.root, "merge -q --no-edit other")
        except subprocess.CalledProcessError:  # Do as the store's message says.
            git(self.root, "checkout -q --theirs .")
            self.commit()

    def verify(self):
        loaded = by_name(self.load())
        for model in {model for model, _ in loaded}:
            steps = self.call(plan_suite, model, self.options, store=self.root / "results", only="new").steps
            to_do = {step.case or step.query: step.reason for step in steps if step.action != "reuse"}
            for (its_model, name), result in loaded.items():
                if its_model != model:
                    continue
                if name not in to_do:
                    assert figures(result) == figures(self.from_scratch(model, self.options)[model, name])
                    assert not result.stale or "a later sweep" in result.why_stale
                if not result.stale:  # `load` knows the files, and not the options.
                    assert not any(word in to_do.get(name, "") for word in ("skill", "case", "checks", "description"))
                    possible = (self.from_scratch(model, each._replace(judge=n)) for each in self.used for n in (0, 1))
                    assert any(figures(result) <= figures(each[model, name]) for each in possible)


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", "4"))))
def test_what_is_not_stale_equals_a_run_from_scratch(tmp_path, seed):
    """Set SEEDS for a longer search. A failure's output lists the steps."""
    project = Project(tmp_path, random.Random(seed))
    project.start()
    for step in project.chance.choices(list(STEPS), list(STEPS.values()), k=40):
        getattr(project, step)()
        project.verify()
