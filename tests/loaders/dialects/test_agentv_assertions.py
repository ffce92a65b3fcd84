import sys

import pytest

from skilleval import Usage


@pytest.fixture
def suite(load):
    def suite(*checks, files=(), **keys):
        return load({"tests": [{"id": "a", "input": "Help.", "assert": list(checks), **keys}]}, "EVAL.yaml", files)

    return suite


@pytest.fixture
def graded(suite):
    def case(*checks, **keys):
        loaded = suite(*checks, **keys)
        assert loaded.findings == ()
        return loaded.cases[0]

    return case


def test_judged_and_exact_checks_mix_and_the_threshold_is_four_fifths(graded, run):
    case = graded(
        {"name": "kind", "type": "llm-judge", "prompt": "Is kind"},
        {"name": "number", "type": "contains", "value": 4711},
        {"name": "steps", "type": "llm_judge", "prompt": "Gives steps"},
    )
    trials = [run(case, "Parcel 4711", marks={"Is kind": mark}) for mark in (1, 0.4, 0.3)] + [run(case, "Sorry")]
    assert [trial.status for trial in trials] == ["pass", "pass", "fail", "fail"]
    assert [verdict.text for verdict in trials[0].verdicts] == ["kind", "number", "steps"]
    assert trials[1].score == pytest.approx(0.8)


def test_a_failed_required_assertion_fails_whatever_the_score(graded, run):
    heavy, judged = {"type": "contains", "value": "a", "weight": 9}, {"type": "llm-grader", "prompt": "Good"}
    statuses = [
        run(graded(heavy, {**judged, "required": r}), "a", marks={"Good": 0.7}).status for r in (False, True, 0.6)
    ]
    assert statuses == ["pass", "fail", "pass"]


@pytest.mark.parametrize(
    ("check", "good", "bad"),
    [
        ({"type": "contains", "value": "Oslo"}, "in Oslo", "in oslo"),
        ({"type": "icontains", "value": "Oslo"}, "in oslo", "in Bergen"),
        ({"type": "contains-any", "value": ["a", "b"]}, "b", "c"),
        ({"type": "icontains_all", "value": ["a", "b"]}, "BA", "a"),
        ({"type": "contains-any", "value": ["a", "b"], "negate": True}, "c", "b"),
        ({"type": "not-contains", "value": "a"}, "c", "a"),
        ({"type": "starts-with", "value": "Dear"}, " Dear you", "My Dear"),
        ({"type": "ends-with", "value": "."}, "Yes.\n", "Yes. No"),
        ({"type": "regex", "value": "^a(?=b)", "flags": "i"}, "AB", "x\nab"),
        ({"type": "equals", "value": 4}, "4\n", "44"),
        ({"type": "is_json"}, '{"a": 1}', "{a: 1}"),
    ],
)
def test_checks_of_text(graded, run, check, good, bad):
    assert [run(graded(check), text).status for text in (good, bad)] == ["pass", "fail"]


def test_a_negated_check_of_a_missing_file_fails(graded, run):
    assert run(graded({"type": "not-contains", "value": "a", "path": "gone.md"})).status == "fail"


def trajectory(mode, *steps, **keys):
    return {"type": "tool-trajectory", "mode": mode, "expected": [{"tool": step} for step in steps], **keys}


FIND = {"tool": "find", "args": {"n": 2}}


@pytest.mark.parametrize(
    ("check", "calls", "score"),
    [
        (trajectory("any_order", minimums={"a": 2, "b": 1}), "aba", 1),
        (trajectory("any_order", minimums={"a": 2, "b": 1}), "ab", 0.5),
        (trajectory("in_order", *"ab"), "axb", 1),
        (trajectory("in_order", *"ab"), "ba", 0.5),
        (trajectory("exact", *"ab"), "ax", 0.5),
        (trajectory("in_order", expected=[FIND]), [("find", {"n": 2})], 1),
        (trajectory("in_order", expected=[FIND]), [("find", {"n": 2, "m": 1})], 0),
        (trajectory("in_order", expected=[FIND], args_match="superset"), [("find", {"n": 2, "m": 1})], 1),
        ({"type": "trajectory:tool-used", "value": {"name": "a", "min": 2}}, "ab", 0),
        ({"type": "trajectory:tool-used", "value": {"pattern": "db.*"}}, ["db.read"], 1),
        ({"type": "not-trajectory:tool-used", "value": "a"}, "b", 1),
        ({"type": "trajectory:tool-sequence", "value": {"steps": ["a", "b"]}}, "ba", 0),
        (
            {"type": "trajectory:tool-args-match", "value": {"name": "a", "args": {"n": 2}}},
            [("a", {"n": 2, "m": 1})],
            1,
        ),
        ({"type": "trajectory:step-count", "value": {"type": "tool", "max": 2}}, "abc", 0),
        ({"type": "execution-metrics", "max_tool_calls": 2, "max_tokens": 100}, "abc", 0.5),
        ({"type": "cost", "budget": 0.01}, "", 0),
        ({"type": "token-usage", "max_total": 50}, "", 1),
        ({"type": "latency", "threshold": 60000}, "", 1),
    ],
)
def test_checks_of_calls_and_usage(graded, run, check, calls, score):
    assert run(graded(check), calls=calls, usage=Usage(input_tokens=30, output_tokens=10, cost=0.02)).score == score


@pytest.mark.parametrize(
    ("check", "status"),
    [
        ({"type": "skill-trigger", "skill": "sums"}, "pass"),
        ({"type": "skill-trigger", "skill": "sums", "should_trigger": False}, "fail"),
        ({"type": "not-skill-used", "value": "other"}, "pass"),
    ],
)
def test_whether_a_skill_opened_stays_out_of_the_lift(suite, run, check, status):
    loaded = suite(check)
    trial = run(loaded.cases[0], calls=[("Skill", {"skill": "sums"})], skills=loaded.skills)
    assert (trial.status, trial.verdicts[0].in_lift) == (status, False)


def test_sentences_are_one_rubric_and_each_is_required(graded, run):
    trial = run(graded("One", "Two", {"type": "contains", "value": "a", "weight": 9}), "a", marks={"Two": 0})
    assert (trial.status, trial.score) == ("fail", pytest.approx(0.95))


def test_rubrics_have_weights_and_score_ranges(graded, run):
    ranged = {"outcome": "Exact", "weight": 3, "score_ranges": {"0": "wrong", "10": "right"}}
    case = graded({"type": "rubrics", "criteria": [ranged, {"outcome": "Kind", "required": False}]})
    trial = run(case, marks={"Exact": 8})
    assert (trial.status, trial.score) == ("pass", pytest.approx(0.85))


def test_a_judges_prompt_file_is_filled_in(graded):
    files = {"evals/judge.md": "Asked: {{question}} Wanted: {{ criteria }}, as in {{reference_answer}}. {{answer}}"}
    case = graded({"type": "llm-grader", "prompt": "./judge.md"}, files=files, criteria="Sums", expected_output="4")
    assert case.assertions[0].text == "Asked: Help. Wanted: Sums, as in 4. (the agent's reply)"
    assert "judge.md" in [path.name for path in case.hide]


def test_criteria_that_nothing_grades_are_reported(suite):
    findings = suite({"type": "is-json"}, criteria="Is right").findings
    assert [finding.rule for finding in findings] == ["criteria-not-graded"]


A, B = ({"name": name, "type": "contains", "value": name} for name in "ab")


@pytest.mark.parametrize(
    ("group", "verdict"),
    [
        ({"type": "composite", "aggregator": {"weights": {"a": 0.9, "b": 0.1}}}, ("pass", 0.9)),
        ({"type": "composite", "aggregator": {"type": "threshold", "threshold": 0.5}}, ("pass", 0.5)),
        ({"type": "composite"}, ("fail", 0.5)),
        ({"type": "assert-set"}, ("fail", 0.5)),
        ({"type": "assert-set", "threshold": 0.5}, ("pass", 0.5)),
    ],
)
def test_composites(graded, run, group, verdict):
    [found] = run(graded({**group, "assert": [A, B]}), "a").verdicts
    assert (found.status, found.score) == verdict


def test_field_accuracy(graded, run):
    fields = [
        {"path": "shop.name", "weight": 2},
        {"path": "day", "match": "date", "formats": ["DD/MM/YYYY"]},
        {"path": "rows[0]", "match": "numeric_tolerance", "tolerance": 1},
    ]
    expected = [{"role": "assistant", "content": {"shop": {"name": "A"}, "day": "2026-03-01", "rows": [10]}}]
    case = graded({"type": "field-accuracy", "fields": fields}, expected_output=expected)
    assert run(case, '{"shop": {"name": "A"}, "day": "01/03/2026", "rows": [12]}').score == 0.75


def test_a_code_judge_gets_the_test_and_its_own_settings(graded, run):
    script = """import json, sys
given = json.load(sys.stdin)
assert (given["question"], given["criteria"], given["reference_answer"]) == ("Help.", "Sums", "4")
print(json.dumps({"score": given["config"]["mark"] * given["metadata"]["share"] * (given["answer"] == "4")}))
"""
    check = {"type": "code-judge", "command": [sys.executable, "../judges/j.py"], "mark": 0.9}
    keys = {"criteria": "Sums", "expected_output": "4", "metadata": {"share": 1}}
    trial = run(graded(check, files={"judges/j.py": script}, **keys), "4")
    assert (trial.error, trial.status, trial.score) == (None, "pass", 0.9)


def test_includes_are_read_up_to_a_depth_limit(suite, graded):
    assert len(graded({"include": "both"}, files={".agentv/templates/both.yaml": {"assert": [A, B]}}).assertions) == 2
    loop = {"include": "./loop.yaml"}
    assert "nested more than 3" in suite(loop, files={"evals/loop.yaml": {"assert": [loop]}}).cases[0].error


@pytest.mark.parametrize(
    "check",
    [
        {"type": "contains", "value": ""},
        {"type": "contians", "value": "a"},
        {"type": "regex", "value": "("},
        {"type": "execution-metrics"},
        {"type": "tool-trajectory", "mode": "in_order"},
        {"type": "composite", "assert": []},
        {"type": "composite", "assert": [A], "aggregator": {"weights": {"c": 1}}},
        {"type": "code-judge", "command": ["python", "gone.py"]},
        {"type": "llm-judge", "prompt": "./gone.md"},
        {"type": "field-accuracy", "fields": [{"path": "a"}]},
        {"type": "tool_not_called", "tool": "Bash(rm *)"},
    ],
)
def test_a_check_that_could_not_work_is_an_error_before_any_run(suite, check):
    loaded = suite(check)
    assert loaded.cases[0].error
    assert "error" in [finding.severity for finding in loaded.findings if finding.line]
