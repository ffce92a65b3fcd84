import pytest

from skilleval import Trigger, load_suite, load_suites
from skilleval.assertions import Criterion

LABELLED = [{"query": "Sum", "should_trigger": True}, {"query": "Sing", "should_trigger": False}]
SIDES = {"should_trigger": ["Sum"], "should_not_trigger": ["Sing"]}
BOTH = (Trigger("Sum", True), Trigger("Sing", False))


@pytest.mark.parametrize(
    "content",
    [
        LABELLED,
        *({key: LABELLED} for key in ("triggers", "cases", "evals", "queries", "eval_queries")),
        SIDES,
        {"triggers": SIDES},
        {"positive": ["Sum"], "negative": [{"prompt": "Sing"}]},
        [{"prompt": "Sum", "expected_trigger": True}, {"prompt": "Sing", "expected_trigger": "false"}],
        {"cases": [{"prompt": "Sum", "kind": "positive"}, {"prompt": "Sing", "kind": "negative"}]},
    ],
)
def test_every_shape_gives_the_triggers_whatever_the_file_is_called(load, content):
    suite = load(content, "_smoke.json")
    assert (suite.triggers, suite.cases, suite.findings) == (BOTH, (), ())


@pytest.mark.parametrize("top", [{"triggers": LABELLED}, {"trigger_evaluation": SIDES}, SIDES])
def test_triggers_may_be_written_beside_the_cases(load, top):
    suite = load({**top, "evals": [{"prompt": "Add.", "assertions": ["Adds"]}]})
    assert (suite.triggers, len(suite.cases), suite.findings) == (BOTH, 1, ())


@pytest.mark.parametrize("bad", [{"query": "Hm"}, {"query": "Hm", "should_trigger": "maybe"}, {"query": ""}, "Hm"])
def test_a_bad_trigger_is_a_finding_and_gets_no_guessed_label(load, bad):
    suite = load([*LABELLED, bad])
    [finding] = suite.findings
    assert (suite.triggers, finding.severity) == (BOTH, "error")
    assert finding.message.startswith("trigger 3: ")


@pytest.mark.parametrize(
    "content",
    [
        {"skills": [{"name": "a", "positive": ["A"], "negative": ["X"]}, {"name": "b", "positive": ["B"]}]},
        {"cases": [{"prompt": "A", "expect": "a"}, {"prompt": "B", "expect": "b"}, {"prompt": "X", "expect": None}]},
    ],
)
def test_a_file_for_several_skills_is_shared_among_them(write, content):
    root = write("skills/a", "skills/b", "skills/c", files={"evals/triggers.json": content}, git=True)
    assert [suite.name for suite in load_suites(root)] == ["a", "b"]
    assert load_suite(root / "skills/a").triggers == (Trigger("A", True, skill="a"), Trigger("X", False, skill="a"))
    whole = load_suite(root / "evals/triggers.json")
    assert [skill.name for skill in whole.skills] == ["a", "b"]
    assert [skill.name for skill in whole.neighbours] == ["c"]
    assert Trigger("B", True, skill="b") in whole.triggers


def test_one_word_under_expect_is_an_answer_unless_it_names_a_skill(load):
    suite = load({"cases": [{"prompt": "The capital of France?", "expect": "paris"}]})
    assert (suite.triggers, suite.cases[0].assertions) == ((), (Criterion("paris"),))


@pytest.mark.parametrize(("git", "neighbours"), [(True, ["far", "near"]), (False, ["near"])])
def test_neighbours_are_the_repositorys_skills_or_else_those_beside(write, git, neighbours):
    root = write("one/sums", "one/near", "two/far", files={"one/sums/evals/triggers.json": LABELLED}, git=git)
    assert sorted(skill.name for skill in load_suite(root / "one/sums").neighbours) == neighbours
