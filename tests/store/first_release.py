"""The sweeps that release 0.1.0 stored in `samples/version-1-sweeps`. It ran `write(folder)` of this module.

The source of these functions is in the stored fingerprints, so don't edit them.
"""

from pathlib import Path

from skilleval import Case, Reply, Suite, ToolCall, Trigger, load_skill, run_suite
from skilleval.assertions import Command, Contains, Criterion
from skilleval.harnesses import CommandHarness, FunctionHarness

WORD = "yes"
calls = []


def plain(request, workspace):
    calls.append(request.prompt)
    return Reply("yes" if workspace.skills else "no", tool_calls=[ToolCall("Skill", {"skill": "s"})])


def reading(request, workspace):
    return WORD


HARNESSES = {
    "plain": FunctionHarness(plain, model="own/plain"),
    "reading": FunctionHarness(reading, model="own/reading"),
    "program": CommandHarness(["sh", "-c", "echo yes"], model="own/program"),
}


def suite(root):
    (skill := Path(root) / "s").mkdir(exist_ok=True)
    if not (skill / "SKILL.md").exists():
        (skill / "SKILL.md").write_text("---\nname: s\ndescription: Says yes.\n---\nSay yes.\n")
    cases = [
        Case("plain", "Go.", [Contains("yes")]),
        Case("judged", "Go.", [Contains("yes"), Criterion("It is kind.")]),
        Case("linted", "Go.", [Contains("yes"), Command("own-lint", requires=["own-lint"])]),
    ]
    return Suite("s", cases, triggers=[Trigger("Say yes.", True)], skills=[load_skill(skill)])


def call(function, root, name, **options):
    options = {"tiers": ["triggers", "evals"], "trials": 2, "judge": None, "only": "new", **options}
    return function(suite(root), HARNESSES[name], store=Path(root) / "results", **options)


def write(root):
    for name in HARNESSES:
        call(run_suite, root, name)
