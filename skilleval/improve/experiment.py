"""Running a suite on copies of its skills, with and without a change, under one budget."""

import contextlib
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from attrs import evolve

from skilleval.core.errors import ArgumentError, ErrorKind, cause_kind, kind_of
from skilleval.core.results import Results, every_run, every_trial
from skilleval.core.skill import Installation, Skill
from skilleval.core.suite import Suite
from skilleval.core.text import counted, listing
from skilleval.harnesses.base import Harness
from skilleval.improve.arguments import ResultsLike, suites_to_improve
from skilleval.improve.cost import JobStopped, require_money_left
from skilleval.improve.proposal import Proposer
from skilleval.loaders.load import eval_files_around
from skilleval.reading.paths import real_path
from skilleval.reading.skill_file import load_skill, skill_file
from skilleval.runner.budget import Budget
from skilleval.runner.options import HarnessesLike, RunOptions, SuitesLike, harnesses_by_suite
from skilleval.runner.refusals import is_refusal
from skilleval.runner.suite import run_with_options
from skilleval.runner.task import Event
from skilleval.store.store import ResultStore
from skilleval.workspace.skills.installed import export
from skilleval.workspace.tempdir import remove_tree


def hidden_by_suite(suite: Suite) -> list[Path]:
    """The paths that a run of this suite hides. A run on copies of its skills must hide them too."""
    own = (path for case in suite.cases for path in (case.source, *case.hide) if path)
    return list(dict.fromkeys((*suite.sources, *(skill.path for skill in suite.skills), *own)))


@contextlib.contextmanager
def with_copied_skills(
    suite: Suite, hide: Iterable[Path] = (), changes: Mapping[Path, bytes] | None = None
) -> Iterator[Suite]:
    """Yield the suite with temporary copies of its skills. `changes` maps an original's path to its new content."""
    root = Path(tempfile.mkdtemp(prefix="skilleval-proposal-"))
    try:
        installation = Installation(suite.skills, plugins=suite.plugins)
        places = export(installation, (*hidden_by_suite(suite), *hide)).write(root / "copies")
        for skill in suite.skills if changes else ():
            for relative, source in files_of(skill, places[skill.path]).items():
                if changes and source in changes:
                    mode = (file := places[skill.path] / relative).stat().st_mode
                    file.chmod(0o600)
                    file.write_bytes(changes[source])
                    file.chmod(mode)
        copies = [load_skill(places[skill.path]) for skill in suite.skills]
        yield evolve(suite, skills=copies, plugins=[places[plugin] for plugin in suite.plugins])
    finally:
        remove_tree(root)


def files_of(skill: Skill, copy: Path) -> dict[str, Path]:
    """Map each file's relative path in a skill's copy to its path in the original. SKILL.md comes first."""
    folder = real_path(skill.path)
    environments = [mark.parent for mark in copy.glob("*/pyvenv.cfg")]
    files = (path for path in copy.rglob("*") if path.is_file() and not path.is_symlink())
    paths = sorted(path.relative_to(copy) for path in files if not any(map(path.is_relative_to, environments)))
    main = skill_file(folder) or folder / "SKILL.md"
    return {"SKILL.md": main} | {
        relative.as_posix(): folder / relative for relative in paths if str(relative) != "SKILL.md"
    }


class Experiment:
    """Runs one suite before and after a change, and counts the cost of all its runs against one budget.

    Both versions run from a copy of the skills, so that they differ only in the change. `results` are the caller's
    earlier ones, if any.
    """

    def __init__(self, suite: SuitesLike, harness: HarnessesLike, results: ResultsLike, options: RunOptions) -> None:
        if len(suites := suites_to_improve(suite)) > 1:
            raise ArgumentError(f"One suite is improved at a time. Pass one of: {listing(s.name for s in suites)}.")
        self.suite, self.results, self.budget = suites[0], results, Budget(options.max_cost)
        self.harnesses = harnesses_by_suite(harness, suites)[self.suite.name]
        around = eval_files_around((*self.suite.skills, *self.suite.neighbours))
        stores = [results.directory] if isinstance(results, ResultStore) else []
        hide = tuple(dict.fromkeys((*options.hide, *hidden_by_suite(self.suite), *around, *stores)))
        self.sandbox_digest = options.sandbox_digest
        self.options = evolve(options, hide=hide, baseline=False)

    def proposer(self, model: Harness | str) -> Proposer:
        return Proposer(model, self.budget, self.options.hide, self.options.sandbox)

    def run(
        self,
        suite: Suite,
        options: RunOptions,
        changes: Mapping[Path, bytes],
        harnesses: Sequence[Harness] | None = None,
    ) -> Results:
        """Run `suite` with `changes` to its skills' files. Derive `options` from this experiment's own.

        It ends early if a harness or the judge is refused, since `require_no_errors` would reject the results.
        """
        require_money_left(self.budget)
        refused = threading.Event()

        def stop_if_refused(event: Event) -> None:
            if event.result and is_refusal(event.result.error):
                refused.set()

        options = evolve(options, max_cost=self.budget.remaining, cancel=refused, on_event=stop_if_refused)
        with with_copied_skills(suite, options.hide, changes) as copy:
            results = run_with_options(copy, harnesses or self.harnesses, options)
        spent = {
            "the agent": [trial.usage for trial in every_trial(results)],
            "the judge": [trial.judge_usage for trial in every_trial(results)],
            "the triggers": [run.usage for run in every_run(results.triggers)],
        }
        for payer, usages in spent.items():
            for usage in filter(None, usages):
                self.budget.add(payer, usage, complete=False)
        return results

    def require_no_errors(self, results: Results, when: str) -> None:
        """Raise `JobStopped` if any run ended in an error, since that run might have shown harm."""
        errors = [(f'case "{trial.case_id}"', trial.error) for trial in every_trial(results) if trial.error]
        errors += (("a query", trigger.error) for trigger in results.triggers if trigger.error)
        if errors:
            if any(kind_of(error) is ErrorKind.MAX_COST for _, error in errors):
                require_money_left(self.budget)
            first = ": ".join(min(errors, key=lambda pair: cause_kind(pair[1]) is ErrorKind.CANCELLED)).rstrip(".")
            raise JobStopped(
                f"It is not known whether it works: {counted(len(errors), 'error')} {when}, first in {first}."
            )
