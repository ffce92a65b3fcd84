"""The data from which the page's script builds a case or a query when it is opened."""

import json
from collections.abc import Iterator, Sequence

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
from skilleval.reports.page.text_pool import PAGE, Data, Pool, Share, Text, ends, filled

_FAILURE_WEIGHT = 4  # People open what failed, so it gets that many times the room.
_OPENED = {True: "skill opened", False: "skill not opened", None: ""}
_READINGS = {"hit": "opened", "miss": "not opened", "error": "in error", "skip": "can't report its calls"}


def details_json(results: Results) -> str:
    """JSON that is safe inside a script element. Cases and queries are in the order of `results`."""
    pool, written = Pool(), _written(results)
    weights = sum(map(_weight, every_trial(results))) + sum(len(trigger.attempts) for trigger in results.triggers)
    unit = PAGE // max(1, weights)
    cases = [_case(case, written.get((case.suite, case.id)), pool, unit) for case in results.cases]
    queries = [_query(trigger, pool, unit) for trigger in results.triggers]
    return embedded({"case": cases, "query": queries, "texts": pool.texts()})


def embedded(data: object) -> str:
    return json.dumps(data, separators=(",", ":"), default=_place).replace("<", "\\u003c")


def _place(text: Text) -> int:
    return text.index


def was_kept(trial: Trial) -> bool:
    """Whether its replies are the agent's own. Those of an agent that only worked on files may well be empty."""
    return has_conversation(trial) or (bool(trial.replies) and trial.changes is not None)


def _written(results: Results) -> dict[tuple[str, str], Case | None]:
    """The cases as their author wrote them; `None` where suites of one name disagree on what was asked."""
    found: dict[tuple[str, str], Case | None] = {}
    for suite in suites_of(results):
        for case in suite.cases:
            known = found.setdefault((suite.name, case.id), case)
            if known and [turn.prompt for turn in known.turns] != [turn.prompt for turn in case.turns]:
                found[suite.name, case.id] = None
    return found


def _weight(trial: Trial) -> int:
    return _FAILURE_WEIGHT if trial.arm == "skill" and trial.status is not Status.PASS else 1


def _case(result: CaseResult, case: Case | None, pool: Pool, unit: int) -> Data:
    # A stale result may have answered another prompt than today's.
    case = None if result.stale else case
    secrets = secrets_in(case.env) if case else set()
    with Share(pool, unit * (len(result.trials) + len(result.baseline))) as keep:
        return filled(
            title=keep(result.id),
            place=keep(f"{result.suite} on {result.model}"),
            status=result.status,
            stale=result.stale,
            rule=keep(_rule(result, case)),
            about=case and keep(case.description or case.name),
            expected=case and keep(redact(case.expected_output or "", secrets)),
            earlier=case and [[said.role, keep(redact(said.text, secrets))] for said in case.history],
            prompts=case and [keep(redact(turn.prompt, secrets)) for turn in case.turns],
            compared=bool(result.baseline) or any(trial.skills for trial in result.trials),
            arms=[
                {
                    "rate": keep(wording.rate(tally(t.status for t in arm))),
                    "trials": [_trial(t, pool, unit) for t in arm],
                }
                for arm in (result.trials, result.baseline)
            ],
        )


def _rule(result: CaseResult, case: Case | None) -> str:
    share = "all" if result.policy == "always" else "at least two thirds"
    rule = f"The case passes when {share} of its graded trials pass."
    if case and case.threshold is not None:
        rule += f" A trial passes at a score of {case.threshold:g}, if every required check passes."
    return rule


def _trial(trial: Trial, pool: Pool, unit: int) -> Data:
    agent, judge = agent_spending([trial]), judge_spending([trial])
    stops = dict.fromkeys(reply.stop_reason for reply in trial.replies if reply.stop_reason != "finished")
    facts = (
        trial.score is not None and f"score {wording.score(trial.score)}",
        bool(trial.skills) and _OPENED[trial.activated],
        trial.seconds is not None and wording.duration(trial.seconds),
        agent.trials and wording.spent(agent),
        judge.trials and f"judge: {wording.spent(judge)}",
    )
    with Share(pool, unit * _weight(trial)) as keep:
        calls = max(2, keep.items // max(1, len(trial.replies)))
        return filled(
            status=trial.status,
            facts=keep(" · ".join(fact for fact in facts if isinstance(fact, str) and fact)),
            marks=[*(["reused"] if trial.reused else []), *(f"ended by {stop}" for stop in stops)],
            error=keep(trial.error),
            log=keep(clean(trial.log)),
            verdicts=[_verdict(verdict, keep) for verdict in trial.verdicts],
            turns=was_kept(trial) and [turn_data(reply, keep, calls) for reply in trial.replies],
            ran=bool(trial.replies) or trial.status.graded,
            changes=trial.changes and changes_data(trial.changes, keep),
            workspace=keep(str(trial.workspace or "")),
        )


def _verdict(verdict: Verdict, keep: Share) -> Data:
    marks = (
        verdict.turn and f"turn {verdict.turn}",
        verdict.score not in (None, float(verdict.status is Status.PASS)) and f"score {wording.score(verdict.score)}",
        verdict.weight != 1 and f"weight {verdict.weight:g}",
        verdict.required and "required",
        not verdict.in_lift and "not in the lift",
        verdict.verified is not None and ("quote found" if verdict.verified else "quote not found"),
    )
    return filled(
        status=verdict.status,
        text=keep(verdict.text or "unnamed check"),
        reason=keep(verdict.reason),
        evidence=keep(verdict.evidence),
        marks=list(filter(None, marks)),
    )


def _query(trigger: TriggerResult, pool: Pool, unit: int) -> Data:
    wanted = f"{trigger.skill} should {'' if trigger.should_trigger else 'not '}be opened"
    with Share(pool, unit * len(trigger.attempts)) as keep:
        return filled(
            title=keep(trigger.query),
            place=keep(f"{trigger.suite} on {trigger.model}"),
            status=trigger.status,
            stale=trigger.stale,
            rule=keep(f"{wanted}, and was opened in {trigger.hits:,} of {counted(trigger.runs, 'graded run')}."),
            void=keep(trigger.void),
            error=keep(trigger.error),
            runs=[_run(run, trigger.skill, pool, unit) for run in trigger.attempts],
        )


def _run(run: TriggerRun, skill: str, pool: Pool, unit: int) -> Data:
    said: Sequence[str] = (
        *(f"{name} was opened" + (f" at turn {turn}" if turn else "") for name, turn in run.activated.items()),
        *(f"the query itself called {name}" for name in run.explicit),
        *(f'asked for "{name}" and was denied: {cause}' for name, cause in run.denied.items()),
        *(f'asked for the unknown skill "{name}": {cause}' for name, cause in run.unknown.items()),
    )
    read = classify_run(run, skill)
    with Share(pool, unit) as keep:
        return filled(
            reading=keep(_READINGS[read]),
            marks=["reused"] if run.reused else [],
            notes=[keep(note) for note in said],
            error=keep(run_error(run, skill) if read == "error" else run.error),
            log=keep(clean(run.log)),
            turn=run.reply and turn_data(run.reply, keep, keep.items),
        )


# MERGED FROM reports.page.actions: What an agent said, called and changed, as data for the page's script.


def turn_data(reply: Reply, keep: Share, most: int) -> Data:
    first, omitted, last = ends(reply.tool_calls or (), most)
    gap = [{"gap": keep(f"{counted(omitted, 'call')} left out")}] if omitted else []
    notes = (
        *(["This agent can't report its tool calls."] if reply.tool_calls is None else []),
        *(f"The prompt called the skill {name}." for name in reply.preloaded),
        *(f"The description of {name} was not shown whole: {cause}" for name, cause in reply.unlisted.items()),
        *reply.notes,
    )
    return filled(
        text=keep(reply.text),
        calls=[*(_call(call, keep) for call in first), *gap, *(_call(call, keep) for call in last)],
        notes=[keep(note) for note in notes],
    )


def _call(call: ToolCall, keep: Share) -> Data:
    return filled(
        name=keep(call.name),
        arguments=[[keep(str(name)), keep(_argument(value))] for name, value in call.arguments.items()],
        output=keep(call.output and clean(call.output)),
        unanswered=call.output is None,
        failed=call.failed,
    )


def _argument(value: object) -> str:
    if isinstance(value, str):
        return value
    try:
        return json.dumps(value, ensure_ascii=False, default=_plain)
    except (TypeError, ValueError, RecursionError):
        return f"(a {type(value).__name__} that JSON can't hold)"


def _plain(value: object) -> object:
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    # The default repr holds an address, which differs from one process to the next.
    return f"<{type(value).__name__}>" if type(value).__repr__ is object.__repr__ else str(value)


def changes_data(changes: Changes, keep: Share) -> Data:
    shown = changes.files[: keep.items]
    omitted = changes.omitted + len(changes.files) - len(shown)
    entities = changes.entities and attrs.asdict(changes.entities)
    return {
        "files": [_file(file, keep) for file in shown],
        **filled(
            omitted=omitted and keep(f"and {omitted:,} more"),
            obstacle=keep(changes.obstacle),
            entities=entities and keep("\n".join(_entity_lines(entities))),
        ),
    }


def _entity_lines(entities: Data) -> Iterator[str]:
    for kind, records in entities.items():
        if records:
            yield f"{kind}:"
            yield from (f"  {_argument(record)}" for record in records)


def _file(file: ChangedFile, keep: Share) -> Data:
    text, note = _content(file)
    size = counted(file.size, "byte") if file.kind == "file" and file.size is not None else None
    about = ", ".join(filter(None, (size, note)))
    return filled(path=keep(file.path), change=file.change, text=keep(text), note=keep(about))


def _content(file: ChangedFile) -> tuple[str, str]:
    """Its text, or why there is none to show."""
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
