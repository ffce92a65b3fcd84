"""What all rows share: taking turns, fresh processes, and the figure that a row yields."""

import gc
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median

ROOT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Figure:
    """`target` is the highest ratio of `ours` to `theirs` that is good enough, where there is one."""

    work: str
    ours: float
    peer: str
    theirs: float
    unit: str = "s"
    target: float | None = None

    @property
    def ratio(self):
        return self.ours / self.theirs

    @property
    def missed(self):
        return self.target is not None and self.ratio > self.target


def require(holds, what):
    """A side that left work undone would look quick. Unlike `assert`, this holds under `python -O`."""
    if not holds:
        raise SystemExit(f"The figures would be wrong, as this does not hold: {what}.")


def in_turns(*sides, repeats):
    """The median of what each side returns. They take turns, so that a busy spell falls on all of them."""
    rounds = [[side() for side in sides] for _ in range(repeats)]
    return [median(figures) for figures in zip(*rounds, strict=True)]


def timed(work, verify=lambda _: None, clock=time.perf_counter):
    """A side that returns the seconds that `work` took. Its result is verified once the clock has stopped."""

    def side():
        gc.collect()
        start = clock()
        result = work()
        seconds = clock() - start
        verify(result)
        return seconds

    return side


def fresh(code):
    """A side that returns the number that `code` prints in a new process."""
    return lambda: float(
        subprocess.run([sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    )


def peak_megabytes():
    if sys.platform == "linux":  # There, `ru_maxrss` starts from the peak of the parent process.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def all_passed(cases, checks):
    """What verifies a side of ours."""

    def verify(results):
        statuses = [verdict.status for case in results.cases for trial in case.trials for verdict in trial.verdicts]
        require(results.passed and statuses == ["pass"] * cases * checks, f"skilleval passes all checks\n{results}")

    return verify
