"""Running one suite's copies under one budget."""

import contextlib
import os
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from attrs import evolve

from skilleval.core import validators
from skilleval.core.case_result import CaseResult
from skilleval.core.errors import ArgumentError, ErrorKind, cause_kind, kind_of
from skilleval.core.results import Results, every_run, every_trial
from skilleval.core.run import Run
from skilleval.core.skill import Skill
from skilleval.core.suite import Suite
from skilleval.core.text import counted, listing
from skilleval.core.trial import Fingerprints, Trial
from skilleval.core.verdict import Status
from skilleval.fingerprints.freshness import trial_freshness
from skilleval.fingerprints.parts import harness_digest, judge_digest
from skilleval.harnesses.base import Harness
from skilleval.improve.budget import Stopped, require_money_left
from skilleval.improve.proposal import Proposer
from skilleval.loaders.load import eval_files_around
from skilleval.reading.paths import real_path
from skilleval.reading.skill_file import load_skill, skill_file
from skilleval.runner.budget import Budget
from skilleval.runner.options import HarnessesLike, SuitesLike, as_suites, harnesses_by_suite
from skilleval.runner.progress import Progress, require_progress
from skilleval.runner.refusals import is_refusal
from skilleval.runner.suite import run_suite
from skilleval.runner.task import Event
from skilleval.store.store import ResultStore
from skilleval.workspace.hidden import expand_hidden
from skilleval.workspace.inputs import Fingerprinter
from skilleval.workspace.sandbox import require_sandbox_choice
from skilleval.workspace.skills import copy_skill
from skilleval.workspace.tempdir import remove_tree
from skilleval.workspace.workspace import Paths

# MERGED FROM improve.skill_copies: Throwaway copies of a suite's skills, on which changes are tried.


def answers_of(suite: Suite) -> list[Path]:
    """What the suite's own run hides, and a copy elsewhere would no longer lead to."""
    own = (path for case in suite.cases for path in (case.source, *case.hide) if path)
    return list(dict.fromkeys((*suite.sources, *(skill.path for skill in suite.skills), *own)))


@contextlib.contextmanager
def copied(suite: Suite, hide: Iterable[Path] = (), changes: Mapping[Path, bytes] | None = None) -> Iterator[Suite]:
    """The suite with copies of its skills, which hold what an agent gets. `changes` are by the original's path."""
    answers = expand_hidden((*answers_of(suite), *hide))
    root = Path(tempfile.mkdtemp(prefix="skilleval-proposal-"))
    try:
        copies = []
        for number, skill in enumerate(suite.skills):
            copy_skill(skill, copy := root / str(number) / skill.path.name, answers)
            for place, source in files_of(skill, copy).items():
                if changes and source in changes:
                    mode = (copy / place).stat().st_mode
                    (copy / place).chmod(0o600)
                    (copy / place).write_bytes(changes[source])
                    (copy / place).chmod(mode)
            copies.append(load_skill(copy))
        yield evolve(suite, skills=copies)
    finally:
        remove_tree(root)


def files_of(skill: Skill, copy: Path) -> dict[str, Path]:
    """Each file's place in the copy, with its path in the skill. SKILL.md comes first."""
    folder = real_path(skill.path)
    places = sorted(path.relative_to(copy) for path in copy.rglob("*") if path.is_file() and not path.is_symlink())
    main = skill_file(folder) or folder / "SKILL.md"
    return {"SKILL.md": main} | {place.as_posix(): folder / place for place in places if str(place) != "SKILL.md"}


# MERGED FROM improve.earlier: Results that the caller already has.


ResultsLike: TypeAlias = Results | Run | Sequence[Run] | ResultStore | None


def results_of(suite: Suite, given: ResultsLike) -> Results:
    """The part that is about this suite's triggers and present cases, which may be empty."""
    if given is None:
        return Results()
    if isinstance(given, Results | ResultStore):
        return _about(suite, given if isinstance(given, Results) else given.load(suite))
    runs = [given] if isinstance(given, Run) else given
    if not (isinstance(runs, list | tuple) and all(isinstance(run, Run) for run in runs)):
        raise ArgumentError(
            "results takes what run_suite returned, a ResultStore(folder), its history() or one run of that, "
            f"not {type(given).__name__}."
        )
    newest_first = (_about(suite, run.results) for run in sorted(runs, key=lambda run: run.started, reverse=True))
    return next((found for found in newest_first if found.cases or (found.triggers and not suite.cases)), Results())


def _about(suite: Suite, results: Results) -> Results:
    ids = {case.id for case in suite.cases}
    return evolve(
        results,
        cases=tuple(case for case in results.cases if case.suite == suite.name and case.id in ids),
        triggers=tuple(trigger for trigger in results.triggers if trigger.suite == suite.name),
    )


def still_current(
    results: Results, suite: Suite, harnesses: Sequence[Harness], judge: object, trials: int, hide: Iterable[Path]
) -> list[CaseResult]:
    """The first `trials` trials of each case that has so many on all its models, made with today's inputs."""
    fingerprinter, known = Fingerprinter(hide), {(result.model, result.id): result for result in results.cases}
    agents = {harness.model: harness_digest(harness) for harness in harnesses if results.cases}
    found: list[CaseResult] = []
    for case in suite.cases:
        models, own = [model for model in agents if suite.allows(model, case)], []
        for result in filter(None, (known.get((model, case.id)) for model in models)):
            wanted = fingerprinter.of(case, suite.skills, agent=agents[result.model], judge=judge_digest(judge))
            first = tuple(evolve(trial, reused=True) for trial in result.trials[:trials])
            if len(first) == trials and all(_holds(trial, wanted) for trial in first):
                own.append(
                    CaseResult(suite=suite.name, id=case.id, model=result.model, trials=first, policy=case.policy)
                )
        found += own if len(own) == len(models) else ()
    return found


def _holds(trial: Trial, wanted: Fingerprints) -> bool:
    """Nothing shows that a harness without a fingerprint is the same, or that a skipped check would be skipped now."""
    whole = trial.status.graded and all(v.status is not Status.SKIP for v in trial.verdicts)
    return whole and bool(wanted.agent) and trial_freshness(trial, wanted).is_fresh


def suites_to_improve(given: SuitesLike) -> list[Suite]:
    """`stability` and `promote` take pytest's files, so people try them here too."""
    if isinstance(given, str | os.PathLike) and os.fspath(given).partition("::")[0].endswith(".py"):
        raise ArgumentError(
            f"{given} is Python, and this needs to see each case's prompt and checks. "
            "Write the test as a Case and pass its Suite. pytest can still run it, through suite_tests(suite)."
        )
    return as_suites(given)


class Bench:
    """The original and the changed version both run from a copy, so that they differ in nothing but the change."""

    def __init__(
        self,
        suite: SuitesLike,
        harness: HarnessesLike,
        results: ResultsLike,
        *,
        max_cost: float | None,
        concurrency: int,
        sandbox: bool | str,
        hide: Paths,
        allow: Paths,
        progress: Progress,
    ) -> None:
        if len(suites := suites_to_improve(suite)) > 1:
            raise ArgumentError(f"One suite is improved at a time. Pass one of: {listing(s.name for s in suites)}.")
        validators.require_count("concurrency", concurrency)
        require_sandbox_choice(sandbox)
        require_progress(progress)
        self.suite, self.budget, self.sandbox = suites[0], Budget(max_cost), sandbox
        self.harnesses = harnesses_by_suite(harness, suites)[self.suite.name]
        around = eval_files_around((*self.suite.skills, *self.suite.neighbours))
        stores = [results.directory] if isinstance(results, ResultStore) else []
        self.hide = list(dict.fromkeys((*validators.paths(hide), *answers_of(self.suite), *around, *stores)))
        self._options: dict[str, Any] = {
            "concurrency": concurrency,
            "allow": validators.paths(allow),
            "progress": progress,
        }

    def proposer(self, model: Harness | str) -> Proposer:
        return Proposer(model, self.budget, self.hide, self.sandbox)

    def run(
        self,
        suite: Suite,
        changes: Mapping[Path, bytes] | None = None,
        harnesses: Sequence[Harness] | None = None,
        **design: Any,
    ) -> Results:
        """Ends early when a harness or the judge is refused, since `require_whole` will reject the results."""
        require_money_left(self.budget)
        refused = threading.Event()

        def watch(event: Event) -> None:
            if event.result and is_refusal(event.result.error):
                refused.set()

        with copied(suite, self.hide, changes) as copy:
            results = run_suite(
                copy,
                harnesses or self.harnesses,
                baseline=False,
                max_cost=self.budget.remaining,
                cancel=refused,
                on_event=watch,
                sandbox=self.sandbox,
                hide=self.hide,
                **self._options,
                **design,
            )
        spent = {
            "the agent": [trial.usage for trial in every_trial(results)],
            "the judge": [trial.judge_usage for trial in every_trial(results)],
            "the triggers": [run.usage for run in every_run(results.triggers)],
        }
        for payer, usages in spent.items():
            for usage in filter(None, usages):
                self.budget.add(payer, usage, complete=False)
        return results

    def require_whole(self, results: Results, when: str) -> None:
        """A comparison with gaps decides nothing: the runs in error may be the ones that would have shown harm."""
        errors = [(f'case "{trial.case_id}"', trial.error) for trial in every_trial(results) if trial.error]
        errors += (("a query", trigger.error) for trigger in results.triggers if trigger.error)
        if errors:
            if any(kind_of(error) is ErrorKind.MAX_COST for _, error in errors):
                require_money_left(self.budget)
            first = ": ".join(min(errors, key=lambda pair: cause_kind(pair[1]) is ErrorKind.CANCELLED)).rstrip(".")
            raise Stopped(
                f"It is not known whether it works: {counted(len(errors), 'error')} {when}, first in {first}."
            )
