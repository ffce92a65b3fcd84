"""The structure of AgentV's files. Its assertions are in test_agentv_assertions.py."""

import json
import subprocess

import pytest

from skilleval import LoadError, load_suite, load_suites
from skilleval.assertions import Contains, Criterion, FileExists

CHECK = [{"type": "contains", "value": "4"}]
TEST = {"id": "a", "input": "Add 2 and 2.", "assert": CHECK}


@pytest.fixture
def agentv(load):
    return lambda content, files=(): load(content, "EVAL.yaml", files)


def rules(suite):
    return [finding.rule for finding in suite.findings]


def test_a_suite_keeps_its_settings(write):
    text = """
name: sums
description: Small sums
version: "1.0"
tags: [maths]
execution: {target: calculator, timeout_seconds: 90, trials: {count: 4}}
tests:
  - {id: 1.10, input: Add., criteria: Adds}
"""
    suite = load_suite(write(files={"EVAL.yaml": text}) / "EVAL.yaml")
    assert (suite.name, suite.slug, suite.description, suite.agent) == ("sums", "sums", "Small sums", "calculator")
    [case] = suite.select(tags="maths").cases
    assert (case.id, case.timeout, case.trials, case.threshold, suite.findings) == ("1.10", 90, 4, 0.8, ())
    assert case.assertions == (Criterion("Adds", scale="0-1"),)


def test_both_syntaxes_give_the_same_case(agentv):
    earlier = {"tests": [{"id": "a", "input": "Add 2 and 2.", "expected_output": "4", "assertions": CHECK}]}
    later = {
        "prompts": ["Add {{ n }} and {{vars.n}}."],
        "default_test": {"vars": {"n": 2}, "assert": [{"type": "contains", "value": "{{ expected_output }}"}]},
        "tests": [{"id": "a", "vars": {"expected_output": "4"}}],
    }
    assert agentv(earlier).cases == agentv(later).cases


def test_messages_become_system_history_and_prompt(agentv):
    parts = [{"type": "file", "value": "files/n.csv"}, {"type": "text", "value": "And these?"}]
    messages = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Hello"}]
    system = [{"role": "system", "content": [{"type": "file", "value": "/rules.md"}]}]
    test = {**TEST, "input": [*messages, {"role": "user", "content": parts}]}
    [case] = agentv({"input": system, "tests": [test]}, {"evals/files/n.csv": "1", "rules.md": "Be brief."}).cases
    assert (case.system, [message.text for message in case.history]) == ("Be brief.", ["Hi", "Hello"])
    assert (case.prompt, list(case.files)) == ("And these?\n\nInput files: files/n.csv", ["files/n.csv"])


def test_the_suites_input_and_assertions_are_added_unless_a_test_opts_out(agentv):
    tests = [TEST, {**TEST, "id": "b", "execution": {"skip_defaults": True}}]
    both, own = agentv({"input": "Be brief.", "assert": [{"type": "is-json"}], "tests": tests}).cases
    assert (both.prompt, len(both.assertions)) == ("Be brief.\n\nAdd 2 and 2.", 2)
    assert (own.prompt, own.assertions) == ("Add 2 and 2.", (Contains("4"),))


@pytest.mark.parametrize(
    ("tests", "files"),
    [
        ("./more.yaml", {"more.yaml": [TEST]}),
        (["file://more.jsonl"], {"more.jsonl": json.dumps(TEST)}),
        (["more/*.yaml"], {"more/one.yaml": {"tests": [TEST]}}),
        ("more/", {"more/a/case.yaml": {"input": TEST["input"], "assert": CHECK}}),
        ("more.csv", {"more.csv": "id,input,__expected\na,Add 2 and 2.,contains: 4\n"}),
        (None, {"EVAL.jsonl": json.dumps(TEST)}),
    ],
)
def test_tests_in_other_files_load_once_and_are_hidden(agentv, tests, files):
    suite = agentv({"target": "default", "tests": tests}, {f"evals/{name}": data for name, data in files.items()})
    assert [(case.id, case.prompt, case.assertions) for case in suite.cases] == [("a", TEST["input"], (Contains("4"),))]
    other = suite.sources[0].parent / next(iter(files))
    assert (any(other.is_relative_to(path) for path in suite.cases[0].hide[1:]), suite.findings) == (True, ())


def test_a_missing_file_of_tests_is_a_case_in_error(agentv):
    suite = agentv({"assert": CHECK, "tests": [TEST, "./gone.jsonl"]})
    assert [(case.error or "")[:15] for case in suite.cases] == ["", "file_copy_error"]


def test_a_problem_in_another_file_is_reported_there(agentv):
    more = "- id: a\n  input: Add.\n  assert:\n    - {type: regex, value: '('}\n"
    [finding] = agentv({"name": "s", "tests": "more.yaml"}, {"evals/more.yaml": more}).findings
    assert (finding.path.name, finding.line, finding.rule) == ("more.yaml", 4, "bad-case")


def test_prompts_and_scenarios_are_crossed_with_tests(agentv):
    prompts = [{"id": "long", "prompt": "Say {{ word }} in {{ tongue }}."}, "{{ word | upper }}"]
    config = [{"id": "no", "vars": {"tongue": "Norwegian", "yes": "ja"}}]
    tests = [{"id": "yes", "vars": {"word": "yes"}, "assert": [{"type": "contains", "value": "{{ yes }}"}]}]
    suite = agentv({"prompts": prompts, "scenarios": [{"config": config, "tests": tests}]})
    assert [(case.id, case.prompt, case.assertions) for case in suite.cases] == [
        ("no/yes/long", "Say yes in Norwegian.", (Contains("ja"),)),
        ("no/yes/prompt-2", "YES", (Contains("ja"),)),
    ]


def test_a_huge_matrix_is_refused(agentv):
    with pytest.raises(LoadError, match="more than 100,000 cases"):
        agentv({"prompts": ["{{ a }}"] * 400, "tests": [{"vars": {"a": "b"}, "assert": ["c"]}] * 400})


def test_braces_are_text_without_vars_and_inside_a_variable(agentv):
    text = "Fix {{ user.name }} and ${{ secrets.TOKEN }}."
    assert agentv({"tests": [{**TEST, "input": text}]}).cases[0].prompt == text
    assert agentv({"prompts": "{{ q }}", "tests": [{"vars": {"q": text}, "assert": CHECK}]}).cases[0].prompt == text


def test_a_missing_variable_is_reported(agentv):
    suite = agentv({"prompts": ["Add {{ numbres }}."], "tests": [{"vars": {"numbers": "2"}, "assert": CHECK}]})
    assert rules(suite) == ["missing-variable"]


def test_the_environment_is_filled_in_but_for_secrets(agentv, monkeypatch):
    monkeypatch.setenv("CITY", "Oslo")
    monkeypatch.setenv("SHOP_TOKEN", "not-a-real-token")
    tests = [{**TEST, "id": name, "input": f"See ${{{{ {name} }}}}."} for name in ("CITY", "SHOP_TOKEN", "NOT_SET")]
    suite = agentv({"tests": tests})
    assert [case.prompt for case in suite.cases] == ["See Oslo.", None, None]
    assert "SHOP_TOKEN" in suite.cases[1].skip
    assert "not-a-real-token" not in repr((suite.cases, suite.findings))


def test_a_tests_own_targets_restrict_it(agentv):
    tests = [TEST, {**TEST, "id": "b", "execution": {"targets": ["claude", "fast"]}}]
    suite = agentv({"execution": {"targets": ["claude", "codex", "fast"]}, "tests": tests})
    models = ["anthropic/m", "openai/m", "openai/m@fast"]
    assert [[suite.allows(model, case) for model in models] for case in suite.cases] == [[1, 1, 1], [1, 0, 1]]


def test_our_own_keys_and_types_are_read_too(agentv):
    test = {**TEST, "policy": "always", "allowed_tools": "Read Bash(git *)", "max_turns": 3, "files": ["n.csv"]}
    test["assert"] = [{"type": "file_exists", "path": "sum.md"}]
    [case] = agentv({"tests": [test]}, {"n.csv": "1"}).cases
    assert (case.policy, case.allowed_tools, case.max_turns) == ("always", ("Read", "Bash(git *)"), 3)
    assert (list(case.files), case.assertions) == (["n.csv"], (FileExists("sum.md"),))


def test_a_conversation_weighs_each_turn_the_same(agentv, run):
    turns = [{"input": "One", "assert": ["First", "Second", "Third"]}, {"input": "Two", "assert": CHECK}]
    [case] = agentv({"tests": [{"id": "a", "mode": "conversation", "turns": turns}]}).cases
    assert [turn.prompt for turn in case.turns] == ["One", "Two"]
    assert run(case, "5").score == pytest.approx(0.5)


def test_the_template_repository_and_hooks_make_the_workspace(agentv, run, tmp_path):
    origin = tmp_path / "project/sums/origin"
    origin.mkdir(parents=True)
    git = ["git", "-C", origin, "-c", "user.name=t", "-c", "user.email=t@example.com"]
    subprocess.run([*git, "init", "-q"], check=True)
    for version in "12":
        (origin / "version").write_text(version)
        subprocess.run([*git, "add", "."], check=True)
        subprocess.run([*git, "commit", "-qm", version], check=True)
    repository = {"path": "./lib", "source": {"type": "local", "path": "../origin"}, "checkout": {"ancestor": 1}}
    hooks = {"before_all": {"command": ["sh", "../seed.sh", "{{workspace_path}}"]}, "after_each": {"reset": "fast"}}
    workspace = {"template": "./start", "repos": [repository], "hooks": hooks}
    files = {"evals/start/notes.md": "kept", "seed.sh": 'cat > "$1/context.json"'}
    suite = agentv({"workspace": workspace, "tests": [{**TEST, "metadata": {"level": 4}}]}, files)

    def agent(request, workspace):
        assert [(workspace.path / name).read_text() for name in ("notes.md", "lib/version")] == ["kept", "1"]
        return str(json.loads((workspace.path / "context.json").read_text())["case_metadata"]["level"])

    trial = run(suite.cases[0], agent)
    assert (trial.error, trial.status, suite.findings) == (None, "pass", ())


def test_an_environments_set_up_runs_in_its_workdir(agentv, run):
    environment = {"type": "host", "workdir": "./made", "setup": {"command": ["sh", "../make.sh"], "cwd": "."}}
    [case] = agentv({"environment": environment, "tests": [TEST]}, {"evals/make.sh": "echo 4 > n"}).cases
    assert run(case, lambda request, workspace: (workspace.path / "n").read_text()).status == "pass"


def test_a_hook_that_fails_is_an_error(agentv, run):
    [case] = agentv({"workspace": {"hooks": {"before_each": {"command": ["false"]}}}, "tests": [TEST]}).cases
    assert run(case, "4").error.startswith("setup_error")


@pytest.mark.parametrize(
    "workspace",
    [
        {"template": "./gone"},
        {"template": "../../.."},
        {"hooks": {"before_all": {"command": ["node", "gone.mjs"]}}},
        {"repos": [{"path": "a", "source": {"type": "local", "path": "/"}}]},
    ],
)
def test_a_workspace_that_is_missing_or_outside_is_an_error(agentv, workspace):
    assert agentv({"workspace": workspace, "tests": [TEST]}).cases[0].error.startswith("file_copy_error")


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"environment": {"type": "docker", "image": "python"}}, "Docker"),
        ({"extensions": ["file://seed.mjs:beforeAll"]}, "seed.mjs"),
        ({"default_test": {"options": {"transform": "file://csv.ts"}}}, "transform"),
        ({"assert": [{"type": "word-count"}]}, "word-count"),
    ],
)
def test_an_unsupported_feature_skips_the_case_and_is_named(agentv, settings, named):
    suite = agentv({**settings, "tests": [TEST]})
    assert (named in suite.cases[0].skip, rules(suite)) == (True, ["unsupported"])


def test_a_skill_that_the_checks_name_is_under_test(write):
    tests = [{**TEST, "assert": [{"type": "skill-used", "value": "sums"}]}]
    [suite] = load_suites(write("skills/sums", "skills/other", files={"qa/x.eval.yaml": {"tests": tests}}, git=True))
    assert [skill.name for skill in suite.skills] == ["sums"]


def test_results_and_other_programs_tests_are_ignored(write):
    files = {
        "evals/run.jsonl": json.dumps({**TEST, "timestamp": "2026-01-01", "score": 1}),
        "config/unit.yaml": {"tests": [{"name": "adds", "input": [2, 2], "expected_output": 4}]},
        "package.json": {"name": "a", "tests": "./test"},
    }
    assert load_suites(write(files=files, git=True)) == []
