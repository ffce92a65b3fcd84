import pytest

from skilleval import load_suite, load_suites

SCHEMA = "https://example.com/bitwise-media-group/evolve/main/schemas/evals.schema.json"
CASE = {"id": "a", "prompt": "Sum it.", "assertions": ["Sums"]}


@pytest.fixture
def plugin(write):
    def load(content, files=()):
        beside = {f"evals/sums/{target}": data for target, data in {"evals.json": content, **dict(files)}.items()}
        return load_suite(write("skills/sums", files=beside) / "skills/sums")

    return load


def test_files_keep_their_tree_only_under_files(plugin):
    files = {"files/src/a.go": "", "fixtures/clean/go.mod": ""}
    [case] = plugin({"evals": [{**CASE, "files": list(files)}]}, files).cases
    assert (list(case.files), case.prompt) == (["src/a.go", "go.mod"], "Sum it.")


def test_two_files_on_one_path_are_an_error(plugin):
    files = {"files/go.mod": "", "fixtures/go.mod": ""}
    [case] = plugin({"evals": [{**CASE, "files": list(files)}]}, files).cases
    assert case.error.startswith("file_copy_error")
    assert 'two files have the path "go.mod"' in case.error


def test_expected_output_is_context_only(plugin):
    [case] = plugin({"evals": [{"prompt": "Sum it.", "expected_output": "12"}]}).cases
    assert (case.assertions, case.expected_output, bool(case.skip)) == ((), "12", True)


@pytest.mark.parametrize(("top", "target"), [({"$schema": SCHEMA}, "a.csv"), ({}, "files/a.csv")])
def test_inside_a_skill_its_rules_need_its_schema(load, top, target):
    suite = load({**top, "evals": [{**CASE, "files": ["files/a.csv"]}]}, files={"evals/files/a.csv": "1"})
    assert list(suite.cases[0].files) == [target]


def test_allowed_tools_may_be_one_string(plugin):
    [case] = plugin({"evals": [{**CASE, "allowed_tools": "Read Bash(git *)"}]}).cases
    assert case.allowed_tools == ("Read", "Bash(git *)")


def test_models_restrict_who_runs_the_suite(plugin):
    suite = plugin({"models": ["anthropic"], "evals": [CASE]})
    assert suite.allows("anthropic/claude-sonnet-4-6")
    assert not suite.allows("openai/gpt-5")


def test_evals_and_triggers_make_one_suite_and_results_are_ignored(plugin):
    files = {
        "triggers.yaml": "triggers:\n- query: Sum\n  should_trigger: true\n",
        "results.json": {"evals": [{**CASE, "passed": True}]},
    }
    suite = plugin({"evals": [CASE]}, files)
    assert (len(suite.cases), len(suite.triggers)) == (1, 1)
    assert [finding.rule for finding in suite.findings] == ["one-label"]
    assert [source.name for source in suite.sources] == ["evals.json", "triggers.yaml"]


def test_every_plugin_of_a_marketplace_is_found(write):
    files = {f"plugins/{name}/evals/{name}/evals.json": {"evals": [CASE]} for name in "ab"}
    root = write("plugins/a/skills/a", "plugins/b/skills/b", files={".claude-plugin/marketplace.json": {}, **files})
    found = [(suite.skills[0].name, [skill.name for skill in suite.neighbours]) for suite in load_suites(root)]
    assert found == [("a", ["b"]), ("b", ["a"])]
