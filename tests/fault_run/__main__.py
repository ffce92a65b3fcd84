"""The long fault run: `python -m tests.fault_run`, on Linux. docs/limits.md says what it shows."""

import argparse
import importlib
import os
import sys
import tempfile
import time
from pathlib import Path

from tests.fault_run import leftovers
from tests.fault_run.sweep import AGENTS, Sweep

SHARES = {"messages": 3, "responses": 3, "chat": 3, "claude-code": 1}
# In MB, over what the imports take: for each trial in flight, and for each that is held in the results.
IN_FLIGHT, HELD = 25, 0.2


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="in all, shared out among the agents")
    parser.add_argument("--agents", nargs="+", choices=list(AGENTS), default=list(AGENTS))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--concurrency", type=int, default=16, help="Claude Code gets a quarter")
    parser.add_argument("--patience", type=float, default=10, help="seconds until a silent model is given up")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="fault-run-") as scratch:
        problems = run(options, Path(scratch).resolve())
    print(*problems[:50], f"{len(problems)} problems", sep="\n")
    return bool(problems)


def run(options, scratch):
    temp = shut_in(scratch)
    for sdk in ("anthropic", "openai"):
        importlib.import_module(sdk)
    handles, memory, problems = leftovers.handles(), leftovers.memory("VmRSS"), []
    for agent in options.agents:
        trials = options.trials * SHARES[agent] // sum(SHARES[each] for each in options.agents)
        concurrency, patience = options.concurrency, options.patience
        if agent == "claude-code":
            concurrency, patience = max(concurrency // 4, 1), 3 * patience
        sweep, started = Sweep(agent, trials, options.seed, patience), time.monotonic()
        counts, wrong = sweep.run(scratch / agent, concurrency)
        stays, left = leftovers.left(temp, handles)
        problems += [f"{agent}: {problem}" for problem in (*wrong, *left)]
        print(
            f"{agent}: {counts.total()} trials ({listed(counts)}) and {len(sweep.queries)} queries",
            f"in {time.monotonic() - started:.0f} s; {sweep.faults.total()} faults ({listed(sweep.faults)});",
            f"peak memory +{leftovers.memory('VmHWM') - memory} MB; left: {stays}",
            flush=True,
        )
    grown, bound = leftovers.memory("VmHWM") - memory, IN_FLIGHT * options.concurrency + HELD * options.trials
    return [*problems, *[f"memory grew by {grown} MB, and {bound:.0f} MB are allowed"] * (grown > bound)]


def shut_in(scratch):
    """No account of the caller's is in reach, and workspaces have a folder to themselves."""
    home, temp, path = scratch / "home", scratch / "temp", os.environ["PATH"]
    home.mkdir()
    temp.mkdir()
    os.environ.clear()
    os.environ.update(PATH=path, HOME=str(home), TMPDIR=str(temp), LANG="C.UTF-8")
    tempfile.tempdir = str(temp)
    return temp


def listed(counts):
    return ", ".join(f"{count} {name}" for name, count in sorted(counts.items()))


if __name__ == "__main__":
    sys.exit(main())
