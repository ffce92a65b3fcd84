"""The entries of a suite's committed file, in memory, and the rules for replacing, removing and shortening them."""

import logging
import os
import re
import tempfile
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

from attrs import Factory, define, evolve

from skilleval.core.case import Policy
from skilleval.core.conversation import Agent, Reply, StopReason
from skilleval.core.errors import ErrorKind, LoadError, kind_of
from skilleval.core.finding import Finding
from skilleval.core.secrets import redact
from skilleval.core.suite import Suite, offered_skills, skill_name_of, unselected_ids
from skilleval.core.text import WORKSPACE_FOLDER, encodable, shorten
from skilleval.core.trial import Arm, Fingerprints, Trial
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.core.verdict import Status, Verdict
from skilleval.fingerprints.files import short_digest
from skilleval.fingerprints.freshness import Part, query_freshness, trial_freshness
from skilleval.fingerprints.parts import split_query_digest
from skilleval.loaders.load import load_suite, load_suites
from skilleval.reading import layout

log = logging.getLogger("skilleval")

DIGITS = 6
_RUNNERS_PARTS: tuple[Part, ...] = ("agent", "judge")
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
    An arm is `outdated` if a later run had other inputs and was stopped before it had a result.
    """

    arms: dict[Arm, tuple[Trial, ...]] = Factory(dict)
    policy: Policy = "usually"
    rubric: str = ""
    coded: bool = False
    outdated: frozenset[Arm] = frozenset()


@define
class SuiteResults:
    """All that a suite's committed file holds.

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
    return short_digest(ascii((format_fingerprints(record.fingerprints), record.status.value, score)))


def format_fingerprints(parts: Fingerprints | None) -> str | None:
    return None if parts is None else "-".join((parts.case, parts.skills, parts.agent, parts.checks, parts.judge))


def parse_fingerprints(text: str | None) -> Fingerprints | None:
    if text is None:
        return None
    if text.count("-") != 4:
        raise ValueError(f"{text!r} is not five fingerprints joined by hyphens")
    case, skills, agent, checks, judge = text.split("-")
    return Fingerprints(case=case, skills=skills, agent=agent, checks=checks, judge=judge)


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
        unknown: list[Part] = [] if answered else [part for part in _RUNNERS_PARTS if not getattr(now, part)]
        return trial_freshness(trial, now, unknown=unknown).is_fresh

    return [trial for trial in old if trial.id not in regraded and any(is_fresh(trial, now) for now in current)]


def _would_lose_results(fresh: Sequence[Trial], new: Sequence[Trial]) -> bool:
    """Whether errors leave fewer graded trials than are stored. A new failure is stored all the same."""
    before, now = (Counter(trial.status for trial in trials) for trials in (fresh, new))
    errors = now[Status.ERROR]
    return errors > 0 and len(fresh) > len(new) - errors and now[Status.FAIL] <= before[Status.FAIL]


def drop_unpaired_baseline(entry: CaseEntry) -> None:
    """Remove a baseline from before the case, the agent or the checks changed. Its lift would mean nothing."""

    def inputs(arm: Arm) -> set[tuple[str, str, str]]:
        graded = (trial.fingerprints for trial in entry.arms.get(arm, ()) if trial.status.graded)
        return {(parts.case, parts.agent, parts.checks) for parts in graded if parts}

    skill, baseline = inputs("skill"), inputs("baseline")
    if skill and baseline and skill.isdisjoint(baseline):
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
    return fingerprints, result.status, result.hits, result.runs, result.planned, result.void is None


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


_MAX_TEXT, _MAX_REPEATED_TEXT = 600, 60
_WORKSPACE = re.compile(rf"(?<![\w.-])(?:/[\w.@+-]+)*?/{WORKSPACE_FOLDER}(?:/work)?")


class Summarizer:
    """Cuts results down to what is committed: the figures, and why something did not pass.

    It also takes secrets and this machine's paths out of all text.
    """

    def __init__(self, store: Path, suite: Suite | None, secrets: Collection[str]) -> None:
        self._secrets = secrets
        own = [skill.path for skill in suite.skills] or suite.sources if suite else []
        projects = [layout.repository(path) or path.parent for path in (*own, store)]
        short_names = {
            tempfile.gettempdir(): "<temp>",
            os.path.expanduser("~"): "~",
            **dict.fromkeys(map(str, projects), "."),
        }
        self._short_names = {
            form: name for path, name in short_names.items() for form in (path, os.path.realpath(path)) if len(form) > 1
        }
        longest_first = sorted(self._short_names, key=len, reverse=True)
        self._paths = re.compile(rf"(?<![\w.-])(?:{'|'.join(map(re.escape, longest_first))})(?![\w-])")

    def text(self, text: str, limit: int = _MAX_TEXT) -> str:
        text = redact(encodable(text), self._secrets)
        if "/skilleval-" in text:
            text = _WORKSPACE.sub("<workspace>", text)
        text = self._paths.sub(lambda found: self._short_names[found[0]], text)
        # With room for the note on what is left out, so that a text is never cut twice.
        return text if len(text) <= limit + 50 else shorten(text, limit)

    def arm(self, trials: Iterable[Trial]) -> list[Trial]:
        explained: set[str] = set()
        return [self._trial(trial, explained) for trial in trials]

    def _trial(self, trial: Trial, explained: set[str]) -> Trial:
        stops = list(dict.fromkeys(reply.stop_reason for reply in trial.replies if reply.stop_reason != "finished"))
        return evolve(
            trial,
            verdicts=tuple(self._verdict(verdict, trial.arm, explained) for verdict in trial.verdicts),
            replies=placeholder_replies(trial.seconds, stops, trial.replies[0].agent) if trial.replies else (),
            error=trial.error and self.text(trial.error),
            log="",
            workspace=None,
            changes=None,
            reused=False,
        )

    def _verdict(self, verdict: Verdict, arm: Arm, explained: set[str]) -> Verdict:
        """Shorten a verdict. `explained` collects the checks for which an earlier trial has the full text."""
        passed = verdict.status is Status.PASS and verdict.verified is not False
        # The baseline is meant to fail, and would otherwise fill most of the file.
        if passed or (arm == "baseline" and verdict.status.graded):
            evidence = reason = ""
        elif verdict.text in explained:
            evidence = "" if verdict.reason else self.text(verdict.evidence, _MAX_REPEATED_TEXT)
            reason = self.text(verdict.reason, _MAX_REPEATED_TEXT)
        else:
            explained.add(verdict.text)
            evidence, reason = self.text(verdict.evidence), self.text(verdict.reason)
        return evolve(verdict, text=self.text(verdict.text, 2000), evidence=evidence, reason=reason)

    def trigger(self, result: TriggerResult) -> TriggerResult:
        void = result.void and self.text(result.void)
        return evolve(result, attempts=map(self._run, result.attempts), void=void, stale=False)

    def _run(self, run: TriggerRun) -> TriggerRun:
        return evolve(
            run,
            denied={self.text(name): self.text(cause) for name, cause in run.denied.items()},
            unknown={self.text(name): self.text(cause) for name, cause in run.unknown.items()},
            error=run.error and self.text(run.error),
            log="",
            reply=None,
            reused=False,
            id=run_id(run),
        )

    def findings(self, findings: Iterable[Finding]) -> tuple[Finding, ...]:
        return tuple(evolve(each, path=self._path(each.path), message=self.text(each.message)) for each in findings)

    def _path(self, path: Path | None) -> Path | None:
        shown = path and Path(self.text(str(path)))
        return Path(shown.name) if shown and shown.is_absolute() else shown


def placeholder_replies(seconds: float | None, stops: Iterable[str], agent: Agent | None) -> tuple[Reply, ...]:
    """Make replies without text, which give a trial its time, its agent and its reasons for stopping early."""
    first, *others = cast("list[StopReason]", list(stops) or ["finished"])
    later = (Reply("", stop_reason=stop, seconds=None if seconds is None else 0) for stop in others)
    return Reply("", stop_reason=first, seconds=seconds, agent=agent), *later
