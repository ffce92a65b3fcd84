"""What loading and checking cost, in CPU time: `python tests/benchmarks/loading.py`."""

import gc
import json
import platform
import tempfile
import time
from pathlib import Path

import skills_ref

from skilleval import check, load_suites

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


def least_seconds(*jobs):
    """The jobs take turns, so that a busy spell falls on all of them."""
    times = [[] for _ in jobs]
    for _ in range(ROUNDS):
        for job, taken in zip(jobs, times, strict=True):
            gc.collect()
            start = time.process_time()
            job()
            taken.append(time.process_time() - start)
    return map(min, times)


def main(scratch):
    print(f"Python {platform.python_version()} on {platform.machine()}, least CPU time of {ROUNDS} rounds")
    many, bare = write_skills(scratch / "many", SKILLS, 4), write_skills(scratch / "bare", SKILLS, 0)
    folders = list((many / "skills").iterdir())
    assert sum(len(suite.cases) for suite in load_suites(many)) == 4 * SKILLS
    assert [found.rule for found in check(many)] == ["listing-budget"]
    assert not any(map(skills_ref.validate, folders))
    reference, *ours = least_seconds(
        lambda: list(map(skills_ref.validate, folders)),
        lambda: check(bare),
        lambda: load_suites(many),
        lambda: check(many),
    )
    print(f"skills-ref, {SKILLS:,} skills: {reference:.2f} s")
    for label, seconds in zip(("check, no suites", "load_suites", "check, with suites (target 2)"), ours, strict=True):
        print(f"{label}: {seconds:.2f} s, {seconds / reference:.2f} times")
    few, more = write_skills(scratch / "few", 1, 1000), write_skills(scratch / "more", 1, 10_000)
    # Jobs of one length: a short one finds a quiet moment more easily, which would flatter it.
    tenfold, large = least_seconds(lambda: [check(few) for _ in range(10)], lambda: check(more))
    small = tenfold / 10
    print(f"check, 1,000 and 10,000 cases (target 12): {small:.3f} s and {large:.3f} s, {large / small:.1f} times")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
