"""Storing results: small files for each suite to commit, and a local history of every run."""

from skilleval.core.errors import StoreError
from skilleval.core.run import Run, RunSummary
from skilleval.core.trial import ChangedFile, Changes
from skilleval.store.store import ResultStore

__all__ = ["ChangedFile", "Changes", "ResultStore", "Run", "RunSummary", "StoreError"]
