"""Keeping results: a part to commit, and a local history."""

from skilleval.core.errors import StoreError
from skilleval.core.run import Run, RunSummary
from skilleval.core.trial import ChangedFile, Changes
from skilleval.store.store import ResultStore

__all__ = ["ChangedFile", "Changes", "ResultStore", "Run", "RunSummary", "StoreError"]
