import pytest

from skilleval import SkillEvalError
from skilleval.assertions import FileAbsent, FileExists


@pytest.mark.parametrize(("path", "there"), [("out/a.md", True), ("./out/", True), ("in.csv", True), ("a.md", False)])
def test_files_and_folders_exist_or_are_absent(make_outcome, path, there):
    outcome = make_outcome(files={"in.csv": "1"}, wrote={"out/a.md": ""})
    assert FileExists(path).check(outcome).status == ("pass" if there else "fail")
    assert FileAbsent(path).check(outcome).status == ("fail" if there else "pass")


def test_a_missing_file_is_shown_beside_the_closest_that_the_agent_wrote(make_outcome):
    outcome = make_outcome(files={"in.csv": "1"}, wrote={**{f"{n}.log": "" for n in range(20)}, "reports.md": ""})
    evidence = FileExists("report.md").check(outcome).evidence
    assert evidence.startswith("there is no report.md; the agent wrote reports.md, 0.log")
    assert evidence.endswith("and 11 more")


def test_a_deleted_fixture_is_named_as_such(make_outcome):
    outcome = make_outcome(files={"in.csv": "1"})
    (outcome.workspace.path / "in.csv").unlink()
    assert FileExists("in.csv").check(outcome).evidence == "the agent deleted in.csv"


@pytest.mark.parametrize("outside", [True, False])
def test_a_link_out_or_to_nothing_satisfies_neither_check(make_outcome, tmp_path, outside):
    outcome = make_outcome()
    (outcome.workspace.path / "out").symlink_to(tmp_path if outside else "nowhere")
    assert [kind("out").check(outcome).status for kind in (FileExists, FileAbsent)] == ["fail", "fail"]


def test_checking_an_unused_workspace_makes_no_folder(make_outcome, temp):
    assert FileExists("a").check(make_outcome()).evidence == "there is no a; the agent wrote nothing"
    assert not list(temp.iterdir())


@pytest.mark.parametrize("path", ["", "/out", "../out", "a/../../out", "C:\\out"])
def test_a_path_outside_the_workspace_is_refused(path):
    with pytest.raises(SkillEvalError, match="not a place in the workspace"):
        FileAbsent(path)


def test_a_wildcard_that_would_have_changed_the_verdict_is_an_error(make_outcome):
    outcome = make_outcome(wrote={"a.md": ""})
    for kind in (FileExists, FileAbsent):
        verdict = kind("*.md").check(outcome)
        assert (verdict.status, 'FileCreated("*.md")' in verdict.reason) == ("error", True)
    assert [kind("*.log").check(outcome).status for kind in (FileExists, FileAbsent)] == ["fail", "pass"]
