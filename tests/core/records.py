"""Trials and results made without running anything."""

from attrs import evolve

from skilleval import Case, Outcome, Reply, Results, Suite, Trial, Usage, Verdict, Workspace

MODEL = "acme/small"


def trial(case="a", verdicts=("pass",), *, arm="skill", model=MODEL, threshold=None, reply=None, **changes):
    """Each of `verdicts` is a `Verdict`, a status or a score."""
    made = [
        verdict
        if isinstance(verdict, Verdict)
        else Verdict(verdict)
        if isinstance(verdict, str)
        else Verdict("pass" if verdict == 1 else "fail", score=verdict)
        for verdict in verdicts
    ]
    reply = reply or Reply("Done.", usage=Usage(input_tokens=1000, output_tokens=200, cost=0.05), seconds=2.0)
    with Workspace(sandbox=False) as workspace:
        outcome = Outcome(Case(case, "Do it.", threshold=threshold), [reply], workspace)
        return evolve(Trial.from_outcome(outcome, made, model=model, arm=arm), **changes)


def crash(case="a", error="harness_error: it crashed", **changes):
    return trial(case, ["error"], error=error, replies=(), usage=None, **changes)


def results(*trials, name="suite", policy="usually", findings=()):
    cases = [Case(id, "Do it.", policy=policy) for id in dict.fromkeys(trial.case_id for trial in trials)]
    return Results.from_trials(Suite(name, cases, findings=findings), trials)


def scored(*cases):
    """Results from each case's scores with the skill and without."""
    return results(
        *(
            trial(f"case-{number}", [score], arm=arm)
            for number, case in enumerate(cases)
            for arm, scores in zip(("skill", "baseline"), case, strict=True)
            for score in scores
        )
    )
