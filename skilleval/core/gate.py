"""Whether results are good enough to merge. docs/ci.md has the rules."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

from attrs import frozen

from skilleval.core import display
from skilleval.core.case_result import CaseResult, lift_scores
from skilleval.core.comparison import by_suite_and_model, compare, describe_tally, item_name
from skilleval.core.errors import ArgumentError
from skilleval.core.finding import Finding, error_findings
from skilleval.core.results import Results, require_results
from skilleval.core.statistics import out_of_reach, require_min_lift
from skilleval.core.text import counted, excerpt, listing, printable, shorten
from skilleval.core.trial import reaches
from skilleval.core.trigger_result import TriggerResult, trigger_score
from skilleval.core.verdict import Status

# MERGED FROM core.gate_rules: The gate's rules, each of which says what it finds in words. Most are given one suite on one model.


Remark = tuple[Status, str]
"""`FAIL` is below the bar, `ERROR` could not tell, and `SKIP` decides nothing."""


def on_findings(findings: Iterable[Finding]) -> Iterator[Remark]:
    yield from ((status, str(finding)) for status, finding in error_findings(findings))


def on_missing(results: Results, allowed: bool) -> Iterator[Remark]:
    places: dict[str, list[str]] = {}
    for each in results.missing:
        place = f"{each.suite} on {each.model}" if each.model else each.suite
        places.setdefault(place, []).append(each.case or excerpt(each.query or "", 120))
    for place, names in places.items():
        yield Status.SKIP if allowed else Status.ERROR, f"{place}: missing, with no stored result: {listing(names)}"


def on_stale(own: Results, allowed: bool) -> Iterator[Remark]:
    if names := [*(case.id for case in own.cases if case.stale), *(item_name(t) for t in own.triggers if t.stale)]:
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
        yield (
            Status.FAIL,
            f"the pass rate is {rate}: {describe_tally(*cases)} trials passed, with failures in {failing}",
        )
    for case in cases:
        if case.policy == "always" and case.status is Status.FAIL:
            yield Status.FAIL, f"{case.id} must always pass, and passed {describe_tally(case)} trials"


def on_triggers(triggers: Sequence[TriggerResult], least: float) -> Iterator[Remark]:
    found, errors = trigger_score(triggers), [trigger.error for trigger in triggers if trigger.error]
    if errors:
        yield Status.ERROR, f"{len(errors):,} of {counted(len(triggers), 'trigger')} in error. {_first(errors)}"
    if found.graded and not reaches((found.passed + len(errors)) / (found.graded + len(errors)), least):
        failed = listing((item_name(trigger) for trigger in triggers if trigger.status is Status.FAIL), 3)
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
        yield (
            Status.FAIL,
            f"{item_name(now)} passed before ({describe_tally(then)}) and fails now ({describe_tally(now)})",
        )
    if change.edited:
        yield (
            Status.SKIP,
            f"edited since the previous results, so not compared: {listing(map(item_name, change.edited))}",
        )
    elif not (change.cases or change.triggers):
        yield Status.SKIP, "the previous results have nothing to compare with"


def _first(errors: Sequence[str]) -> str:
    return f"{'The first' if len(set(errors)) > 1 else 'The cause'}: {shorten(errors[0].strip(), 300)}"


def _below(value: float, least: float) -> str:
    digits = next(digits for digits in range(2, 12) if round(value, digits) < least)
    return f"{value:.{digits}f}, below {least:g}"


@frozen(kw_only=True, repr=False)
class Decision:
    """What `gate` found. It is true if it passed.

    `exit_code` is 0, 1 (below the bar) or 2 (could not tell). `reasons` say why it is not 0, and `notes` what else a
    reader should know, such as errors that changed nothing.
    """

    exit_code: Literal[0, 1, 2]
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether `exit_code` is 0."""
        return self.exit_code == 0

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<Decision: {describe_decision(self)[1]}, {counted(len(self.reasons), 'reason')}>"

    def __str__(self) -> str:
        status, said = describe_decision(self)
        points = (*self.reasons, *(f"Note: {note}" for note in self.notes))
        return "\n- ".join((f"Gate {status.upper()}: {said}", *points))

    def _repr_html_(self) -> str:
        return display.as_html(self)


def describe_decision(decision: Decision) -> tuple[Status, str]:
    status, said = ((Status.PASS, "passed"), (Status.FAIL, "below the bar"), (Status.ERROR, "could not tell"))[
        decision.exit_code
    ]
    return status, f"{said} (exit code {decision.exit_code})"


def gate(
    results: Results | Sequence[Finding],
    *,
    min_pass_rate: float = 0.66,
    min_trigger_score: float = 0.5,
    min_lift: float | None = None,
    previous: Results | None = None,
    allow_missing: bool = False,
    allow_stale: bool = False,
) -> Decision:
    """Hold each suite on each model to the same bar.

    The pass rate is the share of graded trials with the skill that passed, and the trigger score that of queries. The
    low end of the lift's interval must lie above `min_lift`, so 0 asks for `helps`. Nothing that passed in `previous`
    may fail now, unless it was edited. One failed `"always"` case or one error among the findings fails the gate.
    Errors that could have changed an answer, nothing graded, and partial, missing or stale results give exit code 2.

    Given findings, as `check()` returns them, it judges those alone.
    """
    _require_share("min_pass_rate", min_pass_rate)
    _require_share("min_trigger_score", min_trigger_score)
    if min_lift is not None:
        require_min_lift(min_lift)
    if previous is not None:
        require_results(previous, "previous")
    if isinstance(results, list | tuple) and all(isinstance(finding, Finding) for finding in results):
        if min_lift is not None:
            raise ArgumentError("Findings have no lift. Leave out min_lift, or pass the Results.")
        return _decide(on_findings(results))
    results = require_results(results)
    remarks = [*on_findings(results.findings), *on_missing(results, allow_missing)]
    places, before = by_suite_and_model(results), by_suite_and_model(previous or Results())
    if not places and not any(status is Status.FAIL for status, _ in remarks):
        remarks.append((Status.ERROR, "Nothing was graded. To judge the checks alone, use gate(results.findings)"))
    lifted = any(case.baseline for case in results.cases)
    if places and min_lift is not None and not lifted:
        remarks.append(
            (Status.ERROR, "A lift is asked for, and no baseline ran. Run a skill's cases with baseline=True")
        )
    for place, own in places.items():
        found = [
            *on_ungraded(own),
            *on_cases(own.cases, min_pass_rate),
            *on_triggers(own.triggers, min_trigger_score),
        ]
        found += on_stale(own, allow_stale)
        if min_lift is not None and lifted and own.cases:
            found += on_lift(own, min_lift)
        if previous is not None:
            found += on_regressions(own, before.get(place, Results()))
        remarks += [(status, f"{' on '.join(place)}: {text}") for status, text in found]
    return _decide(remarks)


def _require_share(option: str, value: float) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 1:
        raise ArgumentError(f"{option} is a number from 0 to 1, such as 0.8 for 80%, not {value!r}.")


def _decide(remarks: Iterable[Remark]) -> Decision:
    said: dict[Status, list[str]] = {status: [] for status in Status}
    for status, text in remarks:
        said[status].append(printable(text))
    return Decision(
        exit_code=2 if said[Status.ERROR] else 1 if said[Status.FAIL] else 0,
        reasons=(*said[Status.ERROR], *said[Status.FAIL]),
        notes=tuple(said[Status.SKIP]),
    )
