"""A fresh clone of the same commit is fresh, and whatever else decides a result makes it stale."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import attrs
import pytest

import skilleval
from skilleval import Case, Hook, Repository, ResultStore, Suite, Trigger, load_skill, plan_suite, run_suite
from skilleval.assertions import CodeJudge, Command, Contains
from skilleval.fingerprints.source import source_text
from skilleval.harnesses import ApiAgent, CommandHarness, FunctionHarness
from tests.conftest import OUTSIDE
from tests.files import git, skill_md, write

FILES = {
    ".gitignore": "node_modules/\n*.swp\ndist/\n*.local\n",
    "skills/s/SKILL.md": skill_md("s", "Read ../_shared/style.md.\nRun dist/tool.js."),
    "skills/s/notes.md": "One.\nTwo.\n",
    "skills/_shared/style.md": "Be brief.\nBe kind.\n",
    "data/a.csv": "a,b\n1,2\n",
    "graders/grade.py": "import rules\nprint('{\"score\": 1}')\n",
    "graders/rules.py": "LIMIT = 1\n",
    "tools/check.sh": "true\n",
    "tools/setup.sh": "true\n",
    "tools/agent.py": "import prompts\nprint('ok')\n",
    "tools/prompts.py": "SYSTEM = 1\n",
    "tools/config.json": "{}\n",
    "docs/spec.md": "The spec.\n",
}


def suite_at(root):
    case = Case(
        "a",
        f"Follow {root}/docs/spec.md.",
        [
            Contains("ok"),
            Command(f"test -x {sys.executable} || sh '{root}/tools/check.sh' > '{root}/out/log.txt'"),
            CodeJudge(root / "graders/grade.py", folder=root / "graders"),
        ],
        files={"data": root / "data"},
        setup=[Hook(f'echo "{root}/tools/setup.sh"')],
    )
    return Suite("s", [case], triggers=[Trigger("Do s work.", False)], skills=[load_skill(root / "skills/s")])


def call(function, root, **options):
    harness = CommandHarness(
        ["sh", "-c", f"echo ok; : '{root}/tools/agent.py'"], model="l/a", env={"CONFIG": f"{root}/tools/config.json"}
    )
    options = {"only": "new", "sandbox": False, "tiers": "evals", "allow": root / "cache", **options}
    return function(suite_at(root), harness, store=root / "results", **options)


def reasons(root, **options):
    return {(step.arm, step.reason) for step in call(plan_suite, root, **options).steps if step.action != "reuse"}


def is_stale(root):
    return ResultStore(root / "results").load(suite_at(root)).cases[0].stale


@pytest.fixture
def root(tmp_path):
    root = write(tmp_path / "project", FILES)
    git(root, "init -q", "add -A", "commit -qm First")
    return root


def clone(root, *options, before=()):
    git(root, "add -A", "commit -qm Results")
    subprocess.run(["git", *before, "clone", "-q", *options, root, place := root.with_name("a clone")], check=True)
    return place


def test_a_clone_lacks_the_litter_and_is_fresh(root):
    litter = ("node_modules/a/index.js", ".SKILL.md.swp", "deep/settings.local")
    folders = ("skills/s", "skills/_shared", "data", "graders")
    write(root, {f"{folder}/{name}": "litter" for folder in folders for name in litter})
    (root / "data/empty").mkdir()
    (root / "skills/s/node_modules/link").symlink_to("a/index.js")
    assert call(run_suite, root).passed
    other = clone(root)
    assert (reasons(other), is_stale(other)) == (set(), False)


@pytest.mark.parametrize(
    ("options", "before"),
    [(["-c", "core.autocrlf=true"], []), ([], ["-c", "core.autocrlf=true"])],
    ids=["kept in its settings", "only while it was made"],
)
def test_a_clone_with_windows_line_ends_is_fresh(root, options, before):
    call(run_suite, root)
    other = clone(root, *options, before=before)
    assert b"\r\n" in (other / "data/a.csv").read_bytes()
    assert (reasons(other), is_stale(other)) == (set(), False)


def test_results_from_a_checkout_with_windows_line_ends_are_fresh_elsewhere(root):
    git(root, "config core.autocrlf true")
    (root / "skills/s/new.md").write_bytes(b"Not added yet.\r\n")
    (root / "data/a.csv").write_bytes(b"a,b\r\n1,2\r\n")
    call(run_suite, root)
    other = clone(root)
    assert (reasons(other), is_stale(other)) == (set(), False)


def test_line_ends_that_git_would_commit_are_a_change(root):
    call(run_suite, root)
    (root / "data/a.csv").write_bytes(b"a,b\r\n1,2\r\n")
    assert is_stale(root)
    call(run_suite, root)
    assert not is_stale(clone(root))


@pytest.mark.parametrize(
    ("name", "arms", "reason"),
    [
        ("skills/s/notes.md", ["skill"], "the skill changed"),
        ("skills/s/untracked.md", ["skill"], "the skill changed"),
        ("skills/s/dist/tool.js", ["skill"], "the skill changed"),
        ("docs/spec.md", ["skill", "baseline"], "the case or its fixtures changed"),
        ("tools/setup.sh", ["skill", "baseline"], "the case or its fixtures changed"),
        ("tools/agent.py", ["skill", "baseline"], "the harness changed"),
        ("tools/prompts.py", ["skill", "baseline"], "the harness changed"),
        ("tools/config.json", ["skill", "baseline"], "the harness changed"),
        ("tools/check.sh", ["skill", "baseline"], "its grading changed (the checks)"),
        ("graders/rules.py", ["skill", "baseline"], "its grading changed (the checks)"),
        ("out/log.txt", [], None),
        ("skills/s/dist/other.js", [], None),
    ],
)
def test_a_file_that_is_named_anywhere_counts_and_the_reason_says_where(root, name, arms, reason):
    call(run_suite, root)
    write(root, {name: FILES.get(name, "") + "# More.\n"})
    assert reasons(root) == {(arm, reason) for arm in arms}
    [loaded] = ResultStore(root / "results").load(suite_at(root)).cases
    assert loaded.why_stale == (None if reason == "the harness changed" else reason)


def test_an_ignored_file_that_is_committed_all_the_same_counts(root):
    write(root, {"skills/s/a.local": "one"})
    git(root, "add -f skills/s/a.local")
    call(run_suite, root)
    write(root, {"skills/s/a.local": "two"})
    assert is_stale(root)


def test_a_skill_in_an_ignored_folder_counts_whole(root):
    write(root, {".gitignore": "skills/\n"})
    git(root, "rm -rq --cached skills")
    call(run_suite, root)
    write(root, {"skills/s/notes.md": "Other."})
    assert is_stale(root)


@pytest.mark.parametrize("folder", ["skills/s", "graders"])
@pytest.mark.parametrize("target", ["elsewhere", "elsewhere/a.txt"])
def test_a_file_that_is_reached_through_a_link_counts(root, tmp_path, folder, target):
    place = write(tmp_path if folder == "skills/s" else root, {"elsewhere/a.txt": "one"})
    (root / folder / "linked").symlink_to(place / target)
    call(run_suite, root)
    assert not is_stale(root)
    write(place, {"elsewhere/a.txt": "two"})
    assert is_stale(root)


@pytest.mark.parametrize("change", [{"allow": ()}, {"hide": "notes"}, {"sandbox": "bubblewrap"}, {"sandbox": True}])
def test_the_sandboxes_options_count_in_both_arms_and_for_queries(root, change):
    call(run_suite, root, tiers=["evals", "triggers"])
    assert reasons(root, tiers=["evals", "triggers"]) == set()
    assert reasons(root, tiers=["evals", "triggers"], **change) == {
        ("skill", "sandbox=, allow= or hide= changed"),
        ("baseline", "sandbox=, allow= or hide= changed"),
        (None, "the harness, trigger_turns or the sandbox's options changed"),
    }


@pytest.mark.parametrize("front", ["when_to_use: On Mondays.\n", "disable-model-invocation: true\n"])
def test_a_query_counts_by_how_the_skill_is_offered(root, front):
    call(run_suite, root, tiers="triggers")
    write(root, {"skills/s/SKILL.md": skill_md("s", front=front)})
    assert reasons(root, tiers="triggers") == {(None, "a name or description changed")}


def test_a_setting_counts_by_the_file_that_it_names_unless_that_is_the_machines(tmp_path):
    def fingerprint(place, text, name):
        path = str(write(tmp_path / place, {"a.json": text}) / "a.json")
        return ApiAgent("anthropic/claude-sonnet-4-6", env={name: path}).fingerprint()

    assert fingerprint("a", "1", "CONFIG") == fingerprint("b", "1", "CONFIG") != fingerprint("a", "2", "CONFIG")
    assert fingerprint("a", "1", "SSL_CERT_FILE") == fingerprint("b", "2", "SSL_CERT_FILE")


@pytest.mark.parametrize("named", ["in a variable", "as an argument", "by its folder"])
def test_a_program_that_records_its_calls_where_it_may_write_stays_the_same(tmp_path, named):
    script = (
        write(tmp_path / "shared", {"agent.sh": 'echo x >> "${1:-${CALLS:-$ALL/calls.txt}}"; echo ok'}) / "agent.sh"
    )
    calls = script.with_name("calls.txt")
    env = {"in a variable": {"CALLS": str(calls)}, "by its folder": {"ALL": str(calls.parent)}}.get(named)
    harness = CommandHarness(["sh", script, *([] if env else [calls])], model="l/a", env=env)
    suite = Suite("s", [Case("a", "Go.", [Contains("ok")])])
    options = {"store": tmp_path / "results", "only": "new", "allow": calls.parent, "sandbox": False}
    assert [run_suite(suite, harness, **options).findings for _ in range(2)] == [(), ()]
    assert calls.read_text() == "x\n"
    script.write_text("echo ok")
    assert plan_suite(suite, harness, **options).runs == 1


def test_a_remote_branch_is_said_to_be_unseen_once(tmp_path):
    def warnings(ref):
        cases = [Case(id, "Go.", setup=[Repository("https://a:secret@example.invalid/a.git", ref)]) for id in "ab"]
        return plan_suite(Suite("s", cases), FunctionHarness(lambda *_: ""), store=tmp_path / "results").warnings

    [warning] = warnings("main")
    assert ("main of https://example.invalid/a.git" in warning, warnings("0123abc")) == (True, ())


F_STRINGS = r'''
def f(a, b):
    """A new character: 🫨."""
    return f"{a['x']}", f"it's {a}", f'{a!r:>{b}}', f"\n{a}", f"{f'{a}' + 'x'}", f'"{a}"', f"{a:%Y-%m}", f"{a=}"
'''


def test_source_has_one_text_whatever_python_reads_it():
    text = source_text(ast.parse(F_STRINGS))
    assert "🫨" in text
    assert "<JoinedStr>(<FormattedValue>(a['x'], -1))" in text
    assert "f'{a!r:>{b}}'" in text


@pytest.mark.parametrize("version", ["3.11", "3.12", "3.13", "3.14"])
def test_another_python_takes_the_same_fingerprint(version, tmp_path, outside_python):
    script = f"from skilleval.fingerprints.agents import function_digest\n{F_STRINGS}\nprint(function_digest(f))"
    write(tmp_path, {"script.py": script})
    # What this needs is pure Python, so the other interpreter can take it from ours.
    path = os.pathsep.join(str(Path(module.__file__).parents[1]) for module in (skilleval, attrs))
    env = {"PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": "1"}
    found = {
        subprocess.check_output([each, tmp_path / "script.py"], env=env) for each in (sys.executable, outside_python)
    }
    assert len(found) == 1


@pytest.fixture
def outside_python(version):
    of_pyenv = Path(OUTSIDE.get("PYENV_ROOT") or Path(OUTSIDE.get("HOME", "/"), ".pyenv"), "versions")
    for program in (*of_pyenv.glob(f"{version}.*/bin/python"), shutil.which(f"python{version}")):
        if program and not subprocess.run([program, "-V"], env={}, capture_output=True).returncode:
            return program
    return pytest.skip(f"Python {version} is not installed")
