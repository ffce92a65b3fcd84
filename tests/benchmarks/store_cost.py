"""What keeping results costs."""

import os
import time

from attrs import evolve

from skilleval import Case, Outcome, Reply, ResultStore, Suite, Trial, Verdict, Workspace
from skilleval.assertions import Contains, Regex
from skilleval.store.recorder import Recorder
from tests.benchmarks.measuring import Figure, in_turns

CASE = Case("a", "Greet Ana.", [Contains("Hello"), Contains("Ana"), Regex("^H")])
SUITE = Suite("greeter", [CASE])


def record(recorder, trial, times):
    """The milliseconds that it takes to save one trial."""
    trials = [evolve(trial, id=os.urandom(12).hex()) for _ in range(times)]
    started = time.perf_counter()
    for each in trials:
        recorder.record(SUITE.name, each)
    return 1000 * (time.perf_counter() - started) / times


def store(scratch):
    """saving a trial into a history of 100,000, beside one of 100"""
    with Workspace.for_case(CASE) as workspace:
        outcome = Outcome(CASE, [Reply("Hello Ana. " * 50)], workspace)
        trial = Trial.from_outcome(outcome, [Verdict("pass")] * 3, model="acme/small")

    def after_few():
        with Recorder.begin(ResultStore(scratch / os.urandom(8).hex()), [SUITE]) as short:
            record(short, trial, 100)
            return record(short, trial, 200)

    with Recorder.begin(ResultStore(scratch / "large"), [SUITE]) as filler:
        record(filler, trial, 100_000)
    with Recorder.begin(ResultStore(scratch / "large"), [SUITE]) as long:
        many, few = in_turns(lambda: record(long, trial, 200), after_few, repeats=15)
    yield Figure("saving a trial after 100,000", many, "after 100", few, "ms")
