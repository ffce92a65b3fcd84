"""The gate, which decides whether results are good enough to merge. docs/ci.md has the rules."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

from attrs import frozen

from skilleval.core import display
from skilleval.core.case_result import CaseResult, cases_in_lift, lift_scores
from skilleval.core.caveats import different_agents, mixed_harnesses, not_graded_in_full, retried
from skilleval.core.comparison import by_suite_and_model, compare, describe_tally, item_name, stale_by_reason
from skilleval.core.errors import ArgumentError
from skilleval.core.finding import Finding, error_findings
from skilleval.core.results import Results, require_results
from skilleval.core.statistics import out_of_reach, require_min_lift
from skilleval.core.text import counted, excerpt, listing, printable, shorten
from skilleval.core.trial import reaches
from skilleval.core.trigger_result import TriggerResult, trigger_score
from skilleval.core.verdict import Status

_Remark = tuple[Status, str]
"""What a rule found. `FAIL` gives exit code 1, `ERROR` gives 2, and `SKIP` is only a note."""

_EXIT_CODES = {0: (Status.PASS, "passed"), 1: (Status.FAIL, "below the bar"), 2: (Status.ERROR, "could not tell")}


@frozen(kw_only=True, repr=False)
class Decision:
    """What `gate` decided. As a bool, it is true if the gate passed.

    Attributes:
        exit_code: 0 for a pass, 1 if the results are below the bar, and 2 if the gate could not tell.
        reasons: Why the exit code is not 0.
        notes: What else a reader should know, such as errors that changed nothing.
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
        status, meaning = describe_decision(self)
        points = (*self.reasons, *(f"Note: {note}" for note in self.notes))
        return "\n- ".join((f"Gate {status.upper()}: {meaning}", *points))

    def _repr_html_(self) -> str:
        return display.as_html(self)


def describe_decision(decision: Decision) -> tuple[Status, str]:
    """The status that a decision counts as, and its meaning in a few words."""
    status, meaning = _EXIT_CODES[decision.exit_code]
    return status, f"{meaning} (exit code {decision.exit_code})"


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
    """Decide whether results are good enough to merge. Each suite must meet the same minimums on each model.

    One failed `"always"` case, or one error among the findings, fails the gate. The exit code is 2 if errors could have
    changed the decision, nothing was graded, or results are partial, missing or stale.

    Args:
        results: The `Results` to judge, or only findings, as `check()` returns them.
        min_pass_rate: The minimum share of the graded trials with the skill that must pass.
        min_trigger_score: The minimum share of the graded queries that must pass.
        min_lift: A value that the low end of the lift's interval must be above. 0 asks for the verdict `helps`.
        previous: Earlier results. Nothing that passed in them may fail now, unless it was edited.
        allow_missing: Whether a case or query without a stored result is only a note.
        allow_stale: Whether a stale result is only a note.

    Returns:
        The decision, with its exit code and its reasons.

    Raises:
        SkillEvalError: If an argument is not valid, or `min_lift` is passed with findings.
    """
    _require_fraction("min_pass_rate", min_pass_rate)
    _require_fraction("min_trigger_score", min_trigger_score)
    if min_lift is not None:
        require_min_lift(min_lift)
    if previous is not None:
        require_results(previous, "previous")
    if isinstance(results, list | tuple) and all(isinstance(finding, Finding) for finding in results):
        if min_lift is not None:
            raise ArgumentError("Findings have no lift. Leave out min_lift, or pass the Results.")
        return _decide(_check_findings(results))
    results = require_results(results)
    remarks = [*_check_findings(results.findings), *_check_missing(results, allow_missing)]
    groups, before = by_suite_and_model(results), by_suite_and_model(previous or Results())
    if not groups and not any(status is Status.FAIL for status, _ in remarks):
        remarks.append((Status.ERROR, "Nothing was graded. To judge the checks alone, use gate(results.findings)"))
    has_baseline = any(case.baseline for case in results.cases)
    if groups and min_lift is not None and not has_baseline:
        remarks.append(
            (Status.ERROR, "A lift is asked for, and no baseline ran. Run a skill's cases with baseline=True")
        )
    for key, group in groups.items():
        group_remarks = [
            *_check_ungraded(group),
            *_check_cases(group.cases, min_pass_rate),
            *_check_triggers(group.triggers, min_trigger_score),
            *_check_stale(group, allow_stale),
            *_note_caveats(group),
        ]
        if min_lift is not None and has_baseline and group.cases:
            group_remarks += _check_lift(group, min_lift)
        if previous is not None:
            group_remarks += _check_regressions(group, before.get(key, Results()))
        remarks += [(status, f"{' on '.join(key)}: {text}") for status, text in group_remarks]
    return _decide(remarks)


def _require_fraction(option: str, value: float) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 1:
        raise ArgumentError(f"{option} is a number from 0 to 1, such as 0.8 for 80%, not {value!r}.")


def _decide(remarks: Iterable[_Remark]) -> Decision:
    by_status: dict[Status, list[str]] = {status: [] for status in Status}
    for status, text in remarks:
        by_status[status].append(printable(text))
    return Decision(
        exit_code=2 if by_status[Status.ERROR] else 1 if by_status[Status.FAIL] else 0,
        reasons=(*by_status[Status.ERROR], *by_status[Status.FAIL]),
        notes=tuple(by_status[Status.SKIP]),
    )


def _check_findings(findings: Iterable[Finding]) -> Iterator[_Remark]:
    yield from ((status, str(finding)) for status, finding in error_findings(findings))


def _check_missing(results: Results, allowed: bool) -> Iterator[_Remark]:
    by_label: dict[str, list[str]] = {}
    for each in results.missing:
        label = f"{each.suite} on {each.model}" if each.model else each.suite
        by_label.setdefault(label, []).append(each.case or excerpt(each.query or "", 120))
    for label, names in by_label.items():
        yield Status.SKIP if allowed else Status.ERROR, f"{label}: missing, with no stored result: {listing(names)}"


# Each of the following rules gets the results of one suite on one model.


def _check_stale(results: Results, allowed: bool) -> Iterator[_Remark]:
    for reason, names in stale_by_reason((*results.cases, *results.triggers)).items():
        yield Status.SKIP if allowed else Status.ERROR, f"stale, since {reason}: {listing(names)}"


def _note_caveats(results: Results) -> Iterator[_Remark]:
    cases, triggers = results.cases, results.triggers
    for text in (*retried(cases, triggers), *not_graded_in_full(cases), *mixed_harnesses(cases, triggers)):
        yield Status.SKIP, text


def _check_ungraded(results: Results) -> Iterator[_Remark]:
    cases, queries = [case.status for case in results.cases], [trigger.status for trigger in results.triggers]
    if {*cases, *queries} == {Status.SKIP}:
        yield Status.ERROR, "nothing was graded, since everything was skipped"
    for statuses, noun in ((cases, "case"), (queries, "trigger")):
        if skipped := statuses.count(Status.SKIP):
            yield Status.SKIP, f"{skipped:,} of {counted(len(statuses), noun)} skipped"
    for void in dict.fromkeys(f"{t.skill} are void: {shorten(t.void, 300)}" for t in results.triggers if t.void):
        yield Status.SKIP, f"the triggers of {void}"


def _check_cases(cases: Sequence[CaseResult], min_pass_rate: float) -> Iterator[_Remark]:
    trials = [trial for case in cases for trial in case.trials]
    errors = [trial.error or "error" for trial in trials if trial.status is Status.ERROR]
    passed, graded = sum(t.status is Status.PASS for t in trials), sum(t.status.graded for t in trials)
    # At best every trial in error would have passed, and at worst none.
    tried = graded + len(errors)
    passes_at_best = graded > 0 and reaches((passed + len(errors)) / tried, min_pass_rate)
    passes_at_worst = graded > 0 and reaches(passed / tried, min_pass_rate)
    if errors:
        summary = f"{len(errors):,} of {counted(len(trials), 'trial')} in error ({graded:,} of {len(trials):,} graded)"
        if undecided := [case.id for case in cases if case.status is Status.ERROR]:
            yield Status.ERROR, f"{summary}, which leaves {listing(undecided)} undecided. {_first_error(errors)}"
        elif passes_at_best != passes_at_worst:
            effect = f"which could put the pass rate on either side of {min_pass_rate:g}"
            yield Status.ERROR, f"{summary}, {effect}. {_first_error(errors)}"
        else:
            yield Status.SKIP, f"{summary}, too few to change a case or the pass rate's side. {_first_error(errors)}"
    if graded and not passes_at_best:
        failing = listing(case.id for case in cases if any(trial.status is Status.FAIL for trial in case.trials))
        rate = _format_below(passed / graded, min_pass_rate)
        yield (
            Status.FAIL,
            f"the pass rate is {rate}: {describe_tally(*cases)} trials passed, with failures in {failing}",
        )
    for case in cases:
        if case.policy == "always" and case.status is Status.FAIL:
            yield Status.FAIL, f"{case.id} must always pass, and passed {describe_tally(case)} trials"


def _check_triggers(triggers: Sequence[TriggerResult], min_score: float) -> Iterator[_Remark]:
    counts, errors = trigger_score(triggers), [trigger.error for trigger in triggers if trigger.error]
    if errors:
        yield Status.ERROR, f"{len(errors):,} of {counted(len(triggers), 'trigger')} in error. {_first_error(errors)}"
    if counts.graded and not reaches((counts.passed + len(errors)) / (counts.graded + len(errors)), min_score):
        failed = listing((item_name(trigger) for trigger in triggers if trigger.status is Status.FAIL), 3)
        score = _format_below(counts.passed / counts.graded, min_score)
        yield Status.FAIL, f"the trigger score is {score}: {counts.passed:,}/{counts.graded:,} passed, and not {failed}"


def _check_lift(results: Results, min_lift: float) -> Iterator[_Remark]:
    cases, lift = results.cases, results.lift()
    if not any(case.baseline or any(trial.skills for trial in case.trials) for case in cases):
        yield Status.SKIP, "it has no skill, and so no lift"
        return
    if unpaired := different_agents(cases):
        yield Status.ERROR, f"the lift is unknown, since {unpaired}. Run both arms again"
        return
    if lift is None:
        yield Status.ERROR, "the lift is unknown, since no case has a score for it in both arms"
        return
    paired = [scores for case in cases_in_lift(cases) if (scores := lift_scores(case))]
    with_errors = [case for case in cases if any(t.status is Status.ERROR for t in (*case.trials, *case.baseline))]
    ungraded_baseline = [
        case.id for case in cases if case.status.graded and not any(t.status.graded for t in case.baseline)
    ]
    error_ids = listing(case.id for case in with_errors)
    too_low = f"the lift's low end is not above {min_lift:+z.2f}; the lift is {lift}"
    if activations := [trial.activated for case in cases for trial in case.trials if trial.activated is not None]:
        too_low += f"; opened in {sum(activations):,} of {counted(len(activations), 'trial')}"
    if ungraded_baseline:
        yield Status.ERROR, f"the lift leaves out {listing(ungraded_baseline)}, with nothing graded in the baseline"
    if lift.low > min_lift:
        if with_errors and not ungraded_baseline:
            yield Status.SKIP, f"the lift leaves out trials in error, of {error_ids}"
    elif lift.high < min_lift:
        yield Status.FAIL, too_low
    elif with_errors:
        yield Status.ERROR, f"{too_low}; it leaves out trials in error, of {error_ids}"
    elif reason := out_of_reach(lift.cases, max(len(arm) for arms in paired for arm in arms), min_lift):
        yield Status.ERROR, reason
    else:
        yield Status.FAIL, too_low


def _check_regressions(results: Results, before: Results) -> Iterator[_Remark]:
    change = compare(results, before)
    if change.other_harness:
        status = Status.ERROR if change.regressed else Status.SKIP
        yield status, f"{change.other_harness}, so a difference may be the harness's"
    for earlier, now in change.regressed:
        yield (
            Status.FAIL,
            f"{item_name(now)} passed before ({describe_tally(earlier)}) and fails now ({describe_tally(now)})",
        )
    if change.edited:
        yield (
            Status.SKIP,
            f"edited since the previous results, so not compared: {listing(map(item_name, change.edited))}",
        )
    elif not (change.cases or change.triggers):
        yield Status.SKIP, "the previous results have nothing to compare with"


def _first_error(errors: Sequence[str]) -> str:
    return f"{'The first' if len(set(errors)) > 1 else 'The cause'}: {shorten(errors[0].strip(), 300)}"


def _format_below(value: float, minimum: float) -> str:
    """Format a value with enough digits to show that it is below the minimum."""
    digits = next(digits for digits in range(2, 12) if round(value, digits) < minimum)
    return f"{value:.{digits}f}, below {minimum:g}"
