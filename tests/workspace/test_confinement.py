"""What a program can read and write. The same tests run on every back end."""

import os
import shutil
import subprocess
import sys
import threading
import time
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from skilleval import Case, Workspace
from skilleval.workspace.sandbox import BACKENDS
from tests.errors import raises


def sh(workspace, script, *arguments, **options):
    return workspace.run(["sh", "-c", script, "sh", *arguments], timeout=60, **options)


def test_the_workspace_its_home_and_its_temp_folder_are_writable(sandbox):
    with Workspace(sandbox=sandbox) as workspace:
        done = sh(
            workspace, 'mkdir d && echo 1 >d/a && mv d/a a && echo 2 >~/b && echo 3 >"$TMPDIR/c" && cat a ~/b $TMPDIR/c'
        )
        assert (done.returncode, done.stdout) == (0, "1\n2\n3\n")
        assert workspace.changed_files() == ["a"]


@pytest.mark.parametrize(
    "script",
    [
        'echo x >"$1/new"',
        'echo x >>"$1/file"',
        'truncate -s 0 "$1/file"',
        'rm "$1/file"',
        'mv "$1/file" .',
        'mkdir "$1/new"',
        'ln -s "$1/file" link && echo x >link',
        'ln "$1/file" link && echo x >link',
        "echo x >../beside",
    ],
)
def test_nothing_is_written_outside(sandbox, tmp_path, script):
    (tmp_path / "file").write_text("mine")
    with Workspace(sandbox=sandbox) as workspace:
        assert sh(workspace, 'cat "$1/file"', tmp_path).stdout == "mine"
        assert sh(workspace, script, tmp_path).returncode != 0
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"file": "mine"}


def test_no_answer_is_readable(sandbox, project, tmp_path):
    case = Case("a", "Greet.", source=project / "evals/evals.json", files={"in.txt": project / "evals/files/in.txt"})
    searches = [
        'cat "$1/skills/greeter/evals/evals.json"',
        'cat "$1/skills/greeter/SKILL.md"',
        'git -C "$1" show HEAD:skills/greeter/evals/evals.json',
        'cat "$1"/.git/HEAD',
        'ln -s "$1/skills/greeter/evals/evals.json" link; cat link',
        'grep -rsh ANSWER "$1"',
    ]
    with Workspace.for_case(case, skills=project, sandbox=False) as workspace:
        assert all(sh(workspace, search, tmp_path).stdout for search in searches)
    with Workspace.for_case(case, skills=project, sandbox=sandbox) as workspace:
        assert [search for search in searches if sh(workspace, search, tmp_path).stdout] == []
        assert sh(workspace, 'cat in.txt "$1/README.md"', tmp_path).stdout == "inputpublic"


def make_store(folder):
    (folder / "runs").mkdir(parents=True)
    (folder / ".skilleval-store").touch()
    (folder / "runs/1.json").write_text("ANSWER")
    return folder / "runs/1.json"


def test_stores_that_nobody_named_are_hidden(sandbox, project, tmp_path, tmp_path_factory, monkeypatch):
    here, far = tmp_path_factory.mktemp("here"), tmp_path_factory.mktemp("far")
    monkeypatch.chdir(here)
    (here / "linked").symlink_to(far)
    (here / "loop").symlink_to("loop")
    places = [tmp_path / "results", tmp_path / "a/b/c", tmp_path / "skills/a/b/c", here / "out", far]
    results = [make_store(place) for place in places]
    with Workspace(project, sandbox=False) as workspace:
        assert workspace.run(["cat", *results]).stdout == "ANSWER" * 5
    with Workspace(project, sandbox=sandbox) as workspace:
        assert workspace.run(["cat", *results, tmp_path / "README.md"]).stdout == "public"
        assert workspace.run(["cat", make_store(tmp_path / "a/later")]).stdout == ""


def test_a_new_store_is_found_in_a_folder_that_was_searched_long_ago(sandbox, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old").mkdir()
    time.sleep(0.02)  # a tick of the file system's clock
    monkeypatch.setattr(time, "time", lambda now=time.time: now() + 10)
    with Workspace(sandbox=sandbox) as workspace:
        assert workspace.run(["true"]).returncode == 0
        results = [make_store(tmp_path / name) for name in ("old", "new")]
        assert workspace.run(["cat", *results]).stdout == ""


def test_the_history_of_a_store_is_hidden(sandbox, project, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Workspace(sandbox=sandbox) as workspace:
        assert workspace.run(["cat", tmp_path / ".git/HEAD"]).returncode == 0
        make_store(tmp_path / "results")
        assert workspace.run(["cat", tmp_path / ".git/HEAD"]).returncode != 0


def test_an_ordinary_user_is_confined_too(sandbox, project, tmp_path, temp, python, require_program):
    script = """
import os, sys
from skilleval import Workspace
assert os.getuid() != 0
command = '''
cat in "$1/README.md" "$2/evals/evals.json" "$1/.git/HEAD"; touch "$1/new"; grep -c French s/greeter/SKILL.md
mkdir -p a/b && chmod 0 a/b a
'''
with Workspace(sys.argv[3], {"in": "own "}, sandbox=sys.argv[1]) as workspace:
    workspace.link_skills("s")
    print(workspace.run(["sh", "-c", command, "sh", *sys.argv[2:]], timeout=60).stdout, end="")
"""
    # Root becomes a user without capabilities who owns the same files, and so can still reach this Python.
    plain = [] if os.getuid() else ["unshare", "--map-user=1000", "--map-group=1000"]
    if plain and not (shutil.which("unshare") and subprocess.run([*plain, "true"]).returncode == 0):
        require_program("unshare can't make a user namespace")
    assert python(script, sandbox, tmp_path, project, before=plain) == "own public1\n"
    assert not (tmp_path / "new").exists()
    assert os.listdir(temp) == []


def test_the_history_of_a_worktree_is_hidden(sandbox, project, tmp_path, tmp_path_factory):
    tree = tmp_path_factory.mktemp("tree")
    subprocess.run(["git", "worktree", "add", "-q", tree / "t"], cwd=tmp_path, check=True)
    with Workspace(tree / "t/skills/greeter", sandbox=sandbox) as workspace:
        assert sh(workspace, 'cat "$1/README.md" "$1/.git/HEAD"', tmp_path).stdout == "public"


def test_a_link_that_the_agent_left_as_a_program_opens_no_answer(sandbox, tmp_path):
    (tmp_path / "check.sh").write_text("#!/bin/sh\necho ANSWER\n")
    (tmp_path / "check.sh").chmod(0o755)
    with Workspace(sandbox=sandbox, hide=tmp_path) as workspace:
        assert workspace.run([tmp_path / "check.sh"]).stdout == "ANSWER\n"
        sh(workspace, 'ln -s "$1/check.sh" mine.sh', tmp_path)
        with raises("sandbox_error", match="could not"):
            workspace.run(["./mine.sh"])


def test_other_workspaces_are_hidden_even_kept_and_later_ones(sandbox):
    with Workspace(files={"a": "kept"}, keep=True) as kept:
        kept_file = kept.path / "a"
    script = 'echo ready; until [ -e go ]; do sleep 0.01; done; cat "$1" "$(cat later)" own'
    with (
        Workspace(files={"own": "own"}, sandbox=sandbox) as workspace,
        workspace.start(["sh", "-c", script, "sh", kept_file], timeout=60) as process,
    ):
        lines = process.lines()
        assert next(lines) == "ready"
        with Workspace(files={"a": "later"}) as later:
            (workspace.path / "later").write_text(str(later.path / "a"))
            (workspace.path / "go").touch()
            assert list(lines) == ["own"]


def test_the_users_logins_and_own_skills_are_hidden(sandbox, home):
    for name in (".claude/skills/x/SKILL.md", ".ssh/made-up", ".netrc", "notes"):
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        (home / name).write_text(name)
    with Workspace(sandbox=sandbox) as workspace:
        assert (
            sh(
                workspace, 'for f in .claude/skills/x/SKILL.md .ssh/made-up .netrc notes; do cat "$1/$f"; done', home
            ).stdout
            == "notes"
        )


def test_no_secret_is_in_the_environment_or_in_the_callers(sandbox, python):
    script = """
import os, sys
from skilleval import Workspace
with Workspace(sandbox=sys.argv[1]) as workspace:
    command = f"env; cat /proc/$PPID/environ /proc/{os.getpid()}/environ"
    print(workspace.run(["sh", "-c", command], env={"MINE": "given"}).stdout)
"""
    secrets = {
        "ANTHROPIC_API_KEY": "made-up-1",
        "ODD_NAME": "made-up-2",
        "HTTPS_PROXY": "http://u:made-up-3@127.0.0.1:0",
    }
    seen = python(script, sandbox, **secrets)
    assert "MINE=given" in seen
    assert "made-up" not in seen


def test_a_key_that_is_passed_is_known_as_a_secret():
    with Workspace(sandbox=False) as workspace:
        workspace.run(["true"], env={"MY_API_KEY": "made-up-key-1"})
        workspace.add_secret("made-up-key-2")
        assert {"made-up-key-1", "made-up-key-2"} <= workspace.secrets


def test_allow_opens_a_cache_and_passes_the_variable_that_names_it(sandbox, tmp_path, monkeypatch):
    monkeypatch.setenv("GOCACHE", str(tmp_path / "cache/go"))
    with Workspace(sandbox=sandbox, allow=tmp_path / "cache") as workspace:
        assert sh(workspace, 'mkdir "$GOCACHE" && echo built >"$GOCACHE/a"').returncode == 0
        assert sh(workspace, 'echo x >"$1/beside"', tmp_path).returncode != 0
    assert (tmp_path / "cache/go/a").read_text() == "built\n"


def test_allow_opens_no_answer_inside_it(sandbox, project, tmp_path):
    with Workspace(project, sandbox=sandbox, allow=tmp_path) as workspace:
        assert sh(workspace, 'cat "$1/README.md" "$2/evals/evals.json"', tmp_path, project).stdout == "public"


@pytest.mark.parametrize("name", [".venv", ".env"])
def test_a_virtual_environment_in_a_hidden_folder_stays_usable(sandbox, tmp_path, monkeypatch, name):
    venv.create(tmp_path / name, symlinks=True)
    next((tmp_path / name).glob("lib/*/site-packages")).joinpath("installed.py").write_text("print('imported')")
    (tmp_path / "answer").write_text("ANSWER")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path / name / 'bin'}:{os.environ['PATH']}")
    with Workspace(sandbox=sandbox, hide=tmp_path) as workspace:
        done = sh(workspace, 'python -c "import installed"; cat "$1/answer"; touch "$1/$2/new"', tmp_path, name)
    assert done.stdout == "imported\n"
    assert not (tmp_path / name / "new").exists()


def test_an_installed_skill_runs_and_only_its_copy_can_be_changed(sandbox, make_skill):
    skill = make_skill(files={"run.sh": "#!/bin/sh\necho ran\n"})
    (skill / "run.sh").chmod(0o755)
    with Workspace(skill, sandbox=sandbox) as workspace:
        copy = workspace.link_skills("s") / "greeter"
        done = sh(workspace, f"cd s/greeter; echo x | tee SKILL.md {skill}/SKILL.md >new; touch {skill}/new; ./run.sh")
        assert done.stdout == "ran\n"
        assert [(copy / name).read_text() for name in ("SKILL.md", "new")] == ["x\n"] * 2
    assert ((skill / "SKILL.md").read_text().startswith("---"), (skill / "new").exists()) == (True, False)


def test_ten_workspaces_at_once_each_see_only_their_own_skills(sandbox, make_skill):
    skills = [[make_skill(f"skill-{n}", body=f"BODY-{n}")] if n % 2 else [] for n in range(10)]
    sources = [skill for own in skills for skill in own]
    together, folders = threading.Barrier(10, timeout=60), []

    def look(own):
        with Workspace(own, sandbox=sandbox, hide=sources) as workspace:
            links = workspace.link_skills(".claude/skills")
            folders.extend([*(link.resolve() for link in links.iterdir()), *own])
            together.wait()
            done = sh(workspace, 'ls .claude/skills; for f; do grep -sh BODY "$f/SKILL.md"; done', *folders)
            together.wait()
            return done.stdout.split()

    with ThreadPoolExecutor(10) as pool:
        assert list(pool.map(look, skills)) == [[f"skill-{n}", f"BODY-{n}"] if n % 2 else [] for n in range(10)]


@pytest.mark.skipif(sys.platform != "linux", reason="Linux only: file names on macOS are always UTF-8")
def test_japanese_arrives_intact_under_a_locale_that_is_not_utf8(sandbox, make_skill, tmp_path, python):
    make_skill("挨拶", body="こんにちは", files={"資料/例.txt": "例文"})
    (tmp_path / "元.txt").write_text("元", encoding="utf-8")
    script = """
import sys
from pathlib import Path
from skilleval import Workspace
assert sys.getfilesystemencoding() == "ascii"
root = Path(sys.argv[2])
files = {"入力/表.txt": "内容", "写し.txt": root / "元.txt"}
with Workspace((root / "skills").iterdir(), files, sandbox=sys.argv[1], hide=root / "元.txt") as workspace:
    workspace.init_git()
    workspace.link_skills("技")
    command = 'cat - 表.txt ../写し.txt ../技/挨拶/資料/例.txt >../結果.txt; printf %s "$WORD" 語'
    done = workspace.run(["sh", "-c", command], input="質問", env={"WORD": "単"}, cwd="入力")
    assert (done.stdout, done.stderr) == ("単語", ""), ascii(done)
    assert workspace.changed_files() == ["結果.txt"], ascii(workspace.changed_files())
    print(ascii(workspace.read_text("結果.txt")))
"""
    escaped = script.encode("ascii", "backslashreplace").decode()
    printed = python(escaped, sandbox, tmp_path, LC_ALL="C", LANG="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0")
    assert printed.strip() == ascii("質問内容元例文")


def test_git_and_this_python_work_inside(sandbox, make_skill):
    with Workspace(make_skill(), {"a": "1"}, sandbox=sandbox) as workspace:
        workspace.link_skills(".claude/skills")
        workspace.init_git()
        assert sh(workspace, "git add -A && git commit -qm first && git ls-files").stdout == "a\n"
        assert workspace.run([sys.executable, "-c", "import attrs; print('ok')"]).stdout == "ok\n"


@pytest.mark.skipif(sys.platform != "linux", reason="Linux only: it needs bubblewrap")
@pytest.mark.parametrize("sandbox", ["bubblewrap"])
def test_under_bubblewrap_tmp_is_the_workspaces_own(sandbox, require_program):
    if obstacle := BACKENDS[sandbox][1]():
        require_program(obstacle)
    report = Path(f"/tmp/report-{os.urandom(8).hex()}")
    with Workspace(sandbox=sandbox) as workspace:
        assert sh(workspace, f"echo own >{report}").returncode == 0
        assert not report.exists()
        report.write_text("someone else's")
        try:
            assert workspace.run(["cat", report]).stdout == "own\n"
        finally:
            report.unlink()
