"""Fixtures and skills as they arrive in a workspace."""

import os
import stat

import pytest

from skilleval import Case, Workspace
from tests.errors import raises


def write(root, *places):
    for place in places:
        (root / place).parent.mkdir(parents=True, exist_ok=True)
        (root / place).write_text(place)


def tree(root):
    return sorted(str(path.relative_to(root)) for path in root.rglob("*") if not path.is_dir())


def test_fixtures_arrive_byte_for_byte_with_their_modes(tmp_path):
    data, modes = bytes(range(256)) + b"\r\n\xef\xbb\xbf", {"run": 0o755, "locked": 0o444, ".private": 0o600}
    (tmp_path / "empty").mkdir()
    for name, mode in modes.items():
        (tmp_path / name).write_bytes(data)
        (tmp_path / name).chmod(mode)
    with Workspace(files={"d": tmp_path, "a/b/one": tmp_path / "run", "bytes": data, "text": "é\r\n"}) as workspace:
        root = workspace.path
        assert {name: stat.S_IMODE((root / "d" / name).stat().st_mode) for name in modes} == modes
        assert {(root / name).read_bytes() for name in ("d/run", "d/locked", "a/b/one", "bytes")} == {data}
        assert (root / "text").read_bytes() == b"\xc3\xa9\r\n"
        assert (root / "d/empty").is_dir()
        assert workspace.changed_files() == []
        (root / "d/run").write_text("changed")
    assert (tmp_path / "run").read_bytes() == data


def test_links_within_a_fixture_stay_links_and_those_into_the_repository_become_copies(tmp_path):
    write(tmp_path, ".git/HEAD", "common.txt", "f/real.txt")
    (tmp_path / "f/near").symlink_to(tmp_path / "f/real.txt")
    (tmp_path / "f/far").symlink_to("../common.txt")
    with Workspace(files={".": tmp_path / "f"}) as workspace:
        assert os.readlink(workspace.path / "near") == "real.txt"
        assert workspace.read_text("far") == "common.txt"


def test_a_checkout_as_a_fixture_brings_no_answers_history_or_store(project, tmp_path):
    write(tmp_path, "a/results/.skilleval-store", "a/results/runs/1.json", "a/other")
    (tmp_path / "latest").symlink_to("a/results/runs/1.json")
    case = Case("a", "Greet.", files={".": tmp_path}, source=project / "evals/evals.json")
    with Workspace.for_case(case, skills=project) as workspace:
        assert tree(workspace.path) == ["README.md", "a/other"]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (lambda root: {"a": root / "absent"}, "absent does not exist"),
        (lambda root: {"a": root / "pipe"}, "is not a file or folder"),
        (lambda root: {"a": root / "escaping"}, "leaves the repository or loops"),
        (lambda root: {"a": root / "store"}, "is a store of results"),
        (lambda root: {"a": root / "plain", "a/x": "text"}, 'Two files have the path "a/x"'),
        (lambda root: {"a": "text", "a/b": "text"}, "can't be put in the workspace"),
        (lambda root: {"x" * 300: "text"}, "can't be put in the workspace"),
    ],
)
def test_a_fixture_that_cannot_be_copied_is_a_file_copy_error(files, message, tmp_path, temp):
    write(tmp_path, "plain/x", "escaping/x", "store/.skilleval-store")
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "escaping/link").symlink_to(tmp_path / "plain")
    with raises("file_copy_error", match=message) as caught:
        Workspace.for_case(Case("a", "Do.", files=files(tmp_path))).list_files()
    assert caught.value.kind == "file_copy_error"
    assert os.listdir(temp) == []


def test_a_case_that_cannot_start_raises_at_once(tmp_path):
    with raises("file_copy_error", match="does not exist"):
        Workspace.for_case(Case("a", "Do.", files={"a": tmp_path / "absent"}))
    with raises("file_copy_error", match=r"^no a\.csv$"):
        Workspace.for_case(Case("a", error="file_copy_error: no a.csv"))


@pytest.mark.parametrize("place", ["../out", "/absolute", "a/../../out", ""])
def test_a_fixture_cannot_be_placed_outside(place):
    with raises("argument_error", match="not a place in the workspace"):
        Workspace(files={place: "text"})


def test_a_skill_is_copied_without_its_answers(make_skill):
    shipped = ["assets/evals.json", "references/guide.md", "scripts/run.py"]
    answers = ["evals/evals.json", "triggers.yaml", "tests/cases.yaml", ".git/HEAD", ".env"]
    store = ["out/.skilleval-store", "out/runs/1.json", "assets/old/.skilleval-store"]
    skill = make_skill(files=dict.fromkeys([*shipped, *answers, *store], "should_trigger: true"))
    for number, target in enumerate(["evals/evals.json", "out/runs/1.json", "out", "tests/cases.yaml", ".env"]):
        (skill / f"link-{number}").symlink_to(target)
    with Workspace.for_case(Case("a", "Do.", source=skill / "tests/cases.yaml"), skills=skill) as workspace:
        copy = workspace.link_skills(".claude/skills") / "greeter"
        assert tree(copy) == ["SKILL.md", *shipped]
        assert workspace.link_skills(".claude/skills") == copy.parent
        assert workspace.list_files() == workspace.changed_files() == []


def test_a_skills_links_still_lead_to_its_files(make_skill, tmp_path):
    skill = make_skill(files={"real.md": "real"})
    write(tmp_path, "common.md")
    for name, target in {"alias.md": "real.md", "common.md": "../../common.md", "loop": "."}.items():
        (skill / name).symlink_to(target)
    with Workspace(skill) as workspace:
        copy = workspace.link_skills(".") / "greeter"
        assert [(copy / name).read_text() for name in ("alias.md", "common.md")] == ["real", "common.md"]
        assert (copy / "loop").resolve() == copy.resolve()
        assert workspace.list_files() == []


def test_a_skill_that_cannot_be_linked_says_why(make_skill, tmp_path):
    skill = make_skill()
    with Workspace(skill, {"s/greeter/SKILL.md": "old", "file": "text"}) as workspace:
        with raises("file_copy_error", match="the baseline has the skill too"):
            workspace.link_skills("s")
        with raises("file_copy_error", match="can't be linked into file/skills"):
            workspace.link_skills("file/skills")
        (workspace.path / "out").symlink_to(tmp_path)
        with raises("workspace_error", match="leads out of the workspace"):
            workspace.link_skills("out")
    write(skill, ".skilleval-store")
    with Workspace(skill) as workspace, raises("workspace_error", match="Give the store its own folder"):
        workspace.link_skills("t")
