"""The nightly report: pass rates over the last runs of a store's history, as Markdown."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

from attrs import astuple, frozen

from skilleval.core.errors import ArgumentError
from skilleval.core.run import Run
from skilleval.core.trial import Trial
from skilleval.core.validators import require_count
from skilleval.reports.blocks import escape_markdown
from skilleval.reports.figures import tally

_DROP_MARK = "▼"


@frozen
class _Count:
    """The counts in one cell of the table. Reused trials are counted only in `reused`."""

    passed: int = 0
    graded: int = 0
    errors: int = 0
    skipped: int = 0
    reused: int = 0

    @classmethod
    def from_trials(cls, trials: Sequence[Trial]) -> "_Count":
        statuses = [trial.status for trial in trials if not trial.reused]
        counts = tally(statuses)
        return cls(counts.passed, counts.graded, counts.errors, counts.skipped, len(trials) - len(statuses))

    def __add__(self, other: "_Count") -> "_Count":
        return _Count(*map(operator.add, astuple(self), astuple(other)))

    def __str__(self) -> str:
        if not self.graded:
            return "error" if self.errors else "skipped" if self.skipped else "reused" if self.reused else "-"
        # Rounded down, so that 100% means that every graded trial passed.
        rate = f"{100 * self.passed // self.graded}%"
        trials = self.graded + self.errors + self.skipped
        return f"{rate} ({self.graded} of {trials} graded)" if self.graded < trials else rate


_Night = dict[tuple[str, str], _Count]


def nightly_summary(history: Iterable[Run], *, label: str | None = "nightly", runs: int = 7) -> str:
    """Report each test's pass rate in the last `runs` runs, in a table for each model, with totals and drops marked.

    Args:
        history: The runs, as `ResultStore.history()` returns them.
        label: Show only the runs with this label, or all runs for `None`.
        runs: How many runs to show for each model.

    Returns:
        The Markdown text.

    Raises:
        SkillEvalError: If an argument is invalid.
    """
    require_count("runs", runs)
    all_runs = list(history) if isinstance(history, Iterable) else None
    if all_runs is None or not all(isinstance(run, Run) for run in all_runs):
        raise ArgumentError(f"The history is a store's runs, not {history!r}. Pass ResultStore(folder).history().")
    selected = [run for run in sorted(all_runs, key=lambda run: run.started) if label in (None, run.label)]
    by_model = _nights(selected, runs)
    if not by_model:
        which = "" if label is None else f' with the label "{escape_markdown(label)}"'
        return f"# Nightly evals\n\nNo run{which} has any results. The history has {len(all_runs)} in all.\n"
    latest = _latest(by_model)
    total = sum((count for _, night in latest for count in night.values()), _Count())
    counts = f"{total.passed:,} of {total.graded:,} graded trials passed"
    lines = ["# Nightly evals", "", f"**Total pass rate: {total}**, {counts} in the latest night."]
    if not any(run is selected[-1] for run, _ in latest):
        lines += "", f"**The newest run, {selected[-1].started:%m-%d %H:%M}, has no results.** All figures are older."
    for model, nights in sorted(by_model.items()):
        lines += "", f"## {escape_markdown(model)}", "", *_table(nights)
    legend = f"Times are in UTC. {_DROP_MARK} marks a rate below the one before it."
    legend += " Errors, skips and reused trials enter no rate."
    return "\n".join((*lines, "", legend, ""))


def _nights(history: Sequence[Run], limit: int) -> dict[str, list[tuple[Run, _Night]]]:
    """Return the last `limit` runs of each model. They may differ, since a nightly job may be split by model."""
    by_model: dict[str, list[tuple[Run, _Night]]] = {}
    for run in reversed(history):
        if run.summary.models and all(len(by_model.get(model, ())) >= limit for model in run.summary.models):
            continue  # Every model of this run has enough later runs, so its results need not be loaded.
        run_counts: dict[str, _Night] = {}
        for case in run.results.cases:
            run_counts.setdefault(case.model, {})[case.suite, case.id] = _Count.from_trials(case.trials)
        for model, night in run_counts.items():
            if len(by_model.setdefault(model, [])) < limit:
                by_model[model].insert(0, (run, night))
    return by_model


def _latest(by_model: dict[str, list[tuple[Run, _Night]]]) -> list[tuple[Run, _Night]]:
    """Return each model's last run.

    A model is left out, as probably retired, if it has not run since another model's second-to-last run.
    """
    since = max((nights[-2][0].started for nights in by_model.values() if nights[1:]), default=None)
    return [nights[-1] for nights in by_model.values() if since is None or nights[-1][0].started > since]


def _table(nights: Sequence[tuple[Run, _Night]]) -> Iterator[str]:
    titles = (f"{run.started:%m-%d %H:%M}" + f" ({run.state})" * (run.state != "finished") for run, _ in nights)
    yield _row("Test", *titles, "All")
    yield _row(":--", *["--:"] * (len(nights) + 1))
    drops = []
    for key in sorted({key for _, night in nights for key in night}):
        name, counts = escape_markdown("::".join(key)), [night.get(key, _Count()) for _, night in nights]
        yield _row(name, *_cells(counts), str(sum(counts, _Count())))
        if before := _dropped_from(counts):
            drops.append(f"- {_DROP_MARK} {name} dropped from {before} to {counts[-1]} in the latest run.")
    totals = [sum(night.values(), _Count()) for _, night in nights]
    yield _row("**Total**", *_cells(totals), str(sum(totals, _Count())))
    yield from ("", *drops) if drops else ()


def _cells(counts: Sequence[_Count]) -> Iterator[str]:
    for number, count in enumerate(counts, 1):
        yield f"**{count}** {_DROP_MARK}" if _dropped_from(counts[:number]) else str(count)


def _dropped_from(counts: Sequence[_Count]) -> _Count | None:
    """Return the counts of the previous graded run if its pass rate was higher than the last run's."""
    now, before = counts[-1], next((count for count in reversed(counts[:-1]) if count.graded), None)
    lower = before and now.graded and Fraction(now.passed, now.graded) < Fraction(before.passed, before.graded)
    return before if lower else None


def _row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"
