import re

from skilleval import Case, Judge, Message, Outcome, Reply, Workspace
from tests.judge.answers import Answering, answer

CASE = Case(
    "a",
    "Go on.",
    system="On {{threadContext.channel}}.",
    context={"channel": "whatsapp"},
    history=[Message("user", "I am Ada."), Message("assistant", "Welcome back.")],
)


def judge_input(reply, judge_reply=None):
    harness = Answering(judge_reply or answer(1))
    with Workspace() as workspace:
        [verdict] = Judge(harness).grade(["It greets"], Outcome(CASE, [reply], workspace))
    return "\n".join(re.findall(r"^<record-\w+>\n(.*?)\n</record-", harness.prompts[0], re.S | re.M)), verdict


def test_the_judge_sees_the_system_prompt_that_the_harness_reports_or_else_the_cases():
    assert "Be kind. On whatsapp." in judge_input(Reply("Hi", system="Be kind. On whatsapp."))[0]
    assert "On whatsapp." in judge_input(Reply("Hi"))[0]


def test_given_history_is_shown_but_is_no_evidence_of_the_agents_work():
    records, verdict = judge_input(Reply("Hi"), answer(1, evidence="Welcome back."))
    assert records.index("I am Ada.") < records.index("Welcome back.") < records.index("Go on.")
    assert verdict.verified is False
