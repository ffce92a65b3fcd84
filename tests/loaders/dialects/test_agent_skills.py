from pathlib import Path

import pytest

from skilleval import LoadError, Trigger, load_suite
from skilleval.assertions import Criterion

CASE = {"id": 1, "prompt": "Sum it.", "assertions": ["Names the total"]}


def rules(suite):
    return [(finding.rule, finding.severity) for finding in suite.findings]


def test_the_example_skill_loads_without_findings():
    suite = load_suite(Path(__file__).parents[3] / "examples/skills/release-notes")
    assert [case.id for case in suite.cases] == ["minor-release", "fixes-only", "breaking-changes"]
    assert {trigger.should_trigger for trigger in suite.triggers} == {True, False}
    assert [skill.name for skill in suite.skills] == ["release-notes"]
    assert not suite.findings


@pytest.mark.parametrize("content", [{"evals": [CASE]}, {"cases": [CASE]}, {"test_cases": [CASE]}, [CASE], CASE])
def test_every_top_level_shape_gives_the_case(load, content):
    suite = load(content)
    [case] = suite.cases
    assert (case.id, case.prompt, case.assertions) == ("1", "Sum it.", (Criterion("Names the total"),))
    assert not suite.findings


@pytest.mark.parametrize("key", ["input", "question", "user_request", "task", "query"])
def test_other_names_for_the_prompt(load, key):
    assert load([{key: "Sum it.", "assertions": ["Sums"]}]).cases[0].prompt == "Sum it."


def test_a_prompt_that_is_a_map_brings_its_files(load):
    entry = {"input": {"request": "Sum a.csv.", "files": ["a.csv"]}, "assertions": ["Sums"]}
    [case] = load([entry], files={"a.csv": "1"}).cases
    assert (case.prompt, list(case.files)) == ("Sum a.csv.", ["a.csv"])


def test_user_turns_make_a_conversation(load):
    [case] = load([{"user_turns": ["Sum it.", "Now halve it."], "assertions": ["Halves"]}]).cases
    assert [turn.prompt for turn in case.turns] == ["Sum it.", "Now halve it."]


@pytest.mark.parametrize(("context", "shown"), [("It is May.", "It is May."), ({"diff": "-a\n+b"}, "diff:\n-a\n+b")])
def test_context_follows_the_prompt(case, context, shown):
    assert case(context=context, assertions=["Sums"]).prompt == f"Sum it.\n\nContext:\n{shown}"


def test_settings_reach_the_case(case):
    read = case(
        assertions=["Sums"], max_turns=3, timeout_seconds=9.5, tags="fast", policy="always", allowed_tools=["Read"]
    )
    assert (read.max_turns, read.timeout, read.tags, read.policy) == (3, 9.5, ("fast",), "always")
    assert read.allowed_tools == ("Read",)


def test_an_empty_list_of_tools_allows_none(case):
    assert case(assertions=["Sums"], allowed_tools=[]).allowed_tools == ()
    assert case(assertions=["Sums"]).allowed_tools is None


def test_id_zero_is_an_id(load):
    assert load([{**CASE, "id": 0}]).cases[0].id == "0"


def test_a_case_without_an_id_keeps_its_own_when_others_come(load):
    one, two = ({"prompt": prompt, "assertions": ["Sums"]} for prompt in ("One", "Two"))
    assert load([one]).cases[0].id == load([two, one]).cases[1].id


def test_a_repeated_id_is_the_later_cases_error(load):
    suite = load([CASE, CASE])
    assert [(case.id, bool(case.error)) for case in suite.cases] == [("1", False), ("1-2", True)]
    assert rules(suite) == [("repeated-id", "error")]


@pytest.mark.parametrize("key", ["expected_output", "ground_truth", "expected"])
def test_expected_output_is_the_criterion_only_where_there_is_no_other(case, key):
    assert case(**{key: "It is 12."}).assertions == (Criterion("It is 12."),)
    both = case(**{key: "It is 12."}, assertions=["Sums"])
    assert (both.assertions, both.expected_output) == ((Criterion("Sums"),), "It is 12.")


def test_common_assertions_do_not_replace_the_expected_output(load):
    [case] = load({"common_assertions": ["Is polite"], "evals": [{"prompt": "Sum.", "expected_output": "12"}]}).cases
    assert case.assertions == (Criterion("12"), Criterion("Is polite"))


@pytest.mark.parametrize("keys", [{}, {"assertions": []}, {"expected_output": " "}, {"expected": True}])
def test_a_case_with_nothing_to_grade_is_skipped_with_a_warning(load, keys):
    suite = load({"evals": [{"prompt": "Sum it.", **keys}]})
    assert "nothing to grade" in suite.cases[0].skip
    assert ("nothing-to-grade", "warning") in rules(suite)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"assertions": ["Sums"]}, '"prompt" is missing'),
        ({**CASE, "id": 2, "prompt": " "}, '"prompt" is blank'),
        ({**CASE, "id": 2, "policy": "alway"}, 'Did you mean "always"'),
        ({**CASE, "id": 2, "max_turns": 0}, "1 or more"),
        ({**CASE, "id": 2, "timeout": "soon"}, "must be a number"),
        ({**CASE, "id": [2]}, '"id" must be text'),
        ("Sum it.", "must be a map"),
    ],
)
def test_a_bad_case_is_an_error_and_the_others_load(load, bad, message):
    suite = load({"evals": [bad, CASE]})
    assert suite.cases[0].error.startswith("load_error: ")
    assert message in suite.cases[0].error
    assert suite.cases[1].error is None
    assert rules(suite) == [("bad-case", "error")]


def test_a_finding_names_the_line_the_case_and_the_fix(load):
    text = (
        '{"evals": [\n{"id": "top", "prompt": "Sum.",\n"assertions": ["Sums",\n{"type": "file_exist", "path": "a"}]}]}'
    )
    [finding] = load(text).findings
    assert (finding.path.name, finding.line) == ("evals.json", 4)
    assert finding.message == 'case "top", assertion 2: unknown type "file_exist". Did you mean "file_exists"?'


def test_unread_keys_get_one_warning_for_the_file(load):
    [finding] = load({"version": 1, "evals": [{**CASE, "asertions": ["x"]}, {**CASE, "id": 2, "trap": "y"}]}).findings
    assert (finding.rule, finding.severity) == ("unread-keys", "warning")
    assert all(f'"{key}"' in finding.message for key in ("version", "asertions", "trap"))


@pytest.mark.parametrize(("key", "hint"), [("wieght", 'Did you mean "weight"?'), ("colour", "Check their spelling.")])
def test_a_misspelt_key_gets_a_suggestion(load, key, hint):
    [finding] = load([{**CASE, "assertions": [{"type": "contains", "value": "3", key: "sum.txt"}]}]).findings
    assert finding.message.endswith(hint)


def test_a_check_with_a_misspelt_path_does_not_search_the_reply_instead(load):
    [case] = load([{**CASE, "assertions": [{"type": "not_contains", "value": "3", "pth": "sum.txt"}]}]).cases
    assert 'Did you mean "path"?' in case.error


def test_should_trigger_on_a_case_also_makes_a_trigger(load):
    suite = load([{**CASE, "should_trigger": False, "files": ["a.csv"]}], files={"a.csv": "1"})
    assert (len(suite.cases), suite.triggers) == (1, (Trigger("Sum it.", False),))


def test_cases_that_are_not_a_list_are_refused(load):
    with pytest.raises(LoadError, match="must be a list of cases"):
        load({"evals": CASE})
