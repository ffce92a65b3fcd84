"""The queries about a skill, and those about its neighbours."""

import contextlib
from collections.abc import Iterable, Iterator

from attrs import evolve

from skilleval.core.errors import LoadError
from skilleval.core.skill import Skill
from skilleval.core.suite import NoSkill, Suite, Trigger, offered_skills, skill_of
from skilleval.loaders.load import load_suite


def own_queries(suite: Suite, skill: Skill) -> list[Trigger]:
    return [each for each in _named(suite) if each.skill == skill.name]


def neighbours_queries(suite: Suite, skill: Skill, neighbours: Iterable[Skill]) -> list[Trigger]:
    """Those in `suite`, and those in the neighbours' own suites."""
    found = [each for each in _named(suite) if each.skill != skill.name]
    for neighbour in neighbours:
        with contextlib.suppress(LoadError):
            found += own_queries(load_suite(neighbour.path), neighbour)
    return list(dict.fromkeys(found))


def _named(suite: Suite) -> Iterator[Trigger]:
    """Its triggers, each with its skill's own name."""
    offered = offered_skills(suite)
    for trigger in suite.triggers:
        with contextlib.suppress(NoSkill):
            yield evolve(trigger, skill=skill_of(trigger, suite, offered).name)
