import json
import re
import shutil
import tempfile
from pathlib import Path

import pytest
import yaml
from hypothesis import example, given
from hypothesis import strategies as st

from skilleval import LoadError, SkillEvalError, check, load_suite, load_suites
from skilleval.loaders import convert

PLAIN = {"id": 1, "prompt": "Sum it", "expected_output": "The sum", "assertions": ["Names the total"]}
FULL = {
    "id": "010",
    "name": "no",
    "prompt": "Sum it.\n\n  Then stop.\n",
    "files": ["evals/files/a.csv", "files/b.csv", "../../data", {"path": "c.txt", "content": "c\r\n"}],
    "tags": ["quick"],
    "policy": "always",
    "allowed_tools": "Read Bash(git *)",
    "max_turns": 3,
    "timeout_seconds": 1.5,
    "should_trigger": True,
    "must_not": ["Guesses"],
    "assertions": [
        "README.md",
        {"text": "Quotes {{ output }}", "weight": 2, "required": True, "name": "quotes"},
        {"type": "contains", "value": "1.10", "path": "out.md", "ignore_case": True},
        {"type": "contains_all", "values": ["a", "b"], "path": "out.md"},
        {"type": "equals", "value": "null", "weight": 0},
        {"type": "regex", "pattern": r"^\d+$"},
        {"type": "not_contains", "value": "a.b", "path": "out.md"},
        {"type": "file_exists", "path": "out.md"},
        {"type": "file_absent", "path": "tmp"},
        {"type": "command", "run": "test -f 'a b'", "requires": ["sh"], "cwd": "data", "expect_exit": 1},
        {"type": "tool_call", "tool": "Bash", "pattern": "git"},
        {"type": "tool_not_called", "tool": "Write"},
    ],
}


@pytest.fixture
def evals(make_skill, tmp_path):
    """Write a skill's evals.json, in a repository with another skill and some fixtures."""
    skill = make_skill(files={"evals/files/a.csv": "a\r\n", "evals/files/b.csv": "b"})
    make_skill("other")
    (tmp_path / ".git").mkdir()
    (tmp_path / "data").mkdir()
    (tmp_path / "data/d.txt").write_text("d")

    def write(*cases, **top):
        (file := skill / "evals/evals.json").write_text(json.dumps({"evals": cases, **top}))
        return file

    return write


def test_the_text_saved_beside_the_source_loads_as_the_same_suite(evals):
    bare = {"prompt": "Sum", "expected_output": "42", "allowed_tools": [], "should_trigger": False}
    source = evals(PLAIN, FULL, bare, tags=["sums"], models=["anthropic"], description="Sums: all")
    before = set(source.parent.iterdir())
    text = convert(source)
    assert set(source.parent.iterdir()) == before
    assert convert(source, source.parent) == text == source.with_name("EVAL.yaml").read_text()
    assert load_suite(source.with_name("EVAL.yaml")) == load_suite(source)
    assert load_suite(source.with_name("EVAL.yaml")).findings == ()
    assert [test["id"] for test in yaml.safe_load(text)["tests"]][:2] == ["1", "010"]


@pytest.mark.parametrize(
    "relative", ["EVAL.yaml", "deep/down/x.yml", "skills/greeter/a.yaml", "evals/greeter/EVAL.yaml"]
)
def test_anywhere_in_the_repository_it_keeps_its_skill_and_its_fixtures(evals, tmp_path, relative):
    old = load_suite(source := evals(FULL))
    convert(source, tmp_path / relative)
    new = load_suite(tmp_path / relative)
    assert (new.skills, new.cases[0].prompt) == (old.skills, old.cases[0].prompt)
    assert new.cases[0].files == old.cases[0].files


def test_outside_the_repository_it_warns_of_the_skill(evals, temp):
    with pytest.warns(UserWarning, match="would run without it"):
        convert(source := evals(PLAIN), temp)
    assert load_suite(temp / "EVAL.yaml").cases == load_suite(source).cases


def test_a_folder_from_which_the_fixtures_are_out_of_reach_is_refused(evals, temp):
    with pytest.raises(LoadError, match='the fixtures of case "010"'):
        convert(evals(FULL), temp)
    assert not any(temp.iterdir())


def test_a_folder_where_it_would_test_another_skill_is_refused(evals, tmp_path):
    with pytest.raises(LoadError, match="would test the skill in"):
        convert(evals(PLAIN), to := tmp_path / "skills/other/EVAL.yaml")
    assert not to.exists()


def test_a_folder_that_is_the_whole_workspace_stays_so(evals, tmp_path):
    convert(source := evals({**PLAIN, "workspace": "files"}), tmp_path)
    assert load_suite(tmp_path / "EVAL.yaml").cases == load_suite(source).cases


def test_evolves_rules_survive(evals, tmp_path):
    case = {"id": "a", "prompt": "Sum {% if %}", "expected_output": "Context only", "files": ["files/a.csv"]}
    source = evals(case, **{"$schema": "https://example.com/evolve/evals.schema.json"})
    convert(source, tmp_path)
    [new] = load_suite(tmp_path / "EVAL.yaml").cases
    assert (new.prompt, new.assertions, new.files) == (case["prompt"], (), {"a.csv": source.parent / "files/a.csv"})


def test_a_conversation_keeps_its_turns_and_its_shares_of_the_score(evals, tmp_path):
    convert(evals({"user_turns": ["Hi", "Sum"], "assertions": ["Sums up", {"text": "Is kind", "weight": 3}]}), tmp_path)
    [case] = load_suite(tmp_path / "EVAL.yaml").cases
    assert [turn.prompt for turn in case.turns] == ["Hi", "Sum"]
    assert [assertion.weight for assertion in case.assertions] == [0.25, 0.75]


def test_a_missing_fixture_stays_missing_until_it_is_added(evals):
    source = evals({**PLAIN, "files": ["files/new.csv"]})
    convert(source, to := source.with_name("EVAL.yaml"))
    assert load_suite(to).cases[0].error.startswith("file_copy_error")
    (source.parent / "files/new.csv").touch()
    assert list(load_suite(to).cases[0].files) == ["files/new.csv"]


@pytest.mark.parametrize("fault", [{"assertions": [{"type": "regex", "pattern": "("}]}, {"scaffold": "make.sh"}])
def test_a_case_that_would_lose_a_check_or_its_set_up_is_refused(evals, fault):
    with pytest.raises(LoadError, match=r"evals\.json:1: can't be converted until"):
        convert(evals({**PLAIN, **fault}))


def test_keys_that_are_left_behind_are_named_in_a_comment(evals):
    text = convert(evals({**PLAIN, "odd\ntests: []": 1}))
    assert '"odd tests: []"' in text
    assert len(yaml.safe_load(text)["tests"]) == 1


def test_the_assertions_that_the_comments_offer_load(evals):
    source = evals(PLAIN)
    source.with_name("grade.py").touch()
    text = convert(source)
    offered = [line.replace("...", "Is kind") for line in re.findall(r"^# +(- \{.*\})", text, re.MULTILINE)]
    source.with_name("EVAL.yaml").write_text(text + "".join(f"      {line}\n" for line in offered))
    suite = load_suite(source.with_name("EVAL.yaml"))
    assert (len(suite.cases[0].assertions), suite.findings) == (5, ())


def test_nothing_is_overwritten(evals):
    source = evals(PLAIN)
    (to := source.with_name("EVAL.yaml")).write_text("mine")
    with pytest.raises(SkillEvalError, match="exists"):
        convert(source, to)
    with pytest.raises(SkillEvalError, match="not named like YAML"):
        convert(source, source)
    assert to.read_text() == "mine"


def test_check_warns_while_both_files_are_there(evals):
    convert(source := evals(PLAIN, {**PLAIN, "id": 2, "prompt": "Add it"}), source.parent)
    assert [(found.rule, found.path.name) for found in check(source.parents[1])] == [("repeated-case", "EVAL.yaml")]
    source.unlink()
    assert check(source.parents[1]) == []


PIECES = [
    "${{ HOME }}",
    "{{ x }}",
    "{% if %}",
    "{",
    "\n",
    " ",
    "\t",
    "\r",
    "\x85",
    "\u2028",
    "#",
    ": ",
    "'",
    '"',
    "---",
]
AWKWARD = st.lists(st.sampled_from([*PIECES, "null", "a.md", "file://", "😀"]) | st.text(max_size=2), max_size=6)


@given(AWKWARD.map("".join).filter(str.strip))
@example("{{ output }} ")
@example("a\n\n")
@example("~")
def test_any_text_stays_text(text):
    prompt = text.lstrip("\n")
    checks = [text, {"type": "contains", "value": text, "name": text}]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "evals.json")
        source.write_text(json.dumps([{"id": text, "prompt": prompt, "expected_output": text, "assertions": checks}]))
        convert(source, folder)
        assert load_suite(Path(folder, "EVAL.yaml")).cases == load_suite(source).cases


def test_published_files_load_back_the_same(shared, tmp_path):
    shutil.copytree(shared / "real/corpus", tmp_path / "corpus")
    shutil.copytree(shared / "real/workflow-plugin", tmp_path / "corpus/plugin")
    converted = 0
    for repository in filter(Path.is_dir, (tmp_path / "corpus").iterdir()):
        (repository / ".git").mkdir(exist_ok=True)
        sources = {case.source for suite in load_suites(repository) for case in suite.cases}
        for source in (source for source in sources if source.suffix == ".json"):
            old = load_suite(source)
            if any(found.rule == "unsupported" for found in old.findings):
                continue
            convert(source, to := source.with_name("converted.eval.yaml"))
            new = load_suite(to)
            to.unlink()
            assert (new.skills, new.triggers) == (old.skills, old.triggers)
            for was, now in zip(old.cases, new.cases, strict=True):
                assert (now.id, now.turns, now.expected_output) == (was.id, was.turns, was.expected_output)
                assert len(now.turns) > 1 or now.assertions == was.assertions
                assert now.error.startswith("file_copy_error") if was.error else now.files == was.files
            converted += 1
    assert converted > 50
