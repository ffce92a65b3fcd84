import pytest

from skilleval import LoadError, load_suite, load_suites

CASE = {"id": 1, "prompt": "Sum it.", "assertions": ["Sums"]}
EVALS = {"evals": [CASE]}


def summary(root):
    return [(suite.name, len(suite.cases)) for suite in load_suites(root)]


@pytest.mark.parametrize("git", [True, False])
@pytest.mark.parametrize(
    "relative",
    [
        "skills/sums/evals/evals.json",
        "skills/sums/evals/anything.yaml",
        "skills/sums/tests/evals/evals.json",
        "skills/sums/evals.json",
        "testing/sums/evals/evals.json",
        "evals/sums/evals.json",
    ],
)
def test_a_suite_is_tied_to_its_skill_from_either_end(write, relative, git):
    root = write("skills/sums", "skills/other", files={relative: EVALS}, git=git)
    for suite in (*load_suites(root), *map(load_suite, (root / relative, root / "skills/sums/SKILL.md"))):
        assert ([skill.name for skill in suite.skills], len(suite.cases), suite.findings) == (["sums"], 1, ())
    assert summary(root) == [("sums", 1)]


def test_a_file_elsewhere_is_tied_by_the_name_that_it_gives(write):
    root = write("skills/sums", "skills/other", files={"qa/evals.json": {"skill_name": "sums", **EVALS}}, git=True)
    assert len(load_suite(root / "skills/sums").cases) == 1


def test_a_name_that_fits_no_skill_gets_a_warning(write):
    root = write("skills/sums", "skills/other", files={"qa/evals.json": {"skill_name": "summs", **EVALS}}, git=True)
    [suite] = load_suites(root)
    assert suite.skills == ()
    assert 'Did you mean "sums"?' in suite.findings[0].message


def test_cases_that_name_their_skills_go_to_those(write):
    cases = [{**CASE, "id": n, "skill": skill} for n, skill in enumerate(["a", "skills/b", "a", "gone"])]
    root = write("skills/a", "skills/b", files={"evals/evals.json": {"evals": cases}}, git=True)
    assert summary(root) == [("a", 2), ("b", 1), ("project", 1)]
    assert '"gone"' in load_suites(root)[2].findings[0].message


def test_two_files_of_one_skill_keep_all_their_cases(write):
    root = write("sums", files={"sums/evals/evals.json": EVALS, "sums/evals/hard.json": EVALS})
    assert [case.id for case in load_suite(root / "sums").cases] == ["1", "hard.json/1"]
    [alone] = load_suite(root / "sums/evals/hard.json").cases
    assert root / "sums/evals/evals.json" in alone.hide


@pytest.mark.parametrize(
    "folder",
    ["node_modules/x", "env/lib", "sums/evals/files/x", "tests/fixtures/x", "sums/templates", "sums/assets/x"],
)
def test_copies_and_templates_are_not_searched(write, folder):
    files = {"sums/evals/evals.json": EVALS, f"{folder}/evals/evals.json": EVALS, "env/pyvenv.cfg": ""}
    assert summary(write("sums", files=files, git=True)) == [("sums", 1)]


@pytest.mark.parametrize(
    ("relative", "content"),
    [
        ("sums/evals/results.json", {"evals": [{**CASE, "passed": True}]}),
        ("sums/evals/trigger_results.json", [{"query": "Sum", "should_trigger": True, "trigger_rate": 1}]),
        ("sums/evals/run/eval_metadata.json", {"eval_id": 1, "prompt": "Sum it.", "assertions": ["Sums"]}),
        ("evals.schema.json", {"properties": {"evals": {"type": "array"}}, "required": ["evals"]}),
        (".github/workflows/evals.yml", "on: push\njobs:\n  evals:\n    steps: []\n"),
        ("tests/parser.json", [{"input": "1+1", "expected_output": "2"}]),
        ("sums/words.json", {"positive": ["good"], "negative": ["bad"], "about": "evals"}),
    ],
)
def test_a_look_alike_is_ignored(write, relative, content):
    [suite] = load_suites(write("sums", files={"sums/evals/evals.json": EVALS, relative: content}, git=True))
    assert (len(suite.cases), suite.triggers, suite.findings) == (1, (), ())


def test_asking_for_a_look_alike_says_what_was_expected(write):
    with pytest.raises(LoadError, match=r'is not a suite. Expected {"evals"'):
        load_suite(write(files={"evals.json": {"scenarios": []}}) / "evals.json")


def test_a_skill_reached_by_links_is_one_skill(write):
    root = write("skills/sums", files={"skills/sums/evals/evals.json": EVALS, "alias/x": "", ".claude/x": ""}, git=True)
    (root / ".claude/skills").symlink_to(root / "skills")
    (root / "alias/SKILL.md").symlink_to(root / "skills/sums/SKILL.md")
    (root / "skills/loop").symlink_to(root)
    [suite] = load_suites(root)
    assert (len(suite.cases), suite.neighbours) == (1, ())
    assert load_suite(root / ".claude/skills/sums") == suite


def test_two_skills_of_one_name_get_suites_with_different_names(write):
    root = write("a/sums", "b/sums", files={f"{top}/sums/evals/evals.json": EVALS for top in "ab"}, git=True)
    first, second = load_suites(root)
    assert first.name == "sums" != second.name
    assert [finding.rule for finding in second.findings] == ["repeated-name"]


def test_a_broken_file_raises_in_load_suite_and_is_a_finding_in_load_suites(write):
    root = write("a", "b", files={"a/evals/evals.json": '{"evals": [\n{"id" 1}]}', "b/evals/evals.json": EVALS})
    with pytest.raises(LoadError, match=r"evals.json:2: is not valid JSON"):
        load_suite(root / "a")
    broken, valid = load_suites(root)
    assert [(found.rule, found.severity, found.line) for found in broken.findings] == [("unreadable-file", "error", 2)]
    assert len(valid.cases) == 1


def test_a_broken_file_among_evals_is_reported_whatever_its_name(write):
    root = write("a", files={"a/evals/evals.json": EVALS, "a/evals/hard.json": '{"evals": [{"prompt" "Sum"}]}'})
    assert [(found.path.name, found.severity) for found in load_suites(root)[0].findings] == [("hard.json", "error")]


def test_a_broken_skill_costs_no_run(write):
    root = write(files={"a/SKILL.md": "---\n- a list\n---\n", "a/evals/evals.json": EVALS})
    assert load_suites(root)[0].cases[0].error.startswith("load_error")
    with pytest.raises(LoadError, match="front matter"):
        load_suite(root / "a")


@pytest.mark.parametrize(
    ("relative", "message"),
    [("gone", "does not exist"), ("c", "has no evals"), ("docs", "no SKILL.md"), (".", "holds 2 suites: a, b")],
)
def test_a_path_that_is_not_one_suite_says_why(write, relative, message):
    root = write("a", "b", "c", files={"a/evals.json": EVALS, "b/evals.json": EVALS, "docs/a.md": ""}, git=True)
    with pytest.raises(LoadError, match=message):
        load_suite(root / relative)
