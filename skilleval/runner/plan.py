"""Planning a sweep: which jobs it consists of, and in what order."""

import functools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from attrs import evolve

from skilleval.checks.check import check_suite
from skilleval.core.activation import with_preload_suffix
from skilleval.core.errors import ArgumentError, Cancelled, HarnessError
from skilleval.core.finding import Finding
from skilleval.core.results import Results, combine
from skilleval.core.skill import Install, Installation
from skilleval.core.suite import Suite
from skilleval.core.text import counted, listing
from skilleval.core.trial import Arm
from skilleval.fingerprints.parts import HarnessDigests, harness_digest
from skilleval.harnesses.api.agent import ApiAgent
from skilleval.harnesses.base import Harness, loads_plugins
from skilleval.harnesses.resolve import as_harness, candidate_harnesses
from skilleval.loaders.arms import arms_of, plugin_instructions, plugins_of
from skilleval.loaders.load import eval_files_around
from skilleval.reading.plugins import read_plugin
from skilleval.runner.execution.workers import Stop, Workers
from skilleval.runner.options import HarnessesLike, RunOptions, SuitesLike, as_suites, harnesses_by_suite, judge_for
from skilleval.runner.task import WorkspaceOptions
from skilleval.runner.trial import CaseJob, TrialTask
from skilleval.runner.trigger import QueryJob, TriggerPlan

if TYPE_CHECKING:
    from skilleval.store.store import ResultStore


class Plan:
    """The jobs of a sweep, which also collect its results. `harnesses` and `cases` are by the suite's name."""

    def __init__(
        self, suites: Sequence[Suite], harnesses: Mapping[str, Sequence[Harness]], options: RunOptions
    ) -> None:
        self._options, self._digests = options, HarnessDigests(options.allow)
        self._sandbox = options.sandbox_digest
        self._arms: dict[tuple[str, Install], tuple[Installation, Installation]] = {}
        self.suites = [self._with_findings(suite, harnesses.get(suite.name, ())) for suite in suites]
        self.workspace_options = _hiding_eval_files(suites, options) if harnesses else options.workspace_options
        self.triggers = self._plan_triggers(suites, harnesses)
        self.cases = {suite.name: list(self._case_jobs(suite, harnesses.get(suite.name, ()))) for suite in suites}
        has_checks = "checks" in options.tiers and any(suite.skills or suite.sources for suite in suites)
        if not (has_checks or self.triggers or any(self.cases.values())):
            raise ArgumentError(_why_empty(self.suites, options.tiers))

    @property
    def jobs(self) -> list[QueryJob | CaseJob]:
        return [*self.triggers.jobs, *(job for jobs in self.cases.values() for job in jobs)]

    def results(self) -> Results:
        """Collect what the jobs have so far."""
        return combine(
            Results.from_trials(
                suite,
                (trial for job in self.cases[suite.name] for trial in job.trials()),
                triggers=self.triggers.results(suite.name),
            )
            for suite in self.suites
        )

    def _plan_triggers(self, suites: Sequence[Suite], harnesses: Mapping[str, Sequence[Harness]]) -> TriggerPlan:
        # Many suites share a query's run, so it hides what any of their cases hides from itself.
        cases = (case for suite in suites if suite.triggers for case in suite.cases)
        hidden = (path for case in cases for path in (case.source, *case.hide) if path)
        plan = TriggerPlan(self._options, self.workspace_options.hiding(hidden), self._digests)
        if "triggers" not in self._options.tiers:
            return plan
        # A server without tools ends a harness's runs. Preloaded trials need no tools, so the triggers get a copy.
        copies = {
            id(harness): evolve(harness) if self._options.preload and isinstance(harness, ApiAgent) else harness
            for of_suite in harnesses.values()
            for harness in of_suite
        }
        for suite in suites:
            plan.add(suite, [copies[id(harness)] for harness in harnesses[suite.name] if suite.allows(harness.model)])
        return plan

    def _case_jobs(self, suite: Suite, harnesses: Sequence[Harness]) -> Iterator[CaseJob]:
        """One job for each harness and case. The arms alternate, so that whatever drifts in a sweep affects both."""
        options = self._options
        if "evals" not in options.tiers:
            return
        judge, preload = judge_for(suite, options.judge), options.preload and bool(suite.skills)
        for harness in harnesses:
            own, baseline = self._arms_of(suite, harness)
            arms: list[tuple[Arm, Installation]] = [("skill", own)]
            if (own.skills or own.plugins) and options.baseline is not False:
                arms.append(("baseline", baseline))
            of_plugins = plugin_instructions(own) + plugin_instructions(baseline)
            for case in (
                [evolve(case, _plugin_sources=of_plugins) for case in suite.cases] if of_plugins else suite.cases
            ):
                if suite.allows(harness.model, case):
                    rounds = options.trials or case.trials or suite.trials or 1
                    tasks = [
                        TrialTask(suite.name, case, harness, installed, arm, judge, self.workspace_options, preload)
                        for arm, installed in arms * rounds
                    ]
                    yield CaseJob(tasks, self._digests.lazy(harness), self._sandbox)

    def _arms_of(self, suite: Suite, harness: Harness) -> tuple[Installation, Installation]:
        """What both arms install. An older version that lies in no plugin can only be compared with the skill alone."""
        older = self._options.baseline_skills
        install = self._options.install or default_install(suite, harness)
        if install == "plugin" and older and not plugins_of(older):
            if self._options.install and (suite.plugins or plugins_of(suite.skills)):
                raise ArgumentError(f'With install="plugin", the baseline {older[0].path} must lie in a plugin too.')
            install = "skill"
        if (suite.name, install) not in self._arms:
            self._arms[suite.name, install] = arms_of(suite, install, older)
        return self._arms[suite.name, install]

    def _with_findings(self, suite: Suite, harnesses: Sequence[Harness]) -> Suite:
        tiers, install = self._options.tiers, self._options.install
        found = [*(check_suite(suite, install) if "checks" in tiers else ()), *_exclusions(suite, harnesses, tiers)]
        for harness in harnesses if install and suite.cases and "evals" in tiers else ():
            found += _not_installed(suite, harness, install, self._arms_of(suite, harness)[0])
        return evolve(suite, findings=dict.fromkeys((*suite.findings, *found))) if found else suite


def default_install(suite: Suite, harness: Harness) -> Install:
    return "plugin" if suite.plugins and loads_plugins(harness) else "skill"


def make_plan(
    suite: SuitesLike, harness: HarnessesLike | None, options: RunOptions, workers: Workers, *, preview: bool = False
) -> Plan:
    """Load the suites, choose their harnesses and plan the jobs. A `preview` may name a model that can't run here."""
    suites = as_suites(suite)
    if options.baseline_skills and len(suites) > 1:
        raise ArgumentError("A skill as the baseline belongs to one suite. Run the suites one by one.")

    def choose(model: Harness | str) -> Harness:
        """For a model's name, the harness that can run it where the trials will run."""
        if not isinstance(model, str):
            return as_harness(model)
        try:
            return workers.call(functools.partial(as_harness, model), Stop(options.cancel))
        except Cancelled:
            return candidate_harnesses(model)[0]  # It will only give its name to trials that never start.
        except HarnessError:
            if options.store and (earlier := _harness_of_stored_results(model, suites, options.store)):
                return earlier
            if preview:
                return candidate_harnesses(model)[0]
            raise

    harnesses = {} if set(options.tiers) == {"checks"} else harnesses_by_suite(harness, suites, choose)
    return Plan(suites, harnesses, options)


def _harness_of_stored_results(model: str, suites: Sequence[Suite], store: "ResultStore") -> Harness | None:
    """For a model that can't run here, the harness that made its stored results. Regrading those needs no key."""
    from skilleval.store.lookup import look_up

    for harness in candidate_harnesses(model):
        agent, names = harness_digest(harness), (harness.model, with_preload_suffix(harness.model))
        for suite in suites:
            if any(stored.has_agent(agent) for stored in look_up(store.directory, suite.name, names).values()):
                return harness
    return None


def _hiding_eval_files(suites: Sequence[Suite], options: RunOptions) -> WorkspaceOptions:
    """Hide every suite's files and an older version of the skill in both arms, so that they differ in nothing else."""
    older = [skill.path for skill in options.baseline_skills]
    with_others = [
        suite
        for suite in suites
        if suite.neighbours
        or options.install in ("neighbours", "plugin")
        or (suite.triggers and "triggers" in options.tiers)
    ]
    around = eval_files_around(skill for suite in with_others for skill in (*suite.skills, *suite.neighbours))
    sources = [source for suite in suites if len(suites) > 1 or suite.triggers for source in suite.sources]
    return options.workspace_options.hiding((*older, *sources, *around))


def _not_installed(suite: Suite, harness: Harness, install: Install | None, own: Installation) -> Iterator[Finding]:
    """Warn of what `install=` asks for and the agent won't get."""
    problems = []
    if install == "neighbours" and not own.neighbours:
        problems.append("its repository has no other skill")
    if install == "plugin" and not own.plugins:
        problems.append("its skill lies in no plugin, and is installed alone. Add a .claude-plugin/plugin.json")
    for plugin in () if loads_plugins(harness) else own.plugins:
        if parts := read_plugin(plugin, [skill.path for skill in own.skills]).other_parts():
            problems.append(
                f"{harness.model} gets the plugin's skills only. Only Claude Code runs its {listing(parts)}"
            )
    for problem in problems:
        message = f'Suite "{suite.name}" has install="{install}", but {problem}.'
        yield Finding(next(iter(suite.sources), None), None, "not-installed", "warning", message)


def _exclusions(suite: Suite, harnesses: Sequence[Harness], tiers: Collection[str]) -> Iterator[Finding]:
    """Warn of each model that the `models` of the suite or its cases leave out."""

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
