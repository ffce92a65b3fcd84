"""A sweep of sandboxed programs, beside a bare loop that does the same work.

The bare loop makes a temp folder, copies three fixtures, runs `sh -c` in the same sandbox, and removes the folder. Its
sandbox's rules are worked out once, before the clock starts. Only that takes names that are not public.
"""

import os
import shutil
import subprocess

from skilleval import Case, Suite, run_suite
from skilleval.assertions import Contains
from skilleval.harnesses import CommandHarness
from skilleval.workspace.hidden import HiddenPaths
from skilleval.workspace.programs import Programs
from skilleval.workspace.sandbox import backend_name, bubblewrap, landlock
from skilleval.workspace.sandbox.base import Supervised
from skilleval.workspace.sandbox.policy import Policy
from skilleval.workspace.skills.sources import SourceCache
from skilleval.workspace.tempdir import TempDir
from tests.benchmarks.measuring import Figure, all_passed, in_turns, require, timed

CASES = 200
COMMAND = ["sh", "-c", "cat a b c >all; wc -c <all"]
SIZE = 4096


def bare_sandbox(name, launch):
    """A function that runs the command, and returns what it printed."""
    if name == "bubblewrap":
        argv = [shutil.which("bwrap"), *bubblewrap.options(launch), "--", *COMMAND]
        return lambda: subprocess.run(argv, env=launch.env, capture_output=True, check=True).stdout
    allowed = landlock.allowed_paths(launch.rules)

    def run():
        started = Supervised(launch, allowed)
        printed, _ = started.popen.communicate()
        started.end()
        return printed

    return run


def compare(name, scratch, target=None):
    files = {place: scratch / place for place in "abc"}
    for file in files.values():
        file.write_bytes(bytes(SIZE))
    total = str(len(files) * SIZE)
    suite = Suite("files", [Case(number, "Join them.", [Contains(total)], files=files) for number in range(CASES)])
    harness = CommandHarness(COMMAND, model="local/sh")

    def ours():
        return run_suite(suite, harness, sandbox=name, concurrency=1, progress=False)

    def verify(printed):
        require([text.decode().strip() for text in printed] == [total] * CASES, "the bare loop joins the files")

    def bare_case():
        os.mkdir(folder.work)
        for place, source in files.items():
            shutil.copy2(source, folder.work / place)
        printed = sandboxed()
        shutil.rmtree(folder.work)
        return printed

    folder = TempDir(keep=False)
    try:
        policy = Policy(HiddenPaths((), ()), SourceCache())
        sandboxed = bare_sandbox(name, Programs([]).prepare(folder, COMMAND, {}, None, policy))
        shutil.rmtree(folder.work)
        bare = timed(lambda: [bare_case() for _ in range(CASES)], verify)
        own, theirs = in_turns(timed(ours, all_passed(CASES, 1)), bare, repeats=5)
    finally:
        folder.release()
    return Figure(f"{CASES} cases of sh -c in {name}", own, "a bare loop", theirs, target=target)


def sandbox(scratch):
    """200 cases with three fixtures and `sh -c` as the agent, in the default sandbox, beside a bare loop"""
    require(backend_name(True) != "sandbox-exec", "this is Linux, for which the bare loop is written")
    yield compare(backend_name(True), scratch, target=1.5)


def with_landlock(scratch):
    """the `sandbox` row with Landlock"""
    yield compare(backend_name("landlock"), scratch)
