"""The digests that release 0.1.0 stored, in `pinned.json`.

They include the names of our classes, fields and functions. If one changes, users pay for their runs again.
"""

import functools
import json
import re
from pathlib import Path

import pytest

import skilleval.assertions
import skilleval.harnesses
from skilleval import (
    Case,
    Entities,
    Entity,
    Hook,
    Judge,
    Message,
    Outcome,
    Relation,
    Reply,
    Repository,
    Results,
    ResultStore,
    Suite,
    Trial,
    Trigger,
    Turn,
    Workspace,
    load_skill,
    load_suite,
    run_trigger,
)
from skilleval.assertions import (
    CodeJudge,
    Command,
    Composite,
    Contains,
    Criterion,
    Equals,
    FileAbsent,
    FileCreated,
    FileExists,
    IsJson,
    JsonField,
    Limits,
    Not,
    NotRegex,
    Regex,
    SkillOpened,
    ToolCalled,
    ToolNotCalled,
    ToolTrajectory,
)
from skilleval.harnesses import ApiAgent, ClaudeCode, Codex, CommandHarness, FunctionHarness, GeminiCli, Tool

PINNED = Path(__file__).with_name("pinned.json")
SKILL = "---\nname: greeter\ndescription: Greets people.\n---\nGreet in French.\n"
FORBIDDEN = re.compile("sorry")


def lookup(name: str, limit: int = 3):
    return name[:limit]


def agent(request, workspace, greeting="Hello"):
    return Reply(greeting, tool_calls=())


def is_polite(outcome):
    return not FORBIDDEN.search(outcome.text) and Contains("please").check(outcome)


class OwnAgent(FunctionHarness):
    def note(self):
        return "own"


class LongerThan(Contains):
    def check(self, outcome):
        return len(outcome.text) > len(self.text)


def write(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content if isinstance(content, str) else json.dumps(content))
    return root


def every_assertion(root):
    """Each with all of its arguments set, since a default is left out of a digest."""
    folder = write(root / "scripts", {"check.sh": "exit 0\n"})
    calls = {"arguments": {"a": 1}, "match": "exact", "ignore": ["b"], "defaults": {"c": 2}}
    limits = ("tokens", "input_tokens", "output_tokens", "cost", "seconds", "tool_calls", "model_calls")
    return {
        "CodeJudge": CodeJudge(folder / "check.sh", folder=folder, cwd="a", env={"A": "1"}, extra={"b": 2}, timeout=5),
        "Command": Command("true", requires=["sh"], cwd="a", expect_exit=1, timeout=5),
        "Composite": Composite([Contains("a"), Not(Command("true"))], aggregate=Criterion("It adds up.")),
        "Contains": Contains(["a", "b"], path="a.txt", ignore_case=True, need="any", at="start"),
        "Criterion": Criterion("It is exact.", scale="0-10", levels={"0-4": "vague", "5-10": "exact"}, path="a.txt"),
        "Equals": Equals("a", focus="last_message", weight=2, name="n", required=True, min_score=0.5, in_lift=False),
        "FileAbsent": FileAbsent("a.txt"),
        "FileCreated": FileCreated("*.txt"),
        "FileExists": FileExists("a.txt"),
        "IsJson": IsJson(path="a.json"),
        "JsonField": JsonField("a.b", 1.5, tolerance=0.1, relative=True, optional=True),
        "JsonField with dates": JsonField("a", "2020-01-02", date_formats=["YYYY-MM-DD"]),
        "Limits": Limits(**dict.fromkeys(limits, 7), exploration=(0.1, 0.9)),
        "Not": Not(Contains("a")),
        "NotRegex": NotRegex("a+", "a.txt", js_flags="i"),
        "Regex": Regex("a+", ignore_case=True, count=2),
        "SkillOpened": SkillOpened("greeter"),
        "ToolCalled": ToolCalled("Read", **calls, at_least=2, at_most=3),
        "ToolNotCalled": ToolNotCalled("Read", arguments="a+", js_flags="i"),
        "ToolTrajectory": ToolTrajectory(["Read", ToolCalled("Write")], mode="exact"),
        "a function": is_polite,
        "a subclass": LongerThan("abc"),
        "a method of ours": Contains("a").check,
    }


def every_case(root):
    folder = write(root / "data", {"a.txt": "a\n", "deep/b.txt": "b\n"})
    entities = Entities([Entity("1", "user", {"a": 1}, "gone"), Entity("2", "user")], [Relation("1", "2", "knows")])
    hook = Hook("true", folder=folder, cwd="a", env={"A": "1"}, input="text", timeout=5)
    repository = Repository("https://example.invalid/a.git", "v1", path="a", ancestor=1, depth=2, sparse=["b"])
    writes = Composite([Command("touch a")])
    return [
        *(Case(name, "Go.", [assertion]) for name, assertion in every_assertion(root).items()),
        Case("files", "Go.", files={"a": "text", "b": b"bytes", "c": folder, "d": folder / "a.txt"}),
        Case("limits", "Go.", allowed_tools=["Read"], max_turns=3, timeout=5, threshold=0.5, expected_output="Hi"),
        Case("settings", "Go.", system="Be kind.", env={"A": "1"}, settings={"a": {"b": 1}}, context={"a": 1}),
        Case("conversation", turns=[Turn("One.", [writes, is_polite]), "Two."], history=[Message("user", "Hi")]),
        Case("tools", "Go.", tools=[lookup, Tool(lookup, name="find", description="Finds.")], entities=entities),
        Case("setup", "Go.", setup=[hook, repository]),
    ]


def plugin_suite(root):
    """Its loader makes a tool and an assertion out of classes that have no public name."""
    files = {
        ".claude-plugin/plugin.json": {"name": "shop"},
        "skills/greeter/SKILL.md": SKILL,
        "evals/mocks/stock/price.md": "---\nexpect:\n  item: /^[a-z]+$/\n---\n{{input.item}}: 3",
        "evals/buy/prompt.md": "Buy tea.",
        "evals/buy/graders/price.md": "---\ntype: tool_used\ntool: mcp__plugin_shop_stock__price\n---\n",
    }
    return load_suite(write(root / "shop", files) / "evals")


def digests_of_cases(root):
    skill = load_skill(write(root / "greeter", {"SKILL.md": SKILL, "scripts/greet.sh": "echo hi\n"}))
    store = ResultStore(root / "store")
    for suite in (Suite("all", every_case(root), skills=[skill]), plugin_suite(root)):
        store.save(Results.from_trials(suite, [Trial(case_id=c.id, model="m", status="pass") for c in suite.cases]))
    stored = {case.id: case.trials[0].fingerprints for case in store.load().cases}
    return {id: f"{each.case} {each.skills} {each.checks}" for id, each in stored.items()}


def every_harness(root):
    program = write(root, {"program": "#!/bin/sh\necho 9.8.7\n"}) / "program"
    program.chmod(0o755)
    options = {
        "system": "Be kind.",
        "tools": [lookup],
        "base_url": "http://127.0.0.1:1",
        "api_key": "dummy",
        "env": {"A": "1"},
        "allowed_tools": ["Read"],
        "max_turns": 3,
        "timeout": 5,
    }
    return {
        "ApiAgent": ApiAgent("anthropic/claude-sonnet-4-6", settings={"temperature": 0}, **options),
        "ApiAgent on OpenAI": ApiAgent("openai/gpt-5.4", api="chat", **options),
        "ApiAgent with a mock": ApiAgent("openai/gpt-5.4", tools=plugin_suite(root).cases[0].tools),
        "ClaudeCode": ClaudeCode("claude-sonnet-4-6", executable=program, settings={"a": 1}, **options),
        "Codex": Codex("gpt-5.4", executable=program, omit_skill_descriptions=True, **options),
        "GeminiCli": GeminiCli("gemini-3.5-flash", executable=program, **options),
        "CommandHarness": CommandHarness([program, "-v"], model="m", input="json", system="Hi", env={"A": "1"}),
        "FunctionHarness": FunctionHarness(functools.partial(agent, greeting="Hi"), model="m"),
        "a subclass": OwnAgent(agent),
    }


def digests_of_harnesses(root):
    return {name: harness.fingerprint() for name, harness in every_harness(root).items()}


def digests_of_judges(root):
    judges = {
        "default": Judge(),
        "with instructions": Judge("openai/gpt-5.4", instructions="Be strict.", context="A shop."),
        "on a harness": Judge(every_harness(root)["ApiAgent"]),
    }

    def digest(judge):
        with Workspace() as workspace:
            outcome = Outcome(Case("a", "Go.", [Criterion("It greets.")]), [Reply("Hi")], workspace, judge=judge)
            return Trial.from_outcome(outcome, [], model="m").fingerprints.judge

    return {name: digest(judge) for name, judge in judges.items()}


def digests_of_triggers(root):
    trigger, skill = Trigger("Greet Ana.", True), write(root / "greeter", {"SKILL.md": SKILL})
    results = {n: run_trigger(trigger, FunctionHarness(agent), skills=skill, max_turns=n) for n in (2, 5)}
    return {f"{turns} turns": result.attempts[0].fingerprint for turns, result in results.items()}


KINDS = {
    "cases": digests_of_cases,
    "harnesses": digests_of_harnesses,
    "judges": digests_of_judges,
    "triggers": digests_of_triggers,
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_digests_are_those_that_were_released(kind, tmp_path):
    assert KINDS[kind](tmp_path) == json.loads(PINNED.read_text())[kind]


def test_every_assertion_and_harness_is_pinned(tmp_path):
    assert set(skilleval.assertions.__all__) <= set(every_assertion(tmp_path))
    assert set(skilleval.harnesses.__all__) - {"BoundTool", "Tool", "tools_for"} <= set(every_harness(tmp_path))
