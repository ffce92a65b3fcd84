"""Keeping results: a part to commit, and a local history."""

from skilleval.core.changes import ChangedFile, Changes
from skilleval.core.run import Run, RunSummary
from skilleval.store.errors import StoreError
from skilleval.store.store import ResultStore

__all__ = ["ChangedFile", "Changes", "ResultStore", "Run", "RunSummary", "StoreError"]
