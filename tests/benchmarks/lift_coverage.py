"""How often the lift's 95% interval holds the true lift, beside the paired Wald interval.

    python tests/benchmarks/lift_coverage.py [runs per setting]

A setting is a number of cases, a plan of trials, a kind of skill and a kind of score. Each run draws a new suite, whose
true lift is the mean difference of its cases' expected scores, and then that suite's trials.
"""

import itertools
import math
import random
import sys
from statistics import fmean

from skilleval.core.statistics import estimate_lift

CASES = (2, 3, 5, 10, 20)

# The number of graded trials of one case in one arm.
PLANS = {
    "1": lambda rng: 1,
    "2": lambda rng: 2,
    "3": lambda rng: 3,
    "4": lambda rng: 4,
    "5": lambda rng: 5,
    "mostly 1, some 2": lambda rng: 2 if rng.random() < 0.15 else 1,
    "2, some lost": lambda rng: 1 if rng.random() < 0.3 else 2,
    "3, some lost": lambda rng: max(1, sum(rng.random() < 0.75 for _ in range(3))),
    "1 to 5": lambda rng: rng.randint(1, 5),
}

# One case's expected scores with the skill and without.
SKILLS = {
    "no effect, coin flips": lambda rng: (0.5, 0.5),
    "no effect, easy and hard cases": lambda rng: (rng.betavariate(0.5, 0.5),) * 2,
    "near the ceiling": lambda rng: (rng.uniform(0.9, 1), rng.uniform(0.75, 0.95)),
    "helps": lambda rng: (rng.uniform(0.7, 0.9), rng.uniform(0.3, 0.5)),
    "helps greatly": lambda rng: (rng.uniform(0.9, 1), rng.uniform(0, 0.2)),
    "helps some cases, hurts others": lambda rng: (rng.random(), rng.random()),
}

# One trial's score, given its expected value.
SCORES = {
    "pass or fail": lambda rng, p: float(rng.random() < p),
    "four checks": lambda rng, p: sum(rng.random() < p for _ in range(4)) / 4,
    "continuous": lambda rng, p: rng.betavariate(8 * p + 1e-6, 8 * (1 - p) + 1e-6),
}


def paired_wald(cases):
    differences = [fmean(a) - fmean(b) for a, b in cases]
    mean, k = fmean(differences), len(differences)
    margin = 1.96 * math.sqrt(sum((d - mean) ** 2 for d in differences) / (k - 1) / k)
    return mean - margin, mean + margin


def simulate(cases, plan, skill, score, runs):
    """Our coverage, Wald's coverage, our mean width, and the share of runs that say "helps"."""
    rng = random.Random(f"{cases} {plan} {skill} {score}")
    rows = []
    for _ in range(runs):
        suite = [SKILLS[skill](rng) for _ in range(cases)]
        truth = fmean([a - b for a, b in suite])
        scores = [[[SCORES[score](rng, p) for _ in range(PLANS[plan](rng))] for p in case] for case in suite]
        lift, (low, high) = estimate_lift(scores), paired_wald(scores)
        rows.append((lift.low <= truth <= lift.high, low <= truth <= high, lift.high - lift.low, lift.low > 0))
    return [fmean(column) for column in zip(*rows, strict=True)]


def main(runs):
    print("| trials | coverage | at worst | paired Wald | at worst | mean width |\n|---|---|---|---|---|---|")
    found = {}
    for plan in PLANS:
        settings = list(itertools.product(CASES, [plan], SKILLS, SCORES))
        found.update({setting: simulate(*setting, runs) for setting in settings})
        ours, wald, width, _ = zip(*(found[setting] for setting in settings), strict=True)
        coverage = " | ".join(f"{share:.1%}" for share in (fmean(ours), min(ours), fmean(wald), min(wald)))
        print(f"| {plan} | {coverage} | {fmean(width):.2f} |", flush=True)
    print("\nLowest coverage:", min(found, key=lambda setting: found[setting][0]))
    for score in ("pass or fail", "four checks"):
        print(f'\nRuns that say "helps" at a true lift of 0.4, {score}:\n')
        print("| cases | 1 trial | 2 | 3 | 5 |\n|---|---|---|---|---|")
        for cases in CASES:
            print(f"| {cases} |", " | ".join(f"{found[cases, plan, 'helps', score][3]:.0%}" for plan in "1235"), "|")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
