"""Names and shapes that authors make up for their own runners."""

import pytest

from skilleval import Trigger, load_suite, load_suites
from skilleval.assertions import Contains, Criterion, FileAbsent, FileExists, NotRegex, Regex

CASE = {"id": 1, "prompt": "Sum it.", "expected_output": "42", "assertions": ["Adds"]}


def test_camel_case_gives_the_same_suite(load):
    plain = load({"skill_name": "sums", "test_cases": [{**CASE, "should_trigger": True, "must_not": ["Sings"]}]})
    keys = {"userPrompt": "Sum it.", "expectedOutput": "42", "passCriteria": ["Adds"], "mustNot": ["Sings"]}
    camel = load({"skillName": "sums", "testCases": [{"id": 1, "shouldTrigger": True, **keys}]})
    assert (camel, camel.findings) == (plain, ())


@pytest.mark.parametrize("key", ["expected_sections", "requiredHeadings", "should_not_mention", "format_checks"])
def test_a_key_named_like_a_check_is_graded_beside_the_expected_output(case, key):
    first, second = case(expected_output="A table", **{key: ["Totals"]}).assertions
    assert (first, second.text.endswith(f"{key}: Totals")) == (Criterion("A table"), True)


@pytest.mark.parametrize("key", ["expected_route", "should_route_to", "required_env"])
def test_a_key_on_routing_or_on_the_runners_needs_is_not_a_check(load, key):
    suite = load({"evals": [{**CASE, key: "sums"}]})
    assert (suite.cases[0].assertions, [found.rule for found in suite.findings]) == (
        (Criterion("Adds"),),
        ["unread-keys"],
    )


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ({"type": "output_contains", "substring": "42"}, Contains("42")),
        ({"type": "response-matches", "pattern": r"\d"}, Regex(r"\d")),
        ({"type": "file_contains", "path": "a.md", "value": "42"}, Contains("42", path="a.md")),
        ({"type": "regex", "pattern": "a", "flags": "i"}, Regex("a", ignore_case=True)),
        ({"type": "contains", "value": "a", "negate": True}, NotRegex("a")),
        ({"type": "contains", "value": "a", "negate": False}, Contains("a")),
        ({"type": "regex", "pattern": "a", "should_match": False}, NotRegex("a")),
        ({"type": "file_exists", "path": "a", "expected": False}, FileAbsent("a")),
        ({"kind": "path-exists", "path": "out"}, FileExists("out")),
        ({"type": "contains_all", "keywords": ["4", "2"]}, Contains(("4", "2"))),
        ({"check_type": "contains", "expected": "42"}, Contains("42")),
        ({"type": "regex", "pattern": "a", "expect": "absent"}, NotRegex("a")),
        ({"type": "regex", "pattern": "a", "expect": "present"}, Regex("a")),
        ({"type": "file_exists", "file_path": "a", "should_exist": False}, FileAbsent("a")),
        ({"type": "contains", "value": "42", "target": "out/a.md"}, Contains("42", path="out/a.md")),
        ({"type": "contains", "value": "42", "target": "response"}, Contains("42")),
        ({"type": "exit_success"}, Regex(r"\S")),
    ],
)
def test_a_check_may_be_spelled_in_other_ways(case, written, meant):
    assert case(assertions=[written]).assertions == (meant,)


@pytest.mark.parametrize(
    "written",
    [
        {"type": "not_contains", "text": "TODO"},
        {"type": "behavior_lacks", "text": "Tidy", "pattern": "TODO"},
        {"name": "has few lines", "kind": "length", "most": "80"},
        {"type": "script", "script": "wc -l a.md", "description": "Is short"},
    ],
)
def test_the_judge_is_told_what_the_prose_leaves_out(case, written):
    [criterion] = case(assertions=[written]).assertions
    assert all(part in criterion.text for part in written.values())


def test_replies_are_later_turns(case):
    assert [turn.prompt for turn in case(user_replies=["Yes."], assertions=["Adds"]).turns] == ["Sum it.", "Yes."]


@pytest.mark.parametrize(
    ("keys", "target", "source"),
    [
        ({"files": [{"path": "in/b.csv", "source": "fixtures/shop/a.csv"}]}, "in/b.csv", "a.csv"),
        ({"input_files": [{"source": "fixtures/shop/a.csv"}]}, "fixtures/shop/a.csv", "a.csv"),
        ({"state_fixture": "fixtures/shop/a.csv"}, "fixtures/shop/a.csv", "a.csv"),
        ({"fixture": "shop"}, ".", "shop"),
        ({"fixtures": ["shop"]}, ".", "shop"),
    ],
)
def test_fixtures_are_staged_however_they_are_named(load, keys, target, source):
    suite = load({"evals": [{**CASE, **keys}]}, files={"evals/fixtures/shop/a.csv": "1"})
    assert ({at: path.name for at, path in suite.cases[0].files.items()}, suite.findings) == ({target: source}, ())


def test_a_source_may_not_leave_the_skill(write):
    case = {**CASE, "files": [{"path": "a.txt", "source": "../secret.txt"}]}
    root = write("sums", files={"secret.txt": "x", "sums/evals/evals.json": {"evals": [case]}})
    assert "leads outside" in load_suite(root / "sums").cases[0].error


@pytest.mark.parametrize(
    ("key", "yes", "no"),
    [
        ("expected", "should_trigger", "should_not_trigger"),
        ("expected", "trigger", "skip"),
        ("expected", True, False),
        ("expect", "Trigger", "no-trigger"),
        ("label", "positive", "near miss"),
    ],
)
def test_a_label_may_be_a_word(load, key, yes, no):
    suite = load({"cases": [{"input": "Sum", key: yes}, {"input": "Sing", key: no}]}, "triggers.json")
    assert (suite.triggers, suite.cases, suite.findings) == ((Trigger("Sum", True), Trigger("Sing", False)), (), ())


@pytest.mark.parametrize("answer", ["positive", "skip", "paris"])
def test_one_word_under_expected_stays_an_answer_without_a_skill(write, answer):
    [suite] = load_suites(write(files={"evals/quiz.json": [{"prompt": "Which?", "expected": answer}]}, git=True))
    assert (suite.triggers, suite.cases[0].assertions) == ((), (Criterion(answer),))


def test_a_sentence_that_explains_a_label_costs_no_trial(load):
    suite = load([{"prompt": "Sum", "should_trigger": True, "expected_behavior": "Loads the skill"}], "triggers.json")
    assert (suite.triggers, suite.cases) == ((Trigger("Sum", True),), ())


@pytest.mark.parametrize(
    "content",
    [
        [{"query": "A", "should_trigger": "a", "should_not_trigger": ["b"]}],
        [{"query": "A", "expected": "a", "should_not_trigger": ["b"]}],
    ],
)
def test_a_trigger_may_name_the_skills_that_should_and_should_not_open(write, content):
    suites = load_suites(write("skills/a", "skills/b", files={"evals/routes.json": content}, git=True))
    assert [suite.triggers for suite in suites] == [(Trigger("A", True, skill="a"),), (Trigger("A", False, skill="b"),)]


@pytest.mark.parametrize(
    ("skills", "top", "tested", "rules"),
    [
        (["project", "other"], {}, ["project"], []),
        (["sums"], {"skill_name": "old-name"}, ["sums"], ["skill-name-differs"]),
        (["sums", "other"], {}, [], ["no-skill"]),
    ],
)
def test_a_repositorys_evals_test_its_main_skill_or_say_that_they_test_none(write, skills, top, tested, rules):
    files = {"evals/evals.json": {**top, "evals": [CASE]}, "evals/_template/evals.json": {"evals": [CASE]}}
    [suite] = load_suites(write(*(f"skills/{name}" for name in skills), files=files, git=True))
    assert ([skill.name for skill in suite.skills], [found.rule for found in suite.findings]) == (tested, rules)


def test_a_benchmark_that_repeats_the_prompts_is_not_a_suite(write):
    record = {"skill_name": "sums", "evals": [{"prompt": "Sum it.", "runs": {"with_skill": {"pass_rate": 1}}}]}
    assert load_suites(write("sums", files={"docs/benchmark.json": record}, git=True)) == []


@pytest.mark.parametrize("key", ["scenarios", "behaviour_checks"])
def test_cases_may_be_under_a_key_of_the_authors_own(load, key):
    assert load({key: [CASE]}).cases == load({"evals": [CASE]}).cases


def test_extra_lists_of_cases_are_read_unless_they_are_disabled(load):
    suite = load({"evals": [CASE], "pressure_tests": [CASE], "retired_evals": [CASE]})
    assert [case.id for case in suite.cases] == ["1", "pressure_tests/1"]
    assert ['"retired_evals"' in found.message for found in suite.findings] == [True]


def test_triggers_do_not_hide_the_cases_beside_them(load):
    suite = load({"trigger_queries": {"should_trigger": ["Sum"], "should_not_trigger": ["Sing"]}, "quality": [CASE]})
    assert (len(suite.cases), len(suite.triggers), suite.findings) == (1, 2, ())


@pytest.mark.parametrize(("skill", "opens"), [("sums", True), (None, False)])
def test_the_skill_that_a_case_expects_makes_a_trigger(load, skill, opens):
    suite = load({"evals": [{**CASE, "expected_skill": skill}]})
    assert (suite.triggers, suite.findings) == ((Trigger("Sum it.", opens),), ())


def test_the_users_turns_may_be_maps(load):
    [case] = load([{"turns": [{"user": "A"}, {"role": "user", "content": "B"}, "C"], "assertions": ["Adds"]}]).cases
    assert [turn.prompt for turn in case.turns] == ["A", "B", "C"]


@pytest.mark.parametrize("keys", [{"files": {"a.md": "Hi"}}, {"setup": {"files": [{"path": "a.md", "content": "Hi"}]}}])
def test_files_may_be_given_with_their_content(case, keys):
    found = case(assertions=["Adds"], **keys)
    assert (dict(found.files), found.skip) == ({"a.md": "Hi"}, None)


@pytest.mark.parametrize(
    ("top", "keys", "named"),
    [
        ({}, {"grader": "graders/sums.py --strict"}, '"grader"'),
        ({"grader": {"type": "script", "command": "make grade"}}, {}, '"grader"'),
        ({}, {"verify_command": "make test"}, '"verify_command"'),
        ({}, {"assertions": [{"type": "file_absent", "path": "**/*.bak"}]}, "*.bak"),
        ({}, {"assertions": [{"type": "file_contains", "path": "*.md", "value": "42"}]}, "*.md"),
        ({}, {"history": [{"role": "assistant", "content": "Which?"}]}, '"history"'),
        ({}, {"prompt": None, "turns": [{"user": "A", "expect": "Asks first"}]}, "a turn"),
    ],
)
def test_a_case_that_would_run_without_a_part_of_itself_is_skipped(load, top, keys, named):
    suite = load({**top, "evals": [{**CASE, **keys}]})
    assert (named in suite.cases[0].skip, [found.rule for found in suite.findings]) == (True, ["unsupported"])


def test_a_grader_that_is_not_a_program_skips_nothing(case):
    assert case(grader="llm", assertions=["Adds"]).skip is None


@pytest.mark.parametrize("later", [[], ["Thanks."]])
def test_a_turns_checks_are_that_turns_own(load, later):
    suite = load([{"turns": [{"prompt": "A", "expectations": ["Asks"]}, *later], "expected_output": "42"}])
    [case] = suite.cases
    assert [turn.assertions for turn in case.turns] == [(Criterion("Asks"),), *[()] * len(later)]
    assert (case.assertions, suite.findings) == ((), ())


def test_a_fixture_that_a_script_must_build_skips_the_case(load):
    suite = load({"evals": [{**CASE, "fixture": "shop"}]}, files={"evals/fixtures/shop/setup.sh": "git init"})
    assert '"fixture"' in suite.cases[0].skip


def test_tests_of_a_skills_scripts_are_not_a_suite(write):
    tests = {"tests": [{"id": "t1", "cmd": "python sum.py", "assert": ["exit code 0"]}]}
    assert load_suites(write("sums", files={"sums/evals/evals.json": tests})) == []
