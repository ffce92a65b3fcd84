"""Why trials failed, ended in error or were not fully graded, with repeats counted once."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from attrs import frozen

from skilleval.core.case_result import CaseResult
from skilleval.core.trial import Trial
from skilleval.core.verdict import Status, Verdict

_KIND = re.compile(r"([a-z][a-z0-9_]*)(?::\s+|:?$)")


@frozen
class Check:
    """One assertion, with its verdicts from so many `trials`. `turn` is `None` for a final assertion."""

    text: str
    turn: int | None
    trials: int
    verdicts: tuple[Verdict, ...]


@frozen
class ErrorGroup:
    """Trials that ended in the same error. `cases` are their ids, and `baseline` of the `trials` were in that arm."""

    kind: str
    message: str
    trials: int
    baseline: int
    cases: tuple[str, ...]


def failed_checks(case: CaseResult) -> list[Check]:
    """The checks that failed in the skill arm's failed trials."""
    return _checks(_failed(case), lambda verdict: verdict.status is Status.FAIL)


def low_scores(case: CaseResult) -> list[Trial]:
    """The skill arm's trials that failed though no check did, as happens below a threshold."""
    return [trial for trial in _failed(case) if all(verdict.status is not Status.FAIL for verdict in trial.verdicts)]


def early_stops(case: CaseResult) -> Counter[str]:
    """For each `stop_reason` other than `finished`, the number of the skill arm's failed trials that had it."""
    reasons = (dict.fromkeys(reply.stop_reason for reply in trial.replies) for trial in _failed(case))
    return Counter(reason for found in reasons for reason in found if reason != "finished")


def skipped_checks(trials: Iterable[Trial]) -> list[Check]:
    return _checks(trials, lambda verdict: verdict.status is Status.SKIP)


def unverified_passes(trials: Iterable[Trial]) -> list[Check]:
    """The criteria that the judge passed on a quote that was not found."""
    graded = (trial for trial in trials if trial.status.graded)
    return _checks(graded, lambda verdict: verdict.status is Status.PASS and verdict.verified is False)


def errors(cases: Sequence[CaseResult]) -> list[ErrorGroup]:
    """The errors of both arms, the commonest first."""
    alike: dict[str, list[Trial]] = {}
    for case in cases:
        for trial in (*case.trials, *case.baseline):
            if trial.status is Status.ERROR:
                alike.setdefault(trial.error or "", []).append(trial)
    groups = [
        ErrorGroup(
            kind=kind[1] if (kind := _KIND.match(error)) else "error",
            message=error[kind.end() :] if kind else error,
            trials=len(trials),
            baseline=sum(trial.arm == "baseline" for trial in trials),
            cases=tuple(dict.fromkeys(trial.case_id for trial in trials)),
        )
        for error, trials in alike.items()
    ]
    return sorted(groups, key=lambda group: -group.trials)


def has_conversation(trial: Trial) -> bool:
    """A store's committed part has replies without words or calls, which only give the time and why they stopped."""
    return any(reply.text or reply.tool_calls is not None for reply in trial.replies)


def _failed(case: CaseResult) -> list[Trial]:
    return [trial for trial in case.trials if trial.status is Status.FAIL]


def _checks(trials: Iterable[Trial], wanted: Callable[[Verdict], bool]) -> list[Check]:
    found: dict[tuple[str, int | None], list[tuple[int, Verdict]]] = {}
    for number, trial in enumerate(trials):
        for verdict in filter(wanted, trial.verdicts):
            found.setdefault((verdict.text, verdict.turn), []).append((number, verdict))
    return [
        Check(text, turn, len({number for number, _ in seen}), tuple(verdict for _, verdict in seen))
        for (text, turn), seen in found.items()
    ]
