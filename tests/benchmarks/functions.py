"""A function as the agent: the same cases and checks in each library. A side imports only its own library."""

import time

from tests.benchmarks.measuring import Figure, all_passed, fresh, in_turns, require, timed

CONCURRENCY = 4  # Our default. pydantic-evals is quicker and smaller with this limit than with its default of none.
CHECKS = 3


def texts(cases):
    """Each case's id, its prompt, and the three texts that the reply must hold."""
    return ((f"case-{n}", f"hello number {n}", ("HELLO", "NUMBER", str(n))) for n in range(cases))


def ours(cases, *, wait=0, concurrency=CONCURRENCY):
    from skilleval import Case, Suite, run_suite
    from skilleval.assertions import Contains
    from skilleval.harnesses import FunctionHarness

    def agent(request, workspace):
        if wait:
            time.sleep(wait)
        return request.prompt.upper()

    suite = Suite("shout", [Case(id, prompt, list(map(Contains, wanted))) for id, prompt, wanted in texts(cases)])
    harness = FunctionHarness(agent)
    return timed(lambda: run_suite(suite, harness, concurrency=concurrency, progress=False), all_passed(cases, CHECKS))


def pydantic(cases, *, wait=0, concurrency=CONCURRENCY):
    import asyncio

    from pydantic_evals import Case, Dataset
    from pydantic_evals.evaluators import Contains

    async def agent(prompt):  # It is quicker with an async function than with a plain one.
        if wait:
            await asyncio.sleep(wait)
        return prompt.upper()

    def verify(report):
        passed = [check.value for case in report.cases for check in case.assertions.values()]
        require(passed == [True] * cases * CHECKS, "pydantic-evals passes all checks")

    listed = [Case(name=id, inputs=text, evaluators=tuple(map(Contains, wanted))) for id, text, wanted in texts(cases)]
    dataset = Dataset(name="shout", cases=listed)
    return timed(lambda: dataset.evaluate_sync(agent, max_concurrency=concurrency, progress=False), verify)


def inspect_ai(cases, logs):
    from inspect_ai import Task, eval
    from inspect_ai.dataset import Sample
    from inspect_ai.model import ModelOutput
    from inspect_ai.scorer import Score, mean, scorer
    from inspect_ai.solver import solver

    @solver
    def agent():
        async def solve(state, generate):
            state.output = ModelOutput.from_content("none", state.input_text.upper())
            return state

        return solve

    @scorer(metrics=[mean()])
    def contains(number):
        async def score(state, target):
            return Score(value=int(target[number] in state.output.completion))

        return score

    def verify(written):
        found = [(score.scored_samples, score.metrics["mean"].value) for score in written[0].results.scores]
        require(found == [(cases, 1)] * CHECKS, "inspect-ai passes all checks")

    samples = [Sample(prompt, target=list(wanted), id=id) for id, prompt, wanted in texts(cases)]
    task = Task(samples, solver=agent(), scorer=[contains(number) for number in range(CHECKS)])
    options = {"display": "none", "log_dir": str(logs), "log_realtime": False, "max_samples": CONCURRENCY}
    return timed(lambda: eval(task, model="none", **options), verify)


def instant(scratch):
    """2,000 cases with an instant function as the agent, beside pydantic-evals"""
    own, theirs = in_turns(ours(2000), pydantic(2000), repeats=7)
    yield Figure("2,000 instant cases", own, "pydantic-evals", theirs, target=0.25)


def inspect(scratch):
    """the same beside inspect-ai"""
    inspect_ai(10, scratch)()  # It imports much on first use.
    own, theirs = in_turns(ours(2000), inspect_ai(2000, scratch), repeats=3)
    yield Figure("2,000 instant cases", own, "inspect-ai", theirs)


def memory(scratch):
    """the peak memory of 20,000 such cases, beside pydantic-evals with its default concurrency and with ours"""
    code = "from tests.benchmarks import functions, measuring; functions.{}(); print(measuring.peak_megabytes())"
    calls = "ours(20_000)", "pydantic(20_000, concurrency=None)", "pydantic(20_000)"
    own, unlimited, limited = in_turns(*(fresh(code.format(call)) for call in calls), repeats=3)
    yield Figure("20,000 cases, peak memory", own, "pydantic-evals", unlimited, "MB", target=0.25)
    yield Figure("20,000 cases, peak memory", own, f"the same, {CONCURRENCY} at once", limited, "MB")


def scaling(scratch):
    """the time of 20,000 such cases, beside our own for 2,000"""
    few = ours(2000)
    # Spans of one length: a short one finds a quiet moment more easily.
    long, short = in_turns(ours(20_000), lambda: sum(few() for _ in range(10)) / 10, repeats=5)
    yield Figure("20,000 cases, time", long, "our 2,000", short, target=11)


def waiting(scratch):
    """256 agents that wait 0.25 s, 32 at once, beside the ideal"""
    cases, setting = 256, {"wait": 0.25, "concurrency": 32}
    ideal = cases * setting["wait"] / setting["concurrency"]
    own, theirs = in_turns(ours(cases, **setting), pydantic(cases, **setting), repeats=5)
    require(min(own, theirs) >= ideal, "both keep to the concurrency")
    yield Figure("256 waits of 0.25 s, 32 at once", own, "the ideal", ideal, target=1.03)
    yield Figure("256 waits of 0.25 s, 32 at once", own, "pydantic-evals", theirs)
