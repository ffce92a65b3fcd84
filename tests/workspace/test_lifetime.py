"""When a workspace's folder is made, and that it goes."""

import gc
import os
import shutil
from pathlib import Path

import pytest

from skilleval import Case, Workspace
from tests.errors import raises


def test_the_folder_is_made_on_first_use(temp, make_skill):
    with Workspace(make_skill()) as workspace:
        assert (workspace.has("a"), workspace.list_files(), workspace.changed_files()) == (False, [], [])
        with pytest.raises(FileNotFoundError):
            workspace.read_text("a")
        assert os.listdir(temp) == []
        assert workspace.path.is_relative_to(temp)
        assert workspace.path.is_dir()
    assert os.listdir(temp) == []


def test_fixtures_that_nobody_looks_at_are_not_copied(temp, tmp_path):
    with Workspace.for_case(Case("a", "Do.", files={"a": tmp_path}), keep=True):
        pass
    assert os.listdir(temp) == []


def test_a_late_first_use_is_not_misled_by_a_change_of_directory(sandbox, tmp_path, home, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("cases.yaml", "other", "named", "in"):
        (tmp_path / name).write_text(name)
    case = Case("a", "Do.", source="cases.yaml", hide="other", files={"in": Path("in")})
    with Workspace.for_case(case, hide="named", sandbox=sandbox) as workspace:
        monkeypatch.chdir(home)
        assert workspace.run(["cat", "in", *tmp_path.iterdir()]).stdout == "inin"


def test_keep_leaves_the_folder_readable():
    with Workspace(files={"a": "kept"}, keep=True) as workspace:
        path = workspace.path
    assert (path / "a").read_text() == workspace.read_text("a") == "kept"


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt, SystemExit])
def test_the_folder_is_removed_after_any_exception(temp, error):
    with pytest.raises(error), Workspace() as workspace:  # noqa: PT012
        (workspace.path / "a").touch()
        raise error
    assert os.listdir(temp) == []


def test_a_forgotten_workspace_is_removed(temp):
    assert Workspace().path.is_relative_to(temp)
    gc.collect()
    assert os.listdir(temp) == []


def test_locked_and_deep_trees_are_removed_and_no_link_is_followed(temp, tmp_path, make_skill, python):
    script = """
import os, sys
from skilleval import Workspace
with Workspace(sys.argv[1]) as workspace:
    workspace.link_skills("s")
    os.chdir(workspace.path)
    os.symlink(sys.argv[1], "link")
    for _ in range(1500):
        os.mkdir("deeper")
        open("file", "w").close()
        os.chmod("file", 0)
        os.chmod(".", 0o500)
        os.chdir("deeper")
    os.chmod(".", 0)
    assert "deeper/file" in workspace.list_files()
"""
    skill = make_skill()
    skill.chmod(0o555)
    # Without its capabilities, root heeds modes like anyone else.
    plain = ["setpriv", "--bounding-set=-dac_override"] if os.getuid() == 0 and shutil.which("setpriv") else []
    python(script, skill, before=plain)
    assert os.listdir(temp) == []
    assert (os.listdir(skill), skill.stat().st_mode & 0o777) == (["SKILL.md"], 0o555)


def test_what_a_killed_process_left_is_cleared_by_the_next(python):
    make = (
        "import os, sys, skilleval; w = skilleval.Workspace(keep=sys.argv[1] == 'keep'); print(w.path.parent, end='')"
    )
    abandoned, kept = (python(make + "; sys.stdout.flush(); os._exit(0)", keep) for keep in ("", "keep"))
    with Workspace() as running:
        for root in (abandoned, kept, running.path.parent):
            os.utime(root, (0, 0))
        python(make, "")
        assert [os.path.exists(root) for root in (abandoned, kept, running.path)] == [False, True, True]


def test_a_removed_workspace_does_not_pass_for_an_empty_one():
    with Workspace(files={"a": "text"}) as workspace:
        assert workspace.has("a")
    for read in (lambda: workspace.has("a"), lambda: workspace.read_text("a"), workspace.changed_files):
        with raises("workspace_error", match="keep=True"):
            read()


def test_an_allowed_path_that_cannot_be_made_is_named(temp, tmp_path):
    (tmp_path / "file").touch()
    with raises("workspace_error", match=r"file/cache.*allow"):
        Workspace(allow=tmp_path / "file/cache").run(["true"])
    assert os.listdir(temp) == []
