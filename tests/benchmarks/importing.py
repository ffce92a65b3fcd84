"""What importing costs, in new processes."""

from tests.benchmarks.measuring import Figure, fresh, in_turns

TO_RUN = (
    "from skilleval import Case, Suite, run_suite; from skilleval.assertions import Contains; "
    "from skilleval.harnesses import FunctionHarness"
)


def importing(scratch):
    """`import skilleval` beside `import pydantic_evals`"""
    code = "import time; start = time.perf_counter(); {}; print(1000 * (time.perf_counter() - start))"
    sides = [fresh(code.format(statement)) for statement in ("import skilleval", TO_RUN, "import pydantic_evals")]
    in_turns(*sides, repeats=1)  # This compiles whatever has changed.
    bare, to_run, theirs = in_turns(*sides, repeats=7)
    yield Figure("import skilleval", bare, "import pydantic_evals", theirs, "ms", target=0.25)
    # Our names load on first use, so the first figure alone would flatter us.
    yield Figure("import all that a run needs", to_run, "import pydantic_evals", theirs, "ms")
