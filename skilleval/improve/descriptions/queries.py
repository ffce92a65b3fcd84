"""Finding the queries of a skill and of its neighbours, and holding some out to test a description on."""

import contextlib
import hashlib
import re
from collections.abc import Iterable, Iterator

from attrs import evolve

from skilleval.core.errors import ArgumentError, LoadError
from skilleval.core.skill import Skill
from skilleval.core.suite import NoSkill, Suite, Trigger, offered_skills, skill_of
from skilleval.core.text import excerpt
from skilleval.loaders.load import load_suite

_FEWEST = 4  # of each kind, so that each part has two
_HELD_OUT = 0.4


def own_queries(suite: Suite, skill: Skill) -> list[Trigger]:
    return [each for each in _with_skill_names(suite) if each.skill == skill.name]


def neighbours_queries(suite: Suite, skill: Skill, neighbours: Iterable[Skill]) -> list[Trigger]:
    """The queries about the other skills, from `suite` and from their own suites."""
    found = [each for each in _with_skill_names(suite) if each.skill != skill.name]
    for neighbour in neighbours:
        with contextlib.suppress(LoadError):
            found += own_queries(load_suite(neighbour.path), neighbour)
    return list(dict.fromkeys(found))


def _with_skill_names(suite: Suite) -> Iterator[Trigger]:
    """The suite's triggers, each with `skill` set to the name of the skill that it is about."""
    offered = offered_skills(suite)
    for trigger in suite.triggers:
        with contextlib.suppress(NoSkill):
            yield evolve(trigger, skill=skill_of(trigger, suite, offered).name)


def split(triggers: Iterable[Trigger], skill: Skill, seed: int) -> tuple[list[Trigger], list[Trigger]]:
    """Split queries into those to choose on and those held out, with the same share of each kind in both."""
    distinct: dict[str, Trigger] = {}
    called = re.compile(rf"(?<!\S)[/$](?:[\w-]+:)?(?:{re.escape(skill.name)}|{re.escape(skill.folder_name)})(?![\w-])")
    for trigger in sorted(triggers, key=lambda trigger: trigger.query):
        # A query that stood in both parts would not be held out, and one that calls the skill tests no description.
        words = " ".join(re.findall(r"\w+", trigger.query.casefold())) or trigger.query
        if called.search(trigger.query):
            continue
        if distinct.setdefault(words, trigger).should_trigger != trigger.should_trigger:
            raise ArgumentError(f"The query {excerpt(trigger.query)} both should and should not trigger. Keep one.")
    order = sorted(distinct, key=lambda words: hashlib.sha256(f"{seed} {words}".encode(errors="replace")).digest())
    kinds = [[distinct[words] for words in order if distinct[words].should_trigger is kind] for kind in (True, False)]
    if min(map(len, kinds)) < _FEWEST:
        should, should_not = map(len, kinds)
        raise ArgumentError(
            f'"{skill.name}" has too few queries to hold some out. It needs {2 * _FEWEST} different ones, '
            f"{_FEWEST} that should trigger and {_FEWEST} that should not, and has {should} and {should_not}. "
            f"Add {max(0, _FEWEST - should)} that should and {max(0, _FEWEST - should_not)} that should not."
        )
    cuts = [(kind, round(len(kind) * _HELD_OUT)) for kind in kinds]
    return [t for kind, cut in cuts for t in kind[cut:]], [t for kind, cut in cuts for t in kind[:cut]]
