"""Each trial's own copy of a skill: what is in it, and that nothing of one trial reaches the next."""

import os
import shutil
import sys

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from skilleval import (
    Case,
    Repository,
    Suite,
    Turn,
    Workspace,
    WorkspaceGroup,
    load_skill,
    load_suite,
    run_suite,
    run_trial,
)
from skilleval.assertions import Command, Contains, FileExists
from skilleval.harnesses import CommandHarness
from tests.files import contents, evals_json, git, skill_md, write

SUITE = '{"evals": [{"prompt": "Go.", "expected_output": "ANSWER"}]}'


def shell(script):
    return CommandHarness(["sh", "-ec", script], model="local/sh")


def test_the_copy_is_a_real_folder_with_the_modes_and_links_of_the_source(make_skill, sandbox):
    skill = make_skill(
        files={"run.sh": "", "locked": "", "private": "", "assets/deep/t.md": "T", "node_modules/a/i": ""}
    )
    for name, mode in {"run.sh": 0o750, "locked": 0o444, "private": 0o600}.items():
        (skill / name).chmod(mode)
    links = {"latest": "assets/deep", "chain": "latest", "assets/up": "../run.sh", "later": "not-yet-made", "loop": "."}
    for name, target in links.items():
        (skill / name).symlink_to(target)
    before = contents(skill)
    with Workspace(skill, sandbox=sandbox) as workspace:
        copy = workspace.link_skills(".claude/skills") / "greeter"
        assert (copy.is_symlink(), contents(copy)) == (False, before)
        script = "echo more >>latest/t.md; mkdir state; rm -r node_modules; cp -r assets $HOME; touch $HOME/assets/new"
        assert workspace.run(["sh", "-ec", script], cwd=".claude/skills/greeter").stderr == ""
        assert (copy / "assets/deep/t.md").read_text() == "Tmore\n"
        assert workspace.list_files() == workspace.changed_files() == []
    assert contents(skill) == before


def test_an_absolute_link_within_a_skill_leads_into_the_copy(make_skill):
    skill = make_skill(files={"a/real": "text"})
    (skill / "alias").symlink_to(skill / "a/real")
    with Workspace(skill) as workspace:
        assert os.readlink(workspace.link_skills("s") / "greeter/alias") == "a/real"


def test_a_read_only_checkout_gives_a_writable_copy(make_skill):
    skill = make_skill(files={"assets/t.md": "T"})
    for path in (*skill.rglob("*"), skill):
        path.chmod(0o555 if path.is_dir() else 0o444)
    with Workspace(skill) as workspace:
        copy = workspace.link_skills("s") / "greeter"
        assert all(path.stat().st_mode & 0o200 for path in (copy, *copy.rglob("*")))


OWN = {
    "lib/eval/run.py": "print('ran')",
    "lib/evals/metrics.json": '{"bleu": true}',
    "eval/score.py": "",
    "config/triggers.yaml": "on_push: deploy\n",
    "triggers.json": '{"cron": "0 * * * *"}',
    "model-eval.yaml": "batch_size: 8\n",
    "assets/evals.json": SUITE,
    "examples/evals/evals.json": SUITE,
    "node_modules/tool/evals/cases.json": SUITE,
    ".venv/pyvenv.cfg": "home = /usr/bin\n",
}
OF_SUITES = {
    "evals/evals.json": SUITE,
    "evals/expected.md": "ANSWER",
    "tests/evals/set.yaml": "tests:\n  - input: Go.\n",
    "tests/evals/files/expected.txt": "ANSWER",
    "evaluations/one/prompt.md": "Go.",
    "evaluations/one/graders/a.md": "ANSWER",
    "tests/trigger_eval.json": '[{"query": "Hi", "should_trigger": true}]',
}


def test_only_the_suites_are_left_out_and_not_what_has_a_similar_name(make_skill):
    with Workspace(make_skill(files=OWN | OF_SUITES)) as workspace:
        assert set(contents(workspace.link_skills("s") / "greeter")) == {"SKILL.md", *OWN}


def test_a_skill_among_another_skills_examples_still_loses_its_suite(make_skill):
    outer = make_skill(files={"examples/inner/SKILL.md": skill_md("inner"), "examples/inner/evals/evals.json": SUITE})
    with Workspace(outer / "examples/inner") as workspace:
        assert set(contents(workspace.link_skills("s") / "inner")) == {"SKILL.md"}


def test_a_loaded_suite_does_not_claim_the_skills_own_files(make_skill, tmp_path):
    skill = write(make_skill(files=OWN), {"evals/evals.json": evals_json("ran", "deploy", "cron", "batch", "bleu")})
    script = "cd $SKILLEVAL_SKILLS/greeter; python3 lib/eval/run.py; cat */*.yaml *.json *.yaml lib/evals/*"
    assert run_suite(load_suite(skill), shell(script), baseline=False).cases[0].status == "pass"


def test_a_skills_own_environment_works_and_is_not_in_the_fingerprint(make_skill, python):
    skill = make_skill()
    case, agent = Case("c", "Go.", [Contains("greeter/.venv")]), "$SKILLEVAL_SKILLS/greeter/.venv/bin/python"
    without = run_trial(case, shell("true"), skills=skill)
    python("import sys, venv; venv.create(sys.argv[1], symlinks=True)", skill / ".venv")
    trial = run_trial(case, shell(f"{agent} -c 'import sys; print(sys.prefix)'"), skills=skill)
    assert (trial.status, trial.fingerprints.skills) == ("pass", without.fingerprints.skills)


DAMAGE = [
    "echo x >>a/one",
    "printf 222 >a/two; touch -r a/one a/two",
    "cp -p a/one keep; printf 999 >a/one; touch -r keep a/one; rm keep",
    "chmod 600 a/one",
    "chmod 000 a/b",
    "chmod 500 .",
    "rm -r a/b",
    "rm -r a; echo x >a",
    "rm a/one; mkdir -p a/one/deep",
    "rm link; ln -s /etc link",
    "mv a/one swap; mv a/two a/one; mv swap a/two",
    "mkdir -p node_modules/new; echo x >node_modules/new/i.js",
    "mkfifo pipe",
    "ln a/one $HOME/kept",
    'mv "$PWD" $HOME/moved; ln -s $HOME/moved ../greeter',
    'rm -r "$PWD"',
]


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.lists(st.sampled_from(DAMAGE), max_size=3), min_size=2, max_size=3))
def test_no_trial_sees_what_another_did_to_its_copy(make_skill, trials):
    skill = make_skill(files={"a/one": "111", "a/two": "333", "a/b/three": "3"})
    if not (skill / "link").is_symlink():
        (skill / "link").symlink_to("a/one")
    source = contents(skill)
    with WorkspaceGroup() as group:
        for commands in (*trials, []):
            with Workspace(skill, group=group, sandbox=False) as workspace:
                copy = workspace.link_skills("s") / "greeter"
                assert (contents(copy), sorted(os.listdir(copy))) == (source, ["SKILL.md", "a", "link"])
                assert [path.stat().st_mode for path in (copy, copy / "a/b")] == [skill.stat().st_mode] * 2
                workspace.run(["sh", "-c", "\n".join(commands)], cwd="s/greeter")
    assert contents(skill) == source


def test_files_that_no_trial_touched_are_not_copied_again(make_skill):
    skill, stamps = make_skill(files={"node_modules/a/index.js": "", "state": ""}), []
    with WorkspaceGroup() as group:
        for _ in range(3):
            with Workspace(skill, group=group) as workspace:
                copy = workspace.link_skills("s") / "greeter"
                stamps.append((copy / "node_modules/a/index.js").stat().st_ctime_ns)
                assert (copy / "state").read_text() == ""
                (copy / "state").write_text("used")
    assert len(set(stamps)) == 1


def test_workspaces_that_are_open_together_have_separate_copies(make_skill):
    skill = make_skill(files={"state": ""})
    with WorkspaceGroup() as group, Workspace(skill, group=group) as one, Workspace(skill, group=group) as two:
        first, second = (workspace.link_skills("s") / "greeter/state" for workspace in (one, two))
        first.write_text("used")
        assert second.read_text() == ""


def test_a_link_in_place_of_the_folder_of_skills_never_moves_the_source(make_skill):
    skill = make_skill()
    with WorkspaceGroup() as group, Workspace(skill, group=group) as workspace:
        shutil.rmtree(folder := workspace.link_skills("s"))
        folder.symlink_to(skill.parent)
    assert (skill / "SKILL.md").exists()


def test_a_check_does_not_take_the_skills_files_for_the_agents_work(make_skill):
    skill = make_skill(files={"assets/report.md": "Release notes", "check.sh": "echo valid"})
    checks = [
        Command("grep -rq 'Release notes' ."),
        lambda outcome: any(outcome.workspace.path.glob("**/report.md")),
        Command("sh .agents/skills/greeter/check.sh"),
        FileExists(".agents/skills/greeter/state.json"),
    ]
    trial = run_trial(Case("c", "Go.", checks), shell("echo 1 >$SKILLEVAL_SKILLS/greeter/state.json"), skills=skill)
    assert [verdict.status for verdict in trial.verdicts] == ["fail", "fail", "pass", "pass"]


def test_a_later_turn_finds_the_real_folder_again(make_skill):
    agent = shell("cd $SKILLEVAL_SKILLS; test ! -L greeter; echo turn >>greeter/state; wc -l <greeter/state")
    case = Case("c", turns=[Turn("One.", [Command("true")]), Turn("Two.", [Contains("2")])])
    assert run_trial(case, agent, skills=make_skill()).status == "pass"


def test_state_in_the_skills_folder_is_there_when_a_trial_is_graded_again(make_skill, tmp_path):
    skill = load_skill(make_skill(files={"tool.py": "", "old": "x"}))
    agent = shell(f"cd $SKILLEVAL_SKILLS/greeter; {sys.executable} -c 'import tool'; echo kept >state; rm old")

    def run(command):
        suite = Suite("s", [Case("c", "Go.", [Command(command)])], skills=[skill])
        return run_suite(suite, agent, store=tmp_path / "store", only="new", baseline=False).cases[0].trials[0]

    changes = run("true").changes
    assert [(file.path.removeprefix(".agents/skills/greeter/"), file.change) for file in changes.files] == [
        ("old", "deleted"),
        ("state", "made"),
    ]
    again = run("cd .agents/skills/greeter && grep kept state && test ! -e old")
    assert (again.reused, again.status) == (True, "pass")


@pytest.mark.parametrize("place", [".worktrees/w", "../beside"])
def test_the_baseline_cannot_read_the_skill_in_a_worktree(tmp_path, sandbox, place):
    root = write(tmp_path / "repo", {"skills/notes/SKILL.md": skill_md("notes", "WORDS"), "README.md": "public"})
    write(root, {"evals/notes/evals.json": evals_json("WORDS")})
    git(root, "init -q", "add .", "commit -qm first", f"worktree add {place}")
    other = (root / place).resolve()
    for own, copy in ((root, other), (other, root)):
        agent = shell(f"cat {copy}/README.md {copy}/skills/notes/SKILL.md {copy}/evals/notes/evals.json || true")
        [case] = run_suite(own / "skills/notes", agent, sandbox=sandbox).cases
        assert [trial.replies[0].text for trial in (*case.trials, *case.baseline)] == ["public"] * 2


def test_the_baseline_cannot_read_other_copies_or_shared_instructions(tmp_path, sandbox):
    text = skill_md("notes", "WORDS. See ../_shared/style.md.")
    hidden = {
        "plugins/a/skills/notes/SKILL.md": text,
        "docs/old/notes-v1/SKILL.md": text,
        "dist/notes.skill": "WORDS",
        "dist/notes-1.2.zip": "WORDS",
        "skills/_shared/style.md": "WORDS",
    }
    root = write(
        tmp_path, {**hidden, ".git/HEAD": "", "skills/notes/SKILL.md": text, "skills/b/SKILL.md": skill_md("b")}
    )
    suite = Suite("s", [Case("c", "Go.", [Contains("WORDS")])], skills=[load_skill(root / "skills/notes")])
    agent = shell(f"cd {root}; cat {' '.join(hidden)} skills/b/SKILL.md || true")
    [trial] = run_suite(suite, agent, sandbox=sandbox).cases[0].baseline
    assert trial.replies[0].text == skill_md("b").strip()


def test_a_checkout_that_a_case_starts_with_has_no_copy_of_the_skill(tmp_path):
    copies = dict.fromkeys(["skills/notes/SKILL.md", "dist/notes/SKILL.md"], skill_md("notes"))
    root = write(tmp_path / "repo", {**copies, "README.md": ""})
    git(root, "init -q", "add .", "commit -qm first")
    for options in ({"files": {".": root}}, {"setup": [Repository(root)]}):
        with Workspace.for_case(Case("c", "Go.", hide=root / "skills/notes", **options)) as workspace:
            assert workspace.list_files() == ["README.md"]
