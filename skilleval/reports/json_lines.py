"""Results and tool calls as JSON Lines."""

from collections.abc import Iterator, Sequence

from attrs import asdict

from skilleval.core.conversation import Reply
from skilleval.core.results import Results, require_results
from skilleval.core.rows import Row, trial_rows, trigger_row
from skilleval.reports import causes, overview
from skilleval.reports.json_text import dump_line


def to_jsonl(results: Results) -> str:
    """A line for each trial, trigger, finding and missing result, whose `type` says which it is."""
    return "".join(map(dump_line, _records(require_results(results))))


def to_tool_log(results: Results) -> str:
    """A line for each trial and each run of a trigger, with its `calls` in order, or `null` where those are unknown."""
    return "".join(map(dump_line, _conversations(require_results(results))))


def _records(results: Results) -> Iterator[Row]:
    for case in results.cases:
        for trial, row in trial_rows(case):
            replies = [reply.text for reply in trial.replies] if causes.has_conversation(trial) else None
            yield {"type": "trial", **row, "verdicts": trial.verdicts, "replies": replies}
    for trigger in results.triggers:
        yield {"type": "trigger", **trigger_row(trigger), "activated": trigger.activated}
    yield from ({"type": "finding", **asdict(finding)} for finding in overview.findings(results))
    yield from ({"type": "missing", **asdict(missing)} for missing in results.missing)


def _conversations(results: Results) -> Iterator[Row]:
    for case in results.cases:
        for trial, row in trial_rows(case):
            place = {key: row[key] for key in ("suite", "model", "case", "arm", "trial", "status")}
            yield {"type": "trial", **place, "calls": _calls(trial.replies)}
    for trigger in results.triggers:
        place = {"suite": trigger.suite, "model": trigger.model, "skill": trigger.skill, "query": trigger.query}
        for number, run in enumerate(trigger.attempts, 1):
            yield {"type": "trigger", **place, "run": number, "calls": _calls([run.reply] if run.reply else [])}


def _calls(replies: Sequence[Reply]) -> list[Row] | None:
    if not replies or any(reply.tool_calls is None for reply in replies):
        return None
    return [
        {"turn": turn, **asdict(call, recurse=False)}
        for turn, reply in enumerate(replies, 1)
        for call in reply.tool_calls or ()
    ]
