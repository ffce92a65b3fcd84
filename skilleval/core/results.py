"""The results of a run: grouping, selecting and combining them."""

from collections.abc import Iterable, Iterator
from typing import Any, Literal, TypeVar

from attrs import evolve, field, frozen

from skilleval.core import display
from skilleval.core.activation import is_preloaded, with_preload_suffix, without_preload_suffix
from skilleval.core.case_result import CaseResult, cases_in_lift, lift_scores, usage_of
from skilleval.core.errors import ArgumentError
from skilleval.core.finding import Finding
from skilleval.core.rows import case_row, trial_rows, trigger_row
from skilleval.core.statistics import Lift, estimate_lift
from skilleval.core.suite import Suite
from skilleval.core.text import counted, listing, suggestion
from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerResult, TriggerRun, run_usage
from skilleval.core.usage import Usage, total
from skilleval.core.verdict import Status

_Record = TypeVar("_Record")


@frozen(kw_only=True)
class Missing:
    """A case or query that has no stored result.

    Attributes:
        suite: The suite's name.
        model: The model that it has no result on, or `None` if it has none on any model.
        case: The case's id, if it is a case.
        query: The query, if it is a trigger.
    """

    suite: str
    model: str | None
    case: str | None = None
    query: str | None = None


@frozen(kw_only=True, repr=False)
class Results:
    """A result for each suite, model and case or query. It prints as a table, and `+` combines two.

    Attributes:
        cases: A `CaseResult` for each case on each model.
        triggers: A `TriggerResult` for each query on each model.
        findings: The problems in the suites' files.
        missing: The cases and queries of the suites that have no stored result. Only a store sets this.
    """

    cases: tuple[CaseResult, ...] = ()
    triggers: tuple[TriggerResult, ...] = ()
    findings: tuple[Finding, ...] = ()
    missing: tuple[Missing, ...] = ()
    # What the results were made from, which a store needs for their fingerprints.
    _suites: tuple[Suite, ...] = field(default=(), eq=False)
    # Which suite each finding came from, where that is known, so that one suite's fault doesn't fail another.
    _origins: tuple[tuple[str, Finding], ...] = field(default=(), eq=False)

    @classmethod
    def from_trials(cls, suite: Suite, trials: Iterable[Trial], *, triggers: Iterable[TriggerResult] = ()) -> "Results":
        """Group trials under a suite's cases. Cases that have no trial are left out.

        Args:
            suite: The suite that the cases belong to.
            trials: Trials of any models and of both arms.
            triggers: What `run_trigger` returned. They get the suite's name.

        Returns:
            The results, with the suite's findings.

        Raises:
            SkillEvalError: If an argument has the wrong type, or a trial's case is not in the suite.
        """
        if not isinstance(suite, Suite):
            raise ArgumentError(f"The Suite comes first, not {type(suite).__name__}: from_trials(suite, trials).")
        trials, triggers = _as_list_of(Trial, trials, "run_trial"), _as_list_of(TriggerResult, triggers, "run_trigger")
        ids = dict.fromkeys(case.id for case in suite.cases)
        by_model: dict[str, dict[str, list[Trial]]] = {}
        for trial in _unique_trials(_with_baselines_for_preload(trials)):
            if trial.case_id not in ids:
                raise ArgumentError(
                    f'Suite "{suite.name}" has no case "{trial.case_id}". {suggestion(trial.case_id, ids)}'
                )
            by_model.setdefault(trial.model, {}).setdefault(trial.case_id, []).append(trial)
        cases = tuple(
            CaseResult(
                suite=suite.name,
                id=case.id,
                model=model,
                trials=tuple([trial for trial in by_case[case.id] if trial.arm == "skill" and not trial.retry]),
                retries=tuple([trial for trial in by_case[case.id] if trial.retry]),
                baseline=tuple([trial for trial in by_case[case.id] if trial.arm == "baseline"]),
                policy=case.policy,
            )
            for model, by_case in by_model.items()
            for case in suite.cases
            if case.id in by_case
        )
        return cls(
            cases=cases,
            triggers=_pool_triggers(evolve(trigger, suite=suite.name) for trigger in triggers),
            findings=suite.findings,
            suites=(suite,),
            origins=tuple((suite.name, finding) for finding in suite.findings),
        )

    @property
    def passed(self) -> bool:
        """Whether something was graded, and nothing failed or is in error. The baseline doesn't count."""
        statuses = {case.status for case in self.cases} | {trigger.status for trigger in self.triggers}
        return statuses - {Status.SKIP} == {Status.PASS} and not any(
            finding.severity == "error" for finding in self.findings
        )

    @property
    def usage(self) -> Usage:
        """What the agents spent, in both arms and on triggers. A run that several suites share counts once."""
        return total([*map(usage_of, every_trial(self)), *map(run_usage, every_run(self.triggers))])

    @property
    def judge_usage(self) -> Usage:
        """What the judge spent, in both arms."""
        return total(trial.judge_usage for trial in every_trial(self))

    def select(self, *, suite: str | None = None, model: str | None = None) -> "Results":
        """Choose the results of one suite, one model or both.

        Args:
            suite: The suite's name.
            model: The model's name. It also selects the model's `+preload` cases, if the model has no others.

        Returns:
            Only those results.

        Raises:
            SkillEvalError: If the results have no such suite or model.
        """
        chosen = self if suite is None else self._of_suite(suite)
        return chosen if model is None else chosen._of_model(model)

    def _of_suite(self, name: str) -> "Results":
        names = (*(part.suite for part in self._entries()), *(suite.name for suite in self._suites))
        _require_name("suite", name, (*names, *(suite for suite, _ in self._origins)))
        origins = tuple(origin for origin in self._origins if origin[0] == name)
        of_other_suites = {finding for _, finding in self._origins} - {finding for _, finding in origins}
        return evolve(
            self,
            cases=tuple(case for case in self.cases if case.suite == name),
            triggers=tuple(trigger for trigger in self.triggers if trigger.suite == name),
            findings=tuple(finding for finding in self.findings if finding not in of_other_suites),
            missing=tuple(missing for missing in self.missing if missing.suite == name),
            suites=tuple(suite for suite in self._suites if suite.name == name),
            origins=origins,
        )

    def _of_model(self, model: str) -> "Results":
        case_models = {case.model for case in self.cases}
        case_model = model
        if isinstance(model, str) and model not in case_models and with_preload_suffix(model) in case_models:
            case_model = with_preload_suffix(model)
        _require_name("model", case_model, (part.model for part in self._entries() if part.model))
        return evolve(
            self,
            cases=tuple(case for case in self.cases if case.model == case_model),
            triggers=tuple(trigger for trigger in self.triggers if trigger.model == model),
            missing=tuple(missing for missing in self.missing if missing.model in (model, case_model, None)),
        )

    def _entries(self) -> tuple[CaseResult | TriggerResult | Missing, ...]:
        return (*self.cases, *self.triggers, *self.missing)

    def lift(self) -> Lift | None:
        """Estimate how much the skill raises the score.

        Returns:
            The lift, or `None` if no case was graded in both arms. It leaves out a case whose arms ran on different
            agents, and the stale cases unless all are stale.

        Raises:
            SkillEvalError: If there is a baseline and the cases ran on several models. Choose one with `select`.
        """
        if not any(case.baseline for case in self.cases):
            return None
        models = dict.fromkeys(case.model for case in self.cases)
        if len(models) > 1:
            raise ArgumentError(
                f"A lift belongs to one model, and these results have {listing(models)}. "
                f'Choose one: results.select(model="{next(iter(models))}").lift().'
            )
        paired = [scores for case in cases_in_lift(self.cases) if (scores := lift_scores(case))]
        return estimate_lift(paired) if paired else None

    def to_rows(self, of: Literal["trials", "cases", "triggers"] = "trials") -> list[dict[str, Any]]:
        """Flatten the results for `pandas.DataFrame(rows)` or `csv.DictWriter`. docs/reports.md lists the columns.

        Args:
            of: Whether there is a row for each of the `"trials"`, `"cases"` or `"triggers"`.

        Returns:
            Dicts of plain values, in which `None` means unknown.

        Raises:
            SkillEvalError: If `of` is anything else.
        """
        if of == "trials":
            return [row for case in self.cases for _, row in trial_rows(case)]
        if of == "cases":
            return [case_row(case) for case in self.cases]
        if of == "triggers":
            return [trigger_row(trigger) for trigger in self.triggers]
        raise ArgumentError(f'Rows are of "trials", "cases" or "triggers", not {of!r}.')

    def __add__(self, other: "Results") -> "Results":
        """Combine two results. The runs of a case or query on the same model are pooled, and each counts once."""
        if not isinstance(other, Results):
            return NotImplemented
        return combine((self, other))

    def __repr__(self) -> str:
        passed = sum(case.status is Status.PASS for case in self.cases)
        errors = sum(trial.status is Status.ERROR for trial in every_trial(self))
        parts = [f"{passed} of {counted(len(self.cases), 'case')} passed, {counted(errors, 'trial')} in error"]
        if self.triggers:
            statuses = [trigger.status for trigger in self.triggers]
            queries = f"{statuses.count(Status.PASS)} of {counted(len(statuses), 'trigger')} passed"
            parts = [*(parts if self.cases else ()), f"{queries}, {statuses.count(Status.ERROR)} in error"]
        stale = sum(case.stale for case in self.cases) + sum(trigger.stale for trigger in self.triggers)
        error_findings = sum(finding.severity == "error" for finding in self.findings)
        others = {f"{stale:,} stale": stale, f"{len(self.missing):,} missing": len(self.missing)}
        others[f"{counted(error_findings, 'error')} among the findings"] = error_findings
        parts += [text for text, number in others.items() if number]
        return f"<Results: {'; '.join(parts)}>"

    def __str__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


def require_results(value: object, name: str = "results") -> Results:
    if not isinstance(value, Results):
        raise ArgumentError(f"{name} must be Results, from run_suite() or store.load(), not {type(value).__name__}.")
    return value


def suites_of(results: Results) -> tuple[Suite, ...]:
    """The suites that the results were made from, where they are known."""
    return results._suites


def finding_origins(results: Results) -> tuple[tuple[str, Finding], ...]:
    """Each finding whose suite is known, with that suite's name."""
    return results._origins


def every_trial(results: Results) -> Iterator[Trial]:
    """Yield both arms and the retries. A baseline that preloaded and normal results share is yielded once."""
    normal_ids: set[str] = set()
    if any(is_preloaded(case.model) for case in results.cases):
        normal_ids = {trial.id for case in results.cases if not is_preloaded(case.model) for trial in case.baseline}
    for case in results.cases:
        yield from case.trials
        yield from case.retries
        if normal_ids and is_preloaded(case.model):
            yield from (trial for trial in case.baseline if trial.id not in normal_ids)
        else:
            yield from case.baseline


def every_run(triggers: Iterable[TriggerResult]) -> tuple[TriggerRun, ...]:
    """List the agent runs of these results. A run that several of them share is listed once."""
    return tuple({run.id: run for trigger in triggers for run in (*trigger.attempts, *trigger.retries)}.values())


def combine(parts: Iterable[Results]) -> Results:
    """Combine any number of results, as `+` does."""
    parts = tuple(parts)
    cases: dict[tuple[str, str, str], CaseResult] = {}
    findings: dict[Finding, None] = {}
    origins: dict[tuple[str, Finding], None] = {}
    for part in parts:
        origins.update(dict.fromkeys(part._origins))
        findings.update(dict.fromkeys(part.findings))
        for case in part.cases:
            key = (case.suite, case.model, case.id)
            if earlier := cases.get(key):
                case = evolve(
                    case,
                    trials=_unique_trials(earlier.trials + case.trials),
                    baseline=_unique_trials(earlier.baseline + case.baseline),
                    retries=_unique_trials(earlier.retries + case.retries),
                    stale=earlier.stale or case.stale,
                    why_stale=earlier.why_stale or case.why_stale,
                )
            cases[key] = case
    triggers = _pool_triggers(trigger for part in parts for trigger in part.triggers)
    return Results(
        cases=tuple(cases.values()),
        triggers=triggers,
        findings=tuple(findings),
        missing=_still_missing([missing for part in parts for missing in part.missing], cases.values(), triggers),
        suites=tuple({id(suite): suite for part in parts for suite in part._suites}.values()),
        origins=tuple(origins),
    )


def _pool_triggers(triggers: Iterable[TriggerResult]) -> tuple[TriggerResult, ...]:
    pooled: dict[tuple[str, str, str, str, bool], TriggerResult] = {}
    for trigger in triggers:
        key = (trigger.suite, trigger.model, trigger.skill, trigger.query, trigger.should_trigger)
        if earlier := pooled.get(key):
            trigger = evolve(
                trigger,
                attempts={run.id: run for run in earlier.attempts + trigger.attempts}.values(),
                retries={run.id: run for run in earlier.retries + trigger.retries}.values(),
                planned=max(earlier.planned, trigger.planned),
                void=earlier.void or trigger.void,
                stale=earlier.stale or trigger.stale,
                why_stale=earlier.why_stale or trigger.why_stale,
            )
        pooled[key] = trigger
    return tuple(pooled.values())


def _still_missing(
    missing: list[Missing], cases: Iterable[CaseResult], triggers: Iterable[TriggerResult]
) -> tuple[Missing, ...]:
    if not missing:
        return ()
    present = {Missing(suite=case.suite, model=model, case=case.id) for case in cases for model in (case.model, None)}
    present |= {Missing(suite=t.suite, model=model, query=t.query) for t in triggers for model in (t.model, None)}
    return tuple(each for each in dict.fromkeys(missing) if each not in present)


def _require_name(noun: str, wanted: str, names: Iterable[str]) -> None:
    if not isinstance(wanted, str):
        raise ArgumentError(f"A {noun} is selected by its name, one at a time, not by {wanted!r}.")
    if wanted not in (choices := dict.fromkeys(names)):
        raise ArgumentError(f'These results have no {noun} "{wanted}". {suggestion(wanted, choices)}')


def _as_list_of(kind: type[_Record], records: Iterable[_Record], function_name: str) -> list[_Record]:
    expected = f"from_trials takes a list of {kind.__name__} records, such as {function_name}() returns"
    if not isinstance(records, Iterable):
        raise ArgumentError(f"{expected}, not one {type(records).__name__}.")
    listed = list(records)
    if others := [type(record).__name__ for record in listed if not isinstance(record, kind)]:
        raise ArgumentError(f"{expected}, and this one holds {listing(dict.fromkeys(others))}.")
    return listed


def _with_baselines_for_preload(trials: list[Trial]) -> list[Trial]:
    """Use normal baseline trials for preloaded trials that have none. A baseline has no skill to preload."""
    arms = {(trial.model, trial.arm) for trial in trials}
    lacking = {without_preload_suffix(m) for m, _ in arms if is_preloaded(m) and (m, "baseline") not in arms}
    result = []
    for trial in trials:
        if trial.model in lacking and trial.arm == "baseline" and not trial.skills:
            result.append(evolve(trial, model=with_preload_suffix(trial.model)))
            if (trial.model, "skill") not in arms:
                continue
        result.append(trial)
    return result


def _unique_trials(trials: Iterable[Trial]) -> tuple[Trial, ...]:
    """Drop repeated trials, which would make the lift's interval too narrow."""
    return tuple({(trial.id, trial.case_id, trial.model, trial.arm): trial for trial in trials}.values())
