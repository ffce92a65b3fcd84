import json

import pytest

from skilleval.testing import Call, Fail
from tests.pytest_plugin.project import a_test

pytest_plugins = ["pytester"]
KEY = "sk-dummy-0123456789"


def judged_by(project, answer):
    project.pytester.makeconftest(
        project.path.joinpath("conftest.py").read_text()
        + f"\n@pytest.fixture\ndef skilleval_judge(): return FunctionHarness(lambda request, workspace: {answer!r})"
    )


def verdict(score):
    return json.dumps({"verdicts": [{"criterion": 1, "reason": "so it is", "evidence": "good", "score": score}]})


def test_a_conversation_goes_on_in_one_workspace_with_its_skills_and_settings(project, make_skill):
    project.write(f"""
from skilleval.harnesses import FunctionHarness

@pytest.fixture
def skilleval_harness():
    def agent(request, workspace):
        said = [message.text for message in request.history if message.role == "user"]
        return repr((said, request.system, request.max_turns, workspace.skills[0].name, workspace.list_files()))
    return FunctionHarness(agent)

def test_it(rig):
    first = rig.run("one", skills={str(make_skill())!r}, files={{"a": "b"}}, system="Be brief.")
    second = rig.run("two", after=first, max_turns=2)
    assert second.text == repr((["one"], "Be brief.", 2, "greeter", ["a"]))
    assert second.workspace is first.workspace and second.earlier == first.replies

def test_branching(rig):
    first = rig.run("one", skills={str(make_skill())!r})
    rig.run("two", after=first)
    rig.run("three", after=first)
""")
    result = project.night()
    result.assert_outcomes(passed=1, errors=1)
    assert "after= takes the latest outcome" in result.stdout.str()
    [trial] = project.history[-1].results.cases[0].trials
    assert (len(trial.replies), trial.skills) == (2, ("greeter",))


@pytest.mark.parametrize(
    ("answer", "outcome"), [(verdict(1), "passed"), (verdict(0), "failed"), ("no idea", "errors")], ids=str
)
def test_the_judge_decides_and_an_unreadable_one_is_an_error(project, answer, outcome):
    judged_by(project, answer)
    project.write("""
def test_check(rig): rig.check(rig.run("go"), "It is good")
def test_at_once(rig): rig.run("go", assertions=["It is good"])
def test_directly(rig):
    outcome = rig.run("go")
    assert outcome.judge.grade(["It is good"], outcome)[0].status == "pass"
""")
    project.run().assert_outcomes(**{outcome: 3})


def test_a_judge_that_cannot_run_is_found_before_the_agent_does(project):
    project.write(
        '@pytest.fixture\ndef skilleval_judge(): return "acme/none"\n',
        'def test_it(rig): rig.run("go", assertions=["It is good"])',
    )
    project.night().assert_outcomes(errors=1)
    assert project.history[-1].results.cases[0].trials[0].usage is None


def test_no_agent_is_paid_for_a_judge_that_has_refused_its_key(project):
    project.write("""
from skilleval import HarnessError
from skilleval.harnesses import FunctionHarness

def refuse(request, workspace): raise HarnessError("bad key", kind="auth_error")
@pytest.fixture
def skilleval_judge(): return FunctionHarness(refuse, model="acme/judge")

def test_a(rig): rig.check(rig.run("go"), "It is good")
def test_b(rig): rig.run("go", assertions=["It is good"])
def test_c(rig): rig.run("go")
""")
    project.night("--skilleval-attempts=3").assert_outcomes(errors=2, passed=1)
    assert [sum(len(t.replies) for t in case.trials) for case in project.history[0].results.cases] == [1, 0, 3]


def test_a_failure_shows_the_reply_and_the_tool_calls(project):
    project.write('def test_it(rig): assert rig.run("tidy").text.startswith("good")')
    result = project.run("--skilleval-attempts=3", "-rN", tidy="pff")  # In CI the summary repeats the whole message.
    result.stdout.fnmatch_lines(["*attempt 2 of 3: fail*", "Prompt: tidy", "Tool call: Bash*ls -la*", "Reply: bad"])
    assert result.stdout.str().count("where False = ") == 1
    assert not (project.path / "evals").exists()


def test_logs_stay_in_their_folder_and_nothing_holds_a_secret(project, monkeypatch):
    monkeypatch.setenv("ACME_API_KEY", KEY)
    project.write("""
import os
from skilleval import Reply, ToolCall
from skilleval.harnesses import FunctionHarness

@pytest.fixture
def skilleval_harness():
    key = os.environ["ACME_API_KEY"]
    calls = [ToolCall("Bash", {"command": f"echo {key}"}, output=key)]
    reply = Reply(f"it is {key}", tool_calls=calls, log=f"raw {key}")
    return FunctionHarness(lambda request, workspace: reply, model="../../model")

@pytest.mark.skilleval(log=True)
@pytest.mark.parametrize("name", ["../../../out", "/../../out"])
def test_marked(rig, name):
    print(text := rig.run("go").text)
    assert not text

def test_asked(rig): rig.run("go", log=True)
""")
    result = project.night("--skilleval-attempts=2", "--junit-xml=out.xml")
    result.assert_outcomes(failed=2, passed=1)
    logs = list(project.path.parent.rglob("*out*.log")) + list(project.path.rglob("test_asked*.log"))
    assert [log.parent for log in logs] == [project.path / "evals" / "logs"] * 6
    assert all('Bash {"command": "echo [secret]"}' in log.read_text() for log in logs)
    assert all("Log: raw [secret]" in log.read_text() for log in logs)
    assert KEY not in result.stdout.str()
    assert [file for file in project.path.rglob("*") if file.is_file() and KEY.encode() in file.read_bytes()] == []


def test_the_agent_can_read_neither_the_test_nor_its_logs(project, sandbox):
    project.write(f"""
from skilleval.harnesses import FunctionHarness

@pytest.fixture
def skilleval_harness():
    return FunctionHarness(lambda request, workspace: workspace.run(["sh", "-c", request.prompt]).stdout)

def test_it(rig):
    peek = "echo ran; cat {project.file} {project.path}/evals/logs/*"
    assert rig.run(peek, log=True, sandbox={sandbox!r}).text.strip() == "ran"
""")
    project.night("--skilleval-attempts=2").assert_outcomes(passed=1)


def test_models_from_the_command_line_run_through_the_real_sdk(project, serve, monkeypatch):
    def script(request):
        if request.prompt == "locked":
            return Fail(401, "invalid x-api-key")
        return "good" if request.calls else Call("Write", {"file_path": "a.txt", "content": "a"})

    monkeypatch.setenv("ANTHROPIC_API_KEY", KEY)
    monkeypatch.setenv("ANTHROPIC_BASE_URL", serve(script).url)
    project.pytester.makeconftest("")
    project.write(a_test(), a_test("locked"))
    models = "--skilleval-model=anthropic/a", "--skilleval-model=anthropic/b"
    project.night(*models).assert_outcomes(passed=2, errors=2)
    cases = {(case.id, case.model): case.trials[0] for case in project.history[0].results.cases}
    assert [file.path for file in cases["test_tidy", "anthropic/b"].changes.files] == ["a.txt"]
    assert cases["test_locked", "anthropic/a"].error.startswith("auth_error")
