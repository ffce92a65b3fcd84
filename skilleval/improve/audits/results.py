"""Auditing a case by its results on one model."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from skilleval.assertions.base import assertion_label
from skilleval.assertions.composite import Not
from skilleval.core.case import Case, every_assertion
from skilleval.core.case_result import CaseResult, lift_scores
from skilleval.core.finding import Finding
from skilleval.core.statistics import all_pass, estimate_lift, percent
from skilleval.core.text import counted
from skilleval.core.trial import Trial
from skilleval.core.verdict import Status, Verdict
from skilleval.improve.audits.probes import finding, quoted

_ROUNDING = 1e-9

_Check = tuple[int | None, str, int]


def findings_in(result: CaseResult, case: Case, is_guard: Callable[[Verdict], bool], tries: int) -> Iterator[Finding]:
    graded = [trial for trial in result.trials if trial.status.graded]
    if result.stale or not graded:
        why = "has changed since its result" if result.stale else "has no graded trial"
        yield finding(case, "not-audited", f"{why} on {result.model}. Run it again, and audit those results.")
        return
    yield from _alike_in_both_arms(result, case, is_guard)
    yield from _flaky(result, case, graded, tries)
    yield from _worse(result, case)
    yield from _never_opened(result, case, graded)
    passes = (v for trial in (*result.trials, *result.baseline) for v in trial.verdicts if v.status is Status.PASS)
    if unverified := [verdict.text for verdict in passes if verdict.verified is False]:
        yield finding(
            case,
            "evidence-not-found",
            f"was passed {counted(len(unverified), 'time')} on {result.model} on a quote that is in no reply, tool "
            f"call or file: {quoted(unverified)}. "
            "Read those trials, and make the criterion ask for something quotable.",
        )


def _by_check(trials: Iterable[Trial]) -> dict[_Check, list[Verdict]]:
    """The graded verdicts of each assertion. Two of one name are told apart by their order."""
    found: dict[_Check, list[Verdict]] = {}
    for trial in (trial for trial in trials if trial.status.graded):
        seen = Counter[tuple[int | None, str]]()
        for verdict in trial.verdicts:
            seen[name := (verdict.turn, verdict.text)] += 1
            if verdict.status.graded and verdict.in_lift:
                found.setdefault((*name, seen[name]), []).append(verdict)
    return found


def _alike_in_both_arms(result: CaseResult, case: Case, is_guard: Callable[[Verdict], bool]) -> Iterator[Finding]:
    own, baseline = _by_check(result.trials), _by_check(result.baseline)
    both = [own[check] + baseline[check] for check in own if check in baseline]
    counts = (sum(trial.status.graded for trial in arm) for arm in (result.trials, result.baseline))
    where = "in every trial on {} ({:,} with the skill, {:,} without)".format(result.model, *counts)
    always = [verdicts[0] for verdicts in both if all(verdict.status is Status.PASS for verdict in verdicts)]
    if always and len(always) == len(own):
        hint = "Make the case one that fails without the skill."
        yield finding(case, "passes-in-both-arms", f"passes {where}, so it can't show that the skill helps. {hint}")
    elif free := [verdict.text for verdict in always if not is_guard(verdict)]:
        hint = "They dilute the lift: make them stricter, or give them in_lift=False."
        yield finding(case, "passes-in-both-arms", f"has checks that pass {where}: {quoted(free)}. {hint}")
    if never := [verdicts[0].text for verdicts in both if all(verdict.status is Status.FAIL for verdict in verdicts)]:
        hint = "See that a right answer can pass them; if so, teach it in the skill."
        yield finding(case, "fails-in-both-arms", f"has checks that fail {where}: {quoted(never)}. {hint}")


def _flaky(result: CaseResult, case: Case, graded: list[Trial], tries: int) -> Iterator[Finding]:
    passes = sum(trial.status is Status.PASS for trial in graded)
    if 0 < passes < len(graded):
        chance, low, high = map(percent, all_pass(passes, len(graded), tries))
        flaky = [v[0].text for v in _by_check(graded).values() if len({verdict.status for verdict in v}) > 1]
        yield finding(
            case,
            "flaky",
            f"passed {passes:,} of {len(graded):,} graded trials on {result.model}. The chance of {tries:,} passes in "
            f"a row is about {chance}, but could be anywhere from {low} to {high} (95% interval). Make the "
            f"prompt or the skill more definite{f' about {quoted(flaky)}' if flaky else ''}.",
        )


def _worse(result: CaseResult, case: Case) -> Iterator[Finding]:
    if (scores := lift_scores(result)) and (lift := estimate_lift([scores])).value < -_ROUNDING:
        sure = lift.verdict == "hurts"
        hint = "Compare" if sure else "So few trials may differ by chance: run more, and compare"
        yield finding(
            case,
            "skill-makes-worse",
            f"scores {lift.with_skill:.2f} with the skill and {lift.without_skill:.2f} without on {result.model} "
            f"(95% interval {lift.low:+.2f} to {lift.high:+.2f}). {hint} the arms' replies to see what misleads.",
            "error" if sure else "warning",
        )


def _never_opened(result: CaseResult, case: Case, graded: list[Trial]) -> Iterator[Finding]:
    observed = [trial for trial in graded if trial.skills and trial.activated is not None]
    about_opening = [verdict for trial in observed for verdict in trial.verdicts if not verdict.in_lift]
    meant = any(verdict.status is Status.PASS and _expects_no_activation(case, verdict) for verdict in about_opening)
    if observed and not meant and not any(trial.activated for trial in observed):
        yield finding(
            case,
            "skill-never-opened",
            f"had the skill opened in 0 of {counted(len(observed), 'trial')} on {result.model}, so it doesn't test the "
            "skill's text. Word the prompt as a user would who needs the skill, or try optimize_description.",
        )


def _expects_no_activation(case: Case, verdict: Verdict) -> bool:
    return any(isinstance(a, Not) and assertion_label(a) == verdict.text for a in every_assertion(case))
