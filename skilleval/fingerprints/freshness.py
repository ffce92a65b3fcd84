"""Whether a stored result is still valid. Planning, loading, saving, regrading and `improve` all ask here."""

from collections.abc import Collection
from typing import Literal

from attrs import frozen

from skilleval.core.trial import Fingerprints, Trial
from skilleval.core.trigger_result import TriggerRun
from skilleval.core.verdict import Status
from skilleval.fingerprints.parts import split_digest, split_query_digest

Part = Literal["case", "skills", "agent", "checks", "judge"]
"""A field of `Fingerprints`."""

Unknown = Collection[Part | Literal["hide"]]
"""What the asker can't know of today's inputs, and so leaves out. `"hide"` stands for a run's `hide=`."""

_PARTS: tuple[Part, ...] = ("case", "skills", "agent", "checks", "judge")


@frozen
class Freshness:
    """How a stored result's inputs compare with today's. `changed` are the parts that differ."""

    changed: frozenset[Part]

    @property
    def is_fresh(self) -> bool:
        return not self.changed

    @property
    def needs_run(self) -> bool:
        """Whether the agent would see something else. If not, grading again is enough."""
        return not self.changed.isdisjoint(("case", "skills", "agent"))

    @property
    def was_edited(self) -> bool:
        """Whether the author's files changed, as opposed to the harness or the judge."""
        return not self.changed.isdisjoint(("case", "skills", "checks"))


def trial_freshness(trial: Trial, current: Fingerprints, *, unknown: Unknown = ()) -> Freshness:
    """Compare a trial with the fingerprints that it would have now. One without fingerprints is never fresh."""
    stored = trial.fingerprints
    if stored is None:
        return Freshness(frozenset(_PARTS))
    knows_hide = "hide" not in unknown
    never_answered = trial.status is Status.ERROR and not (trial.replies or stored.agent)
    same: dict[Part, bool] = {
        "case": _same_files(stored.case, current.case, knows_hide),
        "skills": _same_files(stored.skills, current.skills, knows_hide),
        "agent": stored.agent == current.agent or never_answered,
        "checks": stored.checks == current.checks,
        "judge": stored.judge in ("", current.judge),  # A judge that was never asked can't matter.
    }
    return Freshness(frozenset(part for part in _PARTS if not same[part] and part not in unknown))


def query_freshness(run: TriggerRun, current: str, *, unknown: Unknown = ()) -> Freshness:
    """Compare a query's run with the fingerprint that it would have now.

    The part `"skills"` stands for the query and the descriptions on offer, and `"agent"` for the harness and its turns.
    """
    stored, now = split_query_digest(run.fingerprint or ""), split_query_digest(current)
    same: dict[Part, bool] = {"skills": stored[0] == now[0], "agent": stored[1] == now[1]}
    return Freshness(frozenset(part for part in same if not same[part] and part not in unknown))


def _same_files(stored: str, current: str, knows_hide: bool) -> bool:
    authored, seen = split_digest(stored)
    return current in (stored, seen) or (not knows_hide and current == authored)
