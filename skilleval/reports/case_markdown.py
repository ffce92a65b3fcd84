"""One case as Markdown, for a run folder: why it has its status, then each trial turn by turn."""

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
from skilleval.reports.json_reports import json_line

_MAX_TEXT_LENGTH = 20_000

_Scales = Mapping[str, Scale]
"""Each criterion's scale, by its verdict's text. A pass's reason shows it too, but is not committed to a store."""


def case_markdown(result: CaseResult, case: Case | None) -> str:
    """Render one case's result. `case` supplies the prompts and scales, and is ignored if the result is stale."""
    case = None if result.stale else case
    scales = _scales(case) if case else {}
    text = [f"# {result.status.upper()}: {escape_markdown(result.id)}", ""]
    text += render_markdown([Statement("", f"{result.suite} on {result.model}"), *case_blocks(result)])
    for title, trials in (("Trial", result.trials), ("Retry", result.retries), ("Baseline trial", result.baseline)):
        for number, trial in enumerate(trials, 1):
            text += render_markdown([Heading(f"{title} {number}: {trial.status.upper()}")])
            text += _trial(trial, case, scales)
    return "\n".join(text).rstrip("\n") + "\n"


def _scales(case: Case) -> _Scales:
    named: dict[str, set[Scale]] = {}
    for check in every_assertion(case):
        if isinstance(check, Criterion):
            named.setdefault(check.name or check.text, set()).add(SCALES[check.scale])
    return {text: found.pop() for text, found in named.items() if len(found) == 1}


def _trial(trial: Trial, case: Case | None, scales: _Scales) -> Iterator[str]:
    yield from render_markdown([Statement("", "; ".join(facts))] if (facts := list(_facts(trial, scales))) else [])
    if trial.error:
        yield from _text_block("Error", trial.error)
    if trial.log:
        yield from _text_block("Log", trial.log)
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


def _facts(trial: Trial, scales: _Scales) -> Iterator[str]:
    if (score := score_of(trial)) is not None:
        is_one_to_five = any(scales.get(verdict.text) == SCALES["1-5"] for verdict in trial.verdicts)
        yield f"Score {wording.score(score)}" + (f" ({1 + 4 * score:.1f} of 5)" if is_one_to_five else "")
    if trial.skills and trial.activated is not None:
        yield "the skill was opened" if trial.activated else "the skill was not opened"
    if trial.seconds is not None:
        yield wording.duration(trial.seconds)
    if (spent := agent_spending([trial])).trials:
        yield wording.spent(spent)
    yield from dict.fromkeys(f"stopped: {r.stop_reason}" for r in trial.replies if r.stop_reason != "finished")
    if trial.reused:
        yield "reused from an earlier run"


def _verdict(verdict: Verdict, scales: _Scales) -> Item:
    label, reason, scale = verdict.status.upper(), verdict.reason, scales.get(verdict.text)
    if verdict.score is not None and scale and (scaled := scale.format_score(verdict.score)):
        label, reason = f"{label}, {scaled}", reason.removeprefix(scaled).removeprefix(": ")
    elif verdict.score is not None and 0 < verdict.score < 1:
        label += f", {wording.score(verdict.score)}"
    if verdict.weight != 1:
        label += f", weight {verdict.weight:g}"
    if verdict.turn:
        label += f", turn {verdict.turn}"
    quote = {None: "", True: "quote: ", False: "quote not found: "}[verdict.verified]
    children = dict.fromkeys(filter(None, (reason, verdict.evidence and quote + verdict.evidence)))
    return Item(f"{label}: {verdict.text or 'unnamed check'}", tuple(map(Item, children)))


def _turn(prompt: str | None, reply: Reply) -> Iterator[str]:
    if prompt:
        yield from _text_block("User", prompt)
    if reply.tool_calls:
        yield from render_markdown([Section("Tool calls", tuple(map(_call, reply.tool_calls)))])
    yield from _text_block("Agent", reply.text)


def _call(call: ToolCall) -> Item:
    output = (Item(shorten(call.output, 300)),) if call.output and call.output.strip() else ()
    return Item(f"{call.name}{' (failed)' * call.failed} {shorten(json_line(call.arguments).strip(), 300)}", output)


def _text_block(title: str, text: str) -> list[str]:
    return [f"**{title}**", "", *code_fence(shorten(text, _MAX_TEXT_LENGTH))]
