import pytest

from tests.pytest_plugin.project import a_test

pytest_plugins = ["pytester"]
THREE = "--skilleval-attempts=3"
SUITE_IN_CODE = """
from skilleval import Case, Suite
from skilleval.assertions import Contains
from skilleval.pytest_plugin import suite_tests

any_name = suite_tests(Suite("s", [Case("case", "case", [Contains("good")])]))
"""


@pytest.mark.parametrize(
    ("policy", "plan", "outcome", "score"),
    [
        ("usually", "ppp", "passed", "100% (3 of 3 passed)"),
        ("usually", "fpp", "passed", "66% (2 of 3 passed)"),
        ("usually", "pff", "failed", "33% (1 of 3 passed)"),
        ("usually", "fff", "failed", "0% (0 of 3 passed)"),
        ("usually", "epp", "passed", "100% (2 of 3 graded, 1 error)"),
        ("usually", "pfe", "errors", "50% (2 of 3 graded, 1 error)"),
        ("usually", "ffe", "failed", "0% (2 of 3 graded, 1 error)"),
        ("usually", "aaa", "errors", "no score (0 of 3 graded, 3 errors)"),
        ("usually", "kpp", "errors", "no score (0 of 3 graded, 3 errors)"),
        ("always", "tppp", "passed", "100% (3 of 3 passed)"),
        ("always", "ppf", "failed", "66% (2 of 3 passed)"),
        ("always", "ppe", "errors", "100% (2 of 3 graded, 1 error)"),
    ],
)
def test_attempts_are_scored_by_the_policy(project, policy, plan, outcome, score):
    project.write(a_test(marker=f'@pytest.mark.skilleval("{policy}")'))
    result = project.run(THREE, "--junit-xml=out.xml", tidy=plan)
    result.assert_outcomes(**{outcome: 1})
    assert f"test_tidy  {score}" in result.stdout.str()
    assert bool(result.ret) == (outcome != "passed")
    junit = (project.path / "out.xml").read_text()
    assert ("<error" in junit, "<failure" in junit) == (outcome == "errors", outcome == "failed")


@pytest.mark.parametrize("value", ["", "0"])
def test_only_always_runs_without_run_evals(project, monkeypatch, value):
    monkeypatch.setenv("RUN_EVALS", value)
    markers = ["@pytest.mark.skilleval", "@pytest.mark.skilleval()", "", '@pytest.mark.skilleval(policy="always")']
    project.write(*(a_test(f"t{number}", marker) for number, marker in enumerate(markers)))
    result = project.run()
    result.assert_outcomes(passed=1, skipped=3)
    assert '3 "usually" skipped. Set RUN_EVALS=1' in result.stdout.str()


def test_mistakes_name_the_fix(project):
    project.pytester.makeconftest("")
    project.write(
        a_test("a", '@pytest.mark.skilleval("allways")'), a_test("b", "@pytest.mark.skilleval(lg=1)"), a_test()
    )
    result = project.night()
    result.assert_outcomes(errors=3)
    result.stdout.fnmatch_lines(['*Did you mean "always"?*', "*log=True*", "*--skilleval-model*skilleval_harness*"])
    assert project.statuses() == []
    assert "not a known provider" in project.night("-k", "tidy", "--skilleval-model=acme/none").stdout.str()
    assert (project.statuses(), project.history[-1].summary.models) == (["error"], ("acme/none",))
    assert "1 or more" in project.run("--skilleval-attempts=0").stderr.str()
    assert "Add --skilleval-store" in project.run("--skilleval-label=nightly").stderr.str()


def test_each_attempt_has_fresh_workspaces_and_fixtures_and_wider_fixtures_last(project, temp):
    project.write("""
events, places = [], set()

@pytest.fixture(scope="class")
def wide():
    events.append("wide")
    yield
    events.append("/wide")

@pytest.fixture
def own():
    events.append("own")
    yield []
    events.append("/own")

class TestIt:
    def test_it(self, rig, wide, own, tmp_path):
        outcome = rig.run("go", files={"notes.txt": "keep me"})
        assert (own, vars(self), outcome.workspace.list_files()) == ([], {}, ["notes.txt"])
        own.append(1)
        self.used = True
        (outcome.workspace.path / "litter").touch()
        places.update((outcome.workspace.path, tmp_path))

def test_after():
    assert events == ["wide", *["own", "/own"] * 3, "/wide"]
    assert (len(places), sum(place.exists() for place in places)) == (6, 3)
""")
    project.night(THREE).assert_outcomes(passed=2)
    assert project.statuses() == ["pass"] * 3


@pytest.mark.parametrize(
    ("body", "status", "error"),
    [
        ('rig.run("go"); {}["oops"]', "error", "test_error: KeyError"),
        ('assert False; rig.run("go")', "error", "test_error: AssertionError"),
        ('with pytest.raises(Exception): rig.run("down")', "error", "rate_limit"),
        ('rig.run("go", timout=1)', "error", 'argument_error: rig.run takes no "timout". Did you mean "timeout"?'),
        ('rig.check(rig.run("go"), lambda outcome: 1 / 0)', "error", "assertion_error"),
        ('rig.run("go", skill="a")', "error", 'argument_error: rig.run takes no "skill". Did you mean "skills"?'),
        ("pass", "error", "test_error: the test passed without running the agent"),
        ('return rig.run("go").text == "other"', "error", "test_error: PytestReturnNotNoneWarning"),
        ('rig.run("go"); open("expected.txt")', "error", "test_error: FileNotFoundError"),
        ('(rig.run("go").workspace.path / "notes.txt").read_text()', "fail", ""),
        ('rig.run("go").workspace.read_text("notes.txt")', "fail", ""),
        ('assert run_trial(Case("c", "go", [lambda _: False]), rig.harness).status == "pass"', "fail", ""),
        ('rig.run("go"); pytest.fail("no")', "fail", ""),
        ('rig.run("go"); pytest.skip("not here")', "skip", ""),
    ],
)
def test_only_what_the_agent_did_wrong_is_its_failure(project, body, status, error):
    project.write(f"from skilleval import Case, run_trial\ndef test_it(rig):\n    {body}\n")
    project.night(down="e").assert_outcomes(**{{"error": "errors", "fail": "failed", "skip": "skipped"}[status]: 1})
    [trial] = project.history[-1].results.cases[0].trials
    assert (trial.status, trial.score) == (status, 0 if status == "fail" else None)
    assert (trial.error or "").startswith(error)


def test_a_refused_key_ends_that_models_remaining_tests_as_errors(project):
    project.write(SUITE_IN_CODE, a_test("a"), a_test("b"))
    models = "--skilleval-model=acme/one", "--skilleval-model=acme/two"
    for first, passed in (("case", 3), ("a", 4)):
        result = project.night(THREE, *models, **{f"{first}_one": "k"})
        result.assert_outcomes(passed=passed, errors=6 - passed)
        [last] = [case for case in project.history[-1].results.cases if (case.id, case.model) == ("test_b", "acme/one")]
        assert [trial.error.startswith("auth_error: refused (It said so") for trial in last.trials] == [True] * 3


def test_x_stops_after_all_the_attempts_of_the_first_failure(project):
    project.write(a_test("a"), a_test("b"))
    project.night("-x", THREE, a="ffp").assert_outcomes(failed=1)
    assert (project.statuses(), project.history[0].state) == (["fail", "fail", "pass"], "finished")


@pytest.mark.parametrize(
    ("returned", "fix"),
    [("['acme/a', 'acme/b']", "params="), ("None", "returned None"), ("{'bot': 'acme/a'}", "Only a suite names")],
)
def test_a_fixture_that_returns_no_single_harness_is_told_the_fix(project, returned, fix):
    project.write(f"@pytest.fixture(scope='session')\ndef skilleval_harness(): return {returned}\n", a_test())
    result = project.run()
    result.assert_outcomes(errors=1)
    assert fix in result.stdout.str()


def test_an_expected_failure_is_scored_and_hides_no_error(project):
    project.write(
        a_test("a", "@pytest.mark.xfail"), a_test("b", "@pytest.mark.xfail"), a_test("c", "@pytest.mark.skip")
    )
    project.night(a="f", b="e").assert_outcomes(xfailed=1, errors=1, skipped=1)
    assert project.statuses() == ["fail", "error"]


@pytest.mark.skipif(not hasattr(pytest, "Subtests"), reason="subtests came with pytest 9")
def test_a_failed_subtest_fails_its_attempt(project):
    project.write('def test_it(rig, subtests):\n    with subtests.test():\n        assert rig.run("go").text == "good"')
    project.night(THREE, go="pfp")
    assert project.statuses() == ["pass", "fail", "pass"]


def test_a_unittest_case_and_a_test_without_the_rig_are_scored_too(project):
    project.write("""
import unittest
tries = []

@pytest.mark.skilleval
class TestOld(unittest.TestCase):
    def test_it(self):
        tries.append(self)
        self.assertNotEqual(len(tries), 2)

@pytest.mark.skilleval
def test_by_hand(skilleval_harness): pass
""")
    project.night(THREE).assert_outcomes(passed=2)
    assert project.statuses() == ["pass", "fail", "pass"] + ["pass"] * 3
    assert project.history[0].summary.models == ("acme/one", "unknown")


def test_a_broken_fixture_is_an_error_and_the_next_test_is_sound(project):
    project.write("""
@pytest.fixture
def broken(): assert False
@pytest.fixture
def leaky():
    yield
    raise OSError("left behind")
def test_a(rig, broken): rig.run("go")
def test_b(rig, leaky): rig.run("go")
def test_c(rig): rig.run("go")
""")
    project.night("--skilleval-attempts=2").assert_outcomes(passed=2, errors=2)
    assert project.statuses() == ["error"] * 2 + ["pass"] * 4
    assert not project.run("--setup-only", "-k", "test_c").ret


def test_the_plugin_loads_in_a_pytest_without_the_types_of_version_7(pytester):
    code = "import pytest; del pytest.Parser, pytest.Config, pytest.Metafunc; import skilleval.pytest_plugin.hooks"
    assert pytester.runpython_c(code).ret == 0


def test_a_project_that_has_no_evals_loads_next_to_nothing(pytester):
    pytester.makepyfile("""
import sys, pytest

@pytest.fixture
def rig(): return "its own"

def test_it(rig):
    ours = sorted(name for name in sys.modules if name.startswith("skilleval"))
    assert (rig, ours) == ("its own", ["skilleval", "skilleval.pytest_plugin", "skilleval.pytest_plugin.hooks"])
""")
    result = pytester.runpytest_subprocess("--strict-markers")
    result.assert_outcomes(passed=1)
    assert "= skilleval =" not in result.stdout.str()
