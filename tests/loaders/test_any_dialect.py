"""A valid file of each dialect, damaged or saved in another way."""

import contextlib
import copy
import json
import pickle

import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from skilleval import LoadError, load_suite, load_suites

CHECKS = [
    "Is kind, café",
    {"type": "regex", "value": "a", "flags": "i", "negate": True, "weight": 2, "required": 0.5, "name": "r"},
    {"type": "rubrics", "criteria": [{"outcome": "a", "score_ranges": {"0": "b"}, "required_min_score": 5}]},
    {"type": "composite", "assert": [{"type": "is-json", "name": "j"}], "aggregator": {"weights": {"j": 1}}},
    {"type": "tool-trajectory", "mode": "exact", "expected": [{"tool": "a", "args": {"b": 1}}], "args_match": "exact"},
    {"type": "trajectory:tool-used", "value": {"name": "a", "min": 1}},
    {"type": "execution-metrics", "max_tokens": 5, "target_exploration_ratio": 0.5},
    {"type": "field-accuracy", "fields": [{"path": "a", "match": "numeric_tolerance", "tolerance": 1}]},
    {"type": "code-judge", "command": ["true"], "cwd": ".", "config": {"a": 1}, "timeout_ms": 5},
    {"type": "llm-judge", "prompt": "{{ q }} {{ answer }}"},
    {"type": "skill-trigger", "skill": "sums", "should_trigger": True},
]
MESSAGES = [{"role": "system", "content": "a"}, {"role": "user", "content": [{"type": "text", "value": "{{ q }}"}]}]
REPOSITORY = {"path": "r", "source": {"url": "https://example.com/r.git"}, "checkout": {"ref": "a", "ancestor": 1}}
GRADERS = [
    {"type": "regex", "name": "a", "pattern": "é", "match": "count:1", "target": {"source": "file", "path": "a"}},
    {"type": "tool_used", "tool": "Skill", "input_match": "a", "min": 1, "max": 2, "arm": "both", "weight": 2},
    {"type": "tool_order", "before": "a", "after": {"tool": "b"}},
    {"type": "file_exists", "path": "a", "exists": False},
    {"type": "llm", "criteria": "a", "focus": "trace"},
]
FILES = {
    "evals/EVAL.yaml": {
        "name": "a",
        "tags": {"a": "b"},
        "env": {"A": "b"},
        "providers": [{"id": "a"}],
        "prompts": [MESSAGES, {"id": "b", "prompt": "{{ q }}"}],
        "workspace": {"repos": [REPOSITORY], "hooks": {"before_all": {"command": ["true"], "env": {"A": "b"}}}},
        "environment": {"workdir": "w", "setup": {"command": ["true"], "cwd": "."}},
        "default_test": {"vars": {"q": "a"}, "threshold": 0.5},
        "scenarios": [
            {"config": [{"id": "c", "assert": ["a"]}], "tests": [{"turns": [{"input": "a"}], "assert": ["b"]}]}
        ],
        "tests": [{"id": "a", "vars": {"expected_output": {"a": 1}}, "metadata": {"a": 1}, "assert": CHECKS}],
    },
    "evals/a.eval.yaml": {
        "suite": "café",
        "agent": "a",
        "judgeContext": "a",
        "cases": [
            {
                "name": "a",
                "contextParams": {"a": 1},
                "turns": [{"user": "a", "assertions": [{"type": "matches", "value": "a", "weight": 1}]}],
                "finalAssertions": [{"type": "llm_judge", "criteria": "a"}],
            }
        ],
    },
    "evals/a/case.yaml": {
        "schema_version": "1.1",
        "name": "a",
        "runs": 1,
        "plugins": ["../.."],
        "context": {"add_dirs": [], "scaffold_script": None},
        "execution": {"prompt": "/a:b", "allowed_tools": ["Read"], "env": {"EVAL_A": "b"}},
        "graders": GRADERS,
    },
}
ODD = [
    None,
    True,
    0,
    -1,
    1.5,
    1e300,
    "",
    " ",
    "(",
    "..",
    "\0",
    "\ud800",
    "x" * 300,
    "{{ a.b }}",
    "file://",
    "*",
    "a.md",
]
ODD += [[], {}, [[]], [None], {"a": None}, [{"role": []}], {"type": []}, ["a", {"type": {}, "value": {}}]]


def key_paths(data, keys=()):
    for key in data if isinstance(data, dict) else range(len(data)) if isinstance(data, list) else ():
        yield (*keys, key)
        yield from key_paths(data[key], (*keys, key))


def with_value(data, keys, value):
    parent = data = copy.deepcopy(data)
    for key in keys[:-1]:
        parent = parent[key]
    parent[keys[-1]] = value
    return data


def loads_or_says_why(write, name, content):
    root = write("skills/sums", files={name: content}, git=True)
    with contextlib.suppress(LoadError):
        suite = load_suite(root / name)
        assert pickle.loads(pickle.dumps(suite)) == suite
        for case in suite.cases:
            is_graded = case.assertions or any(turn.assertions for turn in case.turns)
            assert case.error or case.skip or (case.turns and is_graded)
            assert all(turn.prompt.encode() for turn in case.turns)


@pytest.mark.parametrize("name", FILES)
@settings(suppress_health_check=list(HealthCheck))
@given(data=st.data())
def test_any_value_at_any_position_gives_a_suite_or_a_load_error(write, name, data):
    keys = data.draw(st.sampled_from(list(key_paths(FILES[name]))))
    loads_or_says_why(write, name, with_value(FILES[name], keys, data.draw(st.sampled_from(ODD))))


@pytest.mark.parametrize("name", FILES)
@settings(suppress_health_check=list(HealthCheck))
@given(at=st.floats(0, 1), cut=st.integers(0, 5), put=st.binary(max_size=3))
def test_any_damage_gives_a_suite_or_a_load_error(write, name, at, cut, put):
    text = yaml.safe_dump(FILES[name]).encode()
    loads_or_says_why(write, name, text[: (start := int(at * len(text)))] + put + text[start + cut :])


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("cp1252", "\r")]
)
def test_a_file_saved_in_another_way_gives_the_same_suite(write, name, encoding, line_end):
    [clean] = load_suites(write("skills/sums", files={name: json.dumps(FILES[name])}, git=True))
    assert not any(case.error or case.skip for case in clean.cases)
    text = "# A comment\n" + yaml.safe_dump(FILES[name], allow_unicode=True, sort_keys=False)
    assert load_suites(write(files={name: text.replace("\n", line_end).encode(encoding)})) == [clean]
