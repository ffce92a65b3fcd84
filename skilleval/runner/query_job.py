"""The runs of one query on one harness: as few as decide it for every suite that asks."""

import functools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from attrs import evolve, frozen

from skilleval.core.skill import Skill
from skilleval.core.suite import Trigger
from skilleval.core.trigger_result import TriggerResult, TriggerRun, classify_run, runs_to_decide
from skilleval.fingerprints.parts import query_digest
from skilleval.runner.trigger_task import TriggerTask

RUNS, TURNS = 3, 5

_UNREPORTED = "this agent can't report its tool calls"


@frozen(kw_only=True)
class Sampling:
    """How often a query may run, for how many turns, and whether to leave out runs that can't change its verdict."""

    runs: int
    turns: int
    decide_early: bool


@frozen
class Lessons:
    """What the runs so far have shown of a harness, which all of its queries share.

    `unlisted` gathers the skills whose descriptions it does not show, and `reported` whether runs had tool calls.
    """

    unlisted: dict[str, str]
    reported: set[bool]

    def learn(self, run: TriggerRun) -> None:
        if run.reply:
            self.unlisted.update(run.reply.unlisted)
        if not run.error:
            self.reported.add(run.reported)

    def futile(self, skill: str) -> str | None:
        """Why no run could show whether the agent chooses this skill."""
        return self.unlisted.get(skill) or (_UNREPORTED if self.reported == {False} else None)


class QueryJob:
    """`offer` is the digest of the skills' descriptions, and `agent` gives the harness's. `askers` share the runs."""

    def __init__(
        self, task: TriggerTask, sampling: Sampling, lessons: Lessons, offer: str, agent: Callable[[], str]
    ) -> None:
        self.task, self.sampling, self._lessons = task, sampling, lessons
        self._offer, self._agent = offer, agent
        self.askers: list[tuple[str, Trigger, Skill]] = []
        self.called_off = False
        self._recalled: Mapping[str, str] = {}
        self.runs: list[TriggerRun] = []
        self._pending = self._reused = 0
        self._foreseen: dict[str, str] = {}

    @functools.cached_property
    def fingerprint(self) -> str:
        # A miss after two turns is not a miss after five.
        turns = "" if self.sampling.turns == TURNS else f"t{self.sampling.turns}"
        return query_digest(self.task.query, self._offer, self._agent() + turns)

    def reuse(self, runs: Sequence[TriggerRun], void: Mapping[str, str]) -> None:
        """Begin with kept runs. `void` stands in for their replies, which a committed file lacks."""
        self.runs, self._recalled = list(runs), void
        self._reused = len(runs)
        self._lessons.unlisted.update(void)
        self._lessons.reported.update(run.reported for run in runs if not run.error)

    def watch(self, suite: str, trigger: Trigger, skill: Skill) -> None:
        self.askers.append((suite, trigger, skill))
        if skill not in self.task.watched:
            self.task = evolve(self.task, watched=(*self.task.watched, skill))

    @property
    def expected(self) -> int:
        return len(self.runs) - self._reused + (self._pending or self._needed())

    def sample(self) -> TriggerTask | None:
        return self.task if self._needed() else None

    def start(self) -> Sequence[TriggerTask]:
        if self.sampling.decide_early:
            # A query that names the skill may load it without the listing, and only a run can tell.
            implicit = (skill.name for skill in self.task.watched if not _names(self.task.query, skill))
            self._foreseen = {name: cause for name in implicit if (cause := self._lessons.futile(name))}
        return self._further()

    def finish(self, task: TriggerTask, result: TriggerRun) -> Sequence[TriggerTask]:
        self._pending -= 1
        self.runs.append(evolve(result, fingerprint=self.fingerprint))
        self._lessons.learn(result)
        return self._further()

    def result(self, suite: str, trigger: Trigger, skill: Skill) -> TriggerResult:
        return TriggerResult(
            suite=suite,
            query=trigger.query,
            should_trigger=trigger.should_trigger,
            skill=skill.name,
            model=self.task.model,
            attempts=self.runs,
            planned=self.sampling.runs,
            void=self._void(skill.name),
        )

    def _further(self) -> list[TriggerTask]:
        """The next round, once the last is complete: any of its results may make further runs pointless."""
        if self._pending:
            return []
        self._pending = self._needed()
        return [evolve(self.task) for _ in range(self._pending)]

    def _needed(self) -> int:
        """The fewest further runs that could decide the query for every skill for which it can still be decided."""
        left = 0 if self.called_off else self.sampling.runs - len(self.runs)
        if not self.sampling.decide_early:
            return max(left, 0)
        needs = (self._needed_for(skill.name) for skill in self.task.watched)
        return max((need for need in needs if need <= left), default=0)

    def _needed_for(self, skill: str) -> int:
        counts = Counter(classify_run(run, skill) for run in self.runs)
        if self._void(skill) or (counts["skip"] and not (counts["hit"] or counts["miss"])):
            return 0
        return runs_to_decide(counts["hit"], counts["miss"], self.sampling.runs)

    def _void(self, skill: str) -> str | None:
        if any(skill in run.explicit for run in self.runs):
            return None
        causes = (run.reply.unlisted.get(skill) for run in self.runs if run.reply)
        return next(filter(None, causes), self._recalled.get(skill) or self._foreseen.get(skill))


def _names(query: str, skill: Skill) -> bool:
    return any(f"{mark}{name}" in query for mark in "/$:" for name in (skill.name, skill.folder_name))
