"""The cases and triggers of one skill or agent."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from attrs import evolve, field, frozen
from attrs import fields as attributes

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
    """A query that should, or should not, make the agent open `skill` (by default the suite's only one)."""

    query: str = field(validator=validators.not_blank)
    should_trigger: bool
    skill: str | None = field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.should_trigger, bool):
            raise ArgumentError(f"should_trigger is True or False, not {self.should_trigger!r}.")


def _records(value: Iterable[_Record], kind: type[_Record], example: str) -> tuple[_Record, ...]:
    records = tuple(value) if isinstance(value, Iterable) else None
    if records is None or not all(issubclass(found, kind) for found in set(map(type, records))):
        raise ArgumentError(f"A Suite takes a list of {kind.__name__} records: write {example}.")
    return records


def _cases(value: Iterable[Case]) -> tuple[Case, ...]:
    return _records(value, Case, "cases=[Case(id, prompt)]")


def _triggers(value: Iterable[Trigger]) -> tuple[Trigger, ...]:
    return _records(value, Trigger, "triggers=[Trigger(query, True)]")


def _findings(value: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(value)


def _skills(value: Iterable[Skill]) -> tuple[Skill, ...]:
    return _records(value, Skill, "skills=[load_skill(folder)]")


def _hiding(case: Case, answers: tuple[Path, ...]) -> Case:
    """A copy, since `evolve` would convert and validate every field again: a fifth of the time of loading."""
    hiding = object.__new__(type(case))
    for attribute in attributes(type(case)):
        object.__setattr__(hiding, attribute.name, getattr(case, attribute.name))
    object.__setattr__(hiding, "hide", tuple(dict.fromkeys((*case.hide, *answers))))
    return hiding


@frozen(repr=False)
class Suite:
    """Cases and triggers for the `skills` under test, usually one. `neighbours` are the repository's other skills.

    `trials` is how often each case runs unless the caller says otherwise. `models` restricts who runs it, by
    provider, `provider/model-id` or label. `sources` are what it was read from, and `findings` their problems.
    `agent` picks the harness from a mapping. The three `judge_` settings make the judge where `judge="auto"`.
    """

    name: str = field(validator=validators.not_blank)
    cases: tuple[Case, ...] = field(default=(), converter=_cases)
    triggers: tuple[Trigger, ...] = field(default=(), converter=_triggers, kw_only=True)
    skills: tuple[Skill, ...] = field(default=(), converter=_skills, kw_only=True)
    neighbours: tuple[Skill, ...] = field(default=(), converter=_skills, kw_only=True)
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
    findings: tuple[Finding, ...] = field(default=(), converter=_findings, kw_only=True, eq=False)
    # What `select` left out. A store keeps their results, and drops those of cases that are gone.
    _unselected: tuple[str, ...] = field(default=(), kw_only=True, eq=False, alias="_unselected")

    def __attrs_post_init__(self) -> None:
        if repeated := [id for id, times in Counter(case.id for case in self.cases).items() if times > 1]:
            raise ArgumentError(f'Suite "{self.name}" repeats the case id {listing(repeated)}. Give each its own.')
        # Each case carries the suite's answers, so that a baseline that is wired by hand can't read them either.
        if answers := (*self.sources, *(skill.path for skill in self.skills)):
            object.__setattr__(self, "cases", tuple(_hiding(case, answers) for case in self.cases))

    def __repr__(self) -> str:
        return f"<Suite {self.name!r}: {counted(len(self.cases), 'case')}, {counted(len(self.triggers), 'trigger')}>"

    def select(
        self, *, ids: str | int | Iterable[str | int] | None = None, tags: str | Iterable[str] | None = None
    ) -> "Suite":
        """The cases with one of these ids and one of these tags, their own or the suite's. No match is an error."""
        cases = self.cases
        if ids is not None:
            wanted = [str(id) for id in ([ids] if isinstance(ids, str | int) else ids)]
            known = dict.fromkeys(case.id for case in cases)
            if unknown := [id for id in wanted if id not in known]:
                raise ArgumentError(f'Suite "{self.name}" has no case "{unknown[0]}". {suggestion(unknown[0], known)}')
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
        """Whether `models` lets this `provider/model-id` run the suite, or one case of it."""
        model = without_preload_suffix(model)
        (unlabelled, _, label), models = model.partition("@"), (case and case.models) or self.models
        return not models or not {"all", model, unlabelled, label, *unlabelled.split("/", 1)}.isdisjoint(models)


class NoSkill(LookupError):
    """A trigger is about no skill that the agent can be offered."""


def offered_skills(suite: Suite) -> tuple[Skill, ...]:
    """Its skills and their neighbours, in the same order whichever suite asks. Of namesakes, the suite's own."""
    offered, taken = [], set[str]()
    for skill in (*suite.skills, *suite.neighbours):
        if taken.isdisjoint(names := (skill.name, skill.folder_name)):
            taken.update(names)
            offered.append(skill)
    return tuple(sorted(offered, key=lambda skill: skill.name))


def skill_of(trigger: Trigger, suite: Suite, offered: Sequence[Skill]) -> Skill:
    """The skill that a trigger is about. Raises `NoSkill`, with the cure, if there is not exactly one."""
    if not offered:
        raise NoSkill("There is no skill to offer. Keep the triggers in a skill's evals folder, or pass skills=.")
    if trigger.skill is None:
        if len(suite.skills) == 1:
            return suite.skills[0]
        names = listing(skill.name for skill in suite.skills or offered)
        raise NoSkill(f"The trigger doesn't say which skill it is about. Give it one of these as its skill: {names}.")
    named = [skill for skill in offered if trigger.skill == skill.name]
    if named := named or [skill for skill in offered if trigger.skill == skill.path.name]:
        return named[0]
    raise NoSkill(f'There is no skill "{trigger.skill}". {suggestion(trigger.skill, (s.name for s in offered))}')


def skill_name_of(trigger: Trigger, suite: Suite, offered: Sequence[Skill]) -> str:
    """The name under which a trigger's results go: that of its skill, or what it says if there is no such skill."""
    try:
        return skill_of(trigger, suite, offered).name
    except NoSkill:
        return trigger.skill or ""
