"""The several ways to name suites and harnesses, made into one."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Literal, TypeAlias

from skilleval.core import fields
from skilleval.core.errors import ArgumentError
from skilleval.core.fields import StrPath
from skilleval.core.skill import Skill
from skilleval.core.suite import Suite
from skilleval.core.text import listing, suggestion
from skilleval.harnesses.choice import as_harness
from skilleval.harnesses.protocol import Harness
from skilleval.loaders.load import load_suite, load_suites
from skilleval.reading.skill_file import skill_file

Tier = Literal["checks", "triggers", "evals"]
TIERS: tuple[Tier, ...] = ("checks", "triggers", "evals")

SuitesLike: TypeAlias = Suite | Skill | StrPath | Iterable[Suite | Skill | StrPath]
HarnessesLike: TypeAlias = Harness | str | Iterable[Harness | str]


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


def as_harnesses(harnesses: HarnessesLike) -> list[Harness]:
    is_one = isinstance(harnesses, str | Mapping) or hasattr(harnesses, "run") or not isinstance(harnesses, Iterable)
    found = [as_harness(harness) for harness in ([harnesses] if is_one else harnesses)]  # type: ignore[union-attr,arg-type]
    if not found:
        raise ArgumentError('There is no harness. Pass one, or a model such as "anthropic/claude-sonnet-4-6".')
    if repeated := _repeated(harness.model for harness in found):
        raise ArgumentError(
            f"Several harnesses run {repeated}, and their results would mix. Pass one, or give each its own label=."
        )
    return found


def as_tiers(tiers: str | Iterable[str]) -> tuple[str, ...]:
    chosen = fields.words(tiers)
    if not chosen:
        raise ArgumentError(f"tiers is empty, so nothing would run. Use some of: {listing(TIERS)}.")
    for tier in chosen:
        if tier not in TIERS:
            raise ArgumentError(f'"{tier}" is not a tier. {suggestion(str(tier), TIERS)}')
    return chosen


def _repeated(names: Iterable[str]) -> str:
    repeated = [name for name, times in Counter(names).items() if times > 1]
    return listing(repeated) if repeated else ""
