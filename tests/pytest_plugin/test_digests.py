"""The digests that the plugin stores. If one changes, users' tests lose the history that they need for promotion.

The values are those of release 0.1.0.
"""

import operator

pytest_plugins = ["pytester"]

# The agent is left out. Promotion doesn't go by it, and it now counts by all that its function reads.
PARTS = operator.attrgetter("case", "skills", "checks", "judge")
FINGERPRINTS = {
    "test_plain": ("4f53cda18c2b", "", "4a8809f819d3", ""),
    "test_with_inputs[3]": ("8fed25dde897", "e491ec885751", "7e0586da3240", ""),
    "TestJudged::test_criterion": ("4f53cda18c2b", "", "627b39fe19aa", "unknown"),
    "short": ("31516db826c3", "", "b04437329bc6", ""),
}

TESTS = '''
from pathlib import Path

from skilleval import Case, Suite, Usage, Verdict
from skilleval.assertions import Contains
from skilleval.pytest_plugin import suite_tests

WANTED = "good"


class Lenient:
    def grade(self, criteria, outcome):
        return [Verdict("pass", usage=Usage(cost=0.5)) for _ in criteria]


@pytest.fixture
def skilleval_judge():
    return Lenient()


@pytest.fixture
def prompt():
    return "tidy"


@pytest.mark.skilleval("usually", log=True)
def test_plain(rig):
    """A docstring is not part of the digest."""
    assert rig.run("tidy").text == "good"


@pytest.mark.parametrize("size", [3])
def test_with_inputs(rig, prompt, size):
    outcome = rig.run(prompt, files={"notes.txt": Path("notes.txt").absolute()}, skills=["skill"])
    assert outcome.text == WANTED


class TestJudged:
    def test_criterion(self, rig):
        rig.check(rig.run("tidy"), "It is polite")


test_suite = suite_tests(Suite("notes", [Case("short", "tidy", [Contains("good")])]))
'''


def test_stored_fingerprints_and_log_names_are_those_of_the_first_release(project):
    project.write(TESTS)
    (project.path / "notes.txt").write_text("keep me\n")
    (project.path / "skill").mkdir()
    (project.path / "skill/SKILL.md").write_text("---\nname: skill\ndescription: Tidies.\n---\nTidy up.\n")
    project.night().assert_outcomes(passed=4)
    cases = project.history[0].results.cases
    assert {case.id: PARTS(case.trials[0].fingerprints) for case in cases} == FINGERPRINTS
    assert [path.name for path in (project.path / "evals/logs").iterdir()] == ["test_plain-acme-one-cb91fda1e10f-1.log"]
