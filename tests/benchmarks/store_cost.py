"""What keeping results costs: python tests/benchmarks/store_cost.py"""

import os
import statistics
import tempfile
import time
import timeit
from pathlib import Path

from attrs import evolve

from skilleval import Case, Outcome, Reply, Suite, Trial, Verdict, Workspace
from skilleval.assertions import Contains, Regex
from skilleval.store import ResultStore
from skilleval.store.recording import Recorder

CASE = Case("a", "Greet Ana.", [Contains("Hello"), Contains("Ana"), Regex("^H")])
SUITE = Suite("greeter", [CASE])
VERDICTS = [Verdict("pass")] * 3


def record(recorder, trial, times):
    trials = [evolve(trial, id=os.urandom(12).hex()) for _ in range(times)]
    started = time.perf_counter()
    for each in trials:
        recorder.record(SUITE.name, each)
    return (time.perf_counter() - started) / times


def main():
    with Workspace.for_case(CASE) as workspace:
        outcome = Outcome(CASE, [Reply("Hello Ana. " * 50)], workspace)
        trial = Trial.from_outcome(outcome, VERDICTS, model="acme/small")
        noting = min(timeit.repeat(lambda: workspace._testimony(outcome, VERDICTS), number=20, repeat=500)) / 20
    print(f"fingerprints and changes of a trial without files: {noting * 1e6:.0f} µs")
    with tempfile.TemporaryDirectory() as folder:
        with Recorder.begin(ResultStore(Path(folder) / "large"), [SUITE]) as filler:
            record(filler, trial, 100_000)
        small, large = [], []
        with Recorder.begin(ResultStore(Path(folder) / "large"), [SUITE]) as long:
            for number in range(15):
                with Recorder.begin(ResultStore(Path(folder) / str(number)), [SUITE]) as short:
                    record(short, trial, 100)
                    small.append(record(short, trial, 200))
                large.append(record(long, trial, 200))
    few, many = statistics.median(small), statistics.median(large)
    print(f"saving a trial: {few * 1e3:.2f} ms after 100, {many * 1e3:.2f} ms after 100,000: {many / few:.2f} times")


if __name__ == "__main__":
    main()
