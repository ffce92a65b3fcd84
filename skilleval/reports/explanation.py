"""What a table of cases leaves unsaid: why they failed, what went wrong, and what to doubt."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

from attrs import frozen

from skilleval.core.activation import PRELOAD_NOTE
from skilleval.core.case_result import CaseResult
from skilleval.core.conversation import Reply
from skilleval.core.results import Missing, Results, every_run, every_trial
from skilleval.core.text import counted, excerpt, listing, shorten
from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerResult
from skilleval.core.verdict import Status, Verdict
from skilleval.reports import wording
from skilleval.reports.blocks import Item, Section, Statement
from skilleval.reports.figures import tally

# MERGED FROM reports.causes: Why trials failed, ended in error or were not fully graded, with repeats counted once.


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


def error_groups(cases: Sequence[CaseResult]) -> list[ErrorGroup]:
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


KEPT_WORKSPACES = "Kept workspaces"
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
        Section(KEPT_WORKSPACES, capped(_workspaces(cases), "Trial.workspace")),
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
    for reason, trials in early_stops(case).items():
        yield Item(f"{trials:,} of {among}: the agent {_STOPS.get(reason, reason)}")
    for check in failed_checks(case):
        yield Item(
            f"{wording.FAILED_CHECK_PREFIX} in {check.trials:,} of {among}: {_name(check)}", _evidence(check, brief)
        )
    if low := low_scores(case):
        scores = listing(wording.score(trial.score) for trial in low)
        yield Item(f"{len(low):,} of {among}: no check failed, but the score was too low ({scores})")


def _errors(cases: Sequence[CaseResult]) -> Iterator[Item]:
    kinds: dict[str, list[ErrorGroup]] = {}
    for group in error_groups(cases):
        kinds.setdefault(group.kind, []).append(group)
    for kind, groups in kinds.items():
        trials = _trials(sum(group.trials for group in groups), sum(group.baseline for group in groups))
        messages = [Item(f"{listing(group.cases)}: {_line(group.message, 600) or 'no message'}") for group in groups]
        yield Item(f"{kind} in {trials}", capped(messages, "Trial.error"))


def _skips(cases: Sequence[CaseResult]) -> Iterator[Item]:
    trials = [trial for case in cases for trial in (*case.trials, *case.baseline)]
    for check in skipped_checks(trials):
        yield Item(f"{counted(check.trials, 'trial')}: {_name(check)}", _evidence(check))
    if bare := [trial for trial in trials if trial.status is Status.SKIP and not trial.verdicts]:
        ids = listing(dict.fromkeys(trial.case_id for trial in bare))
        yield Item(f"{counted(len(bare), 'trial')} with nothing to grade: {ids}")


def _unverified(cases: Sequence[CaseResult]) -> Iterator[Item]:
    for case in cases:
        for place, trials in ((case.id, case.trials), (f"{case.id} (baseline)", case.baseline)):
            for check in unverified_passes(trials):
                yield Item(f"{place}, {counted(check.trials, 'trial')}: {_name(check)}", _evidence(check))


def _workspaces(cases: Sequence[CaseResult]) -> list[Item]:
    kept = [trial for case in cases for trial in (*case.trials, *case.baseline) if trial.workspace]
    kept.sort(key=lambda trial: (trial.arm == "baseline", trial.status is Status.PASS))
    return [Item(f"{trial.workspace}  ({trial.case_id}, {trial.arm}, {trial.status})", whole=True) for trial in kept]


def _trials(number: int, baseline: int) -> str:
    if baseline == number:
        return counted(number, "baseline trial")
    return counted(number, "trial") + (f", {baseline:,} of them in the baseline" if baseline else "")


def _name(check: Check) -> str:
    return (f"turn {check.turn}: " if check.turn else "") + (_line(check.text, 300) or "unnamed check")


def _evidence(check: Check, brief: bool = False) -> tuple[Item, ...]:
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


# MERGED FROM reports.provenance: What made the results, and where they are not what was asked for.


def agents_suffix(cases: Sequence[CaseResult], triggers: Sequence[TriggerResult]) -> str:
    """The harness and its version in brackets, to follow a heading; nothing if no reply says."""
    seen = (reply.agent for replies in _conversations(cases, triggers) for reply in replies if reply.agent)
    names = dict.fromkeys(f"{agent.name} {agent.version or ''}".strip() for agent in seen)
    return f" ({listing(names)})" if names else ""


def caveats(cases: Sequence[CaseResult], triggers: Sequence[TriggerResult]) -> list[Section]:
    said = (dict.fromkeys(n for reply in replies for n in reply.notes) for replies in _conversations(cases, triggers))
    notes = Counter(note for own in said for note in own if note != PRELOAD_NOTE)
    trials = (trial for case in cases for trial in case.trials)
    notes.update(
        f"the description of {name} was not shown whole: {cause}"
        for trial in trials
        for name, cause in {name: cause for reply in trial.replies for name, cause in reply.unlisted.items()}.items()
    )
    noted = [Item(f"{counted(runs, 'run')}: {shorten(note, 600)}") for note, runs in notes.items()]
    stale = [case.id for case in cases if case.stale] + [excerpt(t.query, 80) for t in triggers if t.stale]
    sections = [
        Section("Notes from the harness", capped(noted, "Reply.notes")),
        Section("Stale (changed since these were run)", (Item(listing(stale)),) if stale else ()),
    ]
    return [section for section in sections if section.items]


def reuse_note(results: Results) -> Iterator[Statement]:
    """What an earlier run paid for, since the totals count it too."""
    kinds = {
        "trigger run": [run.reused for run in every_run(results.triggers)],
        "trial": [trial.reused for trial in every_trial(results)],
    }
    if said := [f"{sum(flags):,} of {counted(len(flags), noun)}" for noun, flags in kinds.items() if any(flags)]:
        yield Statement("Reused", f"{' and '.join(said)} came from the store, and are in every figure and total")


def missing_section(absent: Sequence[Missing]) -> Iterator[Section]:
    places: dict[str, list[str]] = {}
    for each in absent:
        place = f"{each.suite} on {each.model}" if each.model else each.suite
        places.setdefault(place, []).append(each.case or excerpt(each.query or "", 80))
    if places:
        items = [Item(f"{place}: {listing(names)}") for place, names in places.items()]
        yield Section("Not in the store", capped(items, "Results.missing"))


def _conversations(cases: Sequence[CaseResult], triggers: Sequence[TriggerResult]) -> Iterator[Sequence[Reply]]:
    yield from ((run.reply,) for run in every_run(triggers) if run.reply)
    yield from (trial.replies for case in cases for trial in (*case.trials, *case.baseline))
