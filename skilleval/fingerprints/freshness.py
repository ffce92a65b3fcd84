"""Whether a stored result is still valid. Planning, loading, saving, regrading and `improve` all ask here."""

import re
from collections.abc import Collection, Iterable
from typing import Literal

from attrs import frozen

from skilleval.core.case import Case
from skilleval.core.setup import Repository
from skilleval.core.trial import NO_JUDGE, Fingerprints, Trial, agent_of, incomplete_checks
from skilleval.core.trigger_result import TriggerRun
from skilleval.core.verdict import Status
from skilleval.fingerprints.doubts import is_reliable
from skilleval.fingerprints.parts import SANDBOX_OFF, SANDBOX_ON, split_digest, split_query_digest

Part = Literal["case", "skills", "agent", "sandbox", "checks", "judge", "incomplete"]
"""A field of `Fingerprints`."""

Unknown = Collection[Part | Literal["hide"]]
"""What the asker can't know of today's inputs, and so leaves out. `"hide"` stands for what `hide=` removes."""

CASE_NAME = "the case or its fixtures"
NOT_JUDGED = "its criteria were not judged"

_NAMES: dict[Part, str] = {
    "case": CASE_NAME,
    "skills": "the skill",
    "agent": "the harness",
    "sandbox": "sandbox=, allow= or hide=",
    "checks": "the checks",
    "judge": "the judge",
}
_SEEN_BY_AGENT: tuple[Part, ...] = ("case", "skills", "agent", "sandbox")
_COMMIT = re.compile(r"[0-9a-f]{7,64}")


@frozen
class Freshness:
    """How a stored result's inputs compare with today's. `changed` are the parts that differ, and `reason` says so.

    It `is_in_doubt` if no part is known to differ, but one can't be fingerprinted.
    """

    changed: frozenset[Part] = frozenset()
    reason: str = ""
    is_in_doubt: bool = False

    @property
    def is_fresh(self) -> bool:
        return not self.changed

    @property
    def needs_run(self) -> bool:
        """Whether the agent would see something else. If not, grading again is enough."""
        return not self.changed.isdisjoint(_SEEN_BY_AGENT)

    @property
    def was_edited(self) -> bool:
        """Whether the author's files changed, as opposed to the harness, the options or the judge."""
        return not self.changed.isdisjoint(("case", "skills", "checks"))


OUTDATED = Freshness(frozenset(["agent"]), "a later sweep had other inputs, and did not run it")
LEFT_BEHIND = Freshness(frozenset(["skills"]), 'only="failed" kept it while the failures ran with other inputs')
"""This holds even once the edit is undone: beside new trials of the failures alone, the passes raise the score."""


def why_stale(found: Iterable[Freshness]) -> str | None:
    """The first reason among these, or `None` if all are fresh."""
    return next((each.reason for each in found if not each.is_fresh), None)


def trial_freshness(trial: Trial, current: Fingerprints, *, unknown: Unknown = ()) -> Freshness:
    """Compare a trial with the fingerprints that it would have now. One without fingerprints is never fresh."""
    stored = trial.fingerprints
    if stored is None:
        return Freshness(frozenset(_NAMES), "what it depended on is not known")
    knows_hide = "hide" not in unknown
    never_answered = trial.status is Status.ERROR and not (trial.replies or stored.agent)
    same: dict[Part, bool] = {
        "case": _same_files(stored.case, current.case, knows_hide),
        "skills": _same_files(stored.skills, current.skills, knows_hide),
        "agent": _same(stored.agent, current.agent) or never_answered,
        "sandbox": stored.sandbox == current.sandbox if stored.sandbox else _is_usual(current.sandbox, trial),
        "checks": _same(stored.checks, current.checks),
        # A judge that was never asked can't matter, and a run without one is no reason to give up real verdicts.
        "judge": not stored.judge or current.judge == NO_JUDGE or _same(stored.judge, current.judge),
        "incomplete": incomplete_checks(trial).issubset(current.incomplete),
    }
    changed = [part for part in same if not same[part] and part not in unknown]
    if not changed:
        return Freshness()
    is_in_doubt = all(part != "incomplete" and getattr(stored, part) == getattr(current, part) for part in changed)
    return Freshness(frozenset(changed), _explain(changed, stored, current), is_in_doubt)


def _explain(changed: list[Part], stored: Fingerprints, current: Fingerprints) -> str:
    seen = [part for part in changed if part in _SEEN_BY_AGENT]
    parts = seen or [part for part in changed if part in _NAMES]
    if unreadable := [_NAMES[part] for part in parts if not is_reliable(getattr(current, part))]:
        return f"{' and '.join(unreadable)} can't be fingerprinted"
    if parts == ["judge"] and stored.judge == NO_JUDGE:
        return NOT_JUDGED
    if not parts:
        return "a check was skipped that can be graded now"
    if parts == ["sandbox"] and not stored.sandbox:
        return "it was stored without its sandbox=, allow= and hide=, as by release 0.1.0"
    names = " and ".join(_NAMES[part] for part in parts)
    reason = f"{names} changed" if seen else f"its grading changed ({names})"
    return reason if stored.sandbox else f"{reason}, or release 0.1.0 fingerprinted it differently"


def is_safe_to_pair(baseline: Trial, case: Case) -> bool:
    """Whether a fresh baseline can be compared with new trials. It can't if something unrecorded may have changed."""
    has_options = bool(baseline.fingerprints and baseline.fingerprints.sandbox)
    return (has_options or not _ran_programs(baseline)) and not moving_repositories(case)


def moving_repositories(case: Case) -> list[Repository]:
    """The case's remote repositories whose `ref` may name another commit by now, which no fingerprint shows."""
    remote = (step for step in case.setup if isinstance(step, Repository) and isinstance(step.source, str))
    return [step for step in remote if not _COMMIT.fullmatch(step.ref)]


def query_freshness(run: TriggerRun, current: str, *, unknown: Unknown = ()) -> Freshness:
    """Compare a query's run with the fingerprint that it would have now.

    The part `"skills"` stands for the query and the descriptions on offer, and `"agent"` for the harness and options.
    With `"sandbox"` unknown, a run that names no options may have had no sandbox.
    """
    if "sandbox" in unknown and run.fingerprint != current:
        current = current.removesuffix(f"/{SANDBOX_OFF}")
    stored, now = split_query_digest(run.fingerprint or ""), split_query_digest(current)
    same: dict[Part, bool] = {"skills": stored[0] == now[0], "agent": _same(stored[1], now[1])}
    changed = frozenset(part for part in same if not same[part] and part not in unknown)
    if "skills" in changed:
        return Freshness(changed, "a name or description changed")
    if changed and not is_reliable(now[1]):
        return Freshness(changed, "the harness can't be fingerprinted")
    return Freshness(changed, "the harness, trigger_turns or the sandbox's options changed" if changed else "")


def _same(stored: str, current: str) -> bool:
    return stored == current and is_reliable(current)


def _same_files(stored: str, current: str, knows_hide: bool) -> bool:
    authored, seen = split_digest(stored)
    return is_reliable(stored + current) and (current in (stored, seen) or (not knows_hide and current == authored))


def _is_usual(sandbox: str, trial: Trial) -> bool:
    """Whether a trial whose options are not known may be taken to have had these."""
    return sandbox in ("", SANDBOX_ON) or (sandbox == SANDBOX_OFF and not _ran_programs(trial))


def _ran_programs(trial: Trial) -> bool:
    agent = agent_of(trial)
    return agent is not None and agent.name != "FunctionHarness"
