import pytest

from skilleval import check


def asks(query, label):
    return {"query": query, "should_trigger": label}


def found(suite):
    return [(finding.rule, finding.severity, finding.line) for finding in suite.findings]


def test_a_repeated_query_counts_once(load):
    suite = load([asks("a", True), asks("b", False), asks("a ", True)])
    assert (len(suite.triggers), found(suite)) == (2, [("repeated-query", "warning", 10)])


def test_a_query_with_both_labels_is_left_out(load):
    suite = load([asks("a", True), asks("b", False), asks("c", True), asks("a", False)])
    assert ([trigger.query for trigger in suite.triggers], found(suite)) == (
        ["b", "c"],
        [("query-both-ways", "error", 14)],
    )


def test_labels_are_compared_across_the_files_of_a_suite(load):
    assert load([asks("a", True)], files={"evals/no.json": [asks("b", False)]}).findings == ()
    suite = load([asks("a", True)], files={"evals/no.json": [asks("a", False)]})
    assert (suite.triggers, found(suite)) == ((), [("query-both-ways", "error", 2)])


def test_one_label_is_a_warning_for_a_trigger_set_alone(load):
    assert found(load([asks("a", False)])) == [("one-label", "warning", 2)]
    assert load({"evals": [{"prompt": "a", "should_trigger": True, "assertions": ["b"]}]}).findings == ()


def test_a_files_tags_select_its_own_cases_alone(load):
    cases = [[{"id": id, "prompt": "a", "assertions": ["b"]}] for id in "xy"]
    suite = load(
        {"tags": ["all", "slow"], "evals": cases[0]}, files={"evals/b.json": {"tags": ["all"], "evals": cases[1]}}
    )
    assert (suite.tags, [case.id for case in suite.select(tags="slow").cases]) == (("all",), ["x"])


@pytest.mark.parametrize("key", ["workspace", "fixture", "scaffold"])
def test_a_folder_under_an_authors_own_key_is_the_workspace(load, key):
    suite = load({"evals": [{"prompt": "a", "assertions": ["b"], key: "start"}]}, files={"evals/start/n.txt": "1"})
    assert suite.cases[0].files == {".": suite.sources[0].parent / "start"}


@pytest.mark.parametrize("keys", [{"fixture": "A large diff."}, {"scaffold": {"git": True}}, {"setup": "make seed"}])
def test_a_case_does_not_run_without_the_set_up_that_it_names(case, keys):
    assert next(iter(keys)) in case(assertions=["b"], **keys).skip


def test_check_says_when_a_skills_only_eval_file_is_not_a_suite(write):
    root = write("sums", files={"sums/evals/evals.json": {"evals": [{"id": 1, "ask": "Sum it."}]}})
    assert [(found.path.name, found.rule) for found in check(root)] == [("evals.json", "not-a-suite")]


@pytest.mark.parametrize("name", ["SKILL.md.txt", "SKILLS.md"])
def test_a_misnamed_skill_file_is_pointed_out(write, name):
    evals = {"evals": [{"prompt": "Sum it.", "assertions": ["Sums"]}]}
    [finding] = check(write(files={f"sums/{name}": "Sum.", "sums/evals/evals.json": evals}) / "sums")
    assert finding.rule == "no-skill"
    assert finding.message.endswith(f"{name} to SKILL.md.")
