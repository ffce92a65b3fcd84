"""The summary that `Results` print as, in blocks. The other reports reuse its tables and statements."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

from skilleval.core.activation import is_preloaded
from skilleval.core.case_result import CaseResult, cases_in_lift
from skilleval.core.caveats import PASSED_ON_RETRY, different_agents
from skilleval.core.comparison import by_suite_and_model
from skilleval.core.results import Results, every_trial, suites_of
from skilleval.core.text import counted, excerpt, listing, shorten
from skilleval.core.trigger_result import TriggerResult, TriggerRun, classify_run, run_errors, trigger_score
from skilleval.core.verdict import Status
from skilleval.reports import wording
from skilleval.reports.blocks import Block, Heading, Item, Section, Statement, Table
from skilleval.reports.explanation import (
    agents_suffix,
    caveats,
    explain,
    limit_items,
    missing_section,
    reuse_note,
    why_not_opened,
)
from skilleval.reports.figures import (
    ArmFigures,
    SuiteFigures,
    agent_spending,
    arm_figures,
    judge_spending,
    suite_figures,
    tally,
    trigger_spending,
)
from skilleval.reports.overview import headline

_STOP_REASONS = {
    "max_turns": "within the cap on turns",
    "max_tokens": "before the token limit",
    "refusal": "(it refused)",
}


def summarize(results: Results) -> Iterator[Block]:
    """Yield the blocks of the whole summary. The overall status comes last, where it stays visible in a terminal."""
    groups = by_suite_and_model(results)
    names = dict.fromkeys((*(suite.name for suite in suites_of(results)), *(name for name, _ in groups)))
    order = {name: number for number, name in enumerate(names)}
    for key in sorted(groups, key=lambda key: order[key[0]]):
        cases, triggers = groups[key].cases, groups[key].triggers
        yield Heading(" on ".join(key) + agents_suffix(cases, triggers))
        if triggers:
            yield from summarize_triggers(triggers)
        if figures := suite_figures(cases):
            yield from _summarize_cases(figures)
        yield from caveats(cases, triggers)
    if len(groups) > 1 or (groups and (results.findings or results.missing)):
        yield Heading("Overall")
    yield from missing_section(results.missing)
    if results.findings:
        errors = [Item(str(finding)) for finding in results.findings if finding.severity == "error"]
        warnings = [Item(str(finding)) for finding in results.findings if finding.severity != "error"]
        yield Section("Findings", (*errors, *limit_items(warnings, "Results.findings")))
    yield from spending_totals(results)
    yield from reuse_note(results)
    yield headline(results)


def spending_totals(results: Results) -> Iterator[Statement]:
    """Yield the total tokens and cost of the agent and of the judge."""
    agent = {"trial": agent_spending(every_trial(results)), "trigger run": trigger_spending(results.triggers)}
    for label, parts in (("Agent", agent), ("Judge", {"trial": judge_spending(every_trial(results))})):
        texts = [
            f"{wording.spent(spending)} over {counted(spending.trials, noun)}"
            for noun, spending in parts.items()
            if spending.trials
        ]
        if texts:
            yield Statement(label, "; ".join(texts))


def _summarize_cases(figures: SuiteFigures) -> Iterator[Block]:
    yield case_table(figures)
    yield from explain(figures.cases)
    yield from lift_statements(figures)
    if any(arm.spending.trials for arm in _arms(figures)):
        yield per_trial_table(figures)


def _arms(figures: SuiteFigures) -> list[ArmFigures]:
    return [figures.skill, figures.baseline] if figures.baseline else [figures.skill]


def case_table(figures: SuiteFigures) -> Table:
    """Return a table with each case's status, and its passes and score in each arm."""
    arms = _arms(figures)

    def row(case: CaseResult) -> tuple[str, ...]:
        case_arms = [arm_figures([trials]) for trials in (case.trials, case.baseline)[: len(arms)]]
        return (
            case.id + " (stale)" * case.stale + f" ({PASSED_ON_RETRY})" * case.passed_on_retry,
            case.status,
            *_cells(case_arms),
        )

    names = ("skill passes", "score", "baseline passes", "score") if figures.baseline else ("passes", "score")
    footer = ("all cases", "", *_cells(arms)) if len(figures.cases) > 1 else None
    return Table(("case", "status", *names), tuple(map(row, figures.cases)), footer, numeric=(3, 5))


def _cells(arms: list[ArmFigures]) -> list[str]:
    return [cell for arm in arms for cell in (wording.rate(arm.tally), wording.score(arm.score))]


def lift_statements(figures: SuiteFigures) -> Iterator[Statement]:
    """Yield the lift, what it is based on, and any caveats. Without a baseline, say only if the skill was opened."""
    if figures.baseline:
        yield from _lift(figures, figures.baseline)
    elif figures.has_skill:
        yield Statement("Skill", wording.opened(figures))
    yield from (Statement("", text) for text in why_not_opened(figures.cases))


def _lift(figures: SuiteFigures, baseline: ArmFigures) -> Iterator[Statement]:
    skill, lift = figures.skill, figures.lift
    cause = different_agents(figures.cases) or "no case has a score for it in both arms"
    text = str(lift) if lift else f"unknown, since {cause}"
    yield Statement("Lift", text if _is_plugin_without_skills(figures) else f"{text}; {wording.opened(figures)}")
    if not lift:
        return
    cases = counted(len(figures.cases), "case")
    basis = f"{lift.with_skill:.2f} with the skill, {lift.without_skill:.2f} in the baseline, over "
    basis += cases if lift.cases == len(figures.cases) else f"{lift.cases:,} of {cases}"
    graded, trials = skill.tally.graded + baseline.tally.graded, skill.tally.total + baseline.tally.total
    if graded < trials:
        basis += f" ({graded:,} of {trials:,} trials graded)"
    yield Statement("", basis)
    if len(cases_in_lift(figures.cases)) < len(figures.cases):
        yield Statement("", "Stale cases are left out of it.")
    if is_preloaded(figures.model):
        yield Statement("", "This is the lift of the instructions alone. It does not show that the skill gets opened.")
    trials_run = (trial for case in figures.cases for trial in (*case.trials, *case.baseline))
    if any(not verdict.in_lift for trial in trials_run for verdict in trial.verdicts):
        yield Statement("", "Checks that only test that the skill was opened are left out of it.")


def _is_plugin_without_skills(figures: SuiteFigures) -> bool:
    """Whether something was installed for the trials, but no skill was."""
    trials = [trial for case in figures.cases for trial in case.trials]
    return any(t.fingerprints and t.fingerprints.skills for t in trials) and not any(t.skills for t in trials)


def per_trial_table(figures: SuiteFigures) -> Table:
    """Return a table of each arm's mean tokens, time and cost."""
    names = ("skill", "baseline") if figures.baseline else ("skill" if figures.has_skill else "agent",)
    rows = tuple(
        (
            name,
            wording.mean(arm.spending.tokens, wording.tokens),
            wording.mean(arm.seconds, wording.duration),
            wording.mean(arm.spending.cost, wording.dollars),
        )
        for name, arm in zip(names, _arms(figures), strict=True)
    )
    return Table(("per trial", "tokens", "time", "cost"), rows, numeric=(1, 2, 3))


def summarize_triggers(triggers: Sequence[TriggerResult]) -> Iterator[Block]:
    """Yield the scores of one suite's triggers on one model, and then the queries that need attention."""
    yield _trigger_table(triggers)
    failed = [trigger for trigger in triggers if trigger.status is Status.FAIL]
    passed = [trigger for trigger in triggers if trigger.status is Status.PASS]
    several = len({trigger.skill for trigger in triggers}) > 1
    doubtful = [t for t in passed if (t.hits < t.runs if t.should_trigger else t.hits) or _refused_calls(t.attempts)]
    sections = {
        "Should have triggered, and did not": [_query_item(t, several) for t in failed if t.should_trigger],
        "Should not have triggered, and did": [_query_item(t, several) for t in failed if not t.should_trigger],
        "Passed, but look at these runs": [_query_item(t, several) for t in doubtful],
        "Explicit (the query calls the skill, so its description was not tested)": [
            _query_item(t, several) for t in triggers if t.explicit
        ],
        "Void measurements (in no score)": _group_by_cause(triggers, _void),
        "Trigger runs in error (never a miss)": _group_by_cause(triggers, run_errors),
        "Skipped triggers (in no score)": _group_by_cause(triggers, _unreported),
    }
    yield from (Section(title, limit_items(items, "Results.triggers")) for title, items in sections.items() if items)
    if turns := Counter(turn for trigger in triggers for turn in trigger.hit_turns):
        yield Statement("Hits", ", ".join(f"{hits:,} at turn {turn}" for turn, hits in sorted(turns.items())))


def _trigger_table(triggers: Sequence[TriggerResult]) -> Table:
    def row(name: str, group: Sequence[TriggerResult]) -> tuple[str, ...]:
        scores = trigger_score(group)
        return (
            name,
            wording.rate(tally(trigger.status for trigger in group)),
            wording.score(scores.score),
            _share(scores.precision, scores.found, scores.found + scores.false_alarms),
            _share(scores.recall, scores.found, scores.found + scores.missed),
            f"{trigger_spending(group).trials:,}",
        )

    skills: dict[str, list[TriggerResult]] = {}
    for trigger in triggers:
        skills.setdefault(trigger.skill or "no skill", []).append(trigger)
    return Table(
        ("triggers of", "queries passed", "score", "precision", "recall", "runs"),
        tuple(row(skill, group) for skill, group in skills.items()),
        row("all skills", triggers) if len(skills) > 1 else None,
        numeric=(2, 5),
    )


def _share(value: float | None, part: int, whole: int) -> str:
    return "-" if value is None else f"{wording.score(value)} ({part:,}/{whole:,})"


def _query_item(trigger: TriggerResult, name_skill: bool) -> Item:
    opened = f"{trigger.skill} opened" if name_skill else "opened"
    misses = [run for run in trigger.attempts if classify_run(run, trigger.skill) == "miss"]
    causes = Counter(_miss_reason(run) for run in misses if trigger.should_trigger or run.activated)
    causes.update(_refused_calls(trigger.attempts))
    return Item(
        f"{excerpt(trigger.query, 200)}: {opened} in {trigger.hits:,} of {counted(trigger.runs, 'run')}",
        tuple(Item(f"{counted(runs, 'run')}: {cause}") for cause, runs in causes.most_common()),
    )


def _miss_reason(miss: TriggerRun) -> str:
    if miss.activated:
        return f"taken by {listing(miss.activated)}"
    return f"no skill was opened {_STOP_REASONS.get(miss.reply.stop_reason, '') if miss.reply else ''}".strip()


def _refused_calls(runs: Iterable[TriggerRun]) -> list[str]:
    return [
        f'asked for {prefix}"{name}"{suffix}: {cause}'
        for run in runs
        for prefix, suffix, calls in (("", " and was denied", run.denied), ("the unknown skill ", "", run.unknown))
        for name, cause in calls.items()
    ]


def _void(trigger: TriggerResult) -> list[str]:
    return [f"{trigger.skill}: {trigger.void}"] if trigger.void else []


def _unreported(trigger: TriggerResult) -> list[str]:
    skipped = trigger.status is Status.SKIP and not trigger.void
    return ["the agent can't report its tool calls"] if skipped else []


def _group_by_cause(triggers: Sequence[TriggerResult], causes: Callable[[TriggerResult], list[str]]) -> list[Item]:
    """List each cause once, with the queries that have it."""
    grouped: dict[str, list[str]] = {}
    for trigger in triggers:
        suffix = " (decided without it)" if trigger.status.graded else ""
        for cause in dict.fromkeys(causes(trigger)):
            grouped.setdefault(cause, []).append(excerpt(trigger.query, 120) + suffix)
    return [Item(shorten(cause.strip(), 600), (Item(listing(queries, 3)),)) for cause, queries in grouped.items()]
