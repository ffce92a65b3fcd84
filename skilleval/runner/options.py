"""The arguments of `run_suite`, checked and brought into one form."""

import inspect
import os
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeAlias

from attrs import evolve, field, frozen

from skilleval.core import validators
from skilleval.core.case import Judging
from skilleval.core.errors import ArgumentError
from skilleval.core.skill import INSTALLS, Install, Skill
from skilleval.core.suite import Suite
from skilleval.core.text import listing, suggestion
from skilleval.core.validators import StrPath, require_count, require_flag
from skilleval.fingerprints.parts import sandbox_digest
from skilleval.harnesses.base import Harness
from skilleval.harnesses.resolve import as_harness
from skilleval.judge.grade import JudgeLike, as_judge
from skilleval.judge.judge import Judge
from skilleval.loaders.load import load_suite, load_suites
from skilleval.reading.skill_file import SkillsLike, as_skills, skill_file
from skilleval.runner.budget import require_max_cost
from skilleval.runner.progress import Progress, require_progress
from skilleval.runner.task import Event, WorkspaceOptions
from skilleval.workspace.sandbox import require_sandbox_choice

# The store's modules are imported where they are used, so that a run without a store never loads them.
if TYPE_CHECKING:
    from skilleval.store.store import ResultStore

Tier = Literal["checks", "triggers", "evals"]
Only = Literal["new", "modified", "failed"]
StoreLike: TypeAlias = "ResultStore | StrPath | None"
SuitesLike: TypeAlias = Suite | Skill | StrPath | Iterable[Suite | Skill | StrPath]
_Harnesses: TypeAlias = Harness | str | Iterable[Harness | str]
HarnessesLike: TypeAlias = _Harnesses | Mapping[str, _Harnesses]
_Choose: TypeAlias = Callable[[Harness | str], Harness]

TIERS: tuple[Tier, ...] = ("checks", "triggers", "evals")
TRIGGER_RUNS, TRIGGER_TURNS = 3, 5
_ONLY: tuple[Only, ...] = ("new", "modified", "failed")


def _as_tiers(tiers: str | Iterable[str]) -> tuple[str, ...]:
    chosen = validators.words(tiers)
    if not chosen:
        raise ArgumentError(f"tiers is empty, so nothing would run. Use some of: {listing(TIERS)}.")
    for tier in chosen:
        if tier not in TIERS:
            raise ArgumentError(f'"{tier}" is not a tier. {suggestion(str(tier), TIERS)}')
    return chosen


def _as_only(only: str | Iterable[str] | None) -> tuple[str, ...] | None:
    if only is None:
        return None
    chosen = validators.words(only) if isinstance(only, Iterable) else ()
    if not chosen:
        raise ArgumentError(f"only takes one or several of {listing(_ONLY)}, not {only!r}.")
    for word in chosen:
        if word not in _ONLY:
            raise ArgumentError(f'only can\'t be "{word}". {suggestion(str(word), _ONLY)}')
    return chosen


def _as_baseline(baseline: bool | SkillsLike) -> bool | tuple[Skill, ...]:
    return bool(baseline) if not baseline or baseline is True else as_skills(baseline)


def _as_store(store: StoreLike) -> "ResultStore | None":
    if store is None:
        return None
    from skilleval.store.store import ResultStore

    return store if isinstance(store, ResultStore) else ResultStore(store)


@frozen(kw_only=True)
class RunOptions:
    """The keyword arguments of `run_suite`, which documents them. Making one raises for any that can't be used."""

    tiers: tuple[str, ...] = field(default=TIERS, converter=_as_tiers)
    trials: int | None = field(default=None, validator=validators.count)
    trigger_runs: int = TRIGGER_RUNS
    trigger_turns: int = TRIGGER_TURNS
    decide_early: bool = True
    baseline: bool | tuple[Skill, ...] = field(default=True, converter=_as_baseline)
    preload: bool = False
    install: Install | None = None
    judge: JudgeLike = "auto"
    store: "ResultStore | None" = field(default=None, converter=_as_store)
    only: tuple[str, ...] | None = field(default=None, converter=_as_only)
    reuse_baseline: bool = True
    concurrency: int = 4
    executor: Executor | None = None
    sandbox: bool | str = True
    keep_workspaces: bool = False
    hide: tuple[Path, ...] = field(default=(), converter=validators.paths)
    allow: tuple[Path, ...] = field(default=(), converter=validators.paths)
    max_cost: float | None = None
    cancel: threading.Event | None = None
    progress: Progress = "auto"
    on_event: Callable[[Event], object] | None = None

    def __attrs_post_init__(self) -> None:
        require_count("trigger_runs", self.trigger_runs)
        require_count("trigger_turns", self.trigger_turns)
        require_count("concurrency", self.concurrency)
        require_flag("preload", self.preload)
        require_flag("reuse_baseline", self.reuse_baseline)
        if self.install not in (None, *INSTALLS):
            raise ArgumentError(f"install can't be {self.install!r}. {suggestion(str(self.install), INSTALLS)}")
        require_sandbox_choice(self.sandbox)
        require_max_cost(self.max_cost)
        require_event(self.cancel)
        require_progress(self.progress)
        if self.only and self.store is None:
            raise ArgumentError('only= chooses by earlier results, so it needs a store. Pass store="eval-results".')
        if not isinstance(self.executor, Executor | None):
            raise ArgumentError(
                f"executor is a concurrent.futures.Executor, not {self.executor!r}. "
                "For Dask, pass client.get_executor()."
            )
        if self.on_event is not None and (not callable(self.on_event) or inspect.iscoroutinefunction(self.on_event)):
            raise ArgumentError(f"on_event is a plain function of one Event, not {self.on_event!r}.")

    @property
    def baseline_skills(self) -> tuple[Skill, ...]:
        """The skills of the baseline arm: usually none, or else an older version."""
        return self.baseline if isinstance(self.baseline, tuple) else ()

    @property
    def sandbox_digest(self) -> str:
        """The digest of `sandbox`, `allow` and `hide`, without what a sweep hides by itself."""
        store = self.store.directory if self.store else None
        return sandbox_digest(self.sandbox, self.allow, (path for path in self.hide if path != store))

    @property
    def workspace_options(self) -> WorkspaceOptions:
        """The options that each task takes along. They hide the store."""
        options = WorkspaceOptions(sandbox=self.sandbox, keep=self.keep_workspaces, hide=self.hide, allow=self.allow)
        return options.hiding([self.store.directory]) if self.store else options


def require_event(cancel: object) -> None:
    if cancel is not None and not callable(getattr(cancel, "is_set", None)):
        raise ArgumentError(f"cancel is a threading.Event, not {cancel!r}.")


def as_suites(suites: SuitesLike) -> list[Suite]:
    """Load the suites that a `suite=` argument names."""
    items = [suites] if isinstance(suites, str) or not isinstance(suites, Iterable) else suites
    found = [suite for item in items for suite in _suites_of(item)]
    if not found:
        raise ArgumentError("There is no suite to run. Pass a skill's folder, an eval file or a Suite.")
    if repeated := _repeated(suite.name for suite in found):
        raise ArgumentError(f"Several suites are named {repeated}, and their results would mix. Pass each once.")
    return found


def _suites_of(item: Suite | Skill | StrPath) -> list[Suite]:
    if isinstance(item, Suite):
        return [item]
    if not isinstance(item, Skill | str | os.PathLike):
        raise ArgumentError(f"{item!r} is not a suite. Pass a path, or Suite(name, cases).")
    path = item.path if isinstance(item, Skill) else Path(item).expanduser()
    is_one = not path.is_dir() or skill_file(path) is not None
    # Where there is no suite, load_suite says why.
    return [load_suite(path)] if is_one else load_suites(path) or [load_suite(path)]


def harnesses_by_suite(
    harnesses: HarnessesLike | None, suites: Sequence[Suite], choose: _Choose = as_harness
) -> dict[str, list[Harness]]:
    """The harnesses for each suite, by its name. Of a mapping, only the agents that a suite names have to be usable."""
    if not isinstance(harnesses, Mapping):
        chosen = _as_harnesses(() if harnesses is None else harnesses, choose)
        return dict.fromkeys((suite.name for suite in suites), chosen)
    agents = {suite.name: _agent(suite, harnesses) for suite in suites}
    by_agent = {agent: _as_harnesses(harnesses[agent], choose) for agent in dict.fromkeys(agents.values())}
    return {name: by_agent[agent] for name, agent in agents.items()}


def _agent(suite: Suite, harnesses: Mapping[str, _Harnesses]) -> str:
    if suite.agent is None:
        raise ArgumentError(
            f'Suite "{suite.name}" names no agent, so a mapping can\'t choose its harness. '
            "Give it an agent, or pass the harness itself."
        )
    if suite.agent not in harnesses:
        raise ArgumentError(
            f'Suite "{suite.name}" is for the agent "{suite.agent}", and harness= has only '
            f"{listing(map(str, harnesses))}. Add it to the mapping."
        )
    return suite.agent


def _as_harnesses(harnesses: _Harnesses, choose: _Choose) -> list[Harness]:
    is_one = isinstance(harnesses, str | Mapping) or hasattr(harnesses, "run") or not isinstance(harnesses, Iterable)
    found = [choose(harness) for harness in ([harnesses] if is_one else harnesses)]  # type: ignore[union-attr,arg-type]
    if not found:
        raise ArgumentError('There is no harness. Pass one, or a model such as "anthropic/claude-sonnet-4-6".')
    if repeated := _repeated(harness.model for harness in found):
        raise ArgumentError(
            f"Several harnesses run {repeated}, and their results would mix. Pass one, or give each its own label=."
        )
    return found


def judge_for(suite: Suite, judge: JudgeLike) -> Judging | None:
    """The judge for one suite. A model or harness gets the suite's instructions; a whole judge is used as it is."""
    is_auto = isinstance(judge, str) and judge == "auto"
    chosen = as_judge((suite.judge_model or "auto") if is_auto else judge)
    if chosen is judge or not isinstance(chosen, Judge):
        return chosen
    return evolve(chosen, instructions=suite.judge_instructions, context=suite.judge_context)


def _repeated(names: Iterable[str]) -> str:
    repeated = [name for name, times in Counter(names).items() if times > 1]
    return listing(repeated) if repeated else ""
