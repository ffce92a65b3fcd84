"""`audit`: find out whether a suite's scores can be trusted."""

from collections.abc import Iterable, Iterator

from attrs import evolve, frozen

from skilleval.assertions.base import assertion_label
from skilleval.core.case import Case, Judging, every_assertion, needs_judge
from skilleval.core.errors import ArgumentError
from skilleval.core.finding import Finding
from skilleval.core.results import Results, every_trial
from skilleval.core.statistics import estimate_lift, trials_needed
from skilleval.core.suite import Suite
from skilleval.core.text import counted, listing
from skilleval.core.usage import Usage
from skilleval.core.validators import require_count
from skilleval.harnesses.resolve import preflight
from skilleval.improve.arguments import ResultsLike, results_of, suites_to_improve
from skilleval.improve.audits.probes import CaseAudit, SkillContents, finding
from skilleval.improve.audits.results import findings_in
from skilleval.improve.cost import CostEstimate, Expense, as_estimate, expense_from_history, expense_from_prices
from skilleval.improve.display import Printable, bullet_section, spent_statement
from skilleval.judge.grade import JudgeLike
from skilleval.judge.judge import Judge
from skilleval.reports.blocks import Block, Heading, Item, Statement
from skilleval.runner.budget import Budget, mean_cost
from skilleval.runner.options import SuitesLike, judge_for
from skilleval.runner.refusals import Refusals

_JUDGE_PROMPT_LENGTH = 2_000  # characters
_JUDGED_ANSWERS = 2


class Audit(Printable, list[Finding]):
    """A list of `Finding` that prints as a report.

    Attributes:
        usage: What the judge spent.
        notes: What was not audited, and how to include it.
    """

    def __init__(self, findings: Iterable[Finding] = (), *, usage: Usage | None = None, notes: Iterable[str] = ()):
        super().__init__(findings)
        self.usage, self.notes = usage or Budget(None).usage, tuple(notes)

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [Heading(f"Audit: {counted(len(self), 'finding')}")]
        files: dict[str, list[Item]] = {}
        for found in self:
            files.setdefault(str(found.path or "(in code)"), []).append(Item(str(evolve(found, path=None))))
        blocks += bullet_section("Findings", *(Item(file, tuple(items), whole=True) for file, items in files.items()))
        blocks += (Statement("Note", note) for note in self.notes)
        return blocks if self.usage.cost == 0 else [*blocks, spent_statement(self.usage)]


def audit(
    suite: SuitesLike,
    results: ResultsLike = None,
    *,
    judge: JudgeLike = None,
    trials: int | None = None,
    tries: int = 5,
    max_cost: float | None = None,
) -> Audit:
    """Find the cases whose scores mislead, such as one that passes for an agent that does nothing.

    No agent runs, and no model is asked unless you pass a `judge`.

    Args:
        suite: A `Suite`, a path, or several of these.
        results: What `run_suite` returned, a `ResultStore`, or its history. They show flaky cases, and checks that
            don't tell the arms apart.
        judge: Who grades the criteria on useless answers, as for `run_suite`.
        trials: How often you mean to run each case. By default as in the results, or else as the suite says.
        tries: For a flaky case, the finding gives the chance that this many trials all pass.
        max_cost: The US dollars that the judge may spend. After that, the remaining cases are `not-audited`.

    Returns:
        The findings.

    Raises:
        SkillEvalError: For a bad argument, results without a case of the suite, or a judge that can't run here.
    """
    return AuditJob(suite, results, judge=judge, trials=trials, tries=tries, max_cost=max_cost).run()


@frozen
class _AuditedSuite:
    suite: Suite
    results: Results
    judge: Judging | None

    @property
    def cases(self) -> list[Case]:
        return [case for case in self.suite.cases if not (case.skip or case.error)]

    @property
    def judged(self) -> list[Case]:
        return [case for case in self.cases if needs_judge(every_assertion(case))]


class AuditJob:
    """One call of `audit`. Making it checks the arguments, and asks no model."""

    def __init__(
        self,
        suite: SuitesLike,
        results: ResultsLike,
        *,
        judge: JudgeLike,
        trials: int | None,
        tries: int,
        max_cost: float | None,
    ) -> None:
        require_count("tries", tries)
        if trials is not None:
            require_count("trials", trials)
        self._trials, self._tries, self._budget = trials, tries, Budget(max_cost)
        self._refusals = Refusals()
        self._subjects = [
            _AuditedSuite(each, results_of(each, results), judge_for(each, judge)) for each in suites_to_improve(suite)
        ]
        self._given = results is not None
        if self._given and not any(subject.results.cases for subject in self._subjects):
            names = listing(subject.suite.name for subject in self._subjects)
            raise ArgumentError(f"The results hold no case of {names}. Pass that suite's results, or none.")

    def estimate(self) -> CostEstimate:
        return as_estimate(_judge_expense(subject) for subject in self._subjects if subject.judge)

    def run(self) -> Audit:
        for subject in self._subjects:
            if subject.judged:
                preflight(subject.judge)
        findings = [found for subject in self._subjects for found in self._findings(subject)]
        notes = []
        if unjudged := sum(len(subject.judged) for subject in self._subjects if not subject.judge):
            notes.append(f'The criteria of {counted(unjudged, "case")} were not tried. Pass judge="auto" for that.')
        if not self._given:
            notes.append("Pass results to find flaky cases, and checks that don't tell the arms apart.")
        return Audit(findings, usage=self._budget.usage, notes=notes)

    def _findings(self, subject: _AuditedSuite) -> Iterator[Finding]:
        suite, contents = subject.suite, SkillContents(subject.suite)
        for case in suite.cases:
            if case.error:
                yield finding(case, "not-audited", f"can't start. {case.error.rstrip('.')}. Fix that, and audit again.")
            elif not case.skip:
                probed = CaseAudit(suite, case, contents, subject.judge, self._budget, self._refusals)
                yield from probed.findings()
                own = [result for result in subject.results.cases if result.id == case.id]
                if self._given and not own:
                    yield finding(case, "not-audited", "has no result. Run it, and audit those results.")
                for result in own:
                    yield from findings_in(result, case, probed.is_guard, self._tries)
        yield from self._too_few(subject)

    def _too_few(self, subject: _AuditedSuite) -> Iterator[Finding]:
        suite, cases = subject.suite, [case for case in subject.cases if every_assertion(case)]
        if not (suite.skills and cases):
            return
        ran = {result.id: len(result.trials) for result in subject.results.cases}
        counts = [self._trials or ran.get(case.id) or case.trials or suite.trials or 1 for case in cases]
        best = estimate_lift([([1.0] * count, [0.0] * count) for count in counts])
        if best.verdict == "helps":
            return
        message = (
            f'Suite "{suite.name}" has {counted(len(cases), "case")} ({listing(case.id for case in cases)}) and, in '
            f"each arm, {counted(sum(counts), 'trial')} in all. "
            "Even if all passed with the skill and failed without, the lift would be inconclusive. Add cases, or run "
            f"each at least {trials_needed(len(cases))} times; a smaller lift takes many more."
        )
        yield Finding(next(iter(suite.sources), None), None, "too-few-trials", "warning", message)


def _judge_expense(subject: _AuditedSuite) -> Expense:
    """Estimate the judge's cost. Each useless answer takes one conversation for each group of criteria."""
    what = f"the judge, for {subject.suite.name}"
    lengths = _JUDGED_ANSWERS * [
        _JUDGE_PROMPT_LENGTH
        + sum(len(turn.prompt) for turn in case.turns)
        + sum(len(assertion_label(a)) for a in group)
        for case in subject.judged
        for group in (*(turn.assertions for turn in case.turns), case.assertions)
        if needs_judge(group)
    ]
    if isinstance(judge := subject.judge, Judge):
        extra = len(judge.instructions or "") + len(judge.context or "")
        return expense_from_prices(what, judge.model, (length + extra for length in lengths))
    return expense_from_history(
        what, [mean_cost(trial.judge_usage for trial in every_trial(subject.results))] * len(lengths)
    )
