"""From the arguments of `run_suite` to a plan."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeAlias

from attrs import evolve

from skilleval.core.errors import ArgumentError, HarnessError
from skilleval.core.validators import StrPath, require_count, require_flag
from skilleval.harnesses.choice import _candidates
from skilleval.harnesses.protocol import Harness
from skilleval.judge.grading import JudgeLike
from skilleval.reading.skill_file import SkillsLike, as_skills
from skilleval.runner.arguments import HarnessesLike, SuitesLike, as_suites, as_tiers, harnesses_by_suite
from skilleval.runner.conditions import Conditions
from skilleval.runner.plan import Design, Plan
from skilleval.runner.query_job import Sampling
from skilleval.runner.sweep import Sweep

# The store's modules are imported where they are used, so that a run without one never loads them.
if TYPE_CHECKING:
    from skilleval.store.store import ResultStore

StoreLike: TypeAlias = "ResultStore | StrPath | None"


def as_store(store: StoreLike) -> "ResultStore | None":
    if store is None:
        return None
    from skilleval.store.store import ResultStore

    return store if isinstance(store, ResultStore) else ResultStore(store)


def design_of(
    tiers: str | Iterable[str],
    trials: int | None,
    baseline: bool | SkillsLike,
    preload: bool,
    judge: JudgeLike,
    sampling: Sampling,
    conditions: Conditions,
) -> Design:
    for name, count in (("trigger_runs", sampling.runs), ("trigger_turns", sampling.turns)):
        require_count(name, count)
    require_flag("preload", preload)
    if trials is not None:
        require_count("trials", trials)
    return Design(
        tiers=as_tiers(tiers),
        trials=trials,
        baseline=None if not baseline else () if baseline is True else as_skills(baseline),
        preload=preload,
        judge=judge,
        sampling=sampling,
        conditions=conditions,
    )


def prepare(
    suite: SuitesLike,
    harness: HarnessesLike | None,
    design: Design,
    sweep: Sweep,
    store: "ResultStore | None",
    *,
    to_run: bool = True,
) -> Plan:
    """A plan that is not `to_run` may name a model that can't run here."""
    suites = as_suites(suite)
    if design.baseline and len(suites) > 1:
        raise ArgumentError("A skill as the baseline belongs to one suite. Run the suites one by one.")

    def choose(given: Harness | str) -> Harness:
        try:
            return sweep.harness(given)
        except HarnessError:
            from skilleval.runner.reuse import as_before

            if isinstance(given, str) and store and (earlier := as_before(given, suites, store)):
                return earlier
            if isinstance(given, str) and not to_run:
                return _candidates(given)[0]
            raise

    if store:
        design = evolve(design, conditions=design.conditions.hiding([store.directory]))
    harnesses = {} if set(design.tiers) == {"checks"} else harnesses_by_suite(harness, suites, choose)
    return Plan(suites, harnesses, design)
