"""Evaluate your own agent by wiring the parts by hand: a workspace, a reply, verdicts, results and a gate.

python examples/own_agent.py

The agent here is a few lines of Python that call no model. Put yours in `OwnAgent.run`.
"""

import csv
import sys
import time

from skilleval import Case, Outcome, Reply, Request, Results, Suite, ToolCall, Trial, Workspace, gate, grade
from skilleval.assertions import Contains, FileAbsent, Regex, ToolCalled


class OwnAgent:
    """Anything with a `model` and this `run` is a harness, and `run_suite` takes it too."""

    model = "own/bookkeeper"

    def run(self, request: Request, workspace: Workspace) -> Reply:
        started, sales = time.monotonic(), workspace.path / "sales.csv"
        if not sales.exists():
            return Reply("There is no sales.csv here.", tool_calls=[], seconds=time.monotonic() - started)
        total = sum(int(row["amount"]) for row in csv.DictReader(sales.read_text(encoding="utf-8").splitlines()))
        (workspace.path / "total.txt").write_text(f"{total}\n", encoding="utf-8")
        calls = [ToolCall("Read", {"file_path": "sales.csv"}), ToolCall("Write", {"file_path": "total.txt"})]
        return Reply(f"The total is {total}.", tool_calls=calls, seconds=time.monotonic() - started)


def is_brief(outcome: Outcome) -> bool:
    return len(outcome.text) < 80


PROMPT = "Sum the sales into total.txt."
SUITE = Suite(
    "bookkeeping",
    [
        Case(
            "sums",
            PROMPT,
            [Regex(r"^42$", "total.txt"), ToolCalled("Read"), is_brief],
            files={"sales.csv": "month,amount\nMay,12\nJune,30\n"},
        ),
        Case("invents-nothing", PROMPT, [FileAbsent("total.txt"), Contains("no sales.csv")], policy="always"),
    ],
)


def main() -> int:
    agent, trials = OwnAgent(), []
    for case in SUITE.cases:
        for _ in range(3):
            with Workspace.for_case(case, skills=SUITE.skills) as workspace:
                outcome = Outcome(case, [agent.run(case.request(), workspace)], workspace)
                verdicts = grade(case.assertions, outcome, judge=None)
                trials.append(Trial.from_outcome(outcome, verdicts, model=agent.model))
    results = Results.from_trials(SUITE, trials)
    decision = gate(results)
    print(results, decision, sep="\n\n")
    return decision.exit_code


if __name__ == "__main__":
    sys.exit(main())
