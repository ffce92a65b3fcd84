import re
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from skilleval import Case, Suite, check, load_skill, load_suite, run_suite

ROOT = Path(__file__).parents[2]
EVALS = {"evals": [{"id": 1, "prompt": "Greet", "assertions": ["Greets"]}]}
PLUGIN = ".claude-plugin/plugin.json"


def skill(name, description="Greets.", more=""):
    return f"---\nname: {name}\ndescription: {description}\n{more}---\nGreet.\n"


def rules(path, **options):
    return [found.rule for found in check(path, **options)]


def run_findings(suite):
    return list(run_suite(suite, tiers="checks").findings)


@pytest.fixture
def broken_repo(write):
    return write(
        {
            PLUGIN: {"name": "demo", "version": "1"},
            "skills/a/SKILL.md": skill("a", "Use when: asked") + "[more](more.md)\n",
            "skills/a/evals/evals.json": {"evals": [{**EVALS["evals"][0], "files": ["none.csv"]}]},
            "skills/b/SKILL.md": skill("B"),
            "skills/c/SKILL.md": "---\n- a\n---\n",
            "skills/c/evals/evals.json": '{"evals": [',
        }
    )


def test_one_pass_finds_every_problem_once_in_the_order_of_file_and_line(broken_repo):
    assert [(str(found.path.relative_to(broken_repo)), found.line, found.rule) for found in check(broken_repo)] == [
        (PLUGIN, 3, "plugin-version"),
        ("skills/a/SKILL.md", 3, "front-matter-unquoted"),
        ("skills/a/SKILL.md", 6, "broken-link"),
        ("skills/a/evals/evals.json", 10, "bad-fixture"),
        ("skills/b/SKILL.md", 2, "name-differs"),
        ("skills/b/SKILL.md", 2, "name-format"),
        ("skills/c/SKILL.md", 2, "unreadable-file"),
        ("skills/c/evals/evals.json", 1, "unreadable-file"),
    ]


def test_strict_changes_the_severity_and_repeats_nothing(broken_repo):
    assert rules(broken_repo, strict=True) == rules(broken_repo)
    assert [found.severity for found in check(broken_repo / "skills/a", strict=True)][:2] == ["warning", "error"]


@pytest.mark.parametrize("relative", ["skills/a", "skills/a/SKILL.md", "skills/a/evals/evals.json", "skills/b/../a"])
def test_a_skill_has_the_findings_that_a_run_of_its_suite_would_have(broken_repo, relative):
    of_a_run = sorted(
        run_findings(load_suite(broken_repo / "skills/a")), key=lambda found: (str(found.path), found.line)
    )
    assert check(broken_repo / relative) == of_a_run == check(broken_repo)[:4]


def test_a_suite_made_in_python_is_checked_too(broken_repo):
    plain = Suite("plain", [Case("1", "Greet")])
    suite = Suite("b", skills=[load_skill(broken_repo / "skills/b")])
    assert [found.rule for found in run_findings(suite)] == ["plugin-version", "name-differs", "name-format"]
    assert run_findings([plain, suite]) == run_findings(suite)


def test_a_wrong_path_is_an_error_and_not_an_empty_list(write):
    root = write({"notes/a.txt": ""})
    for relative in ("none", "notes", "notes/a.txt", PLUGIN):
        assert [found.severity for found in check(root / relative)] == ["error"]


def test_two_skills_of_one_name_are_one_finding_with_or_without_suites(write):
    root = write({f"{plugin}/a/SKILL.md": skill("a") for plugin in "xy"})
    assert rules(root) == ["repeated-name"]
    assert rules(write({f"{plugin}/a/evals/evals.json": EVALS for plugin in "xy"})) == ["repeated-name"]


def test_a_copy_for_each_agent_is_not_a_repeated_name(write):
    assert rules(write({f"{agent}/skills/a/SKILL.md": skill("a") for agent in (".", ".claude", ".agents")})) == []


def test_skills_behind_links_are_checked_once(write, tmp_path):
    root = write({"skills/a/SKILL.md": skill("a", "Fixes #1")})
    (root / "copy").mkdir()
    (root / "copy/SKILL.md").symlink_to(root / "skills/a/SKILL.md")
    (tmp_path / "installed").mkdir()
    (tmp_path / "installed/a").symlink_to(root / "skills/a")
    assert rules(root) == rules(root / "copy") == rules(tmp_path / "installed") == ["description-cut"]


def test_descriptions_are_compared_with_the_budget_plugin_by_plugin(write):
    def plugin(name, count, more=""):
        skills = {f"{name}/skills/{name}{n}/SKILL.md": skill(f"{name}{n}", "x" * (990 + n), more) for n in range(count)}
        return {f"{name}/{PLUGIN}": {"name": name, "version": "1.0.0"}, **skills}

    assert rules(write(plugin("a", 7) | plugin("b", 7) | plugin("c", 9, "disable-model-invocation: true\n"))) == []
    [found] = check(write(plugin("d", 9)))
    assert (found.rule, found.path.parent.name, found.line) == ("listing-budget", "d8", 3)
    assert "up to 4.6 (9,009 of about 8,000)" in found.message
    assert "Codex" not in found.message


def test_evals_without_a_skill_are_found(write):
    assert rules(write({"evals/gone/evals.json": EVALS, "skills/a/SKILL.md": skill("a")})) == ["no-skill"]


def test_fixtures_may_be_as_broken_as_a_case_needs(write):
    files = {"a/evals/files/bad/SKILL.md": "", f"a/evals/files/{PLUGIN}": "{", "node_modules/b/SKILL.md": ""}
    assert rules(write({"a/SKILL.md": skill("a"), **files})) == []


WORDS = st.sampled_from(["name", "version", "plugins", "source", "owner", "path", "local", "metadata", "./", "\0", ""])
DATA = st.recursive(
    WORDS | st.none() | st.integers(), lambda inner: st.lists(inner) | st.dictionaries(WORDS, inner), max_leaves=12
)
PIECES = st.sampled_from(
    ["name:", "description:", "compatibility:", " ", "\n", " #", "[a](", ")", "%00.", "- ", "'", "é"]
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.binary() | st.lists(PIECES).map(lambda text: "---\n{0}\n---\n{0}".format("".join(text))), st.binary() | DATA)
def test_any_file_gives_findings_and_never_an_exception(write, text, data):
    root = write({"a/SKILL.md": text, PLUGIN: data, ".claude-plugin/marketplace.json": data})
    findings = check(root, strict=True)
    assert findings
    assert all(found.path.is_relative_to(root) and found.message for found in findings)


def test_the_examples_are_clean():
    assert check(ROOT / "examples", strict=True) == []


def test_a_published_plugin_has_its_one_real_fault(shared):
    assert rules(shared / "real/workflow-plugin") == ["front-matter-unquoted"]


def test_the_manual_lists_every_rule():
    source = "".join(file.read_text() for file in (ROOT / "skilleval/checks").glob("*.py"))
    named = set(re.findall(r'"([a-z]+(?:-[a-z]+)+)",\s+"(?:error|warning|plugin|marketplace)"', source))
    assert len(named) > 20
    assert {rule for rule in named if f"`{rule}`" not in (ROOT / "docs/checks.md").read_text()} == set()
