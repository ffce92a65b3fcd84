import contextlib
import json
import pickle

import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from skilleval import LoadError, load_suite, load_suites
from skilleval.loaders import aliases
from skilleval.loaders.assertion_types import TYPES

# Each example writes over the one file.
reusing_the_folder = settings(suppress_health_check=list(HealthCheck))

VALID = json.dumps({"evals": [{"id": 1, "prompt": "Sum.", "assertions": ["A", {"type": "regex", "pattern": "a"}]}]})
KNOWN = sorted(
    {key for table in vars(aliases).values() if isinstance(table, tuple) for key in table} | {*aliases.LABELS}
)
OTHERS = ["id", "name", "files", "context", "content", "policy", "tags", "models", "weight", "kind", "skills", "cwd"]
OTHERS += ["requires", "expect_exit", "max_turns", "values", "contains_all", "matches_any", "ignore_case"]
KEYS = st.sampled_from(KNOWN) | st.sampled_from(OTHERS)
SCALARS = st.sampled_from([None, True, False, 0, -1, 1.5, 1e300, "", " ", "a", "(", "..", "\0", "\ud800", "x" * 300])
VALUES = st.recursive(SCALARS, lambda x: st.lists(x, max_size=2) | st.dictionaries(KEYS, x, max_size=2), max_leaves=4)
MAPS = st.dictionaries(KEYS, VALUES, max_size=3)
CHECKS = st.builds(lambda kind, rest: {"type": kind, **rest}, st.sampled_from(sorted(TYPES)), MAPS) | VALUES
CASES = st.builds(lambda checks, rest: {"prompt": "Sum.", "assertions": checks, **rest}, st.lists(CHECKS), MAPS)
TRIGGERS = MAPS.map(lambda rest: {"query": "Sum", "should_trigger": True, **rest})


def loads_or_says_why(write, name, content):
    root = write("sums", files={name: content}, git=True)
    with contextlib.suppress(LoadError):
        load_suite(root / name)
    for suite in load_suites(root):
        assert pickle.loads(pickle.dumps(suite)) == suite
        for case in suite.cases:
            is_graded = case.assertions or any(turn.assertions for turn in case.turns)
            assert case.error or case.skip or (case.turns and is_graded)
            assert all(turn.prompt.encode() for turn in case.turns)


@pytest.mark.parametrize("name", ["sums/evals/evals.json", "sums/evals/evals.yaml"])
@reusing_the_folder
@given(data=st.binary(max_size=60) | st.text('[]{}:,"\\&*!|>-?#%/ \na1<', max_size=30).map(str.encode))
def test_any_bytes_give_a_suite_or_a_load_error(write, name, data):
    loads_or_says_why(write, name, data)


@pytest.mark.parametrize("text", [VALID, yaml.safe_dump(json.loads(VALID))], ids=["json", "yaml"])
@reusing_the_folder
@given(at=st.integers(0, 90), cut=st.integers(0, 5), put=st.binary(max_size=3))
def test_a_damaged_suite_gives_a_suite_or_a_load_error(write, text, at, cut, put):
    loads_or_says_why(write, "sums/evals/evals.yaml", text[:at].encode() + put + text[at + cut :].encode())


@pytest.mark.parametrize("name", ["sums/evals/evals.json", "evals/evals.json"])
@reusing_the_folder
@given(entries=st.lists(CASES | TRIGGERS | MAPS, min_size=1, max_size=2), top=MAPS)
def test_any_value_under_any_key_gives_a_suite_or_a_load_error(write, name, entries, top):
    loads_or_says_why(write, name, {"evals": entries, **top})
