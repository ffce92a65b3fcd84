"""What `check` and `plan_suite` say before a trial is paid for."""

import pytest

from skilleval import check, plan_suite
from skilleval.harnesses import FunctionHarness
from tests.files import evals_json, skill_md, write

PLUGIN = {".claude-plugin/plugin.json": {"name": "kit", "version": "1.0.0"}}
TRIGGERS = [{"query": "Top work.", "should_trigger": True}, {"query": "Hello.", "should_trigger": False}]


@pytest.fixture
def skill(tmp_path):
    def make(body="Do it.", front="", files=()):
        usual = {
            ".git/HEAD": "",
            "skills/top/SKILL.md": skill_md("top", body, front),
            "skills/top/evals/evals.json": evals_json("word"),
            "skills/top/evals/triggers.json": TRIGGERS,
            "skills/base/SKILL.md": skill_md("base"),
            "scripts/run.sh": "",
        }
        return write(tmp_path / "repo", usual | dict(files)) / "skills/top"

    return make


@pytest.mark.parametrize(
    ("options", "rule", "file", "line", "words"),
    [
        (
            {"body": "\nRun ${CLAUDE_PLUGIN_ROOT}/scripts/gone.sh", "files": PLUGIN},
            "broken-reference",
            "SKILL.md",
            6,
            "gone.sh",
        ),
        ({"body": "Run ${CLAUDE_PLUGIN_ROOT}/scripts/run.sh"}, "broken-reference", "SKILL.md", 5, "lies in no plugin"),
        ({"body": "```\npython ${CLAUDE_SKILL_DIR}/a.py\n```"}, "broken-reference", "SKILL.md", 6, "a.py"),
        ({"body": "Read `../_shared/gone.md`."}, "broken-reference", "SKILL.md", 5, "../_shared/gone.md"),
        ({"body": "Read [it](../_shared/gone.md)."}, "broken-link", "SKILL.md", 5, "../_shared/gone.md"),
        ({"files": {"skills/top/references/a.md": "\n[b](../../gone.md)"}}, "broken-link", "a.md", 2, "../../gone.md"),
        (
            {"body": "Read ../../evals/a.md", "files": {"evals/a.md": ""}},
            "reference-left-out",
            "SKILL.md",
            5,
            "belongs to a suite",
        ),
        (
            {"body": "Read ../../../a.md", "files": {"../a.md": ""}},
            "reference-left-out",
            "SKILL.md",
            5,
            "outside the skill's repository",
        ),
        ({"files": {"skills/top/config/.env.local": "A=b"}}, "secret-file", ".env.local", None, "env="),
        ({"front": "disable-model-invocation: true\n"}, "user-only", "SKILL.md", 4, "triggers measure nothing"),
        ({"front": "paths: ['*.rb']\n"}, "listed-by-paths", "SKILL.md", 4, "a file that matches"),
        ({"body": "First use the `base` skill."}, "needs-neighbour", "SKILL.md", 5, 'install="neighbours"'),
        ({"body": "Then run /base on it."}, "needs-neighbour", "SKILL.md", 5, "to use base"),
        ({"body": "**REQUIRED:** Use kit:base"}, "needs-neighbour", "SKILL.md", 5, "to use base"),
        ({"body": "Log: !`git log --oneline`"}, "needs-commit", "SKILL.md", 5, "without commits"),
    ],
)
def test_each_problem_is_one_warning_in_check_and_in_the_plan(skill, options, rule, file, line, words):
    folder = skill(**options)
    [found] = check(folder)
    assert (found.rule, found.severity, found.path.name, found.line, words in found.message) == (
        rule,
        "warning",
        file,
        line,
        True,
    )
    for tiers in (("checks", "evals"), "evals"):
        [warning] = plan_suite(folder, FunctionHarness(lambda *_: ""), tiers=tiers).warnings
        assert words in warning


@pytest.mark.parametrize(
    "body",
    [
        "Run ${CLAUDE_PLUGIN_ROOT}/scripts/run.sh, and read ../base/SKILL.md.",
        "Read ${CLAUDE_PLUGIN_ROOT}/docs/<topic>.md or `../docs/{name}.md` or ${CLAUDE_SKILL_DIR}/out/*.txt.",
        "```js\nimport a from '../utils/a'\n```",
        "Use the base case, and the top skill. Log: !`git log 2>/dev/null || true`",
    ],
)
def test_what_works_or_is_only_an_example_is_no_finding(skill, body):
    assert check(skill(body, files=PLUGIN)) == []


def test_a_neighbour_that_will_be_installed_is_not_warned_of(skill):
    plan = plan_suite(skill("First use the base skill."), FunctionHarness(lambda *_: ""), install="neighbours")
    assert plan.warnings == ()
