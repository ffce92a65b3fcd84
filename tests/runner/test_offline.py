import json

import pytest

from skilleval import Case, Judge, Reply, SkillEvalError, Suite, ToolCall, Turn, load_skill, run_trial
from skilleval.assertions import Contains, Criterion, FileAbsent, FileExists, ToolCalled
from skilleval.harnesses import FunctionHarness
from skilleval.runner.offline import Answer, case_input, grade_answers, judge_prompts, overview
from tests.judge.answers import Answering, answer

GREET = Case(1, "Greet Ada.", [Contains("Bonjour"), Criterion("It is polite")], expected_output="A French greeting")
CHAT = Case(
    "chat", turns=[Turn("Hi", [Criterion("Warm")]), Turn("Bye", [Contains("bye")])], assertions=[Criterion("Short")]
)
SUITE = Suite("greeting", [GREET, CHAT], judge_instructions="Be strict.")


def statuses(results):
    return [case.status for case in results.cases]


def test_the_overview_and_the_input_give_no_answer_away():
    shown = overview(SUITE) + repr(case_input(SUITE, 1))
    assert "- 1: Greet Ada. (1 turn, needs the judge)" in shown
    assert not any(secret in shown for secret in ("Bonjour", "polite", "French"))
    assert case_input(SUITE, "chat").prompts == ("Hi", "Bye")


def test_the_prompt_is_the_one_that_the_judge_gets_in_a_run():
    judge = Answering(answer(1))
    agent = FunctionHarness(lambda request, workspace: "Bonjour")
    run_trial(GREET, agent, judge=Judge(judge, instructions="Be strict."))
    assert judge_prompts(SUITE, 1, "Bonjour") == judge.prompts
    assert ["1. Warm" in prompt for prompt in judge_prompts(SUITE, "chat", ["Hello", "bye"])] == [True, False]


def test_answers_and_judge_replies_become_ordinary_results():
    results = grade_answers(
        SUITE,
        {1: "Bonjour, Ada", "chat": ["Hello", "bye"]},
        {"1": f"```json\n{answer(1, evidence='Bonjour')}\n```", "chat": [answer(1), answer(0)]},
        model="me/by-chat",
    )
    greet, chat = (case.trials[0] for case in results.cases)
    assert (greet.status, greet.model, greet.verdicts[1].verified) == ("pass", "me/by-chat", True)
    assert [verdict.status for verdict in chat.verdicts] == ["pass", "pass", "fail"]
    assert greet.usage.cost is None


def test_what_is_missing_or_unreadable_is_an_error():
    results = grade_answers(SUITE, {"chat": ["Hello"]}, {"chat": answer(1)})
    assert [case.trials[0].error.partition(":")[0] for case in results.cases] == ["missing_answer"] * 2
    for replies in (None, {1: "Looks good."}, {1: answer(7)}):
        assert grade_answers(SUITE, {1: "Bonjour"}, replies).cases[0].trials[0].error.startswith("judge_error")
    with pytest.raises(SkillEvalError, match="turn 2"):
        judge_prompts(SUITE, "chat", "Hello")


def test_an_empty_answer_is_graded():
    assert grade_answers(SUITE, {1: ""}, {1: answer(0)}).cases[0].status == "fail"


@pytest.mark.parametrize(
    ("answers", "replies", "message"),
    [
        ({"chta": "x"}, None, 'Did you mean "chat"'),
        (["x"], None, "maps each case"),
        ({1: ["a", "b"]}, None, "1 turn and got 2"),
        ({1: 3}, None, "An answer is text"),
        ({1: "a"}, {1: json.loads(answer(1))}, "its text"),
    ],
)
def test_a_mistake_in_the_mappings_raises(answers, replies, message):
    with pytest.raises(SkillEvalError, match=message):
        grade_answers(SUITE, answers, replies)


def test_a_folder_is_handed_out_without_the_evals_and_graded_as_it_comes_back(make_skill, tmp_path):
    changed = []
    checks = [FileExists("new/b.txt"), FileAbsent("old.txt"), lambda o: not changed.extend(o.workspace.changed_files())]
    case = Case("a", "Tidy up.", checks, files={"old.txt": "x", "kept.txt": "y", "edited.txt": "1"})
    suite = Suite("s", [case], skills=[load_skill(make_skill(files={"evals/evals.json": "{}"}))])
    folder = tmp_path / "work"
    [skill] = case_input(suite, "a", folder=folder).skills
    assert [path.name for path in skill.iterdir()] == ["SKILL.md"]
    (folder / "old.txt").unlink()
    (folder / "edited.txt").write_text("2")
    (folder / "new").mkdir()
    (folder / "new/b.txt").write_text("z")
    assert grade_answers(suite, {"a": Answer("Done.", files=folder)}).passed
    assert changed == ["edited.txt", "new/b.txt", "old.txt"]
    with pytest.raises(SkillEvalError, match="in use"):
        case_input(suite, "a", folder=folder)
    assert case_input(suite, "a", arm="baseline").skills == ()


def test_files_and_calls_can_be_given_and_unknown_calls_or_entities_are_not_graded():
    suite = Suite(
        "s", [Case("a", "Go.", [FileExists("a.txt"), FileExists("b.txt"), ToolCalled("Write")], files={"b.txt": ""})]
    )
    for reply, last in (("Done.", "skip"), (Reply("Done.", tool_calls=[ToolCall("Write")]), "pass")):
        [trial] = grade_answers(suite, {"a": Answer(reply, files={"a.txt": "x"})}).cases[0].trials
        assert [verdict.status for verdict in trial.verdicts] == ["pass", "pass", last]
    case = Case("a", "Go.", [lambda outcome: "bob" not in outcome.entities], entities={"entities": []})
    assert statuses(grade_answers(Suite("s", [case]), {"a": "Done."})) == ["error"]


def test_adding_a_baseline_gives_a_lift(make_skill):
    suite = Suite("s", [Case("a", "Greet.", [Contains("Bonjour")])], skills=[load_skill(make_skill())])
    results = grade_answers(suite, {"a": "Bonjour"}) + grade_answers(suite, {"a": "Hello"}, arm="baseline")
    assert (results.passed, results.lift().value) == (True, 1)
