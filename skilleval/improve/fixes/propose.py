"""`propose_fix`: show failing trials to a model, and test the change that it proposes."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from attrs import evolve

from skilleval.core import validators
from skilleval.core.case import Case, every_assertion, needs_judge
from skilleval.core.case_result import CaseResult
from skilleval.core.errors import ArgumentError
from skilleval.core.results import Results
from skilleval.core.suite import Suite
from skilleval.core.text import clean, listing, shorten, suggestion
from skilleval.core.trial import Trial
from skilleval.core.verdict import Status
from skilleval.harnesses.base import Harness
from skilleval.harnesses.resolve import preflight
from skilleval.improve.arguments import ResultsLike, fresh_results, results_of
from skilleval.improve.cost import CostEstimate, JobStopped, as_estimate, expense_from_history, expense_from_prices
from skilleval.improve.experiment import Experiment
from skilleval.improve.file_edits import diff_lines
from skilleval.improve.fixes.pasted_answers import find_pasted_answers
from skilleval.improve.fixes.result import Fix, compare_results
from skilleval.improve.fixes.targets import (
    KINDS,
    Kind,
    Target,
    apply_edits,
    changed_harness,
    file_contents,
    targets_of,
)
from skilleval.improve.proposal import Data, MalformedAnswer, message
from skilleval.judge.grade import JudgeLike
from skilleval.judge.judge import PINNED_MODEL
from skilleval.judge.prompt import format_call
from skilleval.runner.budget import mean_cost
from skilleval.runner.options import HarnessesLike, RunOptions, SuitesLike, judge_for
from skilleval.runner.preflight import require_harness_ready
from skilleval.runner.progress import Progress
from skilleval.workspace.workspace import Paths

_MAX_TRANSCRIPTS = 12
_TRANSCRIPT_LENGTH = 12_000  # characters

_TASK = """\
An AI agent failed the test cases recorded below. Find the cause in the instructions that it was given, and propose \
the smallest change to them that would make it succeed."""

_METHOD = """\
Change only the targets listed above, and leave the front matter of a SKILL.md as it is. The tests stay as they are.

Teach the general rule that the agent missed, so that it also succeeds on tasks that you have not seen. A change that \
spells out one case's answer or prompt is rejected. Other cases pass now, and must go on passing. Say what to do \
("do X"); say what to avoid only where there is no positive way to put it.

End your answer with one JSON object of this form:

{"diagnosis": "the cause, in a few sentences", "edits": [{"target": NAME, "old": "...", "new": "..."}]}

"old" is a passage that stands exactly once in the target, and "new" replaces it. With "old": "", "new" is added at \
the end. If no change to the targets can help, as when a test is wrong, say so in the diagnosis and give no edits."""


def propose_fix(
    suite: SuitesLike,
    harness: HarnessesLike,
    results: ResultsLike = None,
    *,
    case: str | int | None = None,
    model: Harness | str = PINNED_MODEL,
    targets: Kind | Iterable[Kind] = KINDS,
    trials: int = 3,
    judge: JudgeLike = "auto",
    max_cost: float | None = None,
    concurrency: int = 4,
    sandbox: bool | str = True,
    hide: Paths = (),
    allow: Paths = (),
    progress: Progress = "auto",
) -> Fix:
    """Have a model propose the smallest change that makes failing cases pass, and test it on a copy.

    Every case runs on every harness, without the change and with it. No file changes until `Fix.apply`.

    Args:
        suite: One suite, or its path.
        harness: The agents, as for `run_suite`.
        results: Where the failures come from: what `run_suite` returned, a `ResultStore`, or its history. Without
            them the suite runs first. Fresh results of the other cases are reused as their results without the change.
        case: The id of the one case to fix. By default, all that fail.
        model: The model that proposes the change, as a name or a harness.
        targets: What may change: `"skill"` (its files), `"system"` (the harness's system prompt) or `"tools"` (their
            descriptions).
        trials: How often each case runs, before and after.
        judge: Who grades the criteria, as for `run_suite`.
        max_cost: The US dollars that the model, the agents and the judge may spend together. Nothing starts after that.
        concurrency, sandbox, hide, allow, progress: As for `run_suite`.

    Returns:
        The fix, accepted or rejected. An error in a run or a spent budget is a reason for rejection.

    Raises:
        SkillEvalError: For a bad argument, for results in which nothing fails, or if a model can't run here.
    """
    options = RunOptions(
        max_cost=max_cost, concurrency=concurrency, sandbox=sandbox, hide=hide, allow=allow, progress=progress
    )
    experiment = Experiment(suite, harness, results, options)
    return FixJob(experiment, case=case, model=model, targets=targets, trials=trials, judge=judge).run()


class FixJob:
    """One call of `propose_fix`. Making it checks the arguments, and asks no model."""

    def __init__(
        self,
        experiment: Experiment,
        *,
        case: str | int | None,
        model: Harness | str,
        targets: Kind | Iterable[Kind],
        trials: int,
        judge: JudgeLike,
    ) -> None:
        validators.require_count("trials", trials)
        for kind in (kinds := validators.words(targets)):
            if kind not in KINDS:
                raise ArgumentError(f'"{kind}" is not a kind of target. {suggestion(str(kind), KINDS)}')
        self._experiment, results, hide = experiment, experiment.results, experiment.options.hide
        self._only = None if case is None else experiment.suite.select(ids=case).cases[0].id
        self._suite = evolve(
            experiment.suite, cases=[c for c in experiment.suite.cases if not (c.skip or c.error)], findings=()
        )
        self._model, self._trials, self._judge = model, trials, judge_for(experiment.suite, judge)
        self._pairs = [
            (h, c) for h in experiment.harnesses for c in self._suite.cases if self._suite.allows(h.model, c)
        ]
        if not any(self._only in (None, each.id) for _, each in self._pairs):
            raise ArgumentError(f'No case to fix in "{self._suite.name}" can run on these models. Run it to see why.')
        self._targets = targets_of(experiment.suite, experiment.harnesses, kinds, hide)
        if not self._targets:
            raise ArgumentError(
                f"There is nothing that a fix could change among {listing(kinds)}. "
                "Give the suite a skill, or pass a harness that takes system= or tools=."
            )
        self._earlier = results_of(self._suite, results)
        if results is not None and not self._failing(self._earlier):
            what = f'Case "{self._only}" does not fail' if self._only else f'No case of "{self._suite.name}" fails'
            raise ArgumentError(f"{what} in these results, so there is nothing to fix. Leave them out for a fresh run.")
        # A case that was picked for failing tends to do better next time anyway, so it is measured anew.
        picked = {each.id for each in self._failing(self._earlier)}
        others = evolve(self._suite, cases=[each for each in self._suite.cases if each.id not in picked])
        self._reused = fresh_results(
            self._earlier,
            others,
            experiment.harnesses,
            self._judge,
            trials,
            hide,
            experiment.options.allow,
            experiment.sandbox_digest,
        )
        self._before: Results | None = None
        self._after: Results | None = None
        self._diagnosis, self._texts = "", dict[str, str]()
        self._notes = [
            f'Case "{each.id}" can\'t start, so it was not tried.' for each in experiment.suite.cases if each.error
        ]

    def estimate(self) -> CostEstimate:
        failures = self._failures(self._earlier)
        unseen = 0 if failures else min(len(self._pairs), _MAX_TRANSCRIPTS) * _TRANSCRIPT_LENGTH // 2
        length = len(message(_prompt(self._targets, failures))) + unseen
        earlier = {(result.model, result.id): result.trials for result in self._earlier.cases}
        reused = {result.id for result in self._reused}
        pairs = [*self._pairs, *((harness, case) for harness, case in self._pairs if case.id not in reused)]
        runs = [(case, earlier.get((harness.model, case.id), ())) for harness, case in pairs] * self._trials
        judged = [trials for case, trials in runs if self._judge and needs_judge(every_assertion(case))]
        return as_estimate(
            [
                expense_from_prices("the proposal", self._model, [length]),
                expense_from_history("agents", (mean_cost(trial.usage for trial in trials) for _, trials in runs)),
                expense_from_history(
                    "the judge", (mean_cost(trial.judge_usage for trial in trials) for trials in judged)
                ),
            ]
        )

    def run(self) -> Fix:
        try:
            reasons = self._propose_and_test()
        except (JobStopped, MalformedAnswer) as error:
            reasons = [str(error)]
        lines = (
            line for name, text in self._texts.items() for line in diff_lines(name, self._targets[name].text, text)
        )
        return Fix(
            suite=self._suite.name,
            reasons=tuple(reasons),
            notes=tuple(self._notes),
            diagnosis=self._diagnosis,
            texts=self._texts,
            diff="".join(f"{line}\n" for line in lines),
            before=self._before,
            after=self._after,
            usage=self._experiment.budget.usage,
            read=tuple(target.file for target in self._targets.values() if target.file),
            contents=file_contents(self._targets, self._texts),
            harnesses=self._harnesses(),
        )

    def _propose_and_test(self) -> list[str]:
        """Get a proposal and test it. Returns the reasons to reject it."""
        proposer = self._experiment.proposer(self._model)
        self._require_ready()
        failures = self._failures(self._earlier) or self._failures(self._measure_before())
        proposer.propose(_prompt(self._targets, failures), "edits", self._read_answer)
        if not self._texts:
            return ["The model proposed no change."]
        old, new = (
            "\n".join(texts.get(name, target.text) for name, target in self._targets.items())
            for texts in (dict[str, str](), self._texts)
        )
        reasons, notes = find_pasted_answers(
            old, new, {case.id: case for case, _ in failures}.values(), self._suite.cases
        )
        self._notes += notes
        if reasons:
            return reasons
        before = self._before or self._measure_before()
        # A flaky case that the model never saw must not pass for the one that it fixed.
        shown = {case.id: None for case, _ in failures}
        if not (wanted := [(each.model, each.id) for each in self._failing(before) if each.id in shown]):
            return [f"There is nothing to fix: {listing(shown)} did not fail again without a change."]
        self._after = self._run(self._suite, self._texts, self._harnesses())
        self._experiment.require_no_errors(self._after, "with the change")
        reasons, notes = compare_results(before, self._after, wanted)
        self._notes += notes
        return reasons

    def _require_ready(self) -> None:
        """Check that the agents and the judge can run, before the proposal is paid for."""
        for harness in self._experiment.harnesses:
            require_harness_ready(harness, self._experiment.options.sandbox)
        if any(needs_judge(every_assertion(case)) for _, case in self._pairs):
            preflight(self._judge)

    def _read_answer(self, answer: dict[str, Any]) -> None:
        if not isinstance(diagnosis := answer.get("diagnosis"), str) or not diagnosis.strip():
            raise MalformedAnswer('it has no "diagnosis"')
        self._diagnosis = clean(diagnosis).strip()
        self._texts = apply_edits(self._targets, answer["edits"])

    def _harnesses(self) -> tuple[Harness, ...]:
        return tuple(changed_harness(harness, self._targets, self._texts) for harness in self._experiment.harnesses)

    def _run(self, suite: Suite, texts: dict[str, str], harnesses: Iterable[Harness]) -> Results:
        # Every file is given as it was read, so that an edit made meanwhile is in neither version.
        contents = {target.file.path: target.file.data for target in self._targets.values() if target.file}
        contents |= file_contents(self._targets, texts)
        options = evolve(self._experiment.options, tiers="evals", trials=self._trials, judge=self._judge)
        return self._experiment.run(suite, options, contents, list(harnesses))

    def _measure_before(self) -> Results:
        reused = {result.id: None for result in self._reused}
        suite = evolve(self._suite, cases=[case for case in self._suite.cases if case.id not in reused])
        due = any(case.id not in reused for _, case in self._pairs)
        fresh = self._run(suite, {}, self._experiment.harnesses) if due else Results()
        order = {(harness.model, case.id): number for number, (harness, case) in enumerate(self._pairs)}
        cases = sorted((*fresh.cases, *self._reused), key=lambda result: order[result.model, result.id])
        self._before = evolve(fresh, cases=tuple(cases))
        if reused:
            self._notes.append(
                f'"Before" is taken from the given results, which are still fresh, for {listing(reused)}.'
            )
        self._experiment.require_no_errors(self._before, "without the change")
        if not self._failing(self._before):
            what = f'case "{self._only}" does not fail' if self._only else "no case fails"
            raise JobStopped(f"There is nothing to fix: {what} without a change.")
        return self._before

    def _failing(self, results: Results) -> list[CaseResult]:
        return [case for case in results.cases if case.status is Status.FAIL and self._only in (None, case.id)]

    def _failures(self, results: Results) -> list[tuple[Case, Trial]]:
        """Choose the failed trials to show the model: one of each case before a second of any."""
        by_case: dict[str, list[Trial]] = {}
        for result in self._failing(results):
            failed = [trial for trial in result.trials if trial.status is Status.FAIL and trial.replies]
            by_case.setdefault(result.id, []).extend(failed[:2])
        cases = {case.id: case for case in self._suite.cases}
        interleaved = (trial for row in itertools.zip_longest(*by_case.values()) for trial in row if trial)
        return [(cases[trial.case_id], trial) for trial in itertools.islice(interleaved, _MAX_TRANSCRIPTS)]


def _prompt(targets: Mapping[str, Target], failures: Sequence[tuple[Case, Trial]]) -> list[str | Data]:
    parts: list[str | Data] = [_TASK, "# Targets\n\nEach has its name on the first line, and its text after that."]
    parts += (Data(f"{name}\n{target.text}") for name, target in targets.items())
    parts.append("# Failed trials")
    parts += (Data("\n".join(_transcript(case, trial))) for case, trial in failures)
    return [*parts, "# How to answer", _METHOD]


def _transcript(case: Case, trial: Trial) -> Iterator[str]:
    yield f"Case: {case.id}\nModel: {trial.model}"
    if trial.skills and trial.activated is not None:
        yield f"The skill was {'opened' if trial.activated else 'never opened'}."
    room = _TRANSCRIPT_LENGTH // (4 * len(case.turns))
    for turn, reply in zip(case.turns, trial.replies, strict=False):
        yield f"User: {shorten(turn.prompt, room)}"
        if reply.tool_calls:
            yield "Tool calls:\n" + shorten("\n".join(format_call(call, 600) for call in reply.tool_calls), room)
        yield f"Agent: {shorten(reply.text, room)}"
        if reply.stop_reason != "finished":
            yield f"The agent stopped early: {reply.stop_reason}."
    failed = (verdict for verdict in trial.verdicts if verdict.status is Status.FAIL)
    checks = (f"Failed check: {v.text}. Found: {shorten(f'{v.evidence} {v.reason}'.strip(), 500)}" for v in failed)
    yield shorten("\n".join(checks), _TRANSCRIPT_LENGTH // 4)
