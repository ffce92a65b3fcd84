"""What is printed about the triggers of one suite on one model."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

from skilleval.core.text import counted, excerpt, listing, shorten
from skilleval.core.trigger_result import TriggerResult, TriggerRun, classify_run, run_errors, trigger_score
from skilleval.core.verdict import Status
from skilleval.reports import wording
from skilleval.reports.blocks import Block, Grid, Item, Section, Statement
from skilleval.reports.explanation import capped
from skilleval.reports.figures import tally, trigger_spending

_WHERE = "Results.triggers"
_ENDINGS = {"max_turns": "within the cap on turns", "max_tokens": "before the token limit", "refusal": "(it refused)"}


def summarize_triggers(triggers: Sequence[TriggerResult]) -> Iterator[Block]:
    yield _scores(triggers)
    failed = [trigger for trigger in triggers if trigger.status is Status.FAIL]
    passed = [trigger for trigger in triggers if trigger.status is Status.PASS]
    several = len({trigger.skill for trigger in triggers}) > 1
    wavered = [t for t in passed if (t.hits < t.runs if t.should_trigger else t.hits) or _refused(t.attempts)]
    sections = {
        "Should have triggered, and did not": [_query(t, several) for t in failed if t.should_trigger],
        "Should not have triggered, and did": [_query(t, several) for t in failed if not t.should_trigger],
        "Passed, but look at these runs": [_query(t, several) for t in wavered],
        "Explicit (the query calls the skill, so its description was not tested)": [
            _query(t, several) for t in triggers if t.explicit
        ],
        "Void measurements (in no score)": _grouped(triggers, _void),
        "Trigger runs in error (never a miss)": _grouped(triggers, run_errors),
        "Skipped triggers (in no score)": _grouped(triggers, _unreported),
    }
    yield from (Section(title, capped(items, _WHERE)) for title, items in sections.items() if items)
    if turns := Counter(turn for trigger in triggers for turn in trigger.hit_turns):
        yield Statement("Hits", ", ".join(f"{hits:,} at turn {turn}" for turn, hits in sorted(turns.items())))


def _scores(triggers: Sequence[TriggerResult]) -> Grid:
    def row(name: str, own: Sequence[TriggerResult]) -> tuple[str, ...]:
        found = trigger_score(own)
        return (
            name,
            wording.rate(tally(trigger.status for trigger in own)),
            wording.score(found.score),
            _share(found.precision, found.found, found.found + found.false_alarms),
            _share(found.recall, found.found, found.found + found.missed),
            f"{trigger_spending(own).trials:,}",
        )

    skills: dict[str, list[TriggerResult]] = {}
    for trigger in triggers:
        skills.setdefault(trigger.skill or "no skill", []).append(trigger)
    return Grid(
        ("triggers of", "queries passed", "score", "precision", "recall", "runs"),
        tuple(row(skill, own) for skill, own in skills.items()),
        row("all skills", triggers) if len(skills) > 1 else None,
        numeric=(2, 5),
    )


def _share(value: float | None, part: int, whole: int) -> str:
    return "-" if value is None else f"{wording.score(value)} ({part:,}/{whole:,})"


def _query(trigger: TriggerResult, name_skill: bool) -> Item:
    opened = f"{trigger.skill} opened" if name_skill else "opened"
    misses = [run for run in trigger.attempts if classify_run(run, trigger.skill) == "miss"]
    causes = Counter(_instead(run) for run in misses if trigger.should_trigger or run.activated)
    causes.update(_refused(trigger.attempts))
    return Item(
        f"{excerpt(trigger.query, 200)}: {opened} in {trigger.hits:,} of {counted(trigger.runs, 'run')}",
        tuple(Item(f"{counted(runs, 'run')}: {cause}") for cause, runs in causes.most_common()),
    )


def _instead(miss: TriggerRun) -> str:
    if miss.activated:
        return f"taken by {listing(miss.activated)}"
    return f"no skill was opened {_ENDINGS.get(miss.reply.stop_reason, '') if miss.reply else ''}".strip()


def _refused(runs: Iterable[TriggerRun]) -> list[str]:
    return [
        f'asked for {what}"{name}"{fate}: {cause}'
        for run in runs
        for what, fate, calls in (("", " and was denied", run.denied), ("the unknown skill ", "", run.unknown))
        for name, cause in calls.items()
    ]


def _void(trigger: TriggerResult) -> list[str]:
    return [f"{trigger.skill}: {trigger.void}"] if trigger.void else []


def _unreported(trigger: TriggerResult) -> list[str]:
    skipped = trigger.status is Status.SKIP and not trigger.void
    return ["the agent can't report its tool calls"] if skipped else []


def _grouped(triggers: Sequence[TriggerResult], causes: Callable[[TriggerResult], list[str]]) -> list[Item]:
    """Each cause once, over the queries that have it."""
    alike: dict[str, list[str]] = {}
    for trigger in triggers:
        anyway = " (decided without it)" if trigger.status.graded else ""
        for cause in dict.fromkeys(causes(trigger)):
            alike.setdefault(cause, []).append(excerpt(trigger.query, 120) + anyway)
    return [Item(shorten(cause.strip(), 600), (Item(listing(queries, 3)),)) for cause, queries in alike.items()]
