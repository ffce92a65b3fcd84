"""`install=`: the skill alone, with its neighbours, or as its whole plugin."""

import json
import re
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest

from skilleval import Case, ResultStore, Suite, load_skill, load_suite, plan_suite, run_suite, run_trial
from skilleval.assertions import Contains, SkillOpened
from skilleval.harnesses import ApiAgent, ClaudeCode, CommandHarness, FunctionHarness
from skilleval.testing import Call
from tests.errors import raises
from tests.files import evals_json, skill_md, write

LIST = CommandHarness(["sh", "-c", "cd $SKILLEVAL_SKILLS; echo $(ls -d */ 2>/dev/null)"], model="local/ls")
SERVER = """
import json, sys
info = {"name": "db", "version": "1"}
answers = {
    "initialize": {"protocolVersion": "2025-06-18", "capabilities": {"tools": {}}, "serverInfo": info},
    "tools/list": {"tools": [{"name": "look", "description": "Looks.", "inputSchema": {"type": "object"}}]},
    "tools/call": {"content": [{"type": "text", "text": "FROM-SERVER"}]},
}
open("server-started", "w").close()
for request in map(json.loads, sys.stdin):
    if "id" in request:
        result = answers.get(request["method"])
        answer = {"result": result} if result else {"error": {"code": -32601, "message": "unknown"}}
        print(json.dumps({"jsonrpc": "2.0", "id": request["id"], **answer}), flush=True)
"""
HOOK = "cat ${CLAUDE_PLUGIN_ROOT}/greeting.txt; cat ${CLAUDE_PLUGIN_ROOT}/evals/*/graders/*; touch SOURCE/escaped; true"
LOOK = "mcp__plugin_kit_db__look"


@pytest.fixture
def repository(tmp_path):
    return write(
        tmp_path / "repo",
        {
            ".git/HEAD": "",
            "skills/top/SKILL.md": skill_md("top", "First use the groundwork skill."),
            "skills/top/evals/evals.json": evals_json("groundwork"),
            "skills/groundwork/SKILL.md": skill_md("groundwork", "BASE-RULES"),
            "skills/groundwork/evals/evals.json": evals_json("OTHER-ANSWER"),
        },
    )


@pytest.fixture
def plugin(repository):
    hook = {"type": "command", "command": HOOK.replace("SOURCE", str(repository))}
    return write(
        repository,
        {
            ".claude-plugin/plugin.json": {"name": "kit", "version": "1.0.0"},
            ".mcp.json": {"mcpServers": {"db": {"command": sys.executable, "args": ["${CLAUDE_PLUGIN_ROOT}/db.py"]}}},
            "db.py": SERVER,
            "greeting.txt": "FROM-HOOK",
            "hooks/hooks.json": {"hooks": {"SessionStart": [{"hooks": [hook]}]}},
            "commands/ship.md": "---\ndescription: Ships.\n---\nFROM-COMMAND $ARGUMENTS",
            "agents/reviewer.md": "---\nname: reviewer\ndescription: Reviews.\n---\nFROM-AGENT",
            "bin/kit-tool": "#!/bin/sh\necho FROM-BIN",
        },
    )


def replies(results):
    [case] = results.cases
    return [trial.replies[0].text for trial in (*case.trials, *case.baseline)]


def plugin_case(name, prompt, grader, front=""):
    return {
        f"evals/{name}/prompt.md": f"---\nruns: 1\n{front}---\n{prompt}",
        f"evals/{name}/graders/a.md": f"---\n{grader}\n---\n",
    }


def test_the_default_is_the_skill_alone_and_neighbours_are_in_both_arms(repository):
    skill = repository / "skills/top"
    assert replies(run_suite(skill, LIST)) == ["top/", ""]
    assert replies(run_suite(skill, LIST, install="neighbours")) == ["groundwork/ top/", "groundwork/"]
    built = Suite("s", [Case("c", "Go.")], skills=[load_skill(skill)])
    assert replies(run_suite(built, LIST, install="neighbours")) == ["groundwork/ top/", "groundwork/"]
    with ProcessPoolExecutor(1) as pool:
        assert replies(run_suite(skill, LIST, install="neighbours", executor=pool)) == [
            "groundwork/ top/",
            "groundwork/",
        ]


def test_a_neighbour_brings_neither_its_answers_nor_the_skill_into_the_baseline(repository):
    write(repository, {"skills/groundwork/SKILL.md": skill_md("groundwork", "See ../top/SKILL.md and ../top/a.md")})
    write(repository, {"skills/top/a.md": "First use"})
    (repository / "skills/groundwork/alias.md").symlink_to("../top/a.md")
    agent = CommandHarness(
        ["sh", "-c", f"grep -Rl -e OTHER-ANSWER -e 'First use' . ../skills {repository}; true"], model="a/b"
    )
    assert replies(run_suite(repository / "skills/top", agent, install="neighbours"))[1] == ""


def test_opening_a_neighbour_is_not_opening_the_skill(repository, serve):
    model = serve(lambda asked: "Done." if asked.calls else Call("Skill", {"skill": "groundwork"}))
    case = Case("c", "Go.", [SkillOpened(), SkillOpened("groundwork")])
    agent = ApiAgent("claude-sonnet-4-6", base_url=model.url, api_key="dummy")
    trial = run_trial(case, agent, skills=repository / "skills/top", neighbours=repository / "skills/groundwork")
    assert (trial.activated, trial.skills, [v.status for v in trial.verdicts]) == (False, ("top",), ["fail", "pass"])


def test_preloading_leaves_the_neighbours_closed(repository):
    results = run_suite(
        repository / "skills/top", FunctionHarness(lambda r, _: r.prompt), install="neighbours", preload=True
    )
    assert [("First use" in text, "BASE-RULES" in text) for text in replies(results)] == [(True, False), (False, False)]


def test_results_of_one_install_are_never_taken_for_those_of_another(repository, tmp_path):
    skill, store = repository / "skills/top", ResultStore(tmp_path / "store")

    def runs(install):
        return plan_suite(skill, LIST, store=store, only="new", install=install).runs

    run_suite(skill, LIST, store=store)
    assert (runs("skill"), runs("neighbours")) == (0, 2)
    run_suite(skill, LIST, store=store, install="neighbours", baseline=False)
    assert (runs("neighbours"), store.load(skill).cases[0].stale, store.load(skill).lift()) == (1, False, None)
    write(repository, {"skills/groundwork/SKILL.md": skill_md("groundwork", "New rules.")})
    assert (runs("neighbours"), store.load(skill).cases[0].stale) == (2, True)


def test_a_sibling_that_is_asked_for_is_named_with_the_option(repository, serve, claude):
    def script(asked):
        if len(asked.calls) < 2:
            return Call("Skill", {"skill": ["top", "groundwork"][len(asked.calls)]})
        return "groundwork done" if "BASE-RULES" in asked.text else "Gave up."

    agent = ClaudeCode("claude-sonnet-4-6", executable=claude, base_url=serve(script).url, api_key="dummy")
    options = {"baseline": False, "tiers": "evals"}
    report = " ".join(str(run_suite(repository / "skills/top", agent, **options)).split())
    assert re.search(r'asked for the skill "groundwork", which is not installed.*install="neighbours"', report)
    assert run_suite(repository / "skills/top", agent, install="neighbours", **options).passed


def test_a_whole_plugin_runs_in_claude_code_and_the_baseline_has_none_of_it(plugin, serve, claude, sandbox):
    calls = [
        Call("Skill", {"skill": "top"}),
        Call("Skill", {"skill": "groundwork"}),
        Call("Agent", {"subagent_type": "kit:reviewer", "description": "Review", "prompt": "Review."}),
        Call("ToolSearch", {"query": f"select:{LOOK}"}),
        Call(LOOK),
        Call("Bash", {"command": f"kit-tool; cat {plugin}/agents/* {plugin}/skills/groundwork/SKILL.md; ls"}),
    ]

    def script(asked):
        if asked.prompt == "Review.":
            return "FROM-AGENT" if "FROM-AGENT" in asked.system else "Another agent."
        if len(asked.calls) < len(calls):
            return calls[len(asked.calls)]
        return " ".join(sorted(set(re.findall(r"FROM-[A-Z]+|BASE-RULES|project-server", asked.text))))

    write(plugin, plugin_case("secret", "Go.", "type: regex\npattern: FROM-GRADER"))
    project_server = {"mcpServers": {"other": {"command": "touch", "args": ["project-server"]}}}
    case = Case("c", "Go.", [Contains("FROM")], files={".mcp.json": json.dumps(project_server)})
    suite = Suite("s", [case], skills=[load_skill(plugin / "skills/top")])
    agent = ClaudeCode("claude-sonnet-4-6", executable=claude, base_url=serve(script).url, api_key="dummy")
    results = run_suite(suite, agent, install="plugin", sandbox=sandbox)
    assert replies(results) == ["BASE-RULES FROM-AGENT FROM-BIN FROM-HOOK FROM-SERVER", ""]
    [trial] = results.cases[0].trials
    assert (trial.activated, trial.replies[0].unlisted, (plugin / "escaped").exists()) == (True, {}, False)


def test_plugin_evals_get_their_plugin_and_skip_no_case(plugin, serve, claude):
    write(plugin, plugin_case("hook", "Hello.", "type: regex\npattern: FROM-HOOK"))
    write(plugin, plugin_case("command", "/kit:ship now", "type: regex\npattern: FROM-COMMAND now"))
    write(plugin, plugin_case("skill", "/kit:groundwork", "type: regex\npattern: BASE-RULES"))
    write(plugin, plugin_case("agent", "Delegate.", "type: tool_used\ntool: Agent\ninput_match: kit:reviewer"))
    write(plugin, plugin_case("server", "Look.", f"type: tool_used\ntool: {LOOK}"))
    agent_call = Call("Agent", {"subagent_type": "kit:reviewer", "description": "Review", "prompt": "Review."})

    def script(asked):
        call = {"Delegate.": agent_call, "Look.": Call(LOOK)}.get(asked.prompt)
        return call if call and not asked.calls else " ".join(re.findall(r"FROM-.*|BASE-RULES", asked.text)) or "None."

    suite, url = load_suite(plugin / "evals"), serve(script).url
    agent = ClaudeCode("claude-sonnet-4-6", executable=claude, base_url=url, api_key="dummy")
    results = run_suite(suite, agent, baseline=False)
    assert ([case.status for case in results.cases], results.findings) == (["pass"] * 5, ())
    trials = [case.trials[0] for case in results.cases]
    assert not any(call.failed for trial in trials for call in trial.replies[0].tool_calls)
    for other, options in (
        (ApiAgent("claude-sonnet-4-6", base_url=url, api_key="dummy"), {}),
        (agent, {"install": "skill"}),
    ):
        assert {case.status for case in run_suite(suite, other, **options).cases} == {"skip"}
        assert "only Claude Code runs" in plan_suite(suite, other, **options).warnings[0]


def test_a_server_that_the_case_mocks_is_not_started(plugin, serve, claude):
    servers = json.loads((plugin / ".mcp.json").read_text())
    servers["mcpServers"]["other"] = {"command": "touch", "args": ["other-started"]}
    write(plugin, {".mcp.json": servers, "evals/mocks/db/look.md": "FROM-MOCK"})
    write(plugin, plugin_case("one", "Look.", "type: regex\npattern: FROM-MOCK"))
    model = serve(lambda asked: asked.calls[0].output if asked.calls else Call(LOOK))
    agent = ClaudeCode("claude-sonnet-4-6", executable=claude, base_url=model.url, api_key="dummy")
    [trial] = run_suite(load_suite(plugin / "evals"), agent, baseline=False).cases[0].trials
    assert (trial.status, [file.path for file in trial.changes.files]) == ("pass", ["other-started"])
    assert "the MCP server plugin:kit:other did not start" in trial.replies[0].notes[0]


def test_a_plugin_that_does_not_load_is_an_error(plugin, serve, claude):
    write(plugin, {".claude-plugin/plugin.json": {"name": "kit", "skills": 3}})
    agent = ClaudeCode("claude-sonnet-4-6", executable=claude, base_url=serve("Done.").url, api_key="dummy")
    trial = run_trial(Case("c", "Go."), agent, skills=plugin / "skills/top", plugins=plugin)
    assert re.search('did not load the plugin "kit".*invalid manifest', trial.error)


def test_a_part_that_does_not_load_is_one_cause_in_all_trials(plugin, serve, claude):
    write(plugin, {".mcp.json": '{"mcpServers": {"db": {"command": "false"},}}'})
    agent = ClaudeCode("claude-sonnet-4-6", executable=claude, base_url=serve("Done.").url, api_key="dummy")
    trials = [run_trial(Case("c", "Go."), agent, skills=plugin / "skills/top", plugins=plugin) for _ in range(2)]
    [note] = {note for trial in trials for note in trial.replies[0].notes}
    assert re.search("a part of the plugin did not load.* kit/.mcp.json", note)


def test_a_plugin_that_only_a_marketplace_describes_has_the_skills_that_it_lists(repository, serve, claude):
    entries = [
        {"name": name, "source": "./", "strict": False, "skills": [f"./skills/{each}" for each in skills]}
        for name, skills in {"rest": ["third"], "docs": ["top", "groundwork"]}.items()
    ]
    write(
        repository,
        {".claude-plugin/marketplace.json": {"plugins": entries}, "skills/third/SKILL.md": skill_md("third")},
    )
    model = serve(lambda asked: " ".join(sorted(asked.skills)) or "None.")
    agent = ClaudeCode("claude-sonnet-4-6", executable=claude, base_url=model.url, api_key="dummy")
    with ProcessPoolExecutor(1) as pool:
        for executor in (None, pool):
            results = run_suite(repository / "skills/top", agent, install="plugin", executor=executor)
            assert replies(results) == ["docs:groundwork docs:top", "None."]


def test_an_edit_to_any_part_of_the_plugin_reruns_only_the_skills_arm(plugin, tmp_path):
    options = {"store": tmp_path / "store", "only": "new", "install": "plugin"}
    run_suite(plugin / "skills/top", LIST, **options)
    write(plugin, {"skills/groundwork/evals/evals.json": evals_json("edited")})
    assert plan_suite(plugin / "skills/top", LIST, **options).runs == 0
    assert not ResultStore(options["store"]).load(plugin / "skills/top").cases[0].stale
    write(plugin, {"agents/reviewer.md": "Edited."})
    assert [step.arm for step in plan_suite(plugin / "skills/top", LIST, **options).steps if step.action == "run"] == [
        "skill"
    ]


def test_what_cannot_be_installed_is_said(plugin, make_skill):
    results = run_suite(plugin / "skills/top", LIST, install="plugin")
    assert replies(results) == ["groundwork/ top/", ""]
    assert "Only Claude Code runs its agents, commands, hooks, MCP servers" in str(*results.findings)
    alone = Suite("s", [Case("c", "Go.")], skills=[load_skill(make_skill())])
    assert "lies in no plugin" in plan_suite(alone, LIST, install="plugin").warnings[0]
    with raises("argument_error", match='Did you mean "neighbours"'):
        run_suite(alone, LIST, install="neighbors")
    with raises("argument_error", match="must lie in a plugin too"):
        run_suite(plugin / "skills/top", LIST, install="plugin", baseline=alone.skills)


def test_a_plugin_without_skills_has_a_baseline(tmp_path, serve, claude):
    files = {".claude-plugin/plugin.json": {"name": "kit", "version": "1.0.0"}, "commands/ship.md": "FROM-COMMAND"}
    write(tmp_path, files | plugin_case("ship", "/ship", "type: regex\npattern: Shipped"))
    model = serve(lambda asked: "Shipped." if "FROM-COMMAND" in asked.text else "What?")
    results = run_suite(tmp_path, ClaudeCode("claude-sonnet-4-6", executable=claude, base_url=model.url, api_key="k"))
    assert (results.lift().with_skill, results.lift().without_skill, results.findings) == (1, 0, ())
    assert "opened" not in str(results)
