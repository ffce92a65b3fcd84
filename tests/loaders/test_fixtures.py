import os

import pytest

from skilleval import Workspace, load_suite, load_suites


def evals(*files, prompt="Sum it."):
    return {"evals": [{"id": 1, "prompt": prompt, "files": list(files), "assertions": ["Sums"]}]}


@pytest.mark.parametrize("folders", [("sums", "sums/evals", "."), ("sums/evals", "."), (".",)])
def test_files_resolve_from_the_skill_then_the_eval_folder_then_the_repository(write, folders):
    files = {f"{folder}/a.csv": folder for folder in folders}
    root = write("sums", files={"sums/evals/evals.json": evals("a.csv"), **files}, git=True)
    assert load_suite(root / "sums").cases[0].files["a.csv"].read_text() == folders[0]


@pytest.mark.parametrize("written", ["../data/a.csv", "..\\data\\a.csv", "./data//a.csv"])
def test_a_file_is_staged_as_written_without_parent_folders(write, written):
    root = write("sums", files={"sums/evals/evals.json": evals(written), "data/a.csv": "1"}, git=True)
    assert load_suite(root / "sums").cases[0].files == {"data/a.csv": root / "data/a.csv"}


@pytest.mark.parametrize(
    ("prompt", "closing"),
    [("Sum a.csv.", ""), ("Sum it.", "\n\nInput files: a.csv"), ("Sum data.csv.", "\n\nInput files: a.csv")],
)
def test_a_closing_line_lists_what_the_prompt_does_not_name(load, prompt, closing):
    assert load(evals("a.csv", prompt=prompt), files={"a.csv": "1"}).cases[0].prompt == prompt + closing


@pytest.mark.parametrize(
    ("listed", "prompt", "rules"),
    [
        ((), "Sum evals/files/a.csv.", ["fixture-not-listed"]),
        ((), "Sum `a.csv`", ["fixture-not-listed"]),
        ((), "Write data.csv.", []),
        (("evals/files/a.csv",), "Sum a.csv.", []),
    ],
)
def test_a_fixture_that_the_prompt_names_and_the_case_forgets_is_a_warning(load, listed, prompt, rules):
    suite = load(evals(*listed, prompt=prompt), files={"evals/files/a.csv": "1"})
    assert [finding.rule for finding in suite.findings] == rules


def test_a_file_may_be_written_inline(load):
    assert load(evals({"path": "a.txt", "content": ""})).cases[0].files == {"a.txt": ""}


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("gone.csv", "is not in"),
        ("../outside.csv", "leads outside"),
        ("link.csv", "leads outside"),
        ("{root}/outside.csv", "is absolute"),
        ("~/a.csv", "is absolute"),
        ("C:\\data\\a.csv", "is absolute"),
        ("evals/evals.json", "holds the answers"),
        ("pipe", "not a file or a folder"),
        ("", "not a path"),
    ],
)
def test_a_fixture_that_is_missing_or_outside_is_the_cases_error(write, written, message):
    root = write("sums", files={"outside.csv": "1"})
    write(files={"sums/evals/evals.json": evals(written.format(root=root))})
    (root / "sums/link.csv").symlink_to(root / "outside.csv")
    os.mkfifo(root / "sums/pipe")
    suite = load_suite(root / "sums")
    assert suite.cases[0].error.startswith("file_copy_error: ")
    assert message in suite.cases[0].error
    assert not suite.cases[0].files
    assert [finding.rule for finding in suite.findings] == ["bad-fixture"]


def test_a_folder_brings_no_eval_file(load):
    triggers = [{"query": "Sum", "should_trigger": True}]
    [case] = load(evals("evals"), files={"evals/a.csv": "1", "evals/queries.json": triggers}).cases
    with Workspace.for_case(case, sandbox=False) as workspace:
        assert [path.name for path in (workspace.path / "evals").iterdir()] == ["a.csv"]


def test_an_input_that_looks_like_a_suite_is_not_loaded(write):
    root = write("sums", files={"sums/evals/evals.json": evals("in/evals.json"), "sums/evals/in/evals.json": evals()})
    assert [len(suite.cases) for suite in load_suites(root)] == [1]


def test_the_skill_as_a_fixture_gets_a_warning(load):
    assert [finding.rule for finding in load(evals("SKILL.md")).findings] == ["skill-as-fixture"]
