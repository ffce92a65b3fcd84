"""From failing trials to a change that has been tried."""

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
from skilleval.improve.budget import Stopped
from skilleval.improve.expenses import CostEstimate, as_before, as_estimate, by_length
from skilleval.improve.experiment import Bench, ResultsLike, results_of, still_current
from skilleval.improve.file_edits import diff_lines
from skilleval.improve.fixes.edits import (
    KINDS,
    Kind,
    Target,
    changed_harness,
    edited,
    file_contents,
    pasted,
    targets_of,
)
from skilleval.improve.fixes.result import Fix, weigh
from skilleval.improve.proposal import Data, Malformed, message
from skilleval.judge.grade import JudgeLike
from skilleval.judge.judge import PINNED_MODEL
from skilleval.judge.prompt import format_call
from skilleval.runner.budget import mean_cost
from skilleval.runner.options import HarnessesLike, SuitesLike, judge_for
from skilleval.runner.preflight import require_harness_ready
from skilleval.runner.progress import Progress
from skilleval.workspace.workspace import Paths

# MERGED FROM improve.fix_prompt: The message that asks for a fix.


MOST_TRANSCRIPTS = 12
ROOM_FOR_ONE = 12_000  # characters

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


def fix_prompt(targets: Mapping[str, Target], failures: Sequence[tuple[Case, Trial]]) -> list[str | Data]:
    parts: list[str | Data] = [_TASK, "# Targets\n\nEach has its name on the first line, and its text after that."]
    parts += (Data(f"{name}\n{target.text}") for name, target in targets.items())
    parts.append("# Failed trials")
    parts += (Data("\n".join(_transcript(case, trial))) for case, trial in failures)
    return [*parts, "# How to answer", _METHOD]


def _transcript(case: Case, trial: Trial) -> Iterator[str]:
    yield f"Case: {case.id}\nModel: {trial.model}"
    if trial.skills and trial.activated is not None:
        yield f"The skill was {'opened' if trial.activated else 'never opened'}."
    room = ROOM_FOR_ONE // (4 * len(case.turns))
    for turn, reply in zip(case.turns, trial.replies, strict=False):
        yield f"User: {shorten(turn.prompt, room)}"
        if reply.tool_calls:
            yield "Tool calls:\n" + shorten("\n".join(format_call(call, 600) for call in reply.tool_calls), room)
        yield f"Agent: {shorten(reply.text, room)}"
        if reply.stop_reason != "finished":
            yield f"The agent stopped early: {reply.stop_reason}."
    failed = (verdict for verdict in trial.verdicts if verdict.status is Status.FAIL)
    checks = (f"Failed check: {v.text}. Found: {shorten(f'{v.evidence} {v.reason}'.strip(), 500)}" for v in failed)
    yield shorten("\n".join(checks), ROOM_FOR_ONE // 4)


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
    """Have `model` propose the smallest change that makes the failing cases pass, or that one `case`, and try it.

    The failures come from `results` (those of `run_suite`, a `ResultStore` or its history), or else from a fresh run.
    `targets` says what may change: the skill's files, the harness's system prompt, its tools' descriptions. Every case
    runs `trials` times on every harness, without the change and with it, on a copy; `results` that still hold spare
    the other cases their runs without it. Nothing starts once the model, the agents and the judge together have spent
    `max_cost` US dollars. No file changes until `Fix.apply`.
    """
    return Fixing(**locals()).run()


class Fixing:
    def __init__(
        self,
        *,
        results: ResultsLike,
        case: str | int | None,
        model: Harness | str,
        targets: Kind | Iterable[Kind],
        trials: int,
        judge: JudgeLike,
        **conditions: Any,
    ) -> None:
        validators.require_count("trials", trials)
        for kind in (kinds := validators.words(targets)):
            if kind not in KINDS:
                raise ArgumentError(f'"{kind}" is not a kind of target. {suggestion(str(kind), KINDS)}')
        self._bench = bench = Bench(results=results, **conditions)
        self._only = None if case is None else bench.suite.select(ids=case).cases[0].id
        self._suite = evolve(bench.suite, cases=[c for c in bench.suite.cases if not (c.skip or c.error)], findings=())
        self._model, self._trials, self._judge = model, trials, judge_for(bench.suite, judge)
        self._pairs = [(h, c) for h in bench.harnesses for c in self._suite.cases if self._suite.allows(h.model, c)]
        if not any(self._only in (None, each.id) for _, each in self._pairs):
            raise ArgumentError(f'No case to fix in "{self._suite.name}" can run on these models. Run it to see why.')
        self._targets = targets_of(bench.suite, bench.harnesses, kinds, bench.hide)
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
        self._reused = still_current(self._earlier, others, bench.harnesses, self._judge, trials, bench.hide)
        self._before: Results | None = None
        self._after: Results | None = None
        self._diagnosis, self._texts = "", dict[str, str]()
        self._notes = [
            f'Case "{each.id}" can\'t start, so it was not tried.' for each in bench.suite.cases if each.error
        ]

    def estimate(self) -> CostEstimate:
        failures = self._failures(self._earlier)
        unseen = 0 if failures else min(len(self._pairs), MOST_TRANSCRIPTS) * ROOM_FOR_ONE // 2
        length = len(message(fix_prompt(self._targets, failures))) + unseen
        earlier = {(result.model, result.id): result.trials for result in self._earlier.cases}
        reused = {result.id for result in self._reused}
        pairs = [*self._pairs, *((harness, case) for harness, case in self._pairs if case.id not in reused)]
        runs = [(case, earlier.get((harness.model, case.id), ())) for harness, case in pairs] * self._trials
        judged = [trials for case, trials in runs if self._judge and needs_judge(every_assertion(case))]
        return as_estimate(
            [
                by_length("the proposal", self._model, [length]),
                as_before("agents", (mean_cost(trial.usage for trial in trials) for _, trials in runs)),
                as_before("the judge", (mean_cost(trial.judge_usage for trial in trials) for trials in judged)),
            ]
        )

    def run(self) -> Fix:
        try:
            reasons = self._try()
        except (Stopped, Malformed) as error:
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
            usage=self._bench.budget.usage,
            read=tuple(target.file for target in self._targets.values() if target.file),
            contents=file_contents(self._targets, self._texts),
            harnesses=self._harnesses(),
        )

    def _try(self) -> list[str]:
        proposer = self._bench.proposer(self._model)
        self._require_ready()
        failures = self._failures(self._earlier) or self._failures(self._measure_before())
        proposer.propose(fix_prompt(self._targets, failures), "edits", self._read)
        if not self._texts:
            return ["The model proposed no change."]
        old, new = (
            "\n".join(texts.get(name, target.text) for name, target in self._targets.items())
            for texts in (dict[str, str](), self._texts)
        )
        reasons, doubts = pasted(old, new, {case.id: case for case, _ in failures}.values(), self._suite.cases)
        self._notes += doubts
        if reasons:
            return reasons
        before = self._before or self._measure_before()
        # A flaky case that the model never saw must not pass for the one that it fixed.
        shown = {case.id: None for case, _ in failures}
        if not (wanted := [(each.model, each.id) for each in self._failing(before) if each.id in shown]):
            return [f"There is nothing to fix: {listing(shown)} did not fail again without a change."]
        self._after = self._run(self._suite, self._texts, self._harnesses())
        self._bench.require_whole(self._after, "with the change")
        reasons, notes = weigh(before, self._after, wanted)
        self._notes += notes
        return reasons

    def _require_ready(self) -> None:
        """Before the proposal is paid for."""
        for harness in self._bench.harnesses:
            require_harness_ready(harness, self._bench.sandbox)
        if any(needs_judge(every_assertion(case)) for _, case in self._pairs):
            preflight(self._judge)

    def _read(self, answer: dict[str, Any]) -> None:
        if not isinstance(diagnosis := answer.get("diagnosis"), str) or not diagnosis.strip():
            raise Malformed('it has no "diagnosis"')
        self._diagnosis = clean(diagnosis).strip()
        self._texts = edited(self._targets, answer["edits"])

    def _harnesses(self) -> tuple[Harness, ...]:
        return tuple(changed_harness(harness, self._targets, self._texts) for harness in self._bench.harnesses)

    def _run(self, suite: Suite, texts: dict[str, str], harnesses: Iterable[Harness]) -> Results:
        # Every file is given as it was read, so that an edit made meanwhile is in neither version.
        contents = {target.file.path: target.file.data for target in self._targets.values() if target.file}
        contents |= file_contents(self._targets, texts)
        design = {"tiers": "evals", "trials": self._trials, "judge": self._judge}
        return self._bench.run(suite, contents, list(harnesses), **design)

    def _measure_before(self) -> Results:
        reused = {result.id: None for result in self._reused}
        suite = evolve(self._suite, cases=[case for case in self._suite.cases if case.id not in reused])
        due = any(case.id not in reused for _, case in self._pairs)
        fresh = self._run(suite, {}, self._bench.harnesses) if due else Results()
        order = {(harness.model, case.id): number for number, (harness, case) in enumerate(self._pairs)}
        cases = sorted((*fresh.cases, *self._reused), key=lambda result: order[result.model, result.id])
        self._before = evolve(fresh, cases=tuple(cases))
        if reused:
            self._notes.append(f'"Before" is taken from the given results, which still hold, for {listing(reused)}.')
        self._bench.require_whole(self._before, "without the change")
        if not self._failing(self._before):
            what = f'case "{self._only}" does not fail' if self._only else "no case fails"
            raise Stopped(f"There is nothing to fix: {what} without a change.")
        return self._before

    def _failing(self, results: Results) -> list[CaseResult]:
        return [case for case in results.cases if case.status is Status.FAIL and self._only in (None, case.id)]

    def _failures(self, results: Results) -> list[tuple[Case, Trial]]:
        """Failed trials that have their transcript: one of each case before a second of any."""
        by_case: dict[str, list[Trial]] = {}
        for result in self._failing(results):
            failed = [trial for trial in result.trials if trial.status is Status.FAIL and trial.replies]
            by_case.setdefault(result.id, []).extend(failed[:2])
        cases = {case.id: case for case in self._suite.cases}
        in_turn = (trial for row in itertools.zip_longest(*by_case.values()) for trial in row if trial)
        return [(cases[trial.case_id], trial) for trial in itertools.islice(in_turn, MOST_TRANSCRIPTS)]
