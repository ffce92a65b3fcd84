"""The gate's rules, each of which says what it finds in words. Most are given one suite on one model."""

from collections.abc import Iterable, Iterator, Sequence

from skilleval.core.case_result import CaseResult, lift_scores
from skilleval.core.comparison import compare, name, standing
from skilleval.core.finding import Finding, faults
from skilleval.core.lift import out_of_reach
from skilleval.core.results import Results
from skilleval.core.scoring import reaches
from skilleval.core.text import counted, excerpt, listing, shorten
from skilleval.core.trigger_result import TriggerResult, trigger_score
from skilleval.core.verdict import Status

Remark = tuple[Status, str]
"""`FAIL` is below the bar, `ERROR` could not tell, and `SKIP` decides nothing."""


def on_findings(findings: Iterable[Finding]) -> Iterator[Remark]:
    yield from ((status, str(finding)) for status, finding in faults(findings))


def on_missing(results: Results, allowed: bool) -> Iterator[Remark]:
    places: dict[str, list[str]] = {}
    for each in results.missing:
        place = f"{each.suite} on {each.model}" if each.model else each.suite
        places.setdefault(place, []).append(each.case or excerpt(each.query or "", 120))
    for place, names in places.items():
        yield Status.SKIP if allowed else Status.ERROR, f"{place}: missing, with no stored result: {listing(names)}"


def on_stale(own: Results, allowed: bool) -> Iterator[Remark]:
    if names := [*(case.id for case in own.cases if case.stale), *(name(t) for t in own.triggers if t.stale)]:
        yield Status.SKIP if allowed else Status.ERROR, f"stale, changed since they were run: {listing(names)}"


def on_ungraded(own: Results) -> Iterator[Remark]:
    cases, queries = [case.status for case in own.cases], [trigger.status for trigger in own.triggers]
    if {*cases, *queries} == {Status.SKIP}:
        yield Status.ERROR, "nothing was graded, since everything was skipped"
    for statuses, noun in ((cases, "case"), (queries, "trigger")):
        if skipped := statuses.count(Status.SKIP):
            yield Status.SKIP, f"{skipped:,} of {counted(len(statuses), noun)} skipped"
    for void in dict.fromkeys(f"{t.skill} are void: {shorten(t.void, 300)}" for t in own.triggers if t.void):
        yield Status.SKIP, f"the triggers of {void}"


def on_cases(cases: Sequence[CaseResult], least: float) -> Iterator[Remark]:
    trials = [trial for case in cases for trial in case.trials]
    errors = [trial.error or "error" for trial in trials if trial.status is Status.ERROR]
    passed, graded = sum(t.status is Status.PASS for t in trials), sum(t.status.graded for t in trials)
    # Were every error a pass, and were every error a failure.
    best, worst = (bool(graded) and reaches(n / (graded + len(errors)), least) for n in (passed + len(errors), passed))
    if errors:
        said = f"{len(errors):,} of {counted(len(trials), 'trial')} in error ({graded:,} of {len(trials):,} graded)"
        if undecided := [case.id for case in cases if case.status is Status.ERROR]:
            yield Status.ERROR, f"{said}, which leaves {listing(undecided)} undecided. {_first(errors)}"
        elif best != worst:
            yield Status.ERROR, f"{said}, which could put the pass rate on either side of {least:g}. {_first(errors)}"
        else:
            yield Status.SKIP, f"{said}, too few to change a case or the pass rate's side. {_first(errors)}"
    if graded and not best:
        failing = listing(case.id for case in cases if any(trial.status is Status.FAIL for trial in case.trials))
        rate = _below(passed / graded, least)
        yield Status.FAIL, f"the pass rate is {rate}: {standing(*cases)} trials passed, with failures in {failing}"
    for case in cases:
        if case.policy == "always" and case.status is Status.FAIL:
            yield Status.FAIL, f"{case.id} must always pass, and passed {standing(case)} trials"


def on_triggers(triggers: Sequence[TriggerResult], least: float) -> Iterator[Remark]:
    found, errors = trigger_score(triggers), [trigger.error for trigger in triggers if trigger.error]
    if errors:
        yield Status.ERROR, f"{len(errors):,} of {counted(len(triggers), 'trigger')} in error. {_first(errors)}"
    if found.graded and not reaches((found.passed + len(errors)) / (found.graded + len(errors)), least):
        failed = listing((name(trigger) for trigger in triggers if trigger.status is Status.FAIL), 3)
        score = _below(found.passed / found.graded, least)
        yield Status.FAIL, f"the trigger score is {score}: {found.passed:,}/{found.graded:,} passed, and not {failed}"


def on_lift(own: Results, least: float) -> Iterator[Remark]:
    cases, lift = own.cases, own.lift()
    if not any(case.baseline or any(trial.skills for trial in case.trials) for case in cases):
        yield Status.SKIP, "it has no skill, and so no lift"
        return
    if lift is None:
        yield Status.ERROR, "the lift is unknown, since no case has a score for it in both arms"
        return
    paired = [scores for case in cases if (scores := lift_scores(case))]
    broken = [case for case in cases if any(t.status is Status.ERROR for t in (*case.trials, *case.baseline))]
    lost = [case.id for case in cases if case.status.graded and not any(t.status.graded for t in case.baseline)]
    short = f"the lift's low end is not above {least:+z.2f}; the lift is {lift}"
    if seen := [trial.activated for case in cases for trial in case.trials if trial.activated is not None]:
        short += f"; opened in {sum(seen):,} of {counted(len(seen), 'trial')}"
    if lost:
        yield Status.ERROR, f"the lift leaves out {listing(lost)}, with nothing graded in the baseline"
    if lift.low > least:
        if broken and not lost:
            yield Status.SKIP, f"the lift leaves out trials in error, of {listing(case.id for case in broken)}"
    elif lift.high < least:
        yield Status.FAIL, short
    elif broken:
        yield Status.ERROR, f"{short}; it leaves out trials in error, of {listing(case.id for case in broken)}"
    elif why := out_of_reach(lift.cases, max(len(arm) for arms in paired for arm in arms), least):
        yield Status.ERROR, why
    else:
        yield Status.FAIL, short


def on_regressions(own: Results, before: Results) -> Iterator[Remark]:
    change = compare(own, before)
    for then, now in change.regressed:
        yield Status.FAIL, f"{name(now)} passed before ({standing(then)}) and fails now ({standing(now)})"
    if change.edited:
        yield Status.SKIP, f"edited since the previous results, so not compared: {listing(map(name, change.edited))}"
    elif not (change.cases or change.triggers):
        yield Status.SKIP, "the previous results have nothing to compare with"


def _first(errors: Sequence[str]) -> str:
    return f"{'The first' if len(set(errors)) > 1 else 'The cause'}: {shorten(errors[0].strip(), 300)}"


def _below(value: float, least: float) -> str:
    digits = next(digits for digits in range(2, 12) if round(value, digits) < least)
    return f"{value:.{digits}f}, below {least:g}"
