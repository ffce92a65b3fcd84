"""RUN_EVALS=1 pytest examples/pytest_evals --skilleval-attempts=3"""

from pathlib import Path

import pytest

from skilleval.pytest_plugin import suite_tests

SKILL = Path(__file__).parents[2] / "skills" / "release-notes"
CHANGES = "#7 feat: export a report as CSV\n#8 chore: update the linter\n"

test_suite = suite_tests(SKILL)


@pytest.mark.skilleval("usually")
def test_leaves_chores_out_and_says_so(rig):
    outcome = rig.run(
        "Write the release notes for Larkspur 2.5.0 from evals/files/next.txt to RELEASE_NOTES.md.",
        skills=SKILL,
        files={"evals/files/next.txt": CHANGES},
    )
    assert outcome.workspace.has("RELEASE_NOTES.md")
    assert "linter" not in outcome.workspace.read_text("RELEASE_NOTES.md")
    rig.check(outcome, "The reply says how many changes were left out")


@pytest.mark.skilleval("usually")
def test_writes_nothing_when_asked_a_question(rig):
    outcome = rig.run("What is semantic versioning?", skills=SKILL)
    assert outcome.workspace.changed_files() == []
