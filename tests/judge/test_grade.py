import pickle
import threading

import pytest
from attrs import evolve

from skilleval import Judge, Reply, SkillEvalError, ToolCall, Trial, Usage, Verdict, Workspace, grade
from skilleval.assertions import Command, Contains, Criterion, FileExists, NotRegex, Regex, ToolCalled
from skilleval.harnesses import FunctionHarness
from tests.judge.answers import Answering, answer


class OwnJudge:
    def __init__(self, function):
        self.grade = function


def test_checks_run_first_and_one_conversation_grades_all_criteria(make_outcome):
    harness = Answering(answer(1, 0))
    assertions = [Criterion("polite"), lambda _: not harness.prompts, Criterion("brief"), Contains("Hi")]
    verdicts = grade(assertions, make_outcome("Hi"), judge=harness)
    assert [verdict.status for verdict in verdicts] == ["pass", "pass", "fail", "pass"]
    assert len(harness.prompts) == 1


def test_the_judge_sees_the_files_as_the_agent_left_them_and_cannot_change_them(make_outcome, sandbox, temp):
    def judging(request, workspace):
        found = {name: workspace.read_text(name) for name in workspace.list_files()}
        (workspace.path / "by-judge").touch()
        return answer(int(found == {"a.txt": "agent's"}))

    outcome = make_outcome(wrote={"a.txt": "agent's"}, sandbox=sandbox)
    assertions = [Criterion("untouched"), Command("echo changed > a.txt; touch built"), FileExists("built")]
    assert [verdict.status for verdict in grade(assertions, outcome, judge=FunctionHarness(judging))] == ["pass"] * 3
    assert outcome.workspace.list_files() == ["a.txt", "built"]
    outcome.workspace.close()
    assert not list(temp.iterdir())


def test_the_judges_usage_is_counted_once_and_apart_from_the_agents(make_outcome):
    outcome = evolve(make_outcome(), replies=[Reply("Hi", usage=Usage(input_tokens=7, output_tokens=3))])
    verdicts = grade([Criterion("polite"), Criterion("brief")], outcome, judge=Answering(answer(1, 1)))
    trial = Trial.from_outcome(outcome, verdicts, model="test/agent")
    assert (trial.usage.tokens, trial.judge_usage.tokens) == (10, 110)


def test_no_judge_skips_criteria(make_outcome):
    verdicts = grade([Criterion("polite"), Contains("Hi")], make_outcome("Hi"), judge=None)
    assert [verdict.status for verdict in verdicts] == ["skip", "pass"]


def test_without_a_key_or_login_only_criteria_are_in_error(make_outcome, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    criterion, check = grade([Criterion("polite"), Contains("Hi")], make_outcome("Hi"))
    assert (criterion.status, check.status) == ("error", "pass")
    assert "ANTHROPIC_API_KEY" in criterion.reason
    with pytest.raises(SkillEvalError, match="ANTHROPIC_API_KEY"):
        Judge().preflight()


def test_a_function_can_ask_the_judge_itself(make_outcome):
    [verdict] = grade([lambda outcome: Criterion("polite").check(outcome)], make_outcome(), judge=Answering(answer(0)))
    assert (verdict.status, verdict.text, verdict.usage.tokens) == ("fail", "polite", 110)


def test_any_object_with_grade_is_a_judge_and_criteria_keep_their_weight(make_outcome):
    judge = OwnJudge(lambda criteria, outcome: [Verdict("pass") for _ in criteria])
    [verdict] = grade([Criterion("polite", weight=3, required=True)], make_outcome(), judge=judge)
    assert (verdict.status, verdict.text, verdict.weight, verdict.required) == ("pass", "polite", 3, True)


@pytest.mark.parametrize(
    "judge",
    [
        OwnJudge(lambda *_: 1 / 0),
        OwnJudge(lambda *_: []),
        OwnJudge(lambda *_: [True]),
        OwnJudge(lambda *_: None),
        Answering(lambda _: 1 / 0),
    ],
)
def test_a_judge_that_breaks_gives_errors(make_outcome, judge):
    [verdict] = grade([Criterion("polite")], make_outcome(), judge=judge)
    assert verdict.status == "error"
    assert verdict.reason.startswith("judge_error: ")


def test_a_cancelled_run_asks_no_judge(make_outcome):
    harness, cancel = Answering(answer(1)), threading.Event()
    cancel.set()
    with pytest.raises(SkillEvalError, match="stopped"):
        grade([Criterion("polite")], evolve(make_outcome(), workspace=Workspace(cancel=cancel)), judge=harness)
    assert not harness.prompts


@pytest.mark.parametrize("judge", [Judge, True, "", print])
def test_what_cannot_judge_is_refused(make_outcome, judge):
    with pytest.raises(SkillEvalError, match="can't judge"):
        grade([Criterion("polite")], make_outcome(), judge=judge)


def test_a_judge_pickles():
    judge = Judge(instructions="Be strict.")
    assert pickle.loads(pickle.dumps(judge)) == judge
    assert judge.model == "anthropic/claude-sonnet-4-6"


def test_passing_checks_of_the_reply_look_at_neither_environment_nor_disk(make_outcome):
    class Untouchable:
        def __getattr__(self, name):
            pytest.fail(f"the workspace was asked for its {name}")

    outcome = make_outcome("word " * 500, calls=[ToolCall("Write", {"content": "word " * 500})])
    assertions = [Contains("word"), Regex("wo.d"), NotRegex("TODO"), ToolCalled("Write")]
    verdicts = grade(assertions, evolve(outcome, workspace=Untouchable()))
    assert [verdict.status for verdict in verdicts] == ["pass"] * 4
