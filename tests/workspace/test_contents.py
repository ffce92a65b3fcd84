"""Reading what an agent left."""

import os

import pytest

from skilleval import SkillEvalError, Workspace


@pytest.fixture
def workspace():
    with Workspace(files={"same": "1", "edited": "1", "deleted": "1", "d/x": "1"}) as workspace:
        yield workspace


def test_changed_files_are_those_made_edited_and_deleted(workspace):
    (workspace.path / "edited").write_text("2")
    (workspace.path / "deleted").unlink()
    (workspace.path / "d/new").touch()
    workspace.init_git()
    assert workspace.changed_files() == ["d/new", "deleted", "edited"]
    assert workspace.list_files() == ["d/new", "d/x", "edited", "same"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text_is_read_without_colours_and_with_plain_line_ends(workspace, encoding):
    (workspace.path / "a").write_bytes("\x1b[31m赤\x1b[0m\r\nb".encode(encoding))
    assert workspace.read_text("a") == "赤\nb"


def test_a_link_is_followed_only_inside(workspace, tmp_path):
    (tmp_path / "secret").write_text("secret")
    for name, target in {"in": "same", "file": tmp_path / "secret", "folder": tmp_path, "zero": "/dev/zero"}.items():
        (workspace.path / name).symlink_to(target)
    assert workspace.read_text("in") == "1"
    for path in ("file", "folder/secret", "zero", tmp_path / "secret", "../home/.gitconfig"):
        assert not workspace.has(path)
        with pytest.raises(FileNotFoundError, match="leads out of the workspace"):
            workspace.read_text(path)
    assert workspace.changed_files() == ["file", "folder", "in", "zero"]


@pytest.mark.parametrize(
    ("make", "found"),
    [
        (os.mkfifo, "a pipe, socket or device"),
        (os.mkdir, "a folder"),
        (lambda path: path.symlink_to("absent"), "a broken link"),
        (lambda path: path.symlink_to(path.name), "a broken link"),
    ],
)
def test_only_a_regular_file_is_read(workspace, make, found):
    make(workspace.path / "a")
    assert workspace.describe("a") == found
    with pytest.raises(FileNotFoundError, match=found):
        workspace.read_text("a")


def test_a_huge_file_is_not_read(workspace):
    os.truncate(workspace.path / "edited", 50 * 2**30)
    assert workspace.changed_files() == ["edited"]
    with pytest.raises(SkillEvalError, match=r"53,687,091,200 bytes.*20 MB"):
        workspace.read_text("edited")
