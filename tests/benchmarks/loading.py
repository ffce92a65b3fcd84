"""What loading and checking cost, in CPU time."""

import json
import time

import skills_ref

from skilleval import check, load_suites
from tests.benchmarks.measuring import Figure, in_turns, require, timed

ROUNDS = 7
SKILLS = 1000
DESCRIPTION = (
    "Sums and ranks the rows of sales ledgers, and writes what it finds as a short report. Use when the user asks for "
    "totals, trends or the best months of a CSV file, or wants a ledger checked for gaps and repeated entries."
)
BODY = (
    "# Ledgers\n\nSee [the reference](reference.md).\n\n"
    + "1. Read each row, and add its `units` to the total.\n" * 100
)


def case(number):
    return {
        "id": number,
        "prompt": f"Which month of ledger {number} sold most? Write the answer to answer.md, and say how you know.",
        "expected_output": "March, with 1,204 units, and a line on how the months were compared.",
        "assertions": [f"Names month {number}", "Gives the number of units", "Says how the months were compared"],
    }


def write_skills(root, skills, cases):
    (root / ".git").mkdir(parents=True)
    for number in range(skills):
        folder = root / "skills" / f"ledger-{number}"
        (folder / "evals").mkdir(parents=True)
        (folder / "SKILL.md").write_text(f"---\nname: {folder.name}\ndescription: {DESCRIPTION}\n---\n{BODY}")
        (folder / "reference.md").write_text("# Reference\n")
        if cases:
            evals = {"skill_name": folder.name, "evals": [case(id) for id in range(cases)]}
            (folder / "evals/evals.json").write_text(json.dumps(evals, indent=2))
    return root


def seconds(*jobs):
    return in_turns(*(timed(job, clock=time.process_time) for job in jobs), repeats=ROUNDS)


def loading(scratch):
    """loading and checking 1,000 skills, beside skills-ref"""
    many, bare = write_skills(scratch / "many", SKILLS, 4), write_skills(scratch / "bare", SKILLS, 0)
    folders = list((many / "skills").iterdir())
    require(sum(len(suite.cases) for suite in load_suites(many)) == 4 * SKILLS, "all cases are loaded")
    require([found.rule for found in check(many)] == ["listing-budget"], "the skills are sound")
    require(not any(map(skills_ref.validate, folders)), "skills-ref accepts the skills")
    reference, alone, loaded, checked = seconds(
        lambda: list(map(skills_ref.validate, folders)),
        lambda: check(bare),
        lambda: load_suites(many),
        lambda: check(many),
    )
    yield Figure(f"check, {SKILLS:,} skills alone", alone, "skills-ref", reference)
    yield Figure("load_suites, with their suites", loaded, "skills-ref", reference)
    yield Figure("check, with their suites", checked, "skills-ref", reference, target=2)
    few, more = write_skills(scratch / "few", 1, 1000), write_skills(scratch / "more", 1, 10_000)
    # Jobs of one length: a short one finds a quiet moment more easily, which would flatter it.
    tenfold, large = seconds(lambda: [check(few) for _ in range(10)], lambda: check(more))
    yield Figure("check, 10,000 cases in one file", large, "our 1,000", tenfold / 10, target=12)
