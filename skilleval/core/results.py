"""Everything that a run found."""

from collections.abc import Iterable, Iterator
from typing import Any, Literal, TypeVar

from attrs import evolve, field, frozen

from skilleval.core import display
from skilleval.core.activation import is_preloaded, with_preload_suffix, without_preload_suffix
from skilleval.core.case_result import CaseResult, lift_scores, usage_of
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
    """A `case` (its id) or a `query` that has no stored result on `model`, or on any if that is `None`."""

    suite: str
    model: str | None
    case: str | None = None
    query: str | None = None


@frozen(kw_only=True, repr=False)
class Results:
    """A result for each suite, model and case or query, and the `findings` in the suites' files. It prints as a table.

    `missing` is filled by a store, with what the suites hold and the store lacks.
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
        """Group trials, of any models and both arms, under the suite's cases. Cases that have none are left out.

        `triggers` are what `run_trigger` returned, and take the suite's name.
        """
        if not isinstance(suite, Suite):
            raise ArgumentError(f"The Suite comes first, not {type(suite).__name__}: from_trials(suite, trials).")
        trials, triggers = _list_of(Trial, trials, "run_trial"), _list_of(TriggerResult, triggers, "run_trigger")
        ids = dict.fromkeys(case.id for case in suite.cases)
        by_model: dict[str, dict[str, list[Trial]]] = {}
        for trial in _each_once(_with_baselines_for_preload(trials)):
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
                trials=tuple([trial for trial in by_case[case.id] if trial.arm == "skill"]),
                baseline=tuple([trial for trial in by_case[case.id] if trial.arm == "baseline"]),
                policy=case.policy,
            )
            for model, by_case in by_model.items()
            for case in suite.cases
            if case.id in by_case
        )
        return cls(
            cases=cases,
            triggers=_pooled(evolve(trigger, suite=suite.name) for trigger in triggers),
            findings=suite.findings,
            suites=(suite,),
            origins=tuple((suite.name, finding) for finding in suite.findings),
        )

    @property
    def passed(self) -> bool:
        """The strict reading: something was graded, and nothing failed or is in error. The baseline doesn't count."""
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
        """The part for one suite, one model or both. No match is an error.

        A model's own name also selects its `+preload` cases, if it has no others.
        """
        chosen = self if suite is None else self._of_suite(suite)
        return chosen if model is None else chosen._of_model(model)

    def _of_suite(self, name: str) -> "Results":
        named = (*(part.suite for part in self._parts()), *(suite.name for suite in self._suites))
        _require("suite", name, (*named, *(suite for suite, _ in self._origins)))
        origins = tuple(origin for origin in self._origins if origin[0] == name)
        foreign = {finding for _, finding in self._origins} - {finding for _, finding in origins}
        return evolve(
            self,
            cases=tuple(case for case in self.cases if case.suite == name),
            triggers=tuple(trigger for trigger in self.triggers if trigger.suite == name),
            findings=tuple(finding for finding in self.findings if finding not in foreign),
            missing=tuple(missing for missing in self.missing if missing.suite == name),
            suites=tuple(suite for suite in self._suites if suite.name == name),
            origins=origins,
        )

    def _of_model(self, model: str) -> "Results":
        of_cases = {case.model for case in self.cases}
        of_ours = model
        if isinstance(model, str) and model not in of_cases and with_preload_suffix(model) in of_cases:
            of_ours = with_preload_suffix(model)
        _require("model", of_ours, (part.model for part in self._parts() if part.model))
        return evolve(
            self,
            cases=tuple(case for case in self.cases if case.model == of_ours),
            triggers=tuple(trigger for trigger in self.triggers if trigger.model == model),
            missing=tuple(missing for missing in self.missing if missing.model in (model, of_ours, None)),
        )

    def _parts(self) -> tuple[CaseResult | TriggerResult | Missing, ...]:
        return (*self.cases, *self.triggers, *self.missing)

    def lift(self) -> Lift | None:
        """The skill's lift, or `None` if no case was graded in both arms. Several models can't be pooled."""
        if not any(case.baseline for case in self.cases):
            return None
        models = dict.fromkeys(case.model for case in self.cases)
        if len(models) > 1:
            raise ArgumentError(
                f"A lift belongs to one model, and these results have {listing(models)}. "
                f'Choose one: results.select(model="{next(iter(models))}").lift().'
            )
        paired = [scores for case in self.cases if (scores := lift_scores(case))]
        return estimate_lift(paired) if paired else None

    def to_rows(self, of: Literal["trials", "cases", "triggers"] = "trials") -> list[dict[str, Any]]:
        """Flat rows of plain values, as `pandas.DataFrame(rows)` or `csv.DictWriter` takes them. `None` is unknown."""
        if of == "trials":
            return [row for case in self.cases for _, row in trial_rows(case)]
        if of == "cases":
            return [case_row(case) for case in self.cases]
        if of == "triggers":
            return [trigger_row(trigger) for trigger in self.triggers]
        raise ArgumentError(f'Rows are of "trials", "cases" or "triggers", not {of!r}.')

    def __add__(self, other: "Results") -> "Results":
        """Both together. Where both ran a case or query on a model the runs are pooled, each counted once."""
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
        faults = sum(finding.severity == "error" for finding in self.findings)
        others = {f"{stale:,} stale": stale, f"{len(self.missing):,} missing": len(self.missing)}
        others[f"{counted(faults, 'error')} among the findings"] = faults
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
    """A baseline that a preloaded run shares with a normal one comes once."""
    normal: set[str] = set()
    if any(is_preloaded(case.model) for case in results.cases):
        normal = {trial.id for case in results.cases if not is_preloaded(case.model) for trial in case.baseline}
    for case in results.cases:
        yield from case.trials
        shares = normal and is_preloaded(case.model)
        yield from (trial for trial in case.baseline if trial.id not in normal) if shares else case.baseline


def every_run(triggers: Iterable[TriggerResult]) -> tuple[TriggerRun, ...]:
    """The agent runs behind these results, each once however many share it."""
    return tuple({run.id: run for trigger in triggers for run in trigger.attempts}.values())


def combine(parts: Iterable[Results]) -> Results:
    parts = tuple(parts)
    cases: dict[tuple[str, str, str], CaseResult] = {}
    findings: dict[Finding, None] = {}
    origins: dict[tuple[str, Finding], None] = {}
    for part in parts:
        origins.update(dict.fromkeys(part._origins))
        findings.update(dict.fromkeys(part.findings))
        for case in part.cases:
            key = (case.suite, case.model, case.id)
            if known := cases.get(key):
                trials, baseline = _each_once(known.trials + case.trials), _each_once(known.baseline + case.baseline)
                case = evolve(case, trials=trials, baseline=baseline, stale=known.stale or case.stale)
            cases[key] = case
    triggers = _pooled(trigger for part in parts for trigger in part.triggers)
    return Results(
        cases=tuple(cases.values()),
        triggers=triggers,
        findings=tuple(findings),
        missing=_still_missing([missing for part in parts for missing in part.missing], cases.values(), triggers),
        suites=tuple({id(suite): suite for part in parts for suite in part._suites}.values()),
        origins=tuple(origins),
    )


def _pooled(triggers: Iterable[TriggerResult]) -> tuple[TriggerResult, ...]:
    pooled: dict[tuple[str, str, str, str, bool], TriggerResult] = {}
    for trigger in triggers:
        key = (trigger.suite, trigger.model, trigger.skill, trigger.query, trigger.should_trigger)
        if known := pooled.get(key):
            trigger = evolve(
                trigger,
                attempts=every_run((known, trigger)),
                planned=max(known.planned, trigger.planned),
                void=known.void or trigger.void,
                stale=known.stale or trigger.stale,
            )
        pooled[key] = trigger
    return tuple(pooled.values())


def _still_missing(
    missing: list[Missing], cases: Iterable[CaseResult], triggers: Iterable[TriggerResult]
) -> tuple[Missing, ...]:
    if not missing:
        return ()
    found = {Missing(suite=case.suite, model=model, case=case.id) for case in cases for model in (case.model, None)}
    found |= {Missing(suite=t.suite, model=model, query=t.query) for t in triggers for model in (t.model, None)}
    return tuple(each for each in dict.fromkeys(missing) if each not in found)


def _require(what: str, wanted: str, names: Iterable[str]) -> None:
    if not isinstance(wanted, str):
        raise ArgumentError(f"A {what} is selected by its name, one at a time, not by {wanted!r}.")
    if wanted not in (known := dict.fromkeys(names)):
        raise ArgumentError(f'These results have no {what} "{wanted}". {suggestion(wanted, known)}')


def _list_of(kind: type[_Record], records: Iterable[_Record], maker: str) -> list[_Record]:
    wanted = f"from_trials takes a list of {kind.__name__} records, such as {maker}() returns"
    if not isinstance(records, Iterable):
        raise ArgumentError(f"{wanted}, not one {type(records).__name__}.")
    listed = list(records)
    if others := [type(record).__name__ for record in listed if not isinstance(record, kind)]:
        raise ArgumentError(f"{wanted}, and this one holds {listing(dict.fromkeys(others))}.")
    return listed


def _with_baselines_for_preload(trials: list[Trial]) -> list[Trial]:
    """A trial without skills has nothing to preload, so it also serves preloaded trials that have no baseline."""
    arms = {(trial.model, trial.arm) for trial in trials}
    lacking = {without_preload_suffix(m) for m, _ in arms if is_preloaded(m) and (m, "baseline") not in arms}
    found = []
    for trial in trials:
        if trial.model in lacking and trial.arm == "baseline" and not trial.skills:
            found.append(evolve(trial, model=with_preload_suffix(trial.model)))
            if (trial.model, "skill") not in arms:
                continue
        found.append(trial)
    return found


def _each_once(trials: Iterable[Trial]) -> tuple[Trial, ...]:
    # A trial counted twice would narrow the lift's interval for nothing.
    return tuple({(trial.id, trial.case_id, trial.model, trial.arm): trial for trial in trials}.values())
