"""What a workspace costs: when it is never used, and beside a bare loop that does the same work.

    python tests/benchmarks/workspace_cost.py [rounds]

The bare loop makes a temp folder, copies three fixtures, runs `sh -c` in the same sandbox, and removes the folder. Its
sandbox's rules are worked out once, before the clock starts. The two take turns, and the medians are compared.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path
from statistics import median

from skilleval import Case, Workspace
from skilleval.reading.skill_file import as_skills
from skilleval.workspace import launching, visibility
from skilleval.workspace.folder import Folder
from skilleval.workspace.sandbox import BACKENDS, bubblewrap, landlock
from skilleval.workspace.sandbox.supervised import Supervised

SKILL = Path(__file__).parents[2] / "examples/skills/release-notes"
COMMAND = ["sh", "-c", "cat a b c >all"]


def bare_sandbox(name, launch):
    if name == "bubblewrap":
        argv = ["bwrap", *bubblewrap.options(launch), "--", *COMMAND]
        return lambda: subprocess.run(argv, env=launch.env, capture_output=True, check=True)
    allowed = landlock.allowed_paths(launch.rules)

    def run():
        started = Supervised(launch, allowed)
        started.popen.communicate()
        started.end()
        assert started.popen.returncode == 0

    return run


def compare(name, case, skills, rounds):
    folder = Folder(keep=False)
    answers = visibility.answers_around([case.source, SKILL])
    sandboxed = bare_sandbox(name, launching.prepare(COMMAND, {}, None, folder, answers, [], []))
    shutil.rmtree(folder.work)

    def bare():
        os.mkdir(folder.work)
        for place, source in case.files.items():
            shutil.copy2(source, folder.work / place)
        sandboxed()
        shutil.rmtree(folder.work)

    def ours():
        with Workspace.for_case(case, skills=skills, sandbox=name) as workspace:
            assert workspace.run(COMMAND).returncode == 0

    times = {bare: [], ours: []}
    for _ in range(rounds):
        for loop, taken in times.items():
            start = time.perf_counter()
            loop()
            taken.append(1000 * (time.perf_counter() - start))
    folder.release()
    least, whole = median(times[bare]), median(times[ours])
    print(f"{name}: {whole:.1f} ms, bare {least:.1f} ms, ratio {whole / least:.2f}")


def unused(case, skills):
    def loop():
        with Workspace.for_case(case, skills=skills):
            pass

    print(f"never used, {len(case.files)} fixtures: {min(timeit.repeat(loop, number=1000)) * 1000:.0f} µs")


def main(rounds=200):
    skills, source = as_skills(SKILL), SKILL / "evals/evals.json"
    with tempfile.TemporaryDirectory() as fixtures:
        files = {name: Path(fixtures, name) for name in "abc"}
        for file in files.values():
            file.write_bytes(bytes(4096))
        case = Case("a", "Do.", source=source, files=files)
        unused(Case("a", "Do.", source=source), skills)
        unused(case, skills)
        for name in ("bubblewrap", "landlock"):
            if not BACKENDS[name][1]():
                compare(name, case, skills, rounds)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
