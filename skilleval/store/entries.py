"""The entries of a suite's committed files, in memory, and the rules for replacing and removing them."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar, cast

from attrs import Factory, define, evolve

from skilleval.core.case import Policy
from skilleval.core.case_result import known_digests
from skilleval.core.conversation import Agent, Reply, StopReason
from skilleval.core.errors import ErrorKind, LoadError, kind_of
from skilleval.core.finding import Finding
from skilleval.core.suite import Suite, offered_skills, skill_name_of, unselected_ids
from skilleval.core.trial import NO_JUDGE, Arm, Fingerprints, Trial, added_by, case_status, incomplete_checks
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.core.verdict import Status
from skilleval.fingerprints.files import short_digest
from skilleval.fingerprints.freshness import Part, query_freshness, trial_freshness
from skilleval.fingerprints.parts import split_digest, split_query_digest
from skilleval.loaders.load import load_suite, load_suites

log = logging.getLogger("skilleval")

DIGITS = 6
_RUNNERS_PARTS: tuple[Part, ...] = ("agent", "judge", "sandbox")
Record = TypeVar("Record", Trial, TriggerRun)


class Query(NamedTuple):
    """The key of a trigger's result."""

    skill: str
    query: str
    should_trigger: bool

    @classmethod
    def of(cls, result: TriggerResult) -> "Query":
        return cls(result.skill, result.query, result.should_trigger)


@define
class CaseEntry:
    """The stored trials of one case on one model.

    `rubric` is a digest of the suite's settings for the judge. A case that is `coded` was built in Python.
    An arm is `outdated` if a later sweep had other inputs, and was stopped or left the case out.
    The case is `left_behind` if `only="failed"` kept it stale, and ran others with new inputs.
    It `awaits_judge` if trials without a judge have replaced stale ones that had real verdicts.
    """

    arms: dict[Arm, tuple[Trial, ...]] = Factory(dict)
    policy: Policy = "usually"
    rubric: str = ""
    coded: bool = False
    outdated: frozenset[Arm] = frozenset()
    retries: tuple[Trial, ...] = ()
    left_behind: bool = False
    awaits_judge: bool = False


@define
class SuiteResults:
    """All that a suite's committed files hold.

    `cases` are by model and id, and `triggers` by model and query. The queries in `coded` were built in Python.
    """

    suite: str
    cases: dict[tuple[str, str], CaseEntry] = Factory(dict)
    triggers: dict[tuple[str, Query], TriggerResult] = Factory(dict)
    coded: set[Query] = Factory(set)
    findings: tuple[Finding, ...] = ()


def run_id(record: Trial | TriggerRun) -> str:
    """The id of an agent run as it is stored. There are so many runs of queries that theirs are shortened."""
    return record.id if isinstance(record, Trial) or len(record.id) <= 12 else short_digest(record.id)


def signature(record: Trial | TriggerRun) -> str:
    """A digest that is the same for two runs with the same inputs and result. It ignores wording, time and usage."""
    if isinstance(record, TriggerRun):
        opened = sorted(record.activated), sorted(record.denied)
        return short_digest(ascii((record.fingerprint, opened, record.reported, record.error is None)))
    score = None if record.score is None else round(float(record.score), DIGITS)
    incomplete = record.fingerprints.incomplete if record.fingerprints else ()
    return short_digest(ascii((format_fingerprints(record.fingerprints), record.status.value, score, *incomplete)))


def format_fingerprints(parts: Fingerprints | None) -> str | None:
    if parts is None:
        return None
    return "-".join((parts.case, parts.skills, parts.agent, parts.checks, parts.judge, *filter(None, [parts.sandbox])))


def parse_fingerprints(text: str | None) -> Fingerprints | None:
    if text is None:
        return None
    if text.count("-") < 4:
        raise ValueError(f"{text!r} is not five or six fingerprints joined by hyphens")
    case, skills, agent, checks, judge, *sandbox = text.split("-")
    return Fingerprints(case=case, skills=skills, agent=agent, checks=checks, judge=judge, sandbox="-".join(sandbox))


def kept_by_rerun(fresh: Sequence[Trial], asked: int) -> list[Trial]:
    """Those of an arm's fresh trials that stay when it is measured again with `asked` trials.

    A rerun only replaces the trials of sweeps that were no larger. Otherwise one lucky trial could hide many failures.
    """
    first_sweep = sum(not added_by(trial) for trial in fresh)
    return [trial for trial in fresh if (added_by(trial) or first_sweep) > asked]


def with_kept_trials(old: Sequence[Trial], new: Sequence[Trial]) -> list[Trial]:
    """Apply `kept_by_rerun` to trials that were made without a look at the store."""
    # A trial without its sandbox's options is a pytest function's or was made by hand, and may depend on anything.
    if not all(trial.fingerprints and trial.fingerprints.sandbox for trial in new if trial.status.graded):
        return list(new)
    ids, graded = {trial.id for trial in new}, [trial for trial in new if trial.status.graded]
    fresh = _still_fresh([trial for trial in old if trial.status.graded], graded)
    kept = [] if ids & {trial.id for trial in old} else kept_by_rerun(fresh, len(new))
    return [*kept, *(evolve(trial, _added=len(new)) for trial in new)] if kept else list(new)


def is_retry(entry: CaseEntry | None, trial: Trial) -> bool:
    """Whether a trial that was picked for an earlier failure has, as far as is known, the inputs of the failed ones."""
    old = entry.arms.get("skill", ()) if entry else ()
    if not (entry and old) or case_status((each.status for each in old), entry.policy) is not Status.FAIL:
        return False
    now = trial.fingerprints
    found = (trial_freshness(each, now) for each in old if each.status.graded and now)
    return not trial.status.graded or any(each.is_fresh or each.is_in_doubt for each in found)


def would_erase_verdicts(old: Sequence[Trial], new: Sequence[Trial]) -> bool:
    """Whether new trials lack a judge or a program for a check that the old ones, of the same agent's input, graded."""
    skipped = {v.text for trial in new for number, v in enumerate(trial.verdicts) if number in incomplete_checks(trial)}
    current = {trial.fingerprints for trial in new if trial.fingerprints} if skipped else set()
    return any(
        verdict.text in skipped and verdict.status.graded and number not in incomplete_checks(trial)
        for trial in old
        if any(not trial_freshness(trial, now).needs_run for now in current)
        for number, verdict in enumerate(trial.verdicts)
    )


def put_arm(entry: CaseEntry, arm: Arm, trials: Sequence[Trial], name: str) -> bool:
    """Replace an arm's trials if they differ. If a rerun ended in errors, keep the stored ones and return false."""
    old = entry.arms.get(arm, ())
    good = [trial for trial in old if trial.status is not Status.ERROR]
    fresh = _still_fresh(good, trials)
    # Even a stale result is worth more than none: it may only need grading again.
    if _would_lose_results(fresh, trials) or (good and all(map(_was_cancelled, trials))):
        log.warning("%s ended in error, so its earlier result stays in the store. The history has both.", name)
        if len(fresh) < len(good):
            entry.outdated |= {arm}
        return False
    if sorted(map(signature, old)) != sorted(map(signature, trials)):
        entry.arms[arm] = tuple(trials)
        if arm == "skill":
            judges = known_digests(old, "judge") - {NO_JUDGE}
            entry.awaits_judge = NO_JUDGE in known_digests(trials, "judge") and (entry.awaits_judge or bool(judges))
    entry.outdated -= {arm}
    return True


def _was_cancelled(trial: Trial) -> bool:
    return trial.status is Status.ERROR and kind_of(trial.error) is ErrorKind.CANCELLED


def _still_fresh(old: Sequence[Trial], new: Sequence[Trial]) -> list[Trial]:
    """The old trials that had the same inputs as the new ones. One that is in error by now was being regraded."""
    regraded = {trial.id for trial in new if trial.status is Status.ERROR}
    answered = {trial.fingerprints for trial in new if trial.replies and trial.fingerprints}
    current = answered or {trial.fingerprints for trial in new if trial.fingerprints}

    def is_fresh(trial: Trial, now: Fingerprints) -> bool:
        # A trial that got no answer names its harness and its judge only if a runner filled them in.
        unknown = [part for part in _RUNNERS_PARTS if not getattr(now, part) and (part == "sandbox" or not answered)]
        return trial_freshness(trial, now, unknown=unknown).is_fresh

    return [trial for trial in old if trial.id not in regraded and any(is_fresh(trial, now) for now in current)]


def _would_lose_results(fresh: Sequence[Trial], new: Sequence[Trial]) -> bool:
    """Whether errors leave fewer graded trials than are stored. A new failure is stored all the same."""
    before, now = (Counter(trial.status for trial in trials) for trials in (fresh, new))
    errors = now[Status.ERROR]
    return errors > 0 and len(fresh) > len(new) - errors and now[Status.FAIL] <= before[Status.FAIL]


def drop_unpaired_baseline(entry: CaseEntry) -> None:
    """Remove a baseline that may have had another case, agent, sandbox or checks. Its lift would mean nothing."""

    def graded(arm: Arm) -> list[tuple[Trial, Fingerprints]]:
        """Each without what it hid: a baseline that is run by hand often hides more."""
        known = ((t, t.fingerprints) for t in entry.arms.get(arm, ()) if t.status.graded and t.fingerprints)
        return [(trial, evolve(parts, sandbox=split_digest(parts.sandbox)[0])) for trial, parts in known]

    def is_paired(baseline: Trial, now: Fingerprints) -> bool:
        unknown: list[Part] = ["skills", "judge", "incomplete"]
        found = trial_freshness(baseline, now, unknown=unknown if now.sandbox else [*unknown, "sandbox"])
        return found.is_fresh or (found.is_in_doubt and not found.needs_run)

    pairs = [(evolve(trial, fingerprints=own), now) for trial, own in graded("baseline") for _, now in graded("skill")]
    if pairs and not any(is_paired(*pair) for pair in pairs):
        del entry.arms["baseline"]
        entry.outdated -= {"baseline"}


def put_trigger(stored: SuiteResults, new: TriggerResult) -> bool:
    """Like `put_arm`, for a query."""
    key = new.model, Query.of(new)
    old = stored.triggers.get(key)
    if old and old.status.graded and new.status is Status.ERROR and _measures_the_same(old, new):
        log.warning(
            "The query %r on %s ended in error, so its earlier result stays in the store.", new.query, new.model
        )
        return False
    if old is None or _trigger_signature(old) != _trigger_signature(new):
        stored.triggers[key] = new
    return True


def with_kept_runs(old: TriggerResult | None, new: TriggerResult) -> TriggerResult:
    """Like `with_kept_trials`, for a query."""
    if not (old and old.status.graded and new.status.graded and new.planned < old.planned):
        return new
    if not _measures_the_same(old, new) or set(map(run_id, old.attempts)) & set(map(run_id, new.attempts)):
        return new
    return evolve(new, attempts=(*old.attempts[: old.planned], *new.attempts), planned=old.planned)


def _measures_the_same(old: TriggerResult, new: TriggerResult) -> bool:
    """Whether each new run had the inputs of an old one. The agent of a run that got no answer may be unknown."""
    return all(
        any(
            query_freshness(run, now, unknown=() if split_query_digest(now)[1] else ["agent"]).is_fresh
            for run in old.attempts
        )
        for now in filter(None, (run.fingerprint for run in new.attempts))
    )


def _trigger_signature(result: TriggerResult) -> object:
    fingerprints = {run.fingerprint for run in result.attempts}
    figures = result.status, result.hits, result.runs, result.planned
    return fingerprints, figures, result.void is None, result.stale, sorted(map(signature, result.retries))


def queries_of(suite: Suite) -> list[Query]:
    """The keys under which the results of a suite's triggers are stored."""
    offered = offered_skills(suite) if suite.triggers else ()
    return [Query(skill_name_of(each, suite, offered), each.query, each.should_trigger) for each in suite.triggers]


def drop_deleted(stored: SuiteResults, suite: Suite) -> None:
    """Remove the entries that the author deleted from the suite's files, but not those that a caller filtered out."""
    ids = {id for (_, id), entry in stored.cases.items() if not entry.coded} - {case.id for case in suite.cases}
    queries = {query for _, query in stored.triggers} - stored.coded - set(queries_of(suite))
    if not (ids or queries):
        return
    on_disk = _reload(suite)
    if not on_disk or any(finding.rule == "unreadable-file" for each in on_disk for finding in each.findings):
        return
    ids -= {case.id for each in on_disk for case in each.cases}
    queries -= {query for each in on_disk for query in queries_of(each)}
    stored.cases = {key: entry for key, entry in stored.cases.items() if key[1] not in ids}
    stored.triggers = {key: result for key, result in stored.triggers.items() if key[1] not in queries}


def drop_deleted_from_code(stored: SuiteResults, parts: Sequence[Suite]) -> None:
    """Remove what came from a suite built in Python, and is in none of the `parts` that now go by its name.

    A suite with no cases says nothing of cases, and one with no triggers nothing of those.
    """
    if any(suite.sources for suite in parts):
        return
    if ids := {id for suite in parts for id in (*(case.id for case in suite.cases), *unselected_ids(suite))}:
        stored.cases = {key: entry for key, entry in stored.cases.items() if key[1] in ids or not entry.coded}
    if queries := {query for suite in parts for query in queries_of(suite)}:
        gone = stored.coded - queries
        stored.triggers = {key: result for key, result in stored.triggers.items() if key[1] not in gone}


def _reload(suite: Suite) -> list[Suite]:
    """Load the suite again from its files, with the others of its skill or folder. Nothing, if that fails."""
    if not suite.sources:
        return []
    try:
        around = load_suites(suite.skills[0].path if suite.skills else suite.sources[0].parent)
        found = [each for each in around if each.name == suite.name or set(each.sources) & set(suite.sources)]
        covered = {source for each in found for source in each.sources}
        return [*found, *(load_suite(source) for source in suite.sources if source not in covered)]
    except LoadError:
        return []


def placeholder_replies(seconds: float | None, stops: Iterable[str], agent: Agent | None) -> tuple[Reply, ...]:
    """Make replies without text, which give a trial its time, its agent and its reasons for stopping early."""
    first, *others = cast("list[StopReason]", list(stops) or ["finished"])
    later = (Reply("", stop_reason=stop, seconds=None if seconds is None else 0) for stop in others)
    return Reply("", stop_reason=first, seconds=seconds, agent=agent), *later
