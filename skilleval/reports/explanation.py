"""Explain results: why trials failed, ended in error or were skipped, and which results are stale, reused or missing.

A cause that repeats is listed once, with a count.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from attrs import frozen

from skilleval.core.activation import PRELOAD_NOTE, refusals
from skilleval.core.case_result import CaseResult
from skilleval.core.caveats import different_agents, mixed_harnesses, retried
from skilleval.core.comparison import stale_by_reason
from skilleval.core.conversation import POSSIBLE_CAUSE, Reply
from skilleval.core.results import Missing, Results, every_run, every_trial
from skilleval.core.skill import Skill
from skilleval.core.text import counted, excerpt, listing, shorten
from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerResult
from skilleval.core.verdict import Status, Verdict
from skilleval.reports import wording
from skilleval.reports.blocks import Item, Section, Statement
from skilleval.reports.figures import tally

KEPT_WORKSPACES = "Kept workspaces"
_MAX_ITEMS = 20  # in one list. With more failing cases than this, their evidence is cut shorter too.
_MAX_CAUSES = 5
_NOT_CHOSEN = "the model was shown the skill, and did not choose it."
_STOP_REASONS = {
    "timeout": "ran out of time",
    "max_turns": "ran out of turns",
    "max_tokens": "reached its token limit",
    "refusal": "refused",
    "stopped": "was stopped",
}
# Unlike `kind_of`, this also finds a kind of the caller's own, which reports show as it is.
_KIND = re.compile(r"([a-z][a-z0-9_]*)(?::\s+|:?$)")


@frozen
class CheckVerdicts:
    """The verdicts of one assertion over a number of `trials`. `turn` is `None` for a final assertion."""

    text: str
    turn: int | None
    trials: int
    verdicts: tuple[Verdict, ...]


@frozen
class ErrorGroup:
    """Trials that ended in the same error. `baseline` counts those in the baseline, and `cases` are their ids."""

    kind: str
    message: str
    trials: int
    baseline: int
    cases: tuple[str, ...]


def explain(cases: Sequence[CaseResult]) -> list[Section]:
    """Return the non-empty sections on failures, errors, skips and kept workspaces, for one suite on one model."""
    sections = [
        Section("Why trials failed", _failures(cases)),
        Section("Errors (in no rate, score or lift)", tuple(_errors(cases))),
        Section("Skipped (in no rate, score or lift)", limit_items(list(_skips(cases)), "Trial.verdicts")),
        Section(
            "Passed on a judge's quote that was not found", limit_items(list(_unverified(cases)), "Verdict.verified")
        ),
        Section(KEPT_WORKSPACES, limit_items(_workspaces(cases), "Trial.workspace")),
    ]
    return [section for section in sections if section.items]


def caveats(cases: Sequence[CaseResult], triggers: Sequence[TriggerResult]) -> list[Section]:
    """Return the non-empty sections on notes from the harness, retries, and stale or mixed results."""
    per_run = (
        dict.fromkeys(n for reply in replies for n in reply.notes) for replies in _conversations(cases, triggers)
    )
    notes = Counter(note for run_notes in per_run for note in run_notes if note != PRELOAD_NOTE)
    notes -= Counter(note for case in cases for trial in _failed_trials(case) for note in possible_causes(trial))
    trials = (trial for case in cases for trial in case.trials)
    notes.update(
        f"the description of {name} was not shown whole: {cause}"
        for trial in trials
        for name, cause in {name: cause for reply in trial.replies for name, cause in reply.unlisted.items()}.items()
    )
    items = [Item(f"{counted(runs, 'run')}: {shorten(note, 600)}") for note, runs in notes.items()]
    stale = [Item(f"{listing(names)}: {reason}") for reason, names in stale_by_reason((*cases, *triggers)).items()]
    unpaired = [f"{text}, and are not in the lift"] if (text := different_agents(cases)) else []
    mixed = (*mixed_harnesses(cases, triggers), *unpaired)
    sections = [
        Section("Notes from the harness", limit_items(items, "Reply.notes")),
        Section("Stale (changed since these were run)", tuple(stale)),
        Section("Retries (not counted in the scores)", tuple(map(Item, retried(cases, triggers)))),
        Section("Different agents", tuple(map(Item, mixed))),
    ]
    return [section for section in sections if section.items]


def agents_suffix(cases: Sequence[CaseResult], triggers: Sequence[TriggerResult]) -> str:
    """Return the names and versions of the agents in brackets, to follow a heading. Return "" if no reply has any."""
    seen = (reply.agent for replies in _conversations(cases, triggers) for reply in replies if reply.agent)
    names = dict.fromkeys(f"{agent.name} {agent.version or ''}".strip() for agent in seen)
    return f" ({listing(names)})" if names else ""


def reuse_note(results: Results) -> Iterator[Statement]:
    """Say how many trials and trigger runs came from the store, since the totals include them."""
    kinds = {
        "trigger run": [run.reused for run in every_run(results.triggers)],
        "trial": [trial.reused for trial in every_trial(results)],
    }
    if parts := [f"{sum(flags):,} of {counted(len(flags), noun)}" for noun, flags in kinds.items() if any(flags)]:
        yield Statement("Reused", f"{' and '.join(parts)} came from the store, and are in every figure and total")


def missing_section(missing: Sequence[Missing]) -> Iterator[Section]:
    """List the results that the store does not have, if there are any."""
    by_suite: dict[str, list[str]] = {}
    for each in missing:
        label = f"{each.suite} on {each.model}" if each.model else each.suite
        by_suite.setdefault(label, []).append(each.case or excerpt(each.query or "", 80))
    if by_suite:
        items = [Item(f"{label}: {listing(names)}") for label, names in by_suite.items()]
        yield Section("Not in the store", limit_items(items, "Results.missing"))


def limit_items(items: Sequence[Item], where: str) -> tuple[Item, ...]:
    """Cut a long list, and add an item that says `where` to find the rest."""
    if len(items) <= _MAX_ITEMS + 1:
        return tuple(items)
    return (*items[:_MAX_ITEMS], Item(f"and {len(items) - _MAX_ITEMS:,} more: see {where}"))


def failed_checks(case: CaseResult) -> list[CheckVerdicts]:
    """Return the checks that failed in the skill arm's failed trials."""
    return _group_by_check(_failed_trials(case), lambda verdict: verdict.status is Status.FAIL)


def error_groups(cases: Sequence[CaseResult]) -> list[ErrorGroup]:
    """Group the errors of both arms, the most frequent first."""
    grouped: dict[str, list[Trial]] = {}
    for case in cases:
        for trial in (*case.trials, *case.baseline):
            if trial.status is Status.ERROR:
                grouped.setdefault(trial.error or "", []).append(trial)
    groups = [
        ErrorGroup(
            kind=kind[1] if (kind := _KIND.match(error)) else "error",
            message=error[kind.end() :] if kind else error,
            trials=len(trials),
            baseline=sum(trial.arm == "baseline" for trial in trials),
            cases=tuple(dict.fromkeys(trial.case_id for trial in trials)),
        )
        for error, trials in grouped.items()
    ]
    return sorted(groups, key=lambda group: -group.trials)


def has_conversation(trial: Trial) -> bool:
    """Whether the trial's replies have text or calls. A store's committed part has only times and stop reasons."""
    return any(reply.text or reply.tool_calls is not None for reply in trial.replies)


def possible_causes(trial: Trial) -> list[str]:
    """Return the trial's notes that name something which stood in the agent's way."""
    notes = (note for reply in trial.replies for note in reply.notes)
    return list(dict.fromkeys(note for note in notes if note.startswith(POSSIBLE_CAUSE)))


def why_not_opened(cases: Sequence[CaseResult]) -> Iterator[str]:
    """Tell apart the trials in which the skill failed to load, was never listed to the model, or was not chosen."""
    trials = [trial for case in cases for trial in case.trials if trial.skills]
    closed = [trial for trial in trials if trial.activated is False]
    causes = Counter(map(_why_closed, closed))
    for cause, number in causes.items():
        if cause not in (_NOT_CHOSEN, None):
            yield f"In {number:,} of {counted(len(trials), 'trial')}, {cause}"
    if closed and causes[_NOT_CHOSEN] == len(trials):
        yield "The agent never opened the skill: look at its description before its instructions."
        yield "To test the instructions alone, pass preload=True."
    elif closed and causes[None] == len(trials):
        yield "The agent never opened the skill. The conversations, which would say why, are not in these results."
    elif causes[_NOT_CHOSEN] and len(causes) > 1:
        yield f"In {causes[_NOT_CHOSEN]:,} of {counted(len(trials), 'trial')}, {_NOT_CHOSEN}"


def _why_closed(trial: Trial) -> str | None:
    if not has_conversation(trial):
        return None
    skills = [Skill(name, "", Path(name)) for name in trial.skills]
    for reply in reversed(trial.replies):
        if len(unlisted := [cause for name, cause in reply.unlisted.items() if name in trial.skills]) == len(skills):
            return f"the skill was never listed to the model, or not in full: {unlisted[0]}."
    for reply in trial.replies:
        for cause in refusals(reply, skills)[0].values():
            return f"the agent asked for the skill, and it failed to load: {excerpt(' '.join(cause.split()))}"
    return _NOT_CHOSEN


def _low_scores(case: CaseResult) -> list[Trial]:
    """Return the skill arm's trials that failed although no check did, because they scored below a threshold."""
    return [
        trial for trial in _failed_trials(case) if all(verdict.status is not Status.FAIL for verdict in trial.verdicts)
    ]


def _early_stops(case: CaseResult) -> Counter[str]:
    """Count the skill arm's failed trials by each `stop_reason` other than `finished`."""
    reasons = (dict.fromkeys(reply.stop_reason for reply in trial.replies) for trial in _failed_trials(case))
    return Counter(reason for found in reasons for reason in found if reason != "finished")


def _unverified_passes(trials: Iterable[Trial]) -> list[CheckVerdicts]:
    """Return the criteria that the judge passed with a quote that was not found."""
    graded = (trial for trial in trials if trial.status.graded)
    return _group_by_check(graded, lambda verdict: verdict.status is Status.PASS and verdict.verified is False)


def _failed_trials(case: CaseResult) -> list[Trial]:
    return [trial for trial in case.trials if trial.status is Status.FAIL]


def _group_by_check(trials: Iterable[Trial], include: Callable[[Verdict], bool]) -> list[CheckVerdicts]:
    found: dict[tuple[str, int | None], list[tuple[int, Verdict]]] = {}
    for number, trial in enumerate(trials):
        for verdict in filter(include, trial.verdicts):
            found.setdefault((verdict.text, verdict.turn), []).append((number, verdict))
    return [
        CheckVerdicts(text, turn, len({number for number, _ in seen}), tuple(verdict for _, verdict in seen))
        for (text, turn), seen in found.items()
    ]


def _failures(cases: Sequence[CaseResult]) -> tuple[Item, ...]:
    failing = [case for case in cases if any(trial.status is Status.FAIL for trial in case.trials)]
    failing.sort(key=lambda case: case.status is Status.PASS)
    grouped: dict[tuple[bool, tuple[Item, ...]], list[str]] = {}
    for case in failing:
        reasons = tuple(_reasons(case, brief=len(failing) > _MAX_ITEMS))
        grouped.setdefault((case.status is Status.PASS, reasons), []).append(case.id)
    return tuple(
        Item(", ".join(ids) + (" (passed overall)" if passed else ""), reasons)
        for (passed, reasons), ids in grouped.items()
    )


def _reasons(case: CaseResult, brief: bool) -> Iterator[Item]:
    graded = tally(trial.status for trial in case.trials).graded
    out_of = counted(graded, "trial" if graded == len(case.trials) else "graded trial")
    for reason, trials in _early_stops(case).items():
        yield Item(f"{trials:,} of {out_of}: the agent {_STOP_REASONS.get(reason, reason)}")
    causes = Counter(note for trial in _failed_trials(case) for note in possible_causes(trial))
    for note, trials in causes.most_common(1 if brief else _MAX_CAUSES):
        yield Item(f"possible cause in {trials:,} of {out_of}: {shorten(note.removeprefix(POSSIBLE_CAUSE), 600)}")
    for check in failed_checks(case):
        yield Item(
            f"{wording.FAILED_CHECK_PREFIX} in {check.trials:,} of {out_of}: {_check_name(check)}",
            _evidence(check, brief),
        )
    if low := _low_scores(case):
        scores = listing(wording.score(trial.score) for trial in low)
        yield Item(f"{len(low):,} of {out_of}: no check failed, but the score was too low ({scores})")


def _errors(cases: Sequence[CaseResult]) -> Iterator[Item]:
    kinds: dict[str, list[ErrorGroup]] = {}
    for group in error_groups(cases):
        kinds.setdefault(group.kind, []).append(group)
    for kind, groups in kinds.items():
        trials = _count_trials(sum(group.trials for group in groups), sum(group.baseline for group in groups))
        messages = [
            Item(f"{listing(group.cases)}: {_shortened(group.message, 600) or 'no message'}") for group in groups
        ]
        yield Item(f"{kind} in {trials}", limit_items(messages, "Trial.error"))


def _skips(cases: Sequence[CaseResult]) -> Iterator[Item]:
    trials = [trial for case in cases for trial in (*case.trials, *case.baseline)]
    for check in _group_by_check(trials, lambda verdict: verdict.status is Status.SKIP):
        yield Item(f"{counted(check.trials, 'trial')}: {_check_name(check)}", _evidence(check))
    if ungraded := [trial for trial in trials if trial.status is Status.SKIP and not trial.verdicts]:
        ids = listing(dict.fromkeys(trial.case_id for trial in ungraded))
        yield Item(f"{counted(len(ungraded), 'trial')} with nothing to grade: {ids}")


def _unverified(cases: Sequence[CaseResult]) -> Iterator[Item]:
    for case in cases:
        for label, trials in ((case.id, case.trials), (f"{case.id} (baseline)", case.baseline)):
            for check in _unverified_passes(trials):
                yield Item(f"{label}, {counted(check.trials, 'trial')}: {_check_name(check)}", _evidence(check))


def _workspaces(cases: Sequence[CaseResult]) -> list[Item]:
    trials = [trial for case in cases for trial in (*case.trials, *case.baseline) if trial.workspace]
    trials.sort(key=lambda trial: (trial.arm == "baseline", trial.status is Status.PASS))
    return [Item(f"{trial.workspace}  ({trial.case_id}, {trial.arm}, {trial.status})", whole=True) for trial in trials]


def _count_trials(number: int, baseline: int) -> str:
    if baseline == number:
        return counted(number, "baseline trial")
    return counted(number, "trial") + (f", {baseline:,} of them in the baseline" if baseline else "")


def _check_name(check: CheckVerdicts) -> str:
    return (f"turn {check.turn}: " if check.turn else "") + (_shortened(check.text, 300) or "unnamed check")


def _evidence(check: CheckVerdicts, brief: bool = False) -> tuple[Item, ...]:
    max_items, limit = (1, 140) if brief else (2, 400)
    seen = list(dict.fromkeys(filter(None, (_describe_verdict(verdict, limit) for verdict in check.verdicts))))
    items = [Item(text) for text in seen[:max_items]]
    if len(seen) > max_items and not brief:
        items.append(Item(f"and {len(seen) - max_items:,} more: see Trial.verdicts"))
    return tuple(items)


def _describe_verdict(verdict: Verdict, limit: int) -> str:
    reason, evidence = _shortened(verdict.reason, limit), _shortened(verdict.evidence, limit)
    if evidence and verdict.verified is not None:
        evidence = f'(quote{"" if verdict.verified else " not found"}: "{evidence}")'
    return " ".join(dict.fromkeys(filter(None, (reason, evidence))))


def _shortened(text: str, limit: int) -> str:
    return shorten(text.strip(), limit)


def _conversations(cases: Sequence[CaseResult], triggers: Sequence[TriggerResult]) -> Iterator[Sequence[Reply]]:
    yield from ((run.reply,) for run in every_run(triggers) if run.reply)
    yield from (trial.replies for case in cases for trial in (*case.trials, *case.baseline))
