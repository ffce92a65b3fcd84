import functools
import os
import pickle
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest

from skilleval import Case, Hook, Repository, Workspace
from tests.errors import raises

SKILL = "---\nname: sums\ndescription: Adds up.\n---\nAdd.\n"


def prepared(*steps, skills=(), **about_case):
    return Workspace.for_case(Case("case", "Do it.", setup=steps, **about_case), skills=skills)


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def git(folder, *words):
    identity = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    return subprocess.run(
        ["git", *identity, *words], cwd=folder, check=True, capture_output=True, text=True
    ).stdout.strip()


def commit(folder, files):
    write(folder, files)
    git(folder, "init", "-q", "-b", "trunk")
    git(folder, "add", "-A")
    git(folder, "commit", "-qm", f"Write {', '.join(files)} in {folder}")
    return git(folder, "rev-parse", "HEAD")


def shell(workspace, script):
    return workspace.run(["sh", "-c", script]).stdout.strip()


def every_object(workspace):
    return shell(workspace, "git cat-file --batch-all-objects --batch")


@pytest.fixture
def origin(tmp_path):
    folder = tmp_path / "my origin"
    commits = [
        commit(folder, {"a.txt": text, "src/b.txt": "b", "docs/c.txt": "c"}) for text in ("one", "two", "THE FIX")
    ]
    git(folder, "tag", "-am", "Second", "v2", commits[1])
    return folder, commits


def test_hooks_run_in_order_on_a_template_and_their_work_is_not_the_agents(tmp_path):
    template = write(tmp_path / "template", {"sub/seed.txt": "seed"})
    steps = (
        Hook("cat seed.txt > ../made.txt", cwd="sub"),
        Hook(["sh", "-c", 'echo " $A $0 $(cat)" >> made.txt', "{{workspace_path}}"], env={"A": "b"}, input="given"),
    )
    with prepared(*steps, files={".": template}) as workspace:
        assert workspace.read_text("made.txt") == f"seed b {workspace.path} given\n"
        assert workspace.changed_files() == []


def test_a_script_in_the_hidden_eval_folder_reads_its_neighbours_and_leaves_no_copy(tmp_path):
    files = {"seed.sh": 'cp "$(dirname "$0")/../data.txt" .; echo "$0" > where', "prompt.md": "ANSWER"}
    folder = write(tmp_path / "evals/case", files)
    write(tmp_path / "evals", {"data.txt": "data"})
    with prepared(Hook(folder / "seed.sh", folder=folder.parent), source=folder / "prompt.md") as workspace:
        assert workspace.read_text("data.txt") == "data"
        assert not Path(workspace.read_text("where").strip()).exists()
        assert shell(workspace, f'grep -r ANSWER . "$TMPDIR" "$HOME" {tmp_path}/evals') == ""


def test_a_hook_runs_in_a_copy_of_its_own_folder(tmp_path):
    folder = write(tmp_path / "evals", {"seed.sh": 'echo seeded > "$1/out"; touch litter'})
    with prepared(Hook(["sh", "./seed.sh", "{{workspace_path}}"], cwd=folder), hide=[folder]) as workspace:
        assert workspace.list_files() == ["out"]
    assert os.listdir(folder) == ["seed.sh"]


@pytest.mark.parametrize(
    ("hook", "message"),
    [
        (Hook("echo no disk >&2; exit 3"), 'exited with 3, and said "no disk"'),
        (Hook("sleep 30", timeout=0.2), "took more than 0.2 s"),
        (Hook(["no-such-program"]), "could not start"),
        (Hook(Path("missing.sh")), "missing.sh can't be read"),
        (Hook(["sh", Path("missing.sh")]), "missing.sh does not exist"),
        (Hook("true", cwd="nowhere"), "nowhere is not a folder"),
        (Hook("echo $MY_API_KEY; false", env={"MY_API_KEY": "dummy-0123456789abcdef"}), r'said "\[secret'),
        ("true", "no step of a set-up"),
    ],
)
def test_a_hook_that_fails_is_an_error(hook, message):
    with raises("setup_error", match=message), prepared(hook):
        pass


@pytest.mark.parametrize("which", ["id", "short", "tag", "ancestor", "url"])
def test_a_repository_is_at_its_commit_and_holds_nothing_later(origin, which):
    folder, commits = origin
    step = {
        "id": Repository(folder, commits[1]),
        "short": Repository(folder, commits[1][:9]),
        "tag": Repository(folder, "v2"),
        "ancestor": Repository(folder, "trunk", ancestor=1),
        "url": Repository(f"file://{folder}", "v2"),
    }[which]
    with prepared(step) as workspace:
        assert workspace.read_text("a.txt") == "two"
        assert shell(workspace, "git log --all --reflog --format=%H").split() == [commits[1], commits[0]]
        assert "one" in every_object(workspace)
        assert "THE FIX" not in every_object(workspace)
        assert shell(workspace, "git status --short; git remote; grep -rl 'my origin' .git") == ""
        assert workspace.changed_files() == []


def test_place_depth_sparse_folders_and_files_over_the_checkout(origin):
    step = Repository(origin[0], path="lib", depth=1, ancestor=1, sparse=["src"])
    with prepared(step, files={"lib/a.txt": "mine"}) as workspace:
        assert workspace.list_files() == ["lib/a.txt", "lib/src/b.txt"]
        assert shell(workspace, "cd lib; git log --format=%H; git status --short") == f"{origin[1][1]}\n M a.txt"


def test_a_commit_is_fetched_once_and_each_trial_has_its_own(origin):
    folder, commits = origin

    def trial(_):
        with prepared(Repository(folder, commits[0])) as workspace:
            return shell(workspace, "git log --format=%H; rm -rf .git/objects")

    assert trial(0) == commits[0]
    shutil.rmtree(folder / ".git")
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(trial, range(3))) == [commits[0]] * 3


def test_a_url_is_fetched_from_its_server(origin, monkeypatch):
    folder, commits = origin
    git(folder, "update-server-info")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(SimpleHTTPRequestHandler, directory=folder / ".git")
    with HTTPServer(("127.0.0.1", 0), handler) as server, ThreadPoolExecutor(1) as pool:
        pool.submit(server.serve_forever)
        try:
            with prepared(Repository(f"http://127.0.0.1:{server.server_port}/", "v2")) as workspace:
                assert shell(workspace, "git log --all --format=%H").split() == [commits[1], commits[0]]
        finally:
            server.shutdown()


def test_a_branch_that_moved_is_fetched_again(origin):
    for text in ("three", "four"):
        commit(origin[0], {"a.txt": text})
        with prepared(Repository(origin[0])) as workspace:
            assert workspace.read_text("a.txt") == text


@pytest.mark.parametrize("cloned", [False, True])
def test_the_authors_own_repository_comes_without_skill_evals_or_history(tmp_path, cloned):
    project = source = tmp_path / "project"
    commit(project, {"old.json": "ANSWER"})
    (project / "old.json").unlink()
    commit(project, {"skills/sums/SKILL.md": SKILL, "evals/sums/evals.json": "ANSWER", "app.py": "code"})
    if cloned:
        git(tmp_path, "clone", "-q", "--bare", project, source := tmp_path / "mirror.git")
    about = {"source": project / "evals/sums/evals.json", "hide": [project / "skills/sums", source]}
    with prepared(Repository(source), **about) as workspace:
        assert workspace.list_files() == ["app.py"]
        assert "code" in every_object(workspace)
        assert "ANSWER" not in every_object(workspace)


def test_a_strangers_repository_keeps_its_evals_folder(tmp_path):
    commit(tmp_path / "project", {"evals/evals.json": "ANSWER"})
    commit(tmp_path / "other", {"evals/evals.json": "theirs"})
    with prepared(Repository(tmp_path / "other"), source=tmp_path / "project/evals/evals.json") as workspace:
        assert workspace.read_text("evals/evals.json") == "theirs"


def test_a_repository_that_is_the_skill_is_refused(tmp_path):
    commit(tmp_path / "sums", {"SKILL.md": SKILL})
    with (
        raises("setup_error", match="itself the skill"),
        prepared(Repository(tmp_path / "sums"), skills=tmp_path / "sums"),
    ):
        pass


def test_the_sources_hooks_and_settings_stay_behind(origin, tmp_path):
    folder, _ = origin
    hook = (
        write(folder, {".git/hooks/post-checkout": f"#!/bin/sh\ntouch {tmp_path}/ran\n"}) / ".git/hooks/post-checkout"
    )
    hook.chmod(0o755)
    git(folder, "config", "core.fsmonitor", hook)
    with prepared(Repository(folder)) as workspace:
        assert shell(workspace, "ls .git/hooks; git config core.fsmonitor; git branch") == "* main"
    assert not (tmp_path / "ran").exists()


def test_a_repository_that_cannot_be_had_is_an_error(origin, tmp_path):
    folder, _ = origin
    for steps, message in [
        ([Repository(folder, "nope")], "can't be checked out at nope"),
        ([Repository(folder, ancestor=9)], "can't be checked out"),
        ([Repository(tmp_path / "none")], "does not exist"),
        ([Repository(folder), Repository(folder)], "already"),
    ]:
        with raises("setup_error", match=message), prepared(*steps):
            pass


@pytest.mark.parametrize(
    "make",
    [
        lambda: Hook(" "),
        lambda: Hook([]),
        lambda: Hook(["echo", 1]),
        lambda: Hook("true", cwd=".."),
        lambda: Hook("true", cwd=Path("/a"), folder="/b"),
        lambda: Hook("true", env={"A": 1}),
        lambda: Repository("ext::program"),
        lambda: Repository("repo", "--all"),
        lambda: Repository("repo", "main:other"),
        lambda: Repository("repo", path="../out"),
    ],
)
def test_a_step_that_could_not_work_is_refused_when_it_is_made(make):
    with raises("argument_error"):
        make()


def test_steps_are_plain_data_that_name_files_by_paths():
    steps = (Hook(["sh", Path("a.sh")], env={"A": "b"}), Repository("repo"), Repository("https://example.invalid/a"))
    assert set(pickle.loads(pickle.dumps(steps))) == set(steps)
    assert (steps[0].run[1], steps[1].source) == (Path.cwd() / "a.sh", Path.cwd() / "repo")
    assert steps[2].source == "https://example.invalid/a"
