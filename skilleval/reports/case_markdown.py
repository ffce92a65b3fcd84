"""One case as Markdown: why it has its status, then each trial turn by turn."""

from collections.abc import Iterator, Mapping

from skilleval.assertions.criterion import SCALES, Criterion, Scale
from skilleval.core.case import Case, every_assertion
from skilleval.core.case_result import CaseResult, score_of
from skilleval.core.conversation import Reply, ToolCall
from skilleval.core.text import shorten
from skilleval.core.trial import Trial
from skilleval.core.verdict import Verdict
from skilleval.reports import wording
from skilleval.reports.blocks import Heading, Item, Section, Statement, code_fence, escape_markdown, render_markdown
from skilleval.reports.display import case_blocks
from skilleval.reports.explanation import has_conversation
from skilleval.reports.figures import agent_spending
from skilleval.reports.json_reports import dump_line

_LONGEST_TEXT = 20_000

Scales = Mapping[str, Scale]
"""The scale of each criterion, by its verdict's text. A store's committed part drops a pass's reason, which has it."""


def case_markdown(result: CaseResult, case: Case | None) -> str:
    """`case` has the prompts and the scales, which results don't. It is not used for a stale result."""
    case = None if result.stale else case
    scales = _scales(case) if case else {}
    text = [f"# {result.status.upper()}: {escape_markdown(result.id)}", ""]
    text += render_markdown([Statement("", f"{result.suite} on {result.model}"), *case_blocks(result)])
    for title, trials in (("Trial", result.trials), ("Baseline trial", result.baseline)):
        for number, trial in enumerate(trials, 1):
            text += render_markdown([Heading(f"{title} {number}: {trial.status.upper()}")])
            text += _trial(trial, case, scales)
    return "\n".join(text).rstrip("\n") + "\n"


def _scales(case: Case) -> Scales:
    named: dict[str, set[Scale]] = {}
    for check in every_assertion(case):
        if isinstance(check, Criterion):
            named.setdefault(check.name or check.text, set()).add(SCALES[check.scale])
    return {text: found.pop() for text, found in named.items() if len(found) == 1}


def _trial(trial: Trial, case: Case | None, scales: Scales) -> Iterator[str]:
    yield from render_markdown([Statement("", "; ".join(facts))] if (facts := list(_facts(trial, scales))) else [])
    if trial.error:
        yield from _quoted("Error", trial.error)
    if trial.log:
        yield from _quoted("Log", trial.log)
    if trial.verdicts:
        yield from render_markdown([Section("Checks", tuple(_verdict(verdict, scales) for verdict in trial.verdicts))])
    if has_conversation(trial):
        for number, reply in enumerate(trial.replies):
            yield from render_markdown([Heading(f"Turn {number + 1}")], level=3)
            yield from _turn(case.turns[number].prompt if case and number < len(case.turns) else None, reply)
    elif trial.replies:
        yield from render_markdown(
            [Statement("", "The reply was empty, or these results don't hold the conversation.")]
        )
    if trial.changes and trial.changes.files:
        files = [Item(f"{file.change}: {file.path}") for file in trial.changes.files]
        more = [Item(f"and {trial.changes.omitted:,} more")] if trial.changes.omitted else []
        yield from render_markdown([Section("Changed files", (*files, *more))])


def _facts(trial: Trial, scales: Scales) -> Iterator[str]:
    if (score := score_of(trial)) is not None:
        five = any(scales.get(verdict.text) == SCALES["1-5"] for verdict in trial.verdicts)
        yield f"Score {wording.score(score)}" + (f" ({1 + 4 * score:.1f} of 5)" if five else "")
    if trial.skills and trial.activated is not None:
        yield "the skill was opened" if trial.activated else "the skill was not opened"
    if trial.seconds is not None:
        yield wording.duration(trial.seconds)
    if (spent := agent_spending([trial])).trials:
        yield wording.spent(spent)
    yield from dict.fromkeys(f"stopped: {r.stop_reason}" for r in trial.replies if r.stop_reason != "finished")
    if trial.reused:
        yield "reused from an earlier run"


def _verdict(verdict: Verdict, scales: Scales) -> Item:
    said, reason, scale = verdict.status.upper(), verdict.reason, scales.get(verdict.text)
    if verdict.score is not None and scale and (mark := scale.mark(verdict.score)):
        said, reason = f"{said}, {mark}", reason.removeprefix(mark).removeprefix(": ")
    elif verdict.score is not None and 0 < verdict.score < 1:
        said += f", {wording.score(verdict.score)}"
    if verdict.weight != 1:
        said += f", weight {verdict.weight:g}"
    if verdict.turn:
        said += f", turn {verdict.turn}"
    quote = {None: "", True: "quote: ", False: "quote not found: "}[verdict.verified]
    under = dict.fromkeys(filter(None, (reason, verdict.evidence and quote + verdict.evidence)))
    return Item(f"{said}: {verdict.text or 'unnamed check'}", tuple(map(Item, under)))


def _turn(prompt: str | None, reply: Reply) -> Iterator[str]:
    if prompt:
        yield from _quoted("User", prompt)
    if reply.tool_calls:
        yield from render_markdown([Section("Tool calls", tuple(map(_call, reply.tool_calls)))])
    yield from _quoted("Agent", reply.text)


def _call(call: ToolCall) -> Item:
    output = (Item(shorten(call.output, 300)),) if call.output and call.output.strip() else ()
    return Item(f"{call.name}{' (failed)' * call.failed} {shorten(dump_line(call.arguments).strip(), 300)}", output)


def _quoted(title: str, text: str) -> list[str]:
    return [f"**{title}**", "", *code_fence(shorten(text, _LONGEST_TEXT))]
