"""Everything that a run found."""

from collections.abc import Iterable, Iterator

from attrs import evolve, field, frozen

from skilleval.core.case_result import CaseResult, lift_scores
from skilleval.core.errors import ArgumentError
from skilleval.core.finding import Finding
from skilleval.core.lift import Lift, estimate
from skilleval.core.suite import Suite
from skilleval.core.text import counted, listing, suggestion
from skilleval.core.trial import Trial
from skilleval.core.usage import Usage, total
from skilleval.core.verdict import Status


@frozen(kw_only=True, repr=False)
class Results:
    """A `CaseResult` for each suite, model and case, and the `findings` in the suites' files. It prints as a table."""

    cases: tuple[CaseResult, ...] = ()
    findings: tuple[Finding, ...] = ()
    # Which suite each finding came from, where that is known, so that one suite's fault doesn't fail another.
    _origins: tuple[tuple[str, Finding], ...] = field(default=(), eq=False)

    @classmethod
    def from_trials(cls, suite: Suite, trials: Iterable[Trial]) -> "Results":
        """Group trials, of any models and both arms, under the suite's cases. Cases that have none are left out."""
        ids = dict.fromkeys(case.id for case in suite.cases)
        by_model: dict[str, dict[str, list[Trial]]] = {}
        for trial in _each_once(trials):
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
                trials=tuple(trial for trial in by_case[case.id] if trial.arm == "skill"),
                baseline=tuple(trial for trial in by_case[case.id] if trial.arm == "baseline"),
                policy=case.policy,
            )
            for model, by_case in by_model.items()
            for case in suite.cases
            if case.id in by_case
        )
        return cls(cases=cases, findings=suite.findings, origins=tuple((suite.name, f) for f in suite.findings))

    @property
    def passed(self) -> bool:
        """The strict reading: something was graded, and nothing failed or is in error. The baseline doesn't count."""
        statuses = {case.status for case in self.cases} - {Status.SKIP}
        return statuses == {Status.PASS} and not any(finding.severity == "error" for finding in self.findings)

    @property
    def usage(self) -> Usage:
        """What the agents spent, in both arms."""
        return total(trial.usage for trial in every_trial(self))

    @property
    def judge_usage(self) -> Usage:
        """What the judge spent, in both arms."""
        return total(trial.judge_usage for trial in every_trial(self))

    def select(self, *, suite: str | None = None, model: str | None = None) -> "Results":
        """The part for one suite, one model or both. No match is an error."""
        cases, findings, origins = self.cases, self.findings, self._origins
        if suite is not None:
            _require("suite", suite, [*(case.suite for case in cases), *(name for name, _ in origins)])
            cases = tuple(case for case in cases if case.suite == suite)
            origins = tuple(origin for origin in origins if origin[0] == suite)
            foreign = {finding for _, finding in self._origins} - {finding for _, finding in origins}
            findings = tuple(finding for finding in findings if finding not in foreign)
        if model is not None:
            _require("model", model, (case.model for case in cases))
            cases = tuple(case for case in cases if case.model == model)
        return evolve(self, cases=cases, findings=findings, origins=origins)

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
        return estimate(paired) if paired else None

    def __add__(self, other: "Results") -> "Results":
        """Both together. Where both ran a case on a model the trials are pooled, each counted once."""
        if not isinstance(other, Results):
            return NotImplemented
        return combine((self, other))

    def __repr__(self) -> str:
        passed = sum(case.status is Status.PASS for case in self.cases)
        errors = sum(trial.status is Status.ERROR for trial in every_trial(self))
        return f"<Results: {passed} of {counted(len(self.cases), 'case')} passed, {counted(errors, 'trial')} in error>"

    def __str__(self) -> str:
        from skilleval.reports.table import for_terminal

        return for_terminal(self)

    def _repr_html_(self) -> str:
        from skilleval.reports.table import for_notebook

        return for_notebook(self)


def every_trial(results: Results) -> Iterator[Trial]:
    for case in results.cases:
        yield from case.trials
        yield from case.baseline


def combine(parts: Iterable[Results]) -> Results:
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
                case = evolve(case, trials=trials, baseline=baseline)
            cases[key] = case
    return Results(cases=tuple(cases.values()), findings=tuple(findings), origins=tuple(origins))


def _require(what: str, wanted: str, names: Iterable[str]) -> None:
    if wanted not in (known := dict.fromkeys(names)):
        raise ArgumentError(f'These results have no {what} "{wanted}". {suggestion(str(wanted), known)}')


def _each_once(trials: Iterable[Trial]) -> tuple[Trial, ...]:
    # A trial counted twice would narrow the lift's interval for nothing.
    return tuple({(trial.id, trial.case_id, trial.model, trial.arm): trial for trial in trials}.values())
