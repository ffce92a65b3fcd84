"""Build the JSON from which the page's script shows a case or a query when the reader opens it."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import attrs

from skilleval.core.case import Case
from skilleval.core.case_result import CaseResult
from skilleval.core.conversation import Reply, ToolCall
from skilleval.core.results import Results, every_trial, suites_of
from skilleval.core.secrets import redact, secrets_in
from skilleval.core.text import clean, counted
from skilleval.core.trial import ChangedFile, Changes, Trial
from skilleval.core.trigger_result import TriggerResult, TriggerRun, classify_run, run_error
from skilleval.core.verdict import Status, Verdict
from skilleval.reports import wording
from skilleval.reports.explanation import has_conversation
from skilleval.reports.figures import agent_spending, judge_spending, tally
from skilleval.reports.page.text_pool import TextBudget, TextPool

_T = TypeVar("_T")
_Data = dict[str, Any]

PAGE_CHARACTERS = 16_000_000  # shared by all trials and trigger runs
_FAILURE_WEIGHT = 4  # People mostly open the trials that failed, so those get this many times the characters.
_OPENED = {True: "skill opened", False: "skill not opened", None: ""}
_RUN_LABELS = {"hit": "opened", "miss": "not opened", "error": "in error", "skip": "can't report its calls"}


def details_json(results: Results) -> str:
    """Return the details of all cases and queries, in the order of `results`, as JSON for a script element."""
    pool, definitions = TextPool(), _cases_by_id(results)
    weights = sum(map(_weight, every_trial(results))) + sum(len(trigger.attempts) for trigger in results.triggers)
    unit = PAGE_CHARACTERS // max(1, weights)
    cases = [_case(case, definitions.get((case.suite, case.id)), pool, unit) for case in results.cases]
    queries = [_query(trigger, pool, unit) for trigger in results.triggers]
    return script_json({"case": cases, "query": queries, "texts": pool.texts()})


def script_json(data: object) -> str:
    """Serialise `data` as JSON that is safe inside a script element. A `TextRef` becomes its index."""
    return json.dumps(data, separators=(",", ":"), default=lambda text: text.index).replace("<", "\\u003c")


def has_stored_replies(trial: Trial) -> bool:
    """Whether the trial has the agent's real replies. They may be empty if the agent only worked on files."""
    return has_conversation(trial) or (bool(trial.replies) and trial.changes is not None)


def _cases_by_id(results: Results) -> dict[tuple[str, str], Case | None]:
    """Return the cases by suite name and id. The value is `None` if suites of one name have different prompts."""
    found: dict[tuple[str, str], Case | None] = {}
    for suite in suites_of(results):
        for case in suite.cases:
            first = found.setdefault((suite.name, case.id), case)
            if first and [turn.prompt for turn in first.turns] != [turn.prompt for turn in case.turns]:
                found[suite.name, case.id] = None
    return found


def _weight(trial: Trial) -> int:
    return _FAILURE_WEIGHT if trial.arm == "skill" and trial.status is not Status.PASS else 1


def _case(result: CaseResult, case: Case | None, pool: TextPool, unit: int) -> _Data:
    # A stale result may have answered a different prompt from the current one.
    case = None if result.stale else case
    secrets = secrets_in(case.env) if case else set()
    with TextBudget(pool, unit * (len(result.trials) + len(result.baseline))) as budget:
        return _without_empty(
            title=budget.add(result.id),
            subtitle=budget.add(f"{result.suite} on {result.model}"),
            status=result.status,
            stale=result.stale,
            rule=budget.add(_rule(result, case)),
            about=case and budget.add(case.description or case.name),
            expected=case and budget.add(redact(case.expected_output or "", secrets)),
            earlier=case and [[message.role, budget.add(redact(message.text, secrets))] for message in case.history],
            prompts=case and [budget.add(redact(turn.prompt, secrets)) for turn in case.turns],
            compared=bool(result.baseline) or any(trial.skills for trial in result.trials),
            arms=[
                {
                    "rate": budget.add(wording.rate(tally(t.status for t in arm))),
                    "trials": [_trial(t, pool, unit) for t in arm],
                }
                for arm in (result.trials, result.baseline, result.retries)
            ],
        )


def _rule(result: CaseResult, case: Case | None) -> str:
    share = "all" if result.policy == "always" else "at least two thirds"
    rule = f"The case passes when {share} of its graded trials pass."
    if case and case.threshold is not None:
        rule += f" A trial passes at a score of {case.threshold:g}, if every required check passes."
    return rule


def _trial(trial: Trial, pool: TextPool, unit: int) -> _Data:
    agent, judge = agent_spending([trial]), judge_spending([trial])
    stops = dict.fromkeys(reply.stop_reason for reply in trial.replies if reply.stop_reason != "finished")
    facts = (
        trial.score is not None and f"score {wording.score(trial.score)}",
        bool(trial.skills) and _OPENED[trial.activated],
        trial.seconds is not None and wording.duration(trial.seconds),
        agent.trials and wording.spent(agent),
        judge.trials and f"judge: {wording.spent(judge)}",
    )
    with TextBudget(pool, unit * _weight(trial)) as budget:
        calls = max(2, budget.max_items // max(1, len(trial.replies)))
        return _without_empty(
            status=trial.status,
            facts=budget.add(" · ".join(fact for fact in facts if isinstance(fact, str) and fact)),
            marks=[*(["reused"] if trial.reused else []), *(f"ended by {stop}" for stop in stops)],
            error=budget.add(trial.error),
            log=budget.add(clean(trial.log)),
            verdicts=[_verdict(verdict, budget) for verdict in trial.verdicts],
            turns=has_stored_replies(trial) and [_turn(reply, budget, calls) for reply in trial.replies],
            ran=bool(trial.replies) or trial.status.graded,
            changes=trial.changes and _changes(trial.changes, budget),
            workspace=budget.add(str(trial.workspace or "")),
        )


def _verdict(verdict: Verdict, budget: TextBudget) -> _Data:
    marks = (
        verdict.turn and f"turn {verdict.turn}",
        verdict.score not in (None, float(verdict.status is Status.PASS)) and f"score {wording.score(verdict.score)}",
        verdict.weight != 1 and f"weight {verdict.weight:g}",
        verdict.required and "required",
        not verdict.in_lift and "not in the lift",
        verdict.verified is not None and ("quote found" if verdict.verified else "quote not found"),
    )
    return _without_empty(
        status=verdict.status,
        text=budget.add(verdict.text or "unnamed check"),
        reason=budget.add(verdict.reason),
        evidence=budget.add(verdict.evidence),
        marks=list(filter(None, marks)),
    )


def _query(trigger: TriggerResult, pool: TextPool, unit: int) -> _Data:
    expected = f"{trigger.skill} should {'' if trigger.should_trigger else 'not '}be opened"
    with TextBudget(pool, unit * len(trigger.attempts)) as budget:
        return _without_empty(
            title=budget.add(trigger.query),
            subtitle=budget.add(f"{trigger.suite} on {trigger.model}"),
            status=trigger.status,
            stale=trigger.stale,
            rule=budget.add(
                f"{expected}, and was opened in {trigger.hits:,} of {counted(trigger.runs, 'graded run')}."
            ),
            void=budget.add(trigger.void),
            error=budget.add(trigger.error),
            runs=[_run(run, trigger.skill, pool, unit) for run in (*trigger.attempts, *trigger.retries)],
        )


def _run(run: TriggerRun, skill: str, pool: TextPool, unit: int) -> _Data:
    notes: Sequence[str] = (
        *(f"{name} was opened" + (f" at turn {turn}" if turn else "") for name, turn in run.activated.items()),
        *(f"the query itself called {name}" for name in run.explicit),
        *(f'asked for "{name}" and was denied: {cause}' for name, cause in run.denied.items()),
        *(f'asked for the unknown skill "{name}": {cause}' for name, cause in run.unknown.items()),
    )
    kind = classify_run(run, skill)
    with TextBudget(pool, unit) as budget:
        return _without_empty(
            reading=budget.add(_RUN_LABELS[kind]),
            marks=[word for word, applies in (("reused", run.reused), ("retry", run.retry)) if applies],
            notes=[budget.add(note) for note in notes],
            error=budget.add(run_error(run, skill) if kind == "error" else run.error),
            log=budget.add(clean(run.log)),
            turn=run.reply and _turn(run.reply, budget, budget.max_items),
        )


def _turn(reply: Reply, budget: TextBudget, limit: int) -> _Data:
    first, omitted, last = _first_and_last(reply.tool_calls or (), limit)
    gap = [{"gap": budget.add(f"{counted(omitted, 'call')} left out")}] if omitted else []
    notes = (
        *(["This agent can't report its tool calls."] if reply.tool_calls is None else []),
        *(f"The prompt called the skill {name}." for name in reply.preloaded),
        *(f"The description of {name} was not shown whole: {cause}" for name, cause in reply.unlisted.items()),
        *reply.notes,
    )
    return _without_empty(
        text=budget.add(reply.text),
        calls=[*(_call(call, budget) for call in first), *gap, *(_call(call, budget) for call in last)],
        notes=[budget.add(note) for note in notes],
    )


def _call(call: ToolCall, budget: TextBudget) -> _Data:
    return _without_empty(
        name=budget.add(call.name),
        arguments=[[budget.add(str(name)), budget.add(_argument(value))] for name, value in call.arguments.items()],
        output=budget.add(call.output and clean(call.output)),
        unanswered=call.output is None,
        failed=call.failed,
    )


def _argument(value: object) -> str:
    if isinstance(value, str):
        return value
    try:
        return json.dumps(value, ensure_ascii=False, default=_json_default)
    except (TypeError, ValueError, RecursionError):
        return f"(a {type(value).__name__} that JSON can't hold)"


def _json_default(value: object) -> object:
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    # The default repr holds an address, which differs from one process to the next.
    return f"<{type(value).__name__}>" if type(value).__repr__ is object.__repr__ else str(value)


def _changes(changes: Changes, budget: TextBudget) -> _Data:
    shown = changes.files[: budget.max_items]
    omitted = changes.omitted + len(changes.files) - len(shown)
    entities = changes.entities and attrs.asdict(changes.entities)
    return {
        "files": [_file(file, budget) for file in shown],
        **_without_empty(
            omitted=omitted and budget.add(f"and {omitted:,} more"),
            obstacle=budget.add(changes.obstacle),
            entities=entities and budget.add("\n".join(_entity_lines(entities))),
        ),
    }


def _entity_lines(entities: _Data) -> Iterator[str]:
    for kind, records in entities.items():
        if records:
            yield f"{kind}:"
            yield from (f"  {_argument(record)}" for record in records)


def _file(file: ChangedFile, budget: TextBudget) -> _Data:
    text, note = _content(file)
    size = counted(file.size, "byte") if file.kind == "file" and file.size is not None else None
    about = ", ".join(filter(None, (size, note)))
    return _without_empty(path=budget.add(file.path), change=file.change, text=budget.add(text), note=budget.add(about))


def _content(file: ChangedFile) -> tuple[str, str]:
    """Return a file's text and a note. The note says why there is no text to show."""
    if file.change == "deleted":
        return "", ""
    if file.kind != "file":
        return "", {"link": f"link to {file.target}", "folder": "empty folder"}.get(file.kind, "special file")
    if (content := file.read()) is None:
        return "", "content not kept"
    try:
        return ("", "binary") if b"\0" in content else (content.decode(), "")
    except UnicodeDecodeError:
        return "", "not UTF-8 text"


def _first_and_last(items: Sequence[_T], limit: int) -> tuple[Sequence[_T], int, Sequence[_T]]:
    """Cut a list to `limit` items. Return the first items, how many were left out, and the last items."""
    if len(items) <= limit:
        return items, 0, ()
    last = limit // 2
    return items[: limit - last], len(items) - limit, items[len(items) - last :]


def _without_empty(**fields: object) -> _Data:
    """Return the fields that are not empty. Thousands of trials would otherwise repeat the empty ones."""
    return {name: value for name, value in fields.items() if value}
