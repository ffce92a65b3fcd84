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


def test_workspaces_of_a_group_share_one_version_of_a_skill(skill, temp):
    with WorkspaceGroup() as group:
        with Workspace(skill, group=group) as first:
            copy = first.copy_of(skill)
            assert (first.link_skills("skills") / "greeter").resolve() == copy
        (skill.path / "notes.md").write_text("second")
        with Workspace(skill, group=group) as second:
            assert (second.copy_of(skill), (copy / "notes.md").read_text()) == (copy, "first")
    assert list(temp.iterdir()) == []


def test_a_workspace_that_could_change_or_keep_the_copy_or_that_hides_more_has_its_own(skill):
    with WorkspaceGroup() as group:
        options = [{}, {"sandbox": False}, {"keep": True}, {"hide": skill.path / "notes.md"}]
        workspaces = [Workspace(skill, group=group, **each) for each in options]
        copies = [workspace.copy_of(skill) for workspace in workspaces]
        assert (len(set(copies)), [(copy / "notes.md").exists() for copy in copies]) == (4, [True, True, True, False])


def test_closing_a_group_ends_the_programs_of_its_workspaces(skill, temp):
    with WorkspaceGroup() as group:
        workspace = Workspace(skill, sandbox=False, group=group)
        with workspace.start(["sleep", "600"]) as process:
            group.close()
            assert process.wait().returncode != 0
    assert list(temp.iterdir()) == []
    with Workspace(skill, group=group) as late:
        assert (late.copy_of(skill) / "notes.md").exists()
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
    with pytest.raises(SkillEvalError, match="not one of this workspace's skills"):
        Workspace().copy_of(skill)
