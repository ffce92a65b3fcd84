"""What a table of cases leaves unsaid: why they failed, what went wrong, and what to doubt."""

from collections.abc import Iterator, Sequence

from skilleval.core.case_result import CaseResult
from skilleval.core.text import counted, listing, shorten
from skilleval.core.verdict import Status, Verdict
from skilleval.reports import causes, wording
from skilleval.reports.blocks import Item, Section
from skilleval.reports.figures import tally

KEPT = "Kept workspaces"
_MOST = 20  # items in a list; beyond as many failing cases, their evidence is cut shorter too
_STOPS = {
    "timeout": "ran out of time",
    "max_turns": "ran out of turns",
    "max_tokens": "reached its token limit",
    "refusal": "refused",
    "stopped": "was stopped",
}


def explain(cases: Sequence[CaseResult]) -> list[Section]:
    """The sections that have something to say about these cases of one suite and model."""
    sections = [
        Section("Why trials failed", _failures(cases)),
        Section("Errors (in no rate, score or lift)", tuple(_errors(cases))),
        Section("Skipped (in no rate, score or lift)", capped(list(_skips(cases)), "Trial.verdicts")),
        Section("Passed on a judge's quote that was not found", capped(list(_unverified(cases)), "Verdict.verified")),
        Section(KEPT, capped(_workspaces(cases), "Trial.workspace")),
    ]
    return [section for section in sections if section.items]


def capped(items: Sequence[Item], where: str) -> tuple[Item, ...]:
    """The first items, and `where` the others are."""
    if len(items) <= _MOST + 1:
        return tuple(items)
    return (*items[:_MOST], Item(f"and {len(items) - _MOST:,} more: see {where}"))


def _failures(cases: Sequence[CaseResult]) -> tuple[Item, ...]:
    failing = [case for case in cases if any(trial.status is Status.FAIL for trial in case.trials)]
    failing.sort(key=lambda case: case.status is Status.PASS)
    alike: dict[tuple[bool, tuple[Item, ...]], list[str]] = {}
    for case in failing:
        reasons = tuple(_reasons(case, brief=len(failing) > _MOST))
        alike.setdefault((case.status is Status.PASS, reasons), []).append(case.id)
    return tuple(
        Item(", ".join(ids) + (" (passed overall)" if passed else ""), reasons)
        for (passed, reasons), ids in alike.items()
    )


def _reasons(case: CaseResult, brief: bool) -> Iterator[Item]:
    graded = tally(trial.status for trial in case.trials).graded
    among = counted(graded, "trial" if graded == len(case.trials) else "graded trial")
    for reason, trials in causes.early_stops(case).items():
        yield Item(f"{trials:,} of {among}: the agent {_STOPS.get(reason, reason)}")
    for check in causes.failed_checks(case):
        yield Item(f"{wording.UNMET} in {check.trials:,} of {among}: {_name(check)}", _evidence(check, brief))
    if low := causes.low_scores(case):
        scores = listing(wording.score(trial.score) for trial in low)
        yield Item(f"{len(low):,} of {among}: no check failed, but the score was too low ({scores})")


def _errors(cases: Sequence[CaseResult]) -> Iterator[Item]:
    kinds: dict[str, list[causes.ErrorGroup]] = {}
    for group in causes.errors(cases):
        kinds.setdefault(group.kind, []).append(group)
    for kind, groups in kinds.items():
        trials = _trials(sum(group.trials for group in groups), sum(group.baseline for group in groups))
        messages = [Item(f"{listing(group.cases)}: {_line(group.message, 600) or 'no message'}") for group in groups]
        yield Item(f"{kind} in {trials}", capped(messages, "Trial.error"))


def _skips(cases: Sequence[CaseResult]) -> Iterator[Item]:
    trials = [trial for case in cases for trial in (*case.trials, *case.baseline)]
    for check in causes.skipped_checks(trials):
        yield Item(f"{counted(check.trials, 'trial')}: {_name(check)}", _evidence(check))
    if bare := [trial for trial in trials if trial.status is Status.SKIP and not trial.verdicts]:
        ids = listing(dict.fromkeys(trial.case_id for trial in bare))
        yield Item(f"{counted(len(bare), 'trial')} with nothing to grade: {ids}")


def _unverified(cases: Sequence[CaseResult]) -> Iterator[Item]:
    for case in cases:
        for place, trials in ((case.id, case.trials), (f"{case.id} (baseline)", case.baseline)):
            for check in causes.unverified_passes(trials):
                yield Item(f"{place}, {counted(check.trials, 'trial')}: {_name(check)}", _evidence(check))


def _workspaces(cases: Sequence[CaseResult]) -> list[Item]:
    kept = [trial for case in cases for trial in (*case.trials, *case.baseline) if trial.workspace]
    kept.sort(key=lambda trial: (trial.arm == "baseline", trial.status is Status.PASS))
    return [Item(f"{trial.workspace}  ({trial.case_id}, {trial.arm}, {trial.status})", whole=True) for trial in kept]


def _trials(number: int, baseline: int) -> str:
    if baseline == number:
        return counted(number, "baseline trial")
    return counted(number, "trial") + (f", {baseline:,} of them in the baseline" if baseline else "")


def _name(check: causes.Check) -> str:
    return (f"turn {check.turn}: " if check.turn else "") + (_line(check.text, 300) or "unnamed check")


def _evidence(check: causes.Check, brief: bool = False) -> tuple[Item, ...]:
    most, limit = (1, 140) if brief else (2, 400)
    seen = list(dict.fromkeys(filter(None, (_said(verdict, limit) for verdict in check.verdicts))))
    more = [Item(f"and {len(seen) - most:,} more: see Trial.verdicts")] if len(seen) > most and not brief else []
    return (*map(Item, seen[:most]), *more)


def _said(verdict: Verdict, limit: int) -> str:
    reason, evidence = _line(verdict.reason, limit), _line(verdict.evidence, limit)
    if evidence and verdict.verified is not None:
        evidence = f'(quote{"" if verdict.verified else " not found"}: "{evidence}")'
    return " ".join(dict.fromkeys(filter(None, (reason, evidence))))


def _line(text: str, limit: int) -> str:
    return shorten(text.strip(), limit)
