"""A folder of results."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal

from skilleval.core.errors import ArgumentError, LoadError, StoreError
from skilleval.core.results import Results
from skilleval.core.run import Run
from skilleval.core.suite import Suite
from skilleval.core.validators import StrPath, require_count
from skilleval.loaders.load import load_suites
from skilleval.store import committed, history, loading, merging, pruning
from skilleval.store.places import Places
from skilleval.store.recording import Recorder


class ResultStore:
    """Results in `directory`: one small file for each suite, to commit, and a local history of every run.

    `label` marks the runs that are saved through this object, such as `"nightly"`. `format` is that of the committed
    files; by default each keeps the one it has, and a new one is JSON. Nothing is written until something is saved.
    Many threads and processes may use one store at once. A file that can't be read or written raises `StoreError`,
    and is left as it was.
    """

    def __init__(
        self, directory: StrPath, *, label: str | None = None, format: Literal["json", "yaml"] | None = None
    ) -> None:
        if not (isinstance(directory, str | os.PathLike) and os.fspath(directory)):
            raise ArgumentError(f'A store needs a folder, such as "eval-results", not {directory!r}.')
        if not isinstance(label, str | None):
            raise ArgumentError(f'label is text, such as "nightly", not {label!r}.')
        if format not in ("json", "yaml", None):
            raise ArgumentError(f'format is "json" or "yaml", not {format!r}.')
        self.directory = Path(os.path.abspath(os.path.expanduser(directory)))
        self.label, self.format = label, format

    def __repr__(self) -> str:
        return f"<ResultStore {self.directory}>"

    def save(self, results: Results) -> None:
        """Add `results` to the history as one run, and update their entries in the committed files. Others stay."""
        if not isinstance(results, Results):
            raise ArgumentError(f"save takes Results, not {type(results).__name__}: use Results.from_trials.")
        # The trials are paid for, so they go into the history even if a committed file turns out to be damaged.
        Recorder.begin(self, results._suites, check=False).finish("finished", results)

    def load(self, suites: Suite | StrPath | Iterable[Suite | StrPath] | None = None) -> Results:
        """The committed results, with their conversations and files where the history has them.

        Given `suites`, it returns theirs alone, marks as `stale` those whose files have changed since, and lists in
        `missing` what has no result.
        """
        return loading.load(Places(self.directory), None if suites is None else _suites(suites))

    def history(self) -> Sequence[Run]:
        """Every run, the oldest first, so that `history()[-1]` is the latest."""
        return history.runs(Places(self.directory))

    def merge(self, other: "ResultStore | StrPath") -> None:
        """Take in another store's runs and results. Where both have a result, the one that was made later stands."""
        theirs = Places((other if isinstance(other, ResultStore) else ResultStore(other)).directory)
        if not (theirs.database.exists() or committed.read_all(theirs) or theirs.local.is_dir()):
            raise StoreError(f"{theirs.root} holds no results. Name the folder that the other ResultStore was given.")
        if theirs.root.resolve() != self.directory.resolve():
            merging.merge(Places(self.directory), self.format, theirs)

    def prune(self, keep: int) -> int:
        """Remove all but the latest `keep` runs, and return how many went. What the committed files rest on stays."""
        require_count("keep", keep, least=0)
        return pruning.prune(Places(self.directory), keep)


def _suites(given: Suite | StrPath | Iterable[Suite | StrPath]) -> list[Suite]:
    if isinstance(given, Suite):
        return [given]
    if isinstance(given, str | os.PathLike):
        if found := load_suites(given):
            return found
        raise LoadError("holds no suite. Name a skill's folder, an eval file or a repository.", Path(given))
    if not isinstance(given, Iterable):
        raise ArgumentError(f"load takes a Suite, a path or several, not {type(given).__name__}.")
    return [suite for each in given for suite in _suites(each)]
