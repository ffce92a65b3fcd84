import json
import shutil
from pathlib import Path

import pytest
import yaml

from skilleval import load_suite, run_suite
from skilleval.harnesses import FunctionHarness
from skilleval.store import ResultStore
from tests.pytest_plugin.project import a_test

pytest_plugins = ["pytester"]
EXAMPLES = Path(__file__).parents[2] / "examples"
MODELS = "--skilleval-model=acme/one", "--skilleval-model=acme/two"
SUITE = 'from skilleval.pytest_plugin import suite_tests\ntest_suite = suite_tests("skill")\n'


def authored(trial):
    """The fingerprints that follow from the author's files alone."""
    return trial.fingerprints.case, trial.fingerprints.skills, trial.fingerprints.checks


def add_suite(project):
    good = [{"type": "contains", "value": "good"}]
    cases = [
        {"id": "a", "prompt": "a", "assertions": good, "policy": "always"},
        {"id": "b", "prompt": "b", "assertions": good},
    ]
    (project.path / "skill" / "evals").mkdir(parents=True)
    (project.path / "skill" / "SKILL.md").write_text("---\nname: skill\ndescription: Helps.\n---\nHelp.")
    (project.path / "skill" / "evals" / "evals.json").write_text(json.dumps({"evals": cases}))


def test_one_line_makes_a_test_of_each_case_under_its_policy(project, monkeypatch):
    add_suite(project)
    project.write(SUITE)
    result = project.night("--skilleval-attempts=3", a="ppf", b="ppf")
    result.assert_outcomes(passed=1, failed=1)
    result.stdout.fnmatch_lines(["Prompt: a", "Reply: bad", "FAILED test_evals.py::test_suite[[]a[]]*"])
    project.run(a="e").assert_outcomes(passed=1, errors=1)
    monkeypatch.delenv("RUN_EVALS")
    project.run().assert_outcomes(passed=1, skipped=1)

    harness = FunctionHarness(lambda request, workspace: "good", model="acme/one")
    direct = run_suite(project.path / "skill", harness, tiers="evals", baseline=False, progress=False)
    keys = [
        [(case.suite, case.id, case.policy, authored(case.trials[0])) for case in results.cases]
        for results in (direct, project.history[0].results)
    ]
    assert keys[0] == keys[1]


def test_a_suite_that_cannot_be_read_stops_the_collection(project):
    add_suite(project)
    (project.path / "skill" / "evals" / "evals.json").write_text('{"evals": [')
    project.write(SUITE)
    result = project.run()
    result.assert_outcomes(errors=1)
    assert "evals.json:1: is not valid JSON" in result.stdout.str()


def test_a_session_is_one_run_under_xdist_too(project):
    add_suite(project)
    project.write(SUITE, a_test(), a_test("down"))
    result = project.night("-p", "xdist", "-n2", "--skilleval-attempts=3", *MODELS, tidy_two="f", down="e")
    result.assert_outcomes(passed=5, failed=1, errors=2)
    assert "test_tidy[acme/two]  0% (0 of 3 passed)" in result.stdout.str()
    [run] = project.history
    assert (run.state, run.label) == ("finished", "nightly")
    assert (run.summary.passed, run.summary.failed, run.summary.errors, run.summary.reused) == (15, 3, 6, 0)
    committed = ResultStore(project.path / "history").load(load_suite(project.path / "skill"))
    assert [case.stale for case in committed.cases] == [False] * 4


def test_the_model_is_no_part_of_a_tests_name(project):
    project.write("""
from skilleval.harnesses import FunctionHarness

@pytest.fixture(params=["x-1", "y"])
def skilleval_harness(request): return FunctionHarness(lambda r, w: "good", model=f"acme/{request.param}")

class TestIt:
    @pytest.mark.parametrize("a, b", [("y", 2)])
    def test_it(self, rig, a, b): rig.run("go")
""")
    project.night().assert_outcomes(passed=2)
    cases = project.history[0].results.cases
    assert [(case.suite, case.id, case.model) for case in cases] == [
        ("test_evals.py", "TestIt::test_it[y-2]", model) for model in ("acme/x-1", "acme/y")
    ]
    assert cases[0].trials[0].fingerprints.checks == cases[1].trials[0].fingerprints.checks
    overridden = project.run("--skilleval-model=acme/z")
    overridden.assert_outcomes(errors=1)
    assert '"acme" is not a known provider' in overridden.stdout.str()


def test_two_harnesses_of_one_name_are_not_mixed(project):
    project.write(
        "from skilleval.harnesses import FunctionHarness\n@pytest.fixture(params=['good', 'bad'])\n"
        "def skilleval_harness(request): return FunctionHarness(lambda r, w: request.param)\n",
        a_test(),
    )
    result = project.night()
    result.assert_outcomes(passed=1, errors=1)
    assert "its own label=" in result.stdout.str()
    assert project.statuses() == ["pass"]


def test_the_fingerprint_follows_the_code_and_not_the_policy_or_the_layout(project):
    source = """
WANTED = "good"
def same(text): return text == WANTED
@pytest.fixture
def prompt(): return "go"
@pytest.mark.skilleval("usually")
def test_it(rig, prompt):
    assert same(rig.run(prompt).text)
"""

    def fingerprint(old="", new=""):
        project.write(source.replace(old, new))
        project.night()
        return authored(project.history[-1].results.cases[0].trials[0])

    first = fingerprint()
    assert fingerprint("usually", "always") == first
    assert fingerprint("    assert", '    """Why."""\n\n    # How.\n    assert') == first
    assert fingerprint("WANTED = ", "OTHER = 1\nWANTED = ") == first
    edits = [("assert ", "assert 1 and "), ('"good"', '"fine"'), ("==", "in"), ('"go"', '"run"')]
    assert first not in [fingerprint(*edit) for edit in edits]


def test_ctrl_c_keeps_the_attempts_that_were_paid_for(project):
    project.write(a_test())
    project.night("--skilleval-attempts=3", tidy="pi")
    assert (project.history[0].state, project.statuses()) == ("cancelled", ["pass"])


def test_a_store_is_untouched_by_a_dry_run_and_refused_early_if_it_is_unusable(project):
    project.write(a_test())
    project.night("--collect-only")
    assert not (project.path / "history").exists()
    (project.path / "history").write_text("a file")
    result = project.night()
    assert "can't be made a store" in result.stderr.str()
    assert "passed" not in result.stdout.str()
    assert project.night("-p", "xdist", "-n1").ret == result.ret


def test_the_example_and_the_scripts_of_its_workflows_run(project, monkeypatch, capsys):
    shutil.copytree(EXAMPLES, project.path / "examples", ignore=shutil.ignore_patterns("__pycache__"))
    (project.path / "conftest.py").unlink()
    monkeypatch.chdir(folder := project.path / "examples" / "pytest_evals")
    monkeypatch.setenv("GITHUB_STEP_SUMMARY", "summary.md")
    project.run("evals", "--skilleval-store=eval-history", "--skilleval-label=nightly").assert_outcomes(passed=5)

    def run_script(name):
        steps = yaml.safe_load((folder / "workflows" / f"evals-{name}.yml").read_text())["jobs"]["evals"]["steps"]
        [script] = [step["run"] for step in steps if step.get("shell") == "python"]
        exec(script, {})

    run_script("nightly")
    assert capsys.readouterr().out.count("ready to check in, not to promote") == 5
    assert "5 of 5 graded trials passed" in (folder / "summary.md").read_text(encoding="utf-8")
    with pytest.raises(SystemExit, match=r"^0$"):
        run_script("pull-request")


def test_a_pass_under_last_failed_is_a_retry_unless_the_test_has_changed(project):
    def stored():
        return [(case.status, case.passed_on_retry) for case in ResultStore(project.path / "history").load().cases]

    project.pytester.makeini("[pytest]\naddopts = -p skilleval.pytest_plugin.hooks")  # With pytest's cache.
    project.write(a_test("one"), a_test("two"))
    project.night(two="f").assert_outcomes(passed=1, failed=1)
    project.night("--last-failed").assert_outcomes(passed=1)
    assert stored() == [("pass", False), ("fail", True)]
    project.night(two="f")
    project.write(a_test("one"), a_test("two").replace('== "good"', '!= "bad"'))
    project.night("--last-failed").assert_outcomes(passed=1)
    assert stored() == [("pass", False), ("pass", False)]
