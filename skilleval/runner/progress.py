"""A progress bar, where someone is watching."""

import contextlib
import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Literal

from skilleval.core.errors import ArgumentError
from skilleval.core.trial import Trial
from skilleval.core.verdict import Status
from skilleval.runner.task import AnyJob, Listener, Result, Task

Progress = bool | Literal["auto"]


def is_shown(progress: Progress) -> bool:
    if progress not in (True, False, "auto"):
        raise ArgumentError(f'progress is True, False or "auto", not {progress!r}.')
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    return on_terminal or _in_notebook() if progress == "auto" else bool(progress)


@contextlib.contextmanager
def progress_bar(jobs: Sequence[AnyJob], shown: bool) -> Iterator[Listener | None]:
    """A function to call with each finished run, if there is a bar."""
    if not (shown and jobs):
        yield None
        return
    expected = {id(job): job.expected for job in jobs}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets it warns, and then draws a good bar as text.
        from tqdm.auto import tqdm

    class Bar(tqdm):  # type: ignore[type-arg]
        monitor_interval = 0  # That thread would outlive the run.

    counts: Counter[Status] = Counter()
    with Bar(total=sum(expected.values()), unit="run", leave=False, miniters=1, dynamic_ncols=True) as bar:

        def advance(job: AnyJob, _task: Task, result: Result) -> None:
            if isinstance(result, Trial):
                counts[result.status] += 1
            elif result.error:
                counts[Status.ERROR] += 1
            before, expected[id(job)] = expected[id(job)], job.expected
            bar.total = (bar.total or 0) + expected[id(job)] - before
            bar.set_postfix_str(", ".join(f"{counts[s]} {s}" for s in Status if counts[s]), refresh=False)
            bar.update()

        yield advance


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None
