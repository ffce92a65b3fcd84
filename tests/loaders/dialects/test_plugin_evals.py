import json
import pickle

import pytest

from skilleval import Reply, ToolCall, load_suite, load_suites, run_trial
from skilleval.harnesses import ApiAgent, FunctionHarness, tools_for

KIND = "---\ntype: llm\n---\nThe reply is kind.\n"


@pytest.fixture
def plugin(write):
    """The plugin "shop", with these files under evals/ and any others."""

    def make(evals, others=()):
        files = {".claude-plugin/plugin.json": {"name": "shop"}, **dict(others)}
        return write("skills/sums", "skills/prices", files=files | {f"evals/{at}": data for at, data in evals.items()})

    return make


@pytest.fixture
def one(plugin):
    def load(*graders, files=(), others=(), **keys):
        named = [{"name": f"g{number}", **grader} for number, grader in enumerate(graders)]
        case = {"schema_version": "1.1", "name": "a", "execution": {"prompt": "Sum."}, "graders": named, **keys}
        return load_suite(plugin({"a/case.yaml": case, **dict(files)}, others))

    return load


def test_a_case_of_markdown_files_has_the_defaults_and_all_skills(plugin):
    root = plugin({"group/hello/prompt.md": "/shop:sums 2 and 2\n", "group/hello/graders/kind.md": KIND})
    [suite] = load_suites(root)
    assert (suite.name, [skill.name for skill in suite.skills], suite.findings) == ("shop", ["prices", "sums"], ())
    [case] = suite.cases
    assert (case.id, case.prompt, case.allowed_tools) == ("hello", "/sums 2 and 2", ())
    assert (case.trials, case.max_turns, case.timeout) == (3, 10, 300)
    assert [(grader.name, grader.text) for grader in case.assertions] == [("kind", "The reply is kind.")]
    assert root / "evals" in case.hide


def test_prompt_md_wins_over_case_yaml_and_its_graders_come_last(one):
    front = "---\nruns: 1\ntags: [quick]\nmax_turns: 4\nappend_system_prompt: Be brief.\nenv: {EVAL_N: 2}\n---\nAdd."
    [case] = one({"type": "regex", "pattern": "4"}, runs=5, files={"a/prompt.md": front, "a/graders/b.md": KIND}).cases
    assert (case.prompt, case.trials, case.max_turns, case.tags) == ("Add.", 1, 4, ("quick",))
    assert (case.system, case.env, [grader.name for grader in case.assertions]) == (
        "Be brief.",
        {"EVAL_N": "2"},
        ["g0", "b"],
    )


@pytest.mark.parametrize("target", ["b", "b/prompt.md"])
def test_one_case_can_be_named(plugin, target):
    root = plugin(
        {f"{name}/{file}": KIND if "/" in file else "Hi" for name in "ab" for file in ("prompt.md", "graders/k.md")}
    )
    suite = load_suite(root / "evals" / target)
    assert ([case.id for case in suite.cases], len(suite.skills)) == (["b"], 2)


@pytest.mark.parametrize(
    ("grader", "status"),
    [
        ({"type": "regex", "pattern": "(?<=is )FOUR", "flags": "i"}, "pass"),
        ({"type": "regex", "pattern": "^Done"}, "fail"),
        ({"type": "regex", "pattern": "five", "match": "not_contains"}, "pass"),
        ({"type": "regex", "pattern": "o", "match": "count:2"}, "pass"),
        ({"type": "regex", "pattern": "^out/sum", "target": "files"}, "pass"),
        (
            {"type": "regex", "pattern": "x", "match": "not_contains", "target": {"source": "file", "path": "no"}},
            "fail",
        ),
        ({"type": "regex", "pattern": '"command":"ls"', "target": "trace"}, "pass"),
        ({"type": "tool_used", "tool": "Bash", "input_match": '"command":"ls"'}, "pass"),
        ({"type": "tool_used", "tool": "Bash", "min": 0, "max": 0}, "fail"),
        ({"type": "tool_used", "tool": "Skill", "input_match": '"skill":"shop:sums"'}, "pass"),
        ({"type": "tool_order", "before": "Skill", "after": {"tool": "Bash", "input_match": "ls"}}, "pass"),
        ({"type": "tool_order", "before": "Bash", "after": "Skill"}, "fail"),
        ({"type": "file_exists", "path": "**/*.md"}, "pass"),
        ({"type": "file_exists", "path": "out/*", "exists": False}, "fail"),
        ({"type": "llm", "criteria": "Is right", "focus": {"source": "file", "path": "out/sum.md"}}, "pass"),
        ({"type": "baseline", "criteria": "Is right", "baseline_file": "old.jsonl"}, "fail"),
    ],
)
def test_the_six_graders(one, run, grader, status):
    def agent(request, workspace):
        (workspace.path / "out").mkdir()
        (workspace.path / "out/sum.md").write_text("4")
        calls = [ToolCall("Skill", {"skill": "sums"}), ToolCall("Bash", {"command": "ls"})]
        return Reply("It is four.\nDone.", tool_calls=calls)

    old = json.dumps({"type": "assistant", "message": {"role": "assistant", "content": "Exactly 4."}})
    suite = one(grader, files={"a/old.jsonl": old})
    assert (run(suite.cases[0], agent, marks={"Exactly 4.": 0}).status, suite.findings) == (status, ())


def test_weights_make_the_score_and_arm_the_lift(one, run):
    regex, skill = {"type": "regex", "pattern": "4"}, {"type": "tool_used", "tool": "Skill"}
    [case] = one({**regex, "weight": 5}, {**regex, "arm": "with-only"}, skill, {**skill, "arm": "both"}).cases
    trial = run(case, "4")
    assert (trial.status, trial.score, [v.in_lift for v in trial.verdicts]) == (
        "fail",
        0.75,
        [True, False, False, True],
    )


def test_a_tool_that_a_grader_needs_is_granted(one):
    graders = {"type": "tool_used", "tool": "Bash"}, {"type": "tool_used", "tool": "Edit", "min": 0, "max": 0}
    assert one(*graders).cases[0].allowed_tools == ("Bash",)


def test_the_scaffold_seeds_the_workspace_and_its_files_are_not_the_agents(one, run):
    files = {"a/seed.sh": 'cp "$(dirname "$0")/data/n.txt" .', "a/data/n.txt": "4"}
    graders = {"type": "regex", "pattern": "4"}, {"type": "file_exists", "path": "n.txt", "exists": False}
    [case] = one(*graders, context={"scaffold_script": "./seed.sh"}, files=files).cases
    trial = run(case, lambda request, workspace: (workspace.path / "n.txt").read_text())
    assert (trial.error, trial.status) == (None, "pass")


MOCKS = {
    "mocks/stock/price.md": "---\nexpect:\n  item: /^[a-z]+$/\n---\n{{input.item}}: {{file:fixtures/{input.item}.txt}}",
    "mocks/stock/fixtures/tea.txt": "3",
    "mocks/stock/order.md": "Ordered.",
    "a/mocks/stock/order.md": "---\nerror: true\n---\nSold out.",
}
PRICE = "mcp__plugin_shop_stock__price"


def test_fixed_mocks_are_picklable_tools(one):
    suite = one({"type": "tool_used", "tool": PRICE}, files=MOCKS)
    copy = pickle.loads(pickle.dumps(suite))
    order, price = copy.cases[0].tools
    assert (copy, price.name, price.function(item="tea"), suite.findings) == (suite, PRICE, "tea: 3", ())
    assert list(price.schema["properties"]) == ["item"]
    for tool, arguments, message in (
        (order, {}, "Sold out"),
        (price, {"item": "../x"}, "must be"),
        (price, {"item": "x"}, "no data"),
    ):
        with pytest.raises(Exception, match=message):
            tool.function(**arguments)


def test_an_agent_is_offered_the_mocks(one, run):
    def agent(request, workspace):
        [price] = [tool for tool in tools_for(request, workspace) if tool.name == PRICE]
        return str(price.call({"item": "tea", "further": 1}))

    [case] = one({"type": "regex", "pattern": "'tea: 3', False"}, files=MOCKS).cases
    assert run(case, agent).status == "pass"


def test_a_changed_mock_changes_the_agents_fingerprint(one):
    grader = {"type": "regex", "pattern": "4"}
    tools = [one(grader, files={"mocks/a/b.md": text}).cases[0].tools[0] for text in ("One", "Two")]
    first, second = (ApiAgent("openai/gpt-5.4", tools=[tool]).fingerprint() for tool in tools)
    assert first != second


@pytest.mark.parametrize(("item", "status", "score"), [("tea", "pass", 1), ("tea\nTEA", "fail", 0)])
def test_a_call_that_breaks_a_mocks_expectation_scores_nothing(one, run, item, status, score):
    trial = run(one({"type": "tool_used", "tool": PRICE}, files=MOCKS).cases[0], calls=[(PRICE, {"item": item})])
    assert (trial.status, trial.score) == (status, pytest.approx(score, abs=1e-6))


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"files": {"mocks/stock/price.md": "---\ntype: agent\n---\nPlay a shop."}}, "agent mock"),
        ({"context": {"history_file": "earlier.jsonl"}}, "earlier.jsonl"),
        ({"graders": [{"type": "tool_used", "tool": PRICE}]}, "MCP server"),
    ],
)
def test_an_unsupported_feature_skips_the_case_and_is_named(plugin, one, keys, named):
    suite = one(*keys.pop("graders", [{"type": "regex", "pattern": "4"}]), **keys)
    assert (named in suite.cases[0].skip, [finding.rule for finding in suite.findings]) == (True, ["unsupported"])


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"others": {"hooks/hooks.json": {}}}, "hooks"),
        ({"others": {"commands/buy.md": "Buy."}, "execution": {"prompt": "/shop:buy tea"}}, "/shop:buy"),
        ({"graders": [{"type": "tool_used", "tool": "Agent", "input_match": "shop:(buyer|seller)"}]}, "an agent"),
        ({"others": {".mcp.json": {"stock": {}}}, "graders": [{"type": "tool_used", "tool": PRICE}]}, "MCP server"),
    ],
)
def test_a_case_that_needs_the_whole_plugin_is_skipped_only_by_an_agent_without_it(plugin, one, keys, named):
    suite = one(*keys.pop("graders", [{"type": "regex", "pattern": "4"}]), **keys)
    assert (suite.cases[0].skip, suite.findings, len(suite.plugins)) == (None, (), 1)
    trial = run_trial(suite.cases[0], FunctionHarness(lambda *_: "4"), skills=suite.skills, plugins=suite.plugins)
    assert (trial.status, named in trial.verdicts[0].evidence) == ("skip", True)


@pytest.mark.parametrize(
    "grader",
    [
        "---\ntype: regex\n---\n(",
        "---\ntype: regx\n---\na",
        "---\ntype: llm\n---\n",
        "---\ntype: llm\narm: with\n---\na",
        "---\ntype: tool_used\ntool: Bash\nmax: 0\n---\n",
        "---\ntype: tool_used\ntool: Bash(rm *)\n---\n",
        "---\ntype: [\n---\n",
    ],
)
def test_a_bad_grader_stops_its_case_alone_and_is_named(plugin, grader):
    suite = load_suite(
        plugin({"a/prompt.md": "Hi", "a/graders/bad.md": grader, "b/prompt.md": "Hi", "b/graders/k.md": KIND})
    )
    assert [bool(case.error) for case in suite.cases] == [True, False]
    assert "bad.md" in str(suite.findings[0])


def test_a_missing_scaffold_is_an_error(one):
    [case] = one({"type": "regex", "pattern": "4"}, context={"scaffold_script": "gone.sh"}).cases
    assert case.error.startswith("file_copy_error")


@pytest.mark.parametrize("left", ["", "# To do\n", 'schema_version: "1.1"\n', b"\0\1\2"])
def test_an_emptied_case_file_is_a_case_in_error(write, left):
    [suite] = load_suites(write("skills/sums", files={"evals/lost/case.yaml": left}, git=True))
    assert [(case.id, bool(case.error)) for case in suite.cases] == [("lost", True)]
    assert [(found.path.name, found.severity) for found in suite.findings] == [("case.yaml", "error")]
