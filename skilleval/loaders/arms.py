"""Deciding what each arm of a suite's trials installs, for each value of `install=`."""

from collections.abc import Sequence
from pathlib import Path

from attrs import evolve

from skilleval.core.skill import Install, Installation, Skill
from skilleval.core.suite import Suite, offered_skills
from skilleval.loaders.discovery import SkillIndex, resolve_links, scan_around
from skilleval.reading.plugins import plugin_of, read_plugin


def arms_of(suite: Suite, install: Install, older: Sequence[Skill] = ()) -> tuple[Installation, Installation]:
    """What the skill's arm installs, and what the baseline does. `older` are the baseline's own skills, if any."""
    if install == "plugin":
        own = Installation(suite.skills, plugins=suite.plugins or plugins_of(suite.skills))
        return own, Installation(tuple(older), plugins=plugins_of(older) if own.plugins else ())
    neighbours: tuple[Skill, ...] = ()
    if install == "neighbours":
        tested = (*suite.skills, *older)
        offered = offered_skills(evolve(suite, cases=(), skills=tested, neighbours=_neighbours(suite)))
        neighbours = tuple(skill for skill in offered if not any(_is_same(skill, each) for each in tested))
    return Installation(suite.skills, neighbours), Installation(tuple(older), neighbours)


def plugins_of(skills: Sequence[Skill]) -> tuple[Path, ...]:
    return tuple(dict.fromkeys(filter(None, (plugin_of(skill.path) for skill in skills))))


def plugin_instructions(installation: Installation) -> tuple[Path, ...]:
    """The sources of the plugins' skills, commands and agents. Both arms hide them, so that the baseline has none."""
    tested = [skill.path for skill in installation.skills]
    return tuple(path for plugin in installation.plugins for path in read_plugin(plugin, tested).instructions())


def _neighbours(suite: Suite) -> Sequence[Skill]:
    """A suite that was built in Python has no neighbours unless it was given some, so they are looked for."""
    if suite.neighbours or suite.sources or not suite.skills:
        return suite.neighbours
    folder = resolve_links(suite.skills[0].path)
    index = SkillIndex(scan_around(folder))
    return index.neighbours(folder) if folder in index.skills else ()


def _is_same(skill: Skill, other: Skill) -> bool:
    return skill.folder_name == other.folder_name or resolve_links(skill.path) == resolve_links(other.path)
