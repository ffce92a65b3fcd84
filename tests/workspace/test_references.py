"""The files outside a skill that it refers to come with it."""

import shutil
from concurrent.futures import ProcessPoolExecutor

import pytest

from skilleval import Case, Suite, Workspace, WorkspaceGroup, load_skill, run_suite, run_trial
from skilleval.assertions import Command, Contains, FileExists
from skilleval.harnesses import CommandHarness, FunctionHarness
from skilleval.runner.offline import case_input
from tests.files import contents, evals_json, skill_md, write

PLUGIN = {".claude-plugin/plugin.json": {"name": "kit"}}
TOP = "skills/top/SKILL.md"


@pytest.fixture
def repository(tmp_path):
    def make(files, body="Do it.", place="skills/top"):
        write(root := tmp_path / "repo", {".git/HEAD": "", f"{place}/SKILL.md": skill_md("top", body), **files})
        return root / place

    return make


def installed(skill):
    """The files that came with the skill, by their paths from the agent's folder."""
    with Workspace(skill) as workspace:
        top = workspace.link_skills(".claude/skills").parent
        assert not (top / "skills/top").is_symlink()
        return {name for name in contents(top) if not name.startswith("skills/top/")}


def fingerprint(skill):
    return run_trial(Case("c", "Go."), FunctionHarness(lambda *_: ""), skills=skill).fingerprints.skills


@pytest.mark.parametrize(
    ("body", "wanted"),
    [
        ("Read [it](../_shared/a.md#part).", ["skills/_shared/a.md"]),
        ("Read ../_shared/a.md.", ["skills/_shared/a.md"]),
        ("```\ncat ${CLAUDE_SKILL_DIR}/../_shared/a.md\n```", ["skills/_shared/a.md"]),
        (
            "Read [it](../_shared/two%20words.md) or [this](<../../references/é b.md>).",
            ["skills/_shared/two words.md", "references/é b.md"],
        ),
        ("See `../_shared/`.", ["skills/_shared/a.md", "skills/_shared/two words.md"]),
        ("Read `../_shared/<topic>.md`.", ["skills/_shared/a.md", "skills/_shared/two words.md"]),
        ("Read @${CLAUDE_PLUGIN_ROOT}/references/index.md", ["references/index.md", "references/deep/next.md"]),
        ("Run `$CLAUDE_PLUGIN_ROOT/scripts/run.sh`.", ["scripts/run.sh", "scripts/common.sh", "templates/t.txt"]),
        ('cd "${CLAUDE_PLUGIN_ROOT}" && python -m tool.cli', ["tool/cli.py"]),
        ('Set KIT_PLUGIN_ROOT, and run "${KIT_PLUGIN_ROOT}/tool/cli.py".', ["tool/cli.py"]),
        ("Read ../base/lib.md", ["skills/base/lib.md"]),
        ("Run `cd ../..`, `ls ../*` and `cat ../missing.md`, and read scripts/run.sh.", []),
    ],
)
def test_what_the_instructions_name_comes_at_the_same_relative_place(repository, body, wanted):
    files = {
        **dict.fromkeys(["skills/_shared/a.md", "skills/_shared/two words.md", "references/é b.md", "tool/cli.py"], ""),
        **dict.fromkeys(["references/deep/next.md", "scripts/common.sh", "templates/t.txt", "skills/base/lib.md"], ""),
        "references/index.md": "Go on with deep/next.md.",
        "scripts/run.sh": 'HERE=$(dirname "$0")\ncat "$HERE/../templates/t.txt"',
        "skills/base/SKILL.md": skill_md("base"),
    }
    assert installed(repository(PLUGIN | files, body)) == set(wanted)


@pytest.mark.parametrize(
    ("name", "script"),
    [
        (
            "a.py",
            'from pathlib import Path\nprint((Path(__file__).resolve().parents[3] / "lib" / "word.txt").read_text())',
        ),
        (
            "a.py",
            "import sys, pathlib\nHERE = pathlib.Path(__file__).parent\nROOT = HERE.parent.parent.parent\n"
            "sys.path.insert(0, str(ROOT))\nfrom lib import word",
        ),
        (
            "a.py",
            "import os, sys\n"
            'sys.path.append(os.path.join(os.path.dirname(__file__), "..", "..", "..", "lib"))\nimport word',
        ),
        ("a.sh", 'ROOT="$(cd "$(dirname "${BASH_SOURCE[0]}")/../../.." && pwd)"\ncat "$ROOT/lib/word.txt"'),
        ("a.cjs", "require('../../../lib/word')"),
        (
            "a.cjs",
            "const p = require('path')\n"
            "console.log(require('fs').readFileSync(p.join(__dirname, '..', '..', '..', 'lib', 'word.txt'), 'utf8'))",
        ),
        ("a.cjs", "require('speaker')"),
    ],
)
def test_a_script_finds_what_it_builds_a_path_to(repository, require_program, name, script):
    program = {"py": "python3", "sh": "bash", "cjs": "node"}[name.partition(".")[2]]
    if not shutil.which(program):
        require_program(f"{program} is missing")
    speak = "console.log('WORD')"
    files = {"lib/word.txt": "WORD", "lib/word.py": "print('WORD')", "lib/word.js": speak, "docs/other.md": ""}
    skill = repository({**files, "node_modules/speaker/index.js": speak, f"skills/top/scripts/{name}": script})
    with Workspace(skill) as workspace:
        top = workspace.link_skills(".claude/skills").parent
        done = workspace.run([program, f".claude/skills/top/scripts/{name}"])
        assert (done.stdout.strip(), done.stderr, (top / "docs").exists()) == ("WORD", "", False)


def test_a_script_that_is_given_the_plugins_root_finds_its_data(repository):
    files = dict.fromkeys(["prompts/a.md", "tests/expected.md", "agents/a.md", "README.md"], "")
    skill = repository(PLUGIN | files, 'plan.py --root "${CLAUDE_PLUGIN_ROOT}" --all')
    assert installed(skill) == {"prompts/a.md"}


def test_the_plugins_folders_are_filled_in(repository):
    body = "sh ${CLAUDE_PLUGIN_ROOT}/skills/top/own.sh; sh $CLAUDE_PLUGIN_ROOT/x.sh >${CLAUDE_PLUGIN_DATA}/log; cat $_"
    skill = repository(
        {**PLUGIN, "x.sh": "echo shared", "skills/top/own.sh": "echo own"},
        body.replace("$_", "${CLAUDE_PLUGIN_DATA}/log"),
    )
    with WorkspaceGroup() as group:
        for _ in range(2):  # The second copy is the first one, with another workspace's paths.
            with Workspace(skill, group=group) as workspace:
                command = (workspace.link_skills(".claude/skills") / "top/SKILL.md").read_text().splitlines()[-1]
                assert (workspace.run(["sh", "-c", command]).stdout, "${" in command) == ("own\nshared\n", False)


@pytest.mark.parametrize(
    ("place", "route", "fixtures"),
    [
        ("skills/top", "../base/SKILL.md", {}),
        ("skills/top", "../../CLAUDE.md", {}),
        ("skills/top", "../../commands/ship.md", {}),
        ("skills/top", "../../references/a.md", {".claude/references/a.md": "the case's"}),
        ("skills/group/top", "../../../GUIDE.md", {}),
        ("a/b/c/skills/top", "../../../../../docs/a.md", {}),
    ],
)
def test_what_the_agent_would_load_or_be_graded_on_lies_outside_the_workspace(
    repository, sandbox, place, route, fixtures
):
    skill = repository({}, f"Read {route}", place)
    write(skill, {route: skill_md("base", "SHARED")})
    with Workspace(skill, fixtures, sandbox=sandbox) as workspace:
        workspace.link_skills(".claude/skills")
        assert set(contents(workspace.path)) == {".claude/skills/top", *fixtures}
        assert "SHARED" in workspace.run(["sh", "-c", f"cd .claude/skills/top && touch state && cat {route}"]).stdout
        assert (
            f"files are in {workspace.copy_of(workspace.skills[0])}."
            in workspace.run(["cat", ".claude/skills/top/SKILL.md"]).stdout
        )


def test_a_shared_file_is_not_graded_as_the_agents_work(repository):
    skill = repository({"GUIDE.md": "text"}, "Read ../../../GUIDE.md", "skills/group/top")
    agent = CommandHarness(["true"], model="local/true")
    trial = run_trial(Case("c", "Go.", [FileExists("GUIDE.md"), Command("grep -rq text .")]), agent, skills=skill)
    assert [verdict.status for verdict in trial.verdicts] == ["fail", "fail"]


def test_two_skills_with_different_files_at_one_place_each_get_their_own(tmp_path):
    for name in "ab":
        write(tmp_path / name, {f"skills/{name}/SKILL.md": skill_md(name, "../../style.md"), "style.md": name})
    with Workspace([tmp_path / name / "skills" / name for name in "ab"]) as workspace:
        folder = workspace.link_skills(".claude/skills")
        assert [(folder / name / "../../style.md").read_text() for name in "ab"] == ["a", "b"]


def test_answers_and_secrets_never_come_along(repository, tmp_path, home):
    private = {
        "evals/top/expected.md": "ANSWER",
        "skills/base/evals/expected.md": "ANSWER",
        "skills/top-workspace/out.md": "ANSWER",
        "results/.skilleval-store": "",
        "results/top.json": "ANSWER",
        "shared/top.evals.json": evals_json("ANSWER"),
        "shared/solution.md": "ANSWER",
        "shared/.env.local": "ANSWER",
        ".git/config": "ANSWER",
        "../outside.md": "ANSWER",
    }
    body = " ".join(f"../../{name}" for name in (*private, "shared/", "skills/base/", "alias.md"))
    skill = repository({**private, "shared/a.md": "public", "skills/base/SKILL.md": skill_md("base")}, body)
    (skill / "../../alias.md").symlink_to("evals/top/expected.md")
    with Workspace(skill, hide=skill / "../../shared/solution.md") as workspace:
        workspace.link_skills(".claude/skills")
        texts = [each[1] for each in contents(workspace.path.parent).values() if isinstance(each, tuple)]
    assert (b"public" in texts, [text for text in texts if b"ANSWER" in text]) == (True, [])


def test_shared_files_count_in_the_fingerprint_and_others_do_not(repository):
    skill = repository(
        {"references/a.md": "See b.md", "references/b.md": "", "references/c.md": ""}, "../../references/a.md"
    )
    seen = [fingerprint(skill)]
    for name in "cba":
        write(skill, {f"../../references/{name}.md": "See b.md again"})
        seen.append(fingerprint(skill))
    assert [seen.index(each) for each in seen] == [0, 0, 2, 3]


def test_shared_files_travel_to_a_worker_and_to_an_agent_elsewhere(repository, tmp_path):
    skill = repository(
        {**PLUGIN, "skills/_shared/a.md": "A", "b.md": "B"}, "../_shared/a.md ${CLAUDE_PLUGIN_ROOT}/b.md"
    )
    suite = Suite("s", [Case("c", "Go.", [Contains("AB")])], skills=[load_skill(skill)])
    agent = CommandHarness(["sh", "-c", "cd $SKILLEVAL_SKILLS/top; cat $(tail -n 1 SKILL.md)"], model="local/sh")
    with ProcessPoolExecutor(1) as pool:
        [trial] = run_suite(suite, agent, executor=pool, baseline=False).cases[0].trials
    assert (trial.status, trial.fingerprints.skills) == ("pass", fingerprint(skill))
    [copy] = case_input(suite, "c", folder=tmp_path / "elsewhere").skills
    assert [(copy / route).read_text() for route in ("../_shared/a.md", "../../b.md")] == ["A", "B"]
