"""The fingerprints that a runner adds to results, so that a store can take them at any later time."""

from collections.abc import Iterable

from attrs import evolve

from skilleval.core.errors import LoadError
from skilleval.core.skill import Skill
from skilleval.core.trial import Trial
from skilleval.reading.skill_file import load_skill
from skilleval.workspace.digests import parts
from skilleval.workspace.digests.failures import or_unique
from skilleval.workspace.digests.files import short


@or_unique
def of_harness(harness: object) -> str:
    """Empty for a harness without `fingerprint()`, which is known by its `model` alone."""
    own = getattr(harness, "fingerprint", None)
    return parts.of_agent(own() if own else None)


def with_agent(trial: Trial, agent: str) -> Trial:
    """Only our own harnesses sign their replies, so a runner gives every trial the `of_harness` that it planned by."""
    known = trial.fingerprints
    return trial if known is None or known.agent == agent else evolve(trial, fingerprints=evolve(known, agent=agent))


def on_offer(skills: Iterable[Skill], *, reread: bool = True) -> str:
    """Their names and descriptions: as they are on disk now, or else as they were loaded.

    `load` compares with the suite's `skills` and `neighbours`, so pass those.
    """
    current = (_reread(skill) if reread else skill for skill in skills)
    return short(ascii(sorted({(skill.name, skill.description) for skill in current})))


def _reread(skill: Skill) -> Skill:
    try:
        return load_skill(skill.path)
    except LoadError:
        return skill


def of_query(query: str, offer: str, agent: str = "") -> str:
    """A `TriggerRun.fingerprint`, from `on_offer` and `of_harness`. Without `agent` it is the authored beginning."""
    return f"{offer}{short(query)}-{agent}"
