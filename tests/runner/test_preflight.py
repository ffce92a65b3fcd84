import sys

import pytest

from skilleval import Case, ResultStore, SkillEvalError, Suite, Turn, run_suite
from skilleval.assertions import CodeJudge, Command, Composite, Contains, Not
from skilleval.harnesses import FunctionHarness

MISSING_SANDBOX = "landlock" if sys.platform == "darwin" else "sandbox-exec"
COMMANDS = {
    "bare": Command("true"),
    "in a Composite": Composite([Contains("a"), Command("true")]),
    "in a Not": Not(Command("false")),
    "two deep": Composite([Not(Composite([CodeJudge("true")]))]),
    "as the aggregate": Composite([Contains("a")], aggregate=CodeJudge("true")),
}


@pytest.mark.parametrize("check", COMMANDS.values(), ids=COMMANDS)
@pytest.mark.parametrize("in_a_turn", [False, True])
def test_a_command_without_a_sandbox_is_refused_before_the_agent_runs(check, in_a_turn):
    requests = []
    case = Case("a", turns=[Turn("Go.", [check])]) if in_a_turn else Case("a", "Go.", [check])
    with pytest.raises(SkillEvalError, match="no working sandbox"):
        run_suite(Suite("s", [case]), FunctionHarness(lambda r, _: requests.append(r) or "a"), sandbox=MISSING_SANDBOX)
    assert requests == []


@pytest.mark.parametrize("check", COMMANDS.values(), ids=COMMANDS)
def test_so_is_regrading_with_one(check, tmp_path):
    def run(check):
        suite = Suite("s", [Case("a", "Go.", [check])])
        return run_suite(suite, FunctionHarness(lambda *_: "a"), store=tmp_path, only="new", sandbox=MISSING_SANDBOX)

    assert run(Contains("a")).passed
    with pytest.raises(SkillEvalError, match="no working sandbox"):
        run(check)
    assert ResultStore(tmp_path).load().passed
