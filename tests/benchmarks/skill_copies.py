"""What a private copy of a skill costs: with many skills on offer, and with a large `node_modules`."""

import os
import shutil

from skilleval import Case, Reply, Suite, Trigger, load_skill, run_suite
from skilleval.assertions import Contains
from skilleval.harnesses import CommandHarness, FunctionHarness
from tests.benchmarks.measuring import Figure, all_passed, in_turns, require, timed
from tests.files import skill_md, write

QUERIES, TRIALS, PACKAGE_FILES = 60, 40, 10_000


def cpu_seconds():
    """Of this process and of the sandboxes that it started."""
    return sum(os.times()[:4])


def list_skills(request, workspace):
    listed = workspace.run(["ls", workspace.link_skills(".claude/skills")]).stdout.split()
    return Reply(str(len(listed)), tool_calls=[])


def triggers_with(count, root):
    names = ("scripts/run.py", "references/a.md", "references/b.md", "assets/template.txt")
    for number in range(count):
        write(root / f"skills/s{number}", {"SKILL.md": skill_md(f"s{number}"), **dict.fromkeys(names, "text\n" * 200)})
    first, *others = map(load_skill, sorted(write(root, {".git/HEAD": ""}).glob("skills/*")))
    suite = Suite(
        "s", triggers=[Trigger(f"Query {n}", False) for n in range(QUERIES)], skills=[first], neighbours=others
    )

    def verify(results):
        seen = [trigger.attempts[0].reply.text for trigger in results.triggers]
        require(seen == [str(count)] * QUERIES, f"each run is offered {count} skills")

    options = {"tiers": "triggers", "trigger_runs": 1, "progress": False}
    return timed(lambda: run_suite(suite, FunctionHarness(list_skills), **options), verify, clock=cpu_seconds)


def offered(scratch):
    """60 trigger runs that install 100 skills and start a sandboxed program, beside the same with 10"""
    many, few = in_turns(triggers_with(100, scratch / "many"), triggers_with(10, scratch / "few"), repeats=3)
    yield Figure(f"{QUERIES} trigger runs with 100 skills, CPU", many, "our 10 skills", few, target=10)


def packages(scratch):
    """40 trials that write to a skill with 10,000 files in `node_modules`, beside copying and removing it as often"""
    files = {f"node_modules/p{n // 20}/{n}.js": "code\n" * 400 for n in range(PACKAGE_FILES)}
    skill = write(scratch / "tool", {"SKILL.md": skill_md("tool"), **files})
    script = "cd $SKILLEVAL_SKILLS/tool; echo x >>state; echo x >>node_modules/p0/0.js; echo lines: $(wc -l <state)"
    suite = Suite("s", [Case(n, "Go.", [Contains("lines: 1")]) for n in range(TRIALS)], skills=[load_skill(skill)])
    harness = CommandHarness(["sh", "-c", script], model="local/sh")

    def ours():
        return run_suite(suite, harness, tiers="evals", baseline=False, concurrency=1, progress=False)

    def bare():
        for _ in range(TRIALS):
            shutil.rmtree(shutil.copytree(skill, scratch / "copy"))

    own, theirs = in_turns(timed(ours, all_passed(TRIALS, 1)), timed(bare), repeats=1)
    yield Figure(f"{TRIALS} trials, skill of {PACKAGE_FILES:,} files", own, "a copy for each", theirs)
