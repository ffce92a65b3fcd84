"""Behaviour that all reports share."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from skilleval import Case, Results, ResultStore, SkillEvalError, Suite, gate, load_skill, reports, run_trial
from skilleval.assertions import Contains
from skilleval.harnesses import FunctionHarness
from tests.reports import samples


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


READERS = {
    "to_markdown": str,
    "to_json": strict_json,
    "to_benchmark": strict_json,
    "to_jsonl": lambda text: [strict_json(line) for line in text.splitlines()],
    "to_tool_log": lambda text: [strict_json(line) for line in text.splitlines()],
    "to_junit": ElementTree.fromstring,
}
SHAPES = {
    "empty": Results(),
    "errors": samples.results(samples.crash("a"), samples.crash("a", arm="baseline")),
    "only a baseline": samples.results(samples.trial("a", 1, arm="baseline")),
    "mixed": samples.mixed(),
    "several": samples.several(),
    "hostile": samples.hostile(),
}


def everything(found, folder):
    texts = {name: getattr(reports, name)(found) for name in READERS}
    for name, text in texts.items():
        READERS[name](text.encode().decode())
        assert not {"\x00", "\x1b", "\u2028"} & set(text)
    reports.write_run_folder(found, folder)
    reports.write_evaluation(found, folder, previous=found)
    for part in (*found.cases, *found.triggers, *found.findings, gate(found, min_lift=0, previous=found)):
        assert "<script" not in part._repr_html_().encode().decode()
    return texts


@pytest.mark.parametrize("shape", SHAPES)
def test_results_of_any_shape_give_valid_reports(shape, tmp_path):
    everything(SHAPES[shape], tmp_path)


@pytest.mark.parametrize("name", ["to_markdown", "to_json", "to_junit", "to_benchmark"])
def test_one_pass_and_three_crashes_show_their_count(name):
    found = samples.results(samples.trial("a", 1), *(samples.crash("a") for _ in range(3)))
    text = getattr(reports, name)(found)
    assert "it crashed" in text
    assert "3 of 4 trials in error" in text if name == "to_json" else "1 of 4 graded" in text


def test_the_committed_part_of_a_store_is_enough(tmp_path, make_skill):
    skill, agent = make_skill(), FunctionHarness(lambda request, workspace: "Hello", model="own/agent")
    cases = [Case("english", "Greet.", [Contains("Hello")]), Case("french", "Greet.", [Contains("Salut")])]
    trials = [run_trial(case, agent, skills=[skill], sandbox=False) for case in cases]
    store = ResultStore(tmp_path / "store")
    store.save(Results.from_trials(Suite("greeter", cases, skills=[load_skill(skill)]), trials))
    shutil.rmtree(tmp_path / "store" / ".history")
    make_skill(body="Greet in Dutch.")
    stored = store.load(Suite("greeter", [*cases, Case("later", "Wave.")], skills=[load_skill(skill)]))

    texts = everything(stored, tmp_path / "out")
    assert "1 of 2 cases passed, 1 failed; 2 results stale; 1 result missing" in texts["to_markdown"]
    assert "Salut" in texts["to_markdown"]
    assert json.loads(texts["to_jsonl"].splitlines()[0])["replies"] is None
    assert json.loads(texts["to_tool_log"].splitlines()[0])["calls"] is None
    assert gate(stored).exit_code == 2


def test_the_same_input_gives_the_same_bytes_in_any_process(tmp_path):
    found = samples.mixed() + samples.hostile() + samples.several()
    (tmp_path / "found").write_bytes(pickle.dumps(found))
    code = f"""
import pickle, sys
from skilleval import reports
found = pickle.load(open("found", "rb"))
sys.stdout.buffer.write("".join(getattr(reports, name)(found) for name in {list(READERS)}).encode())
"""
    env = {**os.environ, "PYTHONHASHSEED": "7", "LC_ALL": "C", "TZ": "Asia/Tokyo"}
    ran = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True, check=True)
    assert ran.stdout.decode() == "".join(getattr(reports, name)(found) for name in READERS)


def test_printing_results_loads_no_other_report():
    code = """
import sys, skilleval
str(skilleval.Results())
assert not {"jinja2", "xml.etree", "skilleval.reports.markdown"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_every_exported_name_is_there_and_documented():
    assert all(getattr(reports, name).__doc__ for name in reports.__all__)


@pytest.mark.parametrize("name", READERS)
def test_anything_but_results_is_refused(name):
    with pytest.raises(SkillEvalError, match="must be Results"):
        getattr(reports, name)("eval-results")
