"""Eval files to suites. `skilleval.load_suite` reads every dialect; `convert` and `scaffold` write new files."""

from skilleval.loaders.convert import convert
from skilleval.loaders.scaffold import scaffold

__all__ = ["convert", "scaffold"]
