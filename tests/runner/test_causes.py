"""The plan and the report name what really kept a skill from working. Every model here is scripted."""

import pytest

from skilleval import Case, ResultStore, Suite, Trigger, load_skill, plan_suite, run_suite, run_trial, run_trigger
from skilleval.assertions import Contains, FileExists, Not, SkillOpened
from skilleval.harnesses import ApiAgent, ClaudeCode, Codex, CommandHarness, GeminiCli
from skilleval.reports import to_html, to_markdown
from skilleval.testing import Call
from tests.files import skill_md, write

BODY = "Start every note with the date.\nName the author in the second line.\nEnd with a list of loose ends."
OPEN = Call("Skill", {"skill": "notes"})


@pytest.fixture
def skill(tmp_path):
    def make(body=BODY, front="", name="notes"):
        return load_skill(write(tmp_path / "skills" / name, {"SKILL.md": skill_md(name, body, front)}))

    return make


@pytest.fixture
def agent(serve, request):
    """Make a harness, and keep its scripted model as `agent.model`."""

    def make(script, kind=ClaudeCode, model="claude-sonnet-4-6", **options):
        make.model = serve(script)
        if program := {ClaudeCode: "claude", Codex: "codex", GeminiCli: "gemini"}.get(kind):
            options["executable"] = request.getfixturevalue(program)
        return kind(model, base_url=make.model.url + "/v1" * (kind is Codex), api_key="dummy", retries=0, **options)

    return make


def suite_of(skill, *checks, **options):
    return Suite("s", [Case("c", "Go.", checks or [Contains("date")], **options)], skills=[skill])


def words(report):
    return " ".join(str(report).split())


@pytest.mark.parametrize(
    ("body", "front", "script", "cause"),
    [
        ("History: !`git log -3`", "", [OPEN, "No."], "the agent asked for the skill, and it failed to load"),
        (BODY, 'paths: ["**/*.rb"]\n', [OPEN, "No."], "the skill was never listed to the model"),
        (BODY, "", "No.", "look at its description"),
    ],
)
def test_not_loaded_not_listed_and_not_chosen_are_told_apart(skill, agent, tmp_path, body, front, script, cause):
    results = run_suite(
        suite_of(skill(body, front)), agent(script), baseline=False, tiers="evals", store=tmp_path / "r"
    )
    causes = ("failed to load", "never listed", "look at its description")
    for report in (words(results), to_markdown(results), to_html(results)):
        assert (cause in report, sum(each in report for each in causes)) == (True, 1)
    for file in (tmp_path / "r").rglob("*.sqlite*"):
        file.unlink()
    assert "which would say why, are not in these results" in words(ResultStore(tmp_path / "r").load())


def test_a_skill_with_paths_is_void_as_a_trigger_and_listed_once_a_file_matches(skill, agent):
    ruby = skill(front='paths: ["**/*.rb"]\n')
    trigger = run_trigger(Trigger("Notes.", True), agent([OPEN, "No."]), skills=ruby, runs=1)
    assert (trigger.status, "`paths:`" in trigger.void) == ("skip", True)
    harness = agent([Call("Read", {"file_path": "a.rb"}), OPEN, "Done."])
    trial = run_trial(Case("c", "Go.", files={"a.rb": "1"}), harness, skills=ruby)
    assert (trial.activated, trial.replies[0].unlisted) == (True, {})
    assert run_trial(Case("c", "Go."), agent("Done."), skills=ruby, preload=True).activated
    assert "loose ends" in agent.model.requests[0].text


@pytest.mark.parametrize(
    ("kind", "model"), [(ClaudeCode, "claude-sonnet-4-6"), (ApiAgent, "claude-sonnet-4-6"), (Codex, "gpt-5.5")]
)
def test_a_skill_that_only_a_user_can_invoke_is_loaded_with_a_note(skill, agent, kind, model):
    suite = suite_of(skill(front="disable-model-invocation: true\n"))
    write(suite.skills[0].path, {"agents/openai.yaml": "policy:\n  allow_implicit_invocation: false\n"})
    harness = agent(lambda asked: "With the date." if "loose ends" in asked.text else "Plain.", kind, model)
    assert "only a user can invoke the skill, so it is loaded" in plan_suite(suite, harness).warnings[0]
    results = run_suite(suite, harness)
    assert (results.lift().with_skill, results.lift().without_skill, results.cases[0].model) == (1, 0, harness.model)
    assert "Only a user can invoke this skill, so it was loaded for the agent" in words(results)


def test_it_is_not_loaded_twice_nor_for_a_case_that_wants_it_closed(skill, agent):
    only_users = skill(front="disable-model-invocation: true\n")
    for case, times in ((Case("c", "/notes now"), 1), (Case("c", "Go.", [Not(SkillOpened())]), 0)):
        trial = run_trial(case, agent("Done.", ApiAgent), skills=only_users)
        assert (agent.model.requests[0].text.count("loose ends"), trial.replies[0].notes) == (times, ())


@pytest.mark.parametrize(
    ("kind", "model", "call", "allowed", "note"),
    [
        (
            ClaudeCode,
            "claude-sonnet-4-6",
            Call("Bash", {"command": "touch a"}),
            ["Bash(git *)"],
            'refused Bash "touch a"',
        ),
        (ClaudeCode, "claude-sonnet-4-6", Call("Write", {"file_path": "a", "content": ""}), ["Read"], "to use Write"),
        (ApiAgent, "claude-sonnet-4-6", Call("Bash", {"command": "touch a"}), ["Bash(git *)"], "to use Bash"),
        (GeminiCli, "gemini-2.5-pro", Call("Bash", {"command": "touch a"}), ["Bash(git *)"], "to use Bash"),
        (Codex, "gpt-5.5", Call("Bash", {"command": "touch /usr/a && touch a"}), None, "the sandbox may have refused"),
    ],
)
def test_a_refusal_is_shown_with_the_failed_trial(agent, kind, model, call, allowed, note):
    suite = Suite("s", [Case("c", "Go.", [FileExists("a")], allowed_tools=allowed)])
    results = run_suite(suite, agent([call, "Done."], kind, model))
    [cause] = results.cases[0].trials[0].replies[0].notes
    assert (cause.startswith("Possible cause: "), note in cause) == (True, True)
    assert words(results).count(note) == 1
    assert "Why trials failed c possible cause in 1 of 1 trial" in words(results).replace(":", "").replace("- ", "")


def test_what_the_sandbox_refuses_a_command_or_hides_is_noted(skill, agent, sandbox):
    notes = skill()
    command = CommandHarness(["sh", "-c", "mkdir /usr/tool; true"], model="local/sh")
    assert "/usr/tool" in run_trial(Case("c", "Go."), command, sandbox=sandbox).replies[0].notes[0]
    harness = agent([Call("Bash", {"command": f"cat {notes.path}/SKILL.md"}), "Done."], ApiAgent)
    trial = run_trial(Case("c", "Go."), harness, skills=notes, sandbox=sandbox)
    assert "which the sandbox hides" in trial.replies[0].notes[-1]


def test_a_call_that_a_rule_refuses_is_not_blamed_on_allowed_tools(agent):
    harness = agent([Call("Bash", {"command": "rm a"}), "Done."], settings={"permissions": {"deny": ["Bash(rm *)"]}})
    [reply] = run_trial(Case("c", "Go.", files={"a": ""}), harness).replies
    assert reply.notes == ('Possible cause: Claude Code refused Bash "rm a", by a hook or a rule.',)


def test_a_refusal_that_names_the_workspace_is_one_cause_in_all_trials(agent):
    def script(asked):
        if not asked.calls:
            return Call("Bash", {"command": "pwd"})
        return Call("Bash", {"command": f"rm {asked.calls[0].output.strip()}/a"}) if len(asked.calls) == 1 else "Done."

    harness = agent(script, settings={"permissions": {"deny": ["Bash(rm *)"]}})
    results = run_suite(Suite("s", [Case("c", "Go.", [FileExists("b")])]), harness, trials=2)
    assert 'in 2 of 2 trials: Claude Code refused Bash "rm <workspace>/work/a"' in words(results)


def test_an_ordinary_failure_gets_no_note(agent):
    calls = [Call("Bash", {"command": command}) for command in ("cat missing", "echo 'Permission denied is an error'")]
    assert run_trial(Case("c", "Go."), agent([*calls, "Done."], ApiAgent)).replies[0].notes == ()


@pytest.mark.parametrize(
    ("call", "files", "is_error"),
    [
        (Call("Read", {"file_path": "old/notes/SKILL.md"}), {"old/notes/SKILL.md": skill_md("notes", BODY)}, True),
        (Call("Bash", {"command": "grep -rn . ."}), {"copy.txt": BODY}, True),
        (Call("Bash", {"command": "cat a"}), {"a": BODY.splitlines()[0]}, False),
        (
            Call("Bash", {"command": "cat notes/SKILL.md"}),
            {"notes/SKILL.md": skill_md("notes", "Another skill.")},
            False,
        ),
        (OPEN, {}, False),
    ],
)
def test_a_baseline_that_is_seen_to_read_the_skill_is_an_error(skill, agent, call, files, is_error):
    harness = agent(lambda asked: "With the date." if asked.calls else call, ApiAgent)
    results = run_suite(suite_of(skill(), files=files), harness)
    [case] = results.cases
    assert (case.trials[0].status, case.baseline[0].status) == ("pass", "error" if is_error else "pass")
    assert (results.lift() is None, str(case.baseline[0].error).startswith("baseline_read_skill: ")) == (is_error,) * 2


def test_an_older_version_as_the_baseline_may_be_read(skill, agent, tmp_path):
    older = write(tmp_path / "old/notes", {"SKILL.md": skill_md("notes", f"{BODY}\nSign it.")})
    calls = [OPEN, Call("Read", {"file_path": ".claude/skills/notes/SKILL.md"}), "With the date."]
    harness = agent(lambda asked: calls[len(asked.calls)], ApiAgent)
    assert run_suite(suite_of(skill()), harness, baseline=older).cases[0].baseline[0].status == "pass"


def forking(asked):
    if "FORKBODY" in asked.text:
        return Call("Bash", {"command": f"echo {len(asked.calls)}"}) if len(asked.calls) < 25 else "Fork done."
    return "Done." if asked.calls else Call("Skill", {"skill": "dig"})


@pytest.mark.parametrize("query", ["Dig.", "/dig here"])
def test_a_trigger_run_stops_when_a_forked_skill_opens(skill, agent, query):
    result = run_trigger(
        Trigger(query, True), agent(forking), skills=skill("FORKBODY", "context: fork\n", "dig"), runs=1
    )
    assert (result.status, result.attempts[0].reply.stop_reason) == ("pass", "stopped")
    assert len(agent.model.requests) < 15  # A scripted model answers while the program is being stopped.


def test_a_neighbours_fork_ends_at_the_cap(skill, agent):
    neighbour = skill("FORKBODY", "context: fork\n", "dig")
    result = run_trigger(Trigger("Dig.", False), agent(forking), skills=skill(), neighbours=neighbour, runs=1)
    assert (result.status, result.activated, len(agent.model.requests) < 20) == ("pass", {"dig": 1}, True)


@pytest.mark.parametrize(
    ("kind", "model", "options", "count"),
    [
        (ClaudeCode, "claude-sonnet-4-6", {}, 15),
        (ClaudeCode, "claude-sonnet-4-6", {}, 25),
        (ClaudeCode, "claude-sonnet-4-6", {"env": {"SLASH_COMMAND_TOOL_CHAR_BUDGET": "20000"}}, 25),
        (ClaudeCode, "claude-sonnet-4-6", {"settings": {"skillListingBudgetFraction": 0.02}}, 25),
        (ClaudeCode, "claude-sonnet-4-6[1m]", {}, 85),
        (ClaudeCode, "claude-opus-4-7", {}, 65),
        (ClaudeCode, "claude-opus-4-7", {}, 85),
        (Codex, "gpt-5.5", {}, 40),
        (Codex, "gpt-5.5", {}, 65),
    ],
)
def test_the_plan_warns_exactly_when_the_agent_leaves_descriptions_out(tmp_path, agent, kind, model, options, count):
    text = "---\nname: s{0}\ndescription: {1}\n---\nDo it.\n"
    folders = [write(tmp_path / f"s{n}", {"SKILL.md": text.format(n, "word " * 79 + "end.")}) for n in range(count)]
    first, *others = map(load_skill, folders)
    suite, harness = (
        Suite("s", triggers=[Trigger("Hi.", False)], skills=[first], neighbours=others),
        agent("Hi.", kind, model, **options),
    )
    warned = any("has room for about" in warning for warning in plan_suite(suite, harness).warnings)
    [result] = run_suite(suite, harness, tiers="triggers", trigger_runs=1).triggers
    assert warned == bool(result.attempts[0].reply.unlisted)
