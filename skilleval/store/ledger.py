"""What a suite's committed file holds, in memory, and the rules for changing it."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from attrs import Factory, define

from skilleval.core.case import Policy
from skilleval.core.finding import Finding
from skilleval.core.trial import Arm, Fingerprints, Trial
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.core.verdict import Status
from skilleval.fingerprints.files import short_digest

log = logging.getLogger("skilleval")

DIGITS = 6
Record = TypeVar("Record", Trial, TriggerRun)


class Query(NamedTuple):
    skill: str
    query: str
    should_trigger: bool

    @classmethod
    def of(cls, result: TriggerResult) -> "Query":
        return cls(result.skill, result.query, result.should_trigger)


@define
class CaseEntry:
    """`rubric` is a digest of the suite's settings for the judge. A case that is `coded` came from no file.

    An arm is `outdated` if a later run had other inputs and was stopped before it had a result.
    """

    arms: dict[Arm, tuple[Trial, ...]] = Factory(dict)
    policy: Policy = "usually"
    rubric: str = ""
    coded: bool = False
    outdated: frozenset[Arm] = frozenset()


@define
class Ledger:
    """`cases` are by model and id, and `triggers` by model and query. The queries in `coded` came from no file."""

    suite: str
    cases: dict[tuple[str, str], CaseEntry] = Factory(dict)
    triggers: dict[tuple[str, Query], TriggerResult] = Factory(dict)
    coded: set[Query] = Factory(set)
    findings: tuple[Finding, ...] = ()


def identity(record: Trial | TriggerRun) -> str:
    """What tells one agent run from another. There are so many runs of queries that a file holds theirs shortened."""
    return record.id if isinstance(record, Trial) or len(record.id) <= 12 else short_digest(record.id)


def signature(record: Trial | TriggerRun) -> str:
    """What two runs have in common where nothing changed: no wording, time or usage."""
    if isinstance(record, TriggerRun):
        opened = sorted(record.activated), sorted(record.denied)
        return short_digest(ascii((record.fingerprint, opened, record.reported, record.error is None)))
    score = None if record.score is None else round(float(record.score), DIGITS)
    return short_digest(ascii((spelled(record.fingerprints), record.status.value, score)))


def spelled(parts: Fingerprints | None) -> str | None:
    return None if parts is None else "-".join((parts.case, parts.skills, parts.agent, parts.checks, parts.judge))


def parsed(text: str | None) -> Fingerprints | None:
    if text is None:
        return None
    if text.count("-") != 4:
        raise ValueError(f"{text!r} is not five fingerprints joined by hyphens")
    case, skills, agent, checks, judge = text.split("-")
    return Fingerprints(case=case, skills=skills, agent=agent, checks=checks, judge=judge)


def put_arm(entry: CaseEntry, arm: Arm, trials: Sequence[Trial], name: str) -> bool:
    """Replace an arm's trials if they differ. False where errors would have displaced results that are worth more."""
    old = entry.arms.get(arm, ())
    good = [trial for trial in old if trial.status is not Status.ERROR]
    holding = _holding(good, trials)
    # Even a stale result is worth more than none: it may only need grading again.
    if _is_setback(holding, trials) or (good and all(map(_was_cancelled, trials))):
        log.warning("%s ended in error, so its earlier result stays in the store. The history has both.", name)
        if len(holding) < len(good):
            entry.outdated |= {arm}
        return False
    if sorted(map(signature, old)) != sorted(map(signature, trials)):
        entry.arms[arm] = tuple(trials)
    entry.outdated -= {arm}
    return True


def _was_cancelled(trial: Trial) -> bool:
    return trial.status is Status.ERROR and (trial.error or "").startswith("cancelled")


def _holding(old: Sequence[Trial], new: Sequence[Trial]) -> list[Trial]:
    """Those that had the inputs of the new trials. One that is in error by now was being graded again."""
    regraded = {trial.id for trial in new if trial.status is Status.ERROR}
    old = [trial for trial in old if trial.id not in regraded]
    if answered := {trial.fingerprints for trial in new if trial.replies} - {None}:
        return [trial for trial in old if trial.fingerprints in answered]
    wanted = {trial.fingerprints for trial in new if trial.fingerprints}
    return [trial for trial in old if (has := trial.fingerprints) and any(_agrees(has, each) for each in wanted)]


def _agrees(has: Fingerprints, wanted: Fingerprints) -> bool:
    """Of a trial that got no answer, only a runner knows the harness and the judge."""
    same_judge = not wanted.judge or has.graded_as(wanted)
    return has.authored == wanted.authored and wanted.agent in ("", has.agent) and same_judge


def _is_setback(holding: Sequence[Trial], new: Sequence[Trial]) -> bool:
    """Errors leave the new trials knowing less. A failure that they did see must not be lost with them."""
    before, now = (Counter(trial.status for trial in trials) for trials in (holding, new))
    errors = now[Status.ERROR]
    return errors > 0 and len(holding) > len(new) - errors and now[Status.FAIL] <= before[Status.FAIL]


def drop_unpaired_baseline(entry: CaseEntry) -> None:
    """A baseline from before the case, the agent or the checks changed would give a lift that means nothing."""

    def conditions(arm: Arm) -> set[tuple[str, str, str]]:
        graded = (trial.fingerprints for trial in entry.arms.get(arm, ()) if trial.status.graded)
        return {(parts.case, parts.agent, parts.checks) for parts in graded if parts}

    skill, baseline = conditions("skill"), conditions("baseline")
    if skill and baseline and skill.isdisjoint(baseline):
        del entry.arms["baseline"]
        entry.outdated -= {"baseline"}


def put_trigger(ledger: Ledger, new: TriggerResult) -> bool:
    """`put_arm` for a query."""
    key = new.model, Query.of(new)
    old = ledger.triggers.get(key)
    if old and old.status.graded and new.status is Status.ERROR and _measures_the_same(old, new):
        log.warning(
            "The query %r on %s ended in error, so its earlier result stays in the store.", new.query, new.model
        )
        return False
    if old is None or _outcome(old) != _outcome(new):
        ledger.triggers[key] = new
    return True


def _measures_the_same(old: TriggerResult, new: TriggerResult) -> bool:
    # A fingerprint ends at the hyphen where the agent never answered.
    known = [run.fingerprint or "" for run in old.attempts]
    return all(any(each.startswith(run.fingerprint or "") for each in known) for run in new.attempts)


def _outcome(result: TriggerResult) -> object:
    fingerprints = {run.fingerprint for run in result.attempts}
    return fingerprints, result.status, result.hits, result.runs, result.planned, result.void is None
