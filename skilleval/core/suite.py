"""The cases and triggers of one skill or agent."""

import copy
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from attrs import evolve, field, frozen

from skilleval.core import validators
from skilleval.core.activation import without_preload_suffix
from skilleval.core.case import Case
from skilleval.core.errors import ArgumentError
from skilleval.core.finding import Finding
from skilleval.core.skill import Skill
from skilleval.core.text import counted, listing, suggestion

_Record = TypeVar("_Record")


@frozen
class Trigger:
    """A query that should, or should not, make the agent open a skill.

    Args:
        query: The user's message.
        should_trigger: Whether the agent should open the skill.
        skill: The name of the skill or of its folder. The default is the suite's only skill.

    Raises:
        SkillEvalError: If the query is blank, or `should_trigger` is not a bool.
    """

    query: str = field(validator=validators.not_blank)
    should_trigger: bool
    skill: str | None = field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.should_trigger, bool):
            raise ArgumentError(f"should_trigger is True or False, not {self.should_trigger!r}.")


def _as_records(value: Iterable[_Record], kind: type[_Record], example: str) -> tuple[_Record, ...]:
    records = tuple(value) if isinstance(value, Iterable) else None
    if records is None or not all(issubclass(found, kind) for found in set(map(type, records))):
        raise ArgumentError(f"A Suite takes a list of {kind.__name__} records: write {example}.")
    return records


def _as_cases(value: Iterable[Case]) -> tuple[Case, ...]:
    return _as_records(value, Case, "cases=[Case(id, prompt)]")


def _as_triggers(value: Iterable[Trigger]) -> tuple[Trigger, ...]:
    return _as_records(value, Trigger, "triggers=[Trigger(query, True)]")


def _as_findings(value: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(value)


def _as_skills(value: Iterable[Skill]) -> tuple[Skill, ...]:
    return _as_records(value, Skill, "skills=[load_skill(folder)]")


def _hiding(case: Case, hidden: tuple[Path, ...]) -> Case:
    """Copy a case with more paths in its `hide`. `evolve` would validate every field again, which slows loading."""
    changed = copy.copy(case)
    object.__setattr__(changed, "hide", tuple(dict.fromkeys((*case.hide, *hidden))))
    return changed


@frozen(repr=False)
class Suite:
    """The cases and triggers that test a skill, several skills or an agent.

    Args:
        name: The name that its results go under.
        cases: Its `Case`s, each with its own id.
        triggers: Its `Trigger`s.
        skills: The `Skill`s under test, usually one.
        neighbours: The repository's other skills. They are offered too when triggers run, and to the cases with
            `install="neighbours"`.
        plugins: The folders of the plugins that its cases get whole, unless `install=` says otherwise.
        slug: A short name from the suite's file, if it has one.
        description: Text for readers.
        agent: The key of its harness, where the caller passes a mapping of harnesses.
        judge_model, judge_instructions, judge_context: The settings of the judge that `judge="auto"` makes.
        tags: Tags that all of its cases have.
        trials: How often each case runs, unless the caller says otherwise.
        models: The only models that run it, each named by provider, `provider/model-id` or label. The default is all.
        sources: The files that it was read from. The agent can't read them.
        findings: The problems in those files.

    Raises:
        SkillEvalError: If a value is not valid, or two cases have the same id.
    """

    name: str = field(validator=validators.not_blank)
    cases: tuple[Case, ...] = field(default=(), converter=_as_cases)
    triggers: tuple[Trigger, ...] = field(default=(), converter=_as_triggers, kw_only=True)
    skills: tuple[Skill, ...] = field(default=(), converter=_as_skills, kw_only=True)
    neighbours: tuple[Skill, ...] = field(default=(), converter=_as_skills, kw_only=True)
    plugins: tuple[Path, ...] = field(default=(), converter=validators.paths, kw_only=True)
    slug: str | None = field(default=None, kw_only=True)
    description: str | None = field(default=None, kw_only=True)
    agent: str | None = field(default=None, kw_only=True)
    judge_model: str | None = field(default=None, kw_only=True)
    judge_instructions: str | None = field(default=None, kw_only=True)
    judge_context: str | None = field(default=None, kw_only=True)
    tags: tuple[str, ...] = field(default=(), converter=validators.words, kw_only=True)
    trials: int | None = field(default=None, validator=validators.count, kw_only=True)
    models: tuple[str, ...] = field(default=(), converter=validators.words, kw_only=True)
    sources: tuple[Path, ...] = field(default=(), converter=validators.paths, kw_only=True, eq=False)
    findings: tuple[Finding, ...] = field(default=(), converter=_as_findings, kw_only=True, eq=False)
    # The ids that `select` left out. A store keeps their results, and drops only those of deleted cases.
    _unselected: tuple[str, ...] = field(default=(), kw_only=True, eq=False, alias="_unselected")

    def __attrs_post_init__(self) -> None:
        if repeated := [id for id, times in Counter(case.id for case in self.cases).items() if times > 1]:
            raise ArgumentError(f'Suite "{self.name}" repeats the case id {listing(repeated)}. Give each its own.')
        # Each case hides the suite's files and skills, so that a baseline that is run by hand can't read them either.
        if hidden := (*self.sources, *(skill.path for skill in self.skills)):
            object.__setattr__(self, "cases", tuple(_hiding(case, hidden) for case in self.cases))

    def __repr__(self) -> str:
        return f"<Suite {self.name!r}: {counted(len(self.cases), 'case')}, {counted(len(self.triggers), 'trigger')}>"

    def select(
        self, *, ids: str | int | Iterable[str | int] | None = None, tags: str | Iterable[str] | None = None
    ) -> "Suite":
        """Choose some of the cases. With both arguments, a case must match both.

        Args:
            ids: One id or several.
            tags: One tag or several. A case matches if it or the suite has one of them.

        Returns:
            A copy of the suite with only those cases. Its triggers are unchanged.

        Raises:
            SkillEvalError: If an id is unknown, or no case matches.
        """
        cases = self.cases
        if ids is not None:
            wanted = [str(id) for id in ([ids] if isinstance(ids, str | int) else ids)]
            case_ids = dict.fromkeys(case.id for case in cases)
            if unknown := [id for id in wanted if id not in case_ids]:
                raise ArgumentError(
                    f'Suite "{self.name}" has no case "{unknown[0]}". {suggestion(unknown[0], case_ids)}'
                )
            cases = tuple(case for case in cases if case.id in wanted)
        if tags is not None:
            chosen = set(validators.words(tags))
            cases = tuple(case for case in cases if chosen.intersection((*case.tags, *self.tags)))
        if not cases:
            in_use = sorted({*self.tags, *(tag for case in self.cases for tag in case.tags)})
            raise ArgumentError(f'No case of suite "{self.name}" matches. Tags in use: {listing(in_use)}.')
        left_out = {case.id for case in self.cases} - {case.id for case in cases}
        return evolve(self, cases=cases, _unselected=(*self._unselected, *sorted(left_out)))

    def allows(self, model: str, case: Case | None = None) -> bool:
        """Check whether `models` lets a model run the suite, or one of its cases.

        Args:
            model: The model, as `provider/model-id`.
            case: A case, whose own `models` replace the suite's if it has any.

        Returns:
            Whether the model may run it.
        """
        allowed = (case and case.models) or self.models
        if not allowed:
            return True
        model = without_preload_suffix(model)
        unlabelled, _, label = model.partition("@")
        return not {"all", model, unlabelled, label, *unlabelled.split("/", 1)}.isdisjoint(allowed)


def unselected_ids(suite: Suite) -> tuple[str, ...]:
    """The ids of the cases that `Suite.select` left out."""
    return suite._unselected


class NoSkill(LookupError):
    """A trigger's skill is not among those that the agent can be offered."""


def offered_skills(suite: Suite) -> tuple[Skill, ...]:
    """List the suite's skills and their neighbours by name, so that every suite offers them in the same order.

    Of two skills with the same name, the suite's own is used.
    """
    offered, taken = [], set[str]()
    for skill in (*suite.skills, *suite.neighbours):
        if taken.isdisjoint(names := (skill.name, skill.folder_name)):
            taken.update(names)
            offered.append(skill)
    return tuple(sorted(offered, key=lambda skill: skill.name))


def skill_of(trigger: Trigger, suite: Suite, offered: Sequence[Skill]) -> Skill:
    """Find the skill that a trigger is about. Raises `NoSkill`, with a hint, if there is not exactly one."""
    if not offered:
        raise NoSkill("There is no skill to offer. Keep the triggers in a skill's evals folder, or pass skills=.")
    if trigger.skill is None:
        if len(suite.skills) == 1:
            return suite.skills[0]
        names = listing(skill.name for skill in suite.skills or offered)
        raise NoSkill(f"The trigger doesn't say which skill it is about. Give it one of these as its skill: {names}.")
    matches = [skill for skill in offered if trigger.skill == skill.name]
    if matches := matches or [skill for skill in offered if trigger.skill == skill.path.name]:
        return matches[0]
    raise NoSkill(f'There is no skill "{trigger.skill}". {suggestion(trigger.skill, (s.name for s in offered))}')


def skill_name_of(trigger: Trigger, suite: Suite, offered: Sequence[Skill]) -> str:
    """The skill name for a trigger's results: that of its skill, or the trigger's `skill` if there is no such one."""
    try:
        return skill_of(trigger, suite, offered).name
    except NoSkill:
        return trigger.skill or ""
