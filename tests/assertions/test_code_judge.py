import json
import shlex

import pytest

from skilleval import ToolCall
from skilleval.assertions import CodeJudge


def printing(answer):
    return f"printf '%s\\n' {shlex.quote(json.dumps(answer))}"


def test_a_hidden_script_gets_the_outcome_and_the_agent_never_gets_the_script(make_outcome, tmp_path):
    (tmp_path / "evals/graders").mkdir(parents=True)
    (tmp_path / "evals/EVAL.yaml").touch()
    (tmp_path / "evals/graders/key.py").write_text("ANSWER = 'forty-two'")
    (tmp_path / "evals/graders/grade.py").write_text(
        "import json, sys, key\n"
        "given = json.load(sys.stdin)\n"
        "assert open('out.txt').read() == 'made' and given['changed_files'] == ['out.txt']\n"
        "assert given['output'][0]['tool_calls'][0]['tool'] == 'Write' and given['cost_usd'] is None\n"
        "assert (given['question'], given['answer']) == ('Do the task.', key.ANSWER + ' 日本')\n"
        "print(json.dumps({'score': given['config']['marks'], 'misses': ['too slow']}))"
    )
    outcome = make_outcome(
        "forty-two 日本", wrote={"out.txt": "made"}, calls=[ToolCall("Write")], source=tmp_path / "evals/EVAL.yaml"
    )
    judge = CodeJudge(tmp_path / "evals/graders/grade.py", folder=tmp_path / "evals", extra={"config": {"marks": 0.7}})
    verdict = judge.check(outcome)
    assert (verdict.status, verdict.score) == ("fail", 0.7)
    assert "too slow" in verdict.evidence
    assert outcome.workspace.run(["sh", "-c", f'grep -r forty . "$TMPDIR" "$HOME" {tmp_path}/evals']).stdout == ""


@pytest.mark.parametrize(
    ("run", "status", "score"),
    [
        (printing({"score": 0.8}), "pass", 0.8),
        ("echo working; " + printing({"score": 1}), "pass", 1),
        (printing({"score": 0.9, "pass": False}), "fail", 0.9),
        (printing({"pass": True}), "pass", 1),
        (printing({"checks": [{"pass": True}, {"pass": False, "score": 0.5}]}), "fail", 0.75),
        (printing({"assertions": [{"passed": True}, {"passed": False}]}), "fail", 0.5),
        (printing({"score": 7}), "error", None),
        (printing({"score": "1"}), "error", None),
        (printing({"score": float("nan")}), "error", None),
        (printing({"score": 1}) + "; exit 1", "error", None),
        (printing({}), "error", None),
        ("true", "error", None),
        (["no-such-program"], "error", None),
    ],
)
def test_a_score_is_read_and_anything_else_is_an_error(make_outcome, run, status, score):
    verdict = CodeJudge(run).check(make_outcome())
    assert (verdict.status, verdict.score) == (status, score)


@pytest.mark.parametrize(
    ("run", "status"),
    [
        ("""grep -q '"output": "hello"'""", "pass"),
        ("echo too short; exit 1", "fail"),
        ("echo Traceback >&2; exit 1", "error"),
        ("""echo '{"score": '""", "error"),
        ("exit 137", "error"),
    ],
)
def test_a_plain_script_answers_by_its_exit_code(make_outcome, run, status):
    assert CodeJudge(run, protocol="script").check(make_outcome("hello")).status == status


def test_a_program_that_hangs_is_an_error(make_outcome):
    assert "still running" in CodeJudge("sleep 30", timeout=0.2).check(make_outcome()).reason
