"""What `run_suite` does with workspaces, wired by hand."""

import threading

import pytest

from skilleval import SkillEvalError, Workspace, WorkspaceGroup, load_skill


@pytest.fixture
def skill(tmp_path):
    (tmp_path / "greeter").mkdir()
    (tmp_path / "greeter/SKILL.md").write_text("---\nname: greeter\ndescription: Greets people.\n---\nSay hello.\n")
    (tmp_path / "greeter/notes.md").write_text("first")
    return load_skill(tmp_path / "greeter")


def test_workspaces_of_a_group_get_one_version_of_a_skill(skill, temp):
    with WorkspaceGroup() as group:
        for options in ({}, {}, {"sandbox": False}):
            with Workspace(skill, group=group, **options) as workspace:
                copy = workspace.link_skills("skills") / "greeter"
                assert (workspace.copy_of(skill), (copy / "notes.md").read_text()) == (copy, "first")
            (skill.path / "notes.md").write_text("second")
    assert list(temp.iterdir()) == []


def test_a_kept_workspace_keeps_its_copy_and_one_that_hides_more_gets_less(skill):
    with WorkspaceGroup() as group:
        with Workspace(skill, group=group, keep=True) as workspace:
            kept = workspace.link_skills("skills") / "greeter"
        with Workspace(skill, group=group, hide=skill.path / "notes.md") as workspace:
            assert not (workspace.link_skills("skills") / "greeter/notes.md").exists()
    assert (kept / "notes.md").exists()


def test_closing_a_group_ends_the_programs_of_its_workspaces(skill, temp):
    with WorkspaceGroup() as group:
        workspace = Workspace(skill, sandbox=False, group=group)
        with workspace.start(["sleep", "600"]) as process:
            group.close()
            assert process.wait().returncode != 0
    assert list(temp.iterdir()) == []
    with Workspace(skill, group=group) as late:
        assert (late.link_skills("skills") / "greeter/notes.md").exists()
    assert list(temp.iterdir()) == []


def test_a_blocked_thread_starts_no_more_programs():
    with Workspace(sandbox=False) as workspace:
        workspace.end_programs(block=threading.Thread())
        assert workspace.run(["true"]).returncode == 0
        workspace.end_programs(block=threading.current_thread())
        with pytest.raises(SkillEvalError, match="closed"):
            workspace.run(["true"])


def test_mistakes_are_named(skill):
    with pytest.raises(SkillEvalError, match=r"WorkspaceGroup\(\)"):
        Workspace(group=WorkspaceGroup)
    with pytest.raises(SkillEvalError, match="is not installed"):
        Workspace().copy_of(skill)
