"""The eval files of other skills, which an agent must not read either."""

import contextlib
import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Literal, TypeAlias

from attrs import evolve

from skilleval.core import validators
from skilleval.core.case import Judging
from skilleval.core.errors import ArgumentError, LoadError
from skilleval.core.skill import Skill
from skilleval.core.suite import Suite
from skilleval.core.text import listing, suggestion
from skilleval.core.validators import StrPath
from skilleval.harnesses.base import Harness
from skilleval.harnesses.resolve import as_harness
from skilleval.judge.grade import JudgeLike, as_judge
from skilleval.judge.judge import Judge
from skilleval.loaders.load import load_suite, load_suites
from skilleval.reading import layout
from skilleval.reading.skill_file import skill_file

# MERGED FROM runner.arguments: The several ways to name suites and harnesses, made into one.


Tier = Literal["checks", "triggers", "evals"]
TIERS: tuple[Tier, ...] = ("checks", "triggers", "evals")
Only = Literal["new", "modified", "failed"]
_ONLY: tuple[Only, ...] = ("new", "modified", "failed")

SuitesLike: TypeAlias = Suite | Skill | StrPath | Iterable[Suite | Skill | StrPath]
_Harnesses: TypeAlias = Harness | str | Iterable[Harness | str]
HarnessesLike: TypeAlias = _Harnesses | Mapping[str, _Harnesses]
_Choose: TypeAlias = Callable[[Harness | str], Harness]


def as_suites(suites: SuitesLike) -> list[Suite]:
    several = [suites] if isinstance(suites, str) or not isinstance(suites, Iterable) else suites
    found = [suite for given in several for suite in _suites_of(given)]
    if not found:
        raise ArgumentError("There is no suite to run. Pass a skill's folder, an eval file or a Suite.")
    if repeated := _repeated(suite.name for suite in found):
        raise ArgumentError(f"Several suites are named {repeated}, and their results would mix. Pass each once.")
    return found


def _suites_of(given: Suite | Skill | StrPath) -> list[Suite]:
    if isinstance(given, Suite):
        return [given]
    if not isinstance(given, Skill | str | os.PathLike):
        raise ArgumentError(f"{given!r} is not a suite. Pass a path, or Suite(name, cases).")
    path = given.path if isinstance(given, Skill) else Path(given).expanduser()
    one = not path.is_dir() or skill_file(path) is not None
    # Where there is no suite, load_suite says why.
    return [load_suite(path)] if one else load_suites(path) or [load_suite(path)]


def harnesses_by_suite(
    harnesses: HarnessesLike | None, suites: Sequence[Suite], choose: _Choose = as_harness
) -> dict[str, list[Harness]]:
    """Who runs each suite, by its name. Of a mapping, only the agents that some suite names have to be usable."""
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
    """The suite's instructions and context hold for any model or harness. A whole judge is taken as it is."""
    own = isinstance(judge, str) and judge == "auto"
    made = as_judge((suite.judge_model or "auto") if own else judge)
    if made is judge or not isinstance(made, Judge):
        return made
    return evolve(made, instructions=suite.judge_instructions, context=suite.judge_context)


def as_tiers(tiers: str | Iterable[str]) -> tuple[str, ...]:
    chosen = validators.words(tiers)
    if not chosen:
        raise ArgumentError(f"tiers is empty, so nothing would run. Use some of: {listing(TIERS)}.")
    for tier in chosen:
        if tier not in TIERS:
            raise ArgumentError(f'"{tier}" is not a tier. {suggestion(str(tier), TIERS)}')
    return chosen


def as_only(only: str | Iterable[str] | None, store: object) -> frozenset[str]:
    """Empty where nothing is narrowed."""
    if only is None:
        return frozenset()
    chosen = validators.words(only) if isinstance(only, Iterable) else ()
    if not chosen:
        raise ArgumentError(f"only takes one or several of {listing(_ONLY)}, not {only!r}.")
    for word in chosen:
        if word not in _ONLY:
            raise ArgumentError(f'only can\'t be "{word}". {suggestion(str(word), _ONLY)}')
    if store is None:
        raise ArgumentError('only= chooses by earlier results, so it needs a store. Pass store="eval-results".')
    return frozenset(chosen)


def _repeated(names: Iterable[str]) -> str:
    repeated = [name for name, times in Counter(names).items() if times > 1]
    return listing(repeated) if repeated else ""


def eval_files_around(skills: Iterable[Skill]) -> list[Path]:
    """The files of every suite in these skills' repositories, whether or not it is being run."""
    folders = {skill.path for skill in skills}
    siblings = Counter(folder.parent for folder in folders)
    # Outside a repository, the folder around a lone skill may be a whole home or temp folder.
    roots = {layout.repository(path) or (path.parent if siblings[path.parent] > 1 else path) for path in folders}
    files: list[Path] = []
    for root in sorted(roots):
        with contextlib.suppress(LoadError):
            files += (source for suite in load_suites(root) for source in suite.sources)
    return files
