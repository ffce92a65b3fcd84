import pytest

from skilleval import Outcome, Reply, ToolCall, Workspace, grade
from skilleval.assertions import Command, Contains, Criterion, Equals, FileAbsent, FileExists, NotRegex, Regex


def passes(case, text="", calls=()):
    assert case.error is None
    with Workspace(sandbox=False) as workspace:
        verdicts = grade(case.assertions, Outcome(case, [Reply(text, tool_calls=calls)], workspace), judge=None)
    assert {verdict.status for verdict in verdicts} <= {"pass", "fail"}
    return all(verdict.status == "pass" for verdict in verdicts)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ({"type": "file_exists", "path": "out/", "pattern": None}, FileExists("out")),
        ({"type": "file-absent", "path": "a"}, FileAbsent("a")),
        ({"type": "regex", "pattern": "^a", "path": "f"}, Regex("^a", "f")),
        ({"type": "not_contains_pattern", "pattern": "a", "text": "No a"}, NotRegex("a", name="No a")),
        ({"type": "contains_phrase", "phrase": "a.b"}, Contains("a.b")),
        ({"type": "contains", "value": 0}, Contains("0")),
        ({"type": "contains", "value": "a", "case_sensitive": False}, Contains("a", ignore_case=True)),
        ({"type": "equals", "value": "12", "path": "f"}, Equals("12", path="f")),
        ({"type": "command", "run": "make"}, Command("make")),
        (
            {"type": "command", "run": "make", "requires": "make", "cwd": "src", "expect_exit": 2},
            Command("make", requires=["make"], cwd="src", expect_exit=2),
        ),
        ({"type": "llm", "text": "Sums", "weight": 2, "required": True}, Criterion("Sums", weight=2, required=True)),
        ({"id": "1.1", "text": "Sums"}, Criterion("Sums")),
        ({"name": "total", "check": "Sums"}, Criterion("Sums", name="total")),
        ({"description": "A label", "text": "Sums"}, Criterion("Sums")),
        ({"text": "Sums", "check": "Shows the work"}, Criterion("Sums\nShows the work")),
        ({"description": "The total", "expected": 12}, Criterion("The total\nExpected: 12")),
        ({"type": "semantic", "text": "Sums"}, Criterion("Sums")),
        ({"text": "Sums", "passed": True, "evidence": ""}, Criterion("Sums")),
        ({"Output": "a table"}, Criterion("Output: a table")),
    ],
)
def test_an_assertion_is_read_as_meant(case, written, meant):
    assert case(assertions=[written]).assertions == (meant,)


@pytest.mark.parametrize("operand", [{}, {"value": ""}, {"value": None}])
def test_a_type_without_its_operand_goes_to_the_judge_with_a_warning(load, operand):
    suite = load([{"prompt": "Sum.", "assertions": [{"type": "contains", "description": "Sums the rows", **operand}]}])
    assert suite.cases[0].assertions == (Criterion("Sums the rows"),)
    assert [finding.rule for finding in suite.findings] == ["judged-instead"]


@pytest.mark.parametrize(
    "written",
    [
        "",
        None,
        {},
        ["Sums"],
        {"type": "contains"},
        {"type": "regex", "pattern": "(a"},
        {"type": "contains_any", "values": ["a", ""]},
        {"type": "file_exists", "path": "../a"},
        {"type": "tool_call", "tool": "a)(b"},
        {"check": {"matches_any": ["a)(b"]}},
        {"check": {"contains_all": []}},
    ],
)
def test_a_check_that_cannot_be_read_stops_its_case(case, written):
    assert "assertion 2" in case(assertions=["Sums", written]).error


def test_the_same_criterion_counts_once(case):
    assert case(expectations=["A", "B"], assertions=["B", "C"]).assertions == tuple(map(Criterion, "ABC"))


@pytest.mark.parametrize("key", ["expected_behavior", "must", "required", "expect", "expected_output_characteristics"])
def test_other_names_for_criteria(case, key):
    assert case(**{key: ["Sums"]}).assertions == (Criterion("Sums"),)


def test_required_as_a_flag_is_not_a_criterion(load):
    suite = load("evals:\n- prompt: Sum.\n  required: true\n  assertions: [Sums]\n", "evals.yaml")
    assert suite.cases[0].assertions == (Criterion("Sums"),)
    assert '"required"' in suite.findings[0].message


@pytest.mark.parametrize("key", ["must_not", "anti_expectations", "forbid", "veto", "failure_conditions"])
def test_what_must_not_happen_is_inverted(case, key):
    [criterion] = case(**{key: ["Guesses"]}).assertions
    assert criterion.text == "This must not happen, so pass only if it does not: Guesses"


@pytest.mark.parametrize(
    ("keys", "good", "bad"),
    [
        ({"must_contain": ["a.b", {"regex": r"\d+"}]}, "a.b 1", "axb 1"),
        ({"must_not_contain": ["f(x)"]}, "fx", "f(x)"),
        ({"must_have": ["a|b"], "must_not_have": ["c+"]}, "b", "bc"),
        ({"expected": {"must_include": ["a"], "must_not_include": ["b"]}}, "a", "ab"),
        ({"assertions": [{"type": "contains_any", "values": ["a+", "b"]}]}, "a+", "aa"),
        ({"assertions": [{"type": "not_contains_any", "values": ["a", "b"]}]}, "c", "b"),
        ({"assertions": [{"text": "T", "check": {"contains_all": ["a", "b"]}}]}, "ba", "a"),
        ({"assertions": [{"text": "T", "check": {"contains_any": ["a", "b"], "not_contains": ["c"]}}]}, "b", "bc"),
        ({"assertions": [{"text": "T", "check": {"matches_any": ["(?i)a", "b$"]}}]}, "A", "B"),
    ],
)
def test_searches_tell_a_good_reply_from_a_bad_one(case, keys, good, bad):
    assert passes(case(**keys), good)
    assert not passes(case(**keys), bad)


def test_tool_call_searches_the_name_and_the_arguments(case):
    read = case(assertions=[{"type": "tool_call", "tool": "search", "pattern": '"q":"tax"'}])
    assert passes(read, calls=[ToolCall("mcp__web__search", {"q": "tax"})])
    assert not passes(read, calls=[ToolCall("mcp__web__search", {"q": "cats"}), ToolCall("Read", {"q": "tax"})])


def test_the_parts_of_a_check_share_its_weight(case):
    parts = case(assertions=[{"text": "T", "check": {"contains_all": ["a"], "files_exist": ["f"]}}]).assertions
    assert parts == (Contains("a", name="T", weight=0.5), FileExists("f", name="T", weight=0.5))


@pytest.mark.parametrize("check", [{"contains_all": ["a"], "rhymes": "ok"}, [{"field": "v", "value": "ok"}]])
def test_a_check_of_an_unknown_kind_goes_whole_to_the_judge(load, check):
    suite = load([{"prompt": "Sum.", "assertions": [{"text": "Sums", "check": check}]}])
    [criterion] = suite.cases[0].assertions
    assert criterion.text.startswith("Sums\n")
    assert '"ok"' in criterion.text
    assert [finding.rule for finding in suite.findings] == ["judged-instead"]


@pytest.mark.parametrize("key", ["expected", "evaluation_criteria"])
def test_each_entry_of_a_map_of_checks_is_a_criterion(case, key):
    criteria = case(**{key: {"verdict": "SAFE", "required": False, "errors": []}}).assertions
    assert [one.text.partition(". ")[2] for one in criteria] == ["verdict: SAFE", "required: false", "errors: []"]


def test_checks_under_execution_are_read(case):
    read = case(execution={"assertions": ["Sums"], "expected_output": "12"})
    assert (read.assertions, read.expected_output) == ((Criterion("Sums"),), "12")
