"""What a run consists of, and in what order."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from attrs import evolve, frozen

from skilleval.checks.check import check_suite
from skilleval.core.errors import ArgumentError
from skilleval.core.finding import Finding
from skilleval.core.results import Results, combine
from skilleval.core.skill import Skill
from skilleval.core.suite import Suite
from skilleval.core.text import counted, listing
from skilleval.core.trial import Arm
from skilleval.harnesses.api.agent import ApiAgent
from skilleval.harnesses.base import Harness
from skilleval.judge.grade import JudgeLike
from skilleval.runner.agents import Agents
from skilleval.runner.options import eval_files_around, judge_for
from skilleval.runner.task import WorkspaceOptions
from skilleval.runner.trial import CaseJob, TrialTask
from skilleval.runner.trigger import QueryJob, Sampling, TriggerPlan


@frozen(kw_only=True)
class Design:
    """What the caller asked for. `baseline` holds that arm's skills, and is `None` where there is no such arm."""

    tiers: Collection[str]
    trials: int | None
    baseline: tuple[Skill, ...] | None
    preload: bool
    judge: JudgeLike
    sampling: Sampling
    conditions: WorkspaceOptions


class Plan:
    """The jobs of a run, which gather their results. `harnesses` are by the suite's name."""

    def __init__(self, suites: Sequence[Suite], harnesses: Mapping[str, Sequence[Harness]], design: Design) -> None:
        self.suites = [_with_findings(suite, harnesses.get(suite.name, ()), design.tiers) for suite in suites]
        conditions = _hiding_answers(suites, design) if harnesses else design.conditions
        self.conditions = conditions
        # Many suites share a query's run, so it hides what any of their cases hides from itself.
        own = (path for suite in suites if suite.triggers for case in suite.cases for path in (case.source, *case.hide))
        agents = Agents()
        # A server without tools ends a harness's runs. That must not cost the preloaded trials, which need none.
        for_triggers = {
            id(harness): evolve(harness) if design.preload and isinstance(harness, ApiAgent) else harness
            for theirs in harnesses.values()
            for harness in theirs
        }
        self.triggers = TriggerPlan(design.sampling, conditions.hiding(filter(None, own)), agents)
        self.cases: dict[str, list[CaseJob]] = {suite.name: [] for suite in suites}
        for suite in suites:
            theirs = harnesses.get(suite.name, ())
            if "triggers" in design.tiers:
                self.triggers.add(suite, [for_triggers[id(h)] for h in theirs if suite.allows(h.model)])
            if "evals" in design.tiers:
                self.cases[suite.name] += _case_jobs(suite, theirs, design, conditions, agents)
        checked = "checks" in design.tiers and any(suite.skills or suite.sources for suite in suites)
        if not (checked or self.triggers or any(self.cases.values())):
            raise ArgumentError(_why_empty(self.suites, design.tiers))

    @property
    def jobs(self) -> list[QueryJob | CaseJob]:
        return [*self.triggers.jobs, *(job for jobs in self.cases.values() for job in jobs)]

    def results(self) -> Results:
        return combine(
            Results.from_trials(
                suite,
                (trial for job in self.cases[suite.name] for trial in job.trials()),
                triggers=self.triggers.results(suite.name),
            )
            for suite in self.suites
        )


def _case_jobs(
    suite: Suite, harnesses: Sequence[Harness], design: Design, conditions: WorkspaceOptions, agents: Agents
) -> Iterator[CaseJob]:
    """Case by case with the arms in turn, so that whatever drifts during a run meets both alike."""
    judge, preload = judge_for(suite, design.judge), design.preload and bool(suite.skills)
    arms: list[tuple[Arm, tuple[Skill, ...]]] = [("skill", suite.skills)]
    if suite.skills and design.baseline is not None:
        arms.append(("baseline", design.baseline))
    for harness in harnesses:
        for case in (case for case in suite.cases if suite.allows(harness.model, case)):
            rounds = design.trials or case.trials or suite.trials or 1
            yield CaseJob(
                [
                    TrialTask(suite.name, case, harness, skills, arm, judge, conditions, preload)
                    for arm, skills in arms * rounds
                ],
                agents.of(harness),
            )


def _hiding_answers(suites: Sequence[Suite], design: Design) -> WorkspaceOptions:
    """Every suite's files, and an older version of the skill: in both arms, so that they differ in nothing else."""
    older = [skill.path for skill in design.baseline or ()]
    surrounded = [suite for suite in suites if suite.neighbours or (suite.triggers and "triggers" in design.tiers)]
    around = eval_files_around(skill for suite in surrounded for skill in (*suite.skills, *suite.neighbours))
    sources = [source for suite in suites if len(suites) > 1 or suite.triggers for source in suite.sources]
    return design.conditions.hiding((*older, *sources, *around))


def _with_findings(suite: Suite, harnesses: Sequence[Harness], tiers: Collection[str]) -> Suite:
    found = [*(check_suite(suite) if "checks" in tiers else ()), *_exclusions(suite, harnesses, tiers)]
    return evolve(suite, findings=dict.fromkeys((*suite.findings, *found))) if found else suite


def _exclusions(suite: Suite, harnesses: Sequence[Harness], tiers: Collection[str]) -> Iterator[Finding]:
    def warning(message: str) -> Finding:
        return Finding(next(iter(suite.sources), None), None, "model-excluded", "warning", message)

    models = [harness.model for harness in harnesses]
    restricted = [case for case in suite.cases if case.models and "evals" in tiers]
    if excluded := [model for model in models if not suite.allows(model)]:
        but = ", but for cases that name their own" if restricted else ""
        cause = f'its "models" are {listing(suite.models)}'
        yield warning(f'Suite "{suite.name}" was not run on {listing(excluded)}{but}: {cause}.')
    for model in filter(suite.allows, models):
        if ids := [case.id for case in restricted if not suite.allows(model, case)]:
            yield warning(f'Suite "{suite.name}": the "models" of these cases leave out {model}: {listing(ids)}.')


def _why_empty(suites: Sequence[Suite], tiers: Collection[str]) -> str:
    findings = (finding for suite in suites for finding in suite.findings)
    causes = [str(finding) for finding in findings if finding.severity == "error" or finding.rule == "model-excluded"]
    cases, triggers = sum(len(suite.cases) for suite in suites), sum(len(suite.triggers) for suite in suites)
    return (
        f"Nothing would run or be checked: the tiers are {listing(tiers)}, and there are {counted(cases, 'case')} and "
        f"{counted(triggers, 'trigger')} in {listing(suite.name for suite in suites)}. "
        "Choose other tiers or models, or add to the suite."
    ) + "".join(f"\n- {cause}" for cause in causes[:5])
