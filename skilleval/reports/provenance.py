"""What made the results, and where they are not what was asked for."""

from collections import Counter
from collections.abc import Iterator, Sequence

from skilleval.core.activation import PRELOAD_NOTE
from skilleval.core.case_result import CaseResult
from skilleval.core.conversation import Reply
from skilleval.core.results import Missing, Results, every_run, every_trial
from skilleval.core.text import counted, excerpt, listing, shorten
from skilleval.core.trigger_result import TriggerResult
from skilleval.reports.blocks import Item, Section, Statement
from skilleval.reports.explanation import capped


def agents(cases: Sequence[CaseResult], triggers: Sequence[TriggerResult]) -> str:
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


def reused(results: Results) -> Iterator[Statement]:
    """What an earlier run paid for, since the totals count it too."""
    kinds = {
        "trigger run": [run.reused for run in every_run(results.triggers)],
        "trial": [trial.reused for trial in every_trial(results)],
    }
    if said := [f"{sum(flags):,} of {counted(len(flags), noun)}" for noun, flags in kinds.items() if any(flags)]:
        yield Statement("Reused", f"{' and '.join(said)} came from the store, and are in every figure and total")


def missing(absent: Sequence[Missing]) -> Iterator[Section]:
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
