"""Loading eval files as suites. `skilleval.load_suite` reads every dialect; `convert` and `scaffold` write files."""

from skilleval.loaders.convert import convert
from skilleval.loaders.scaffold import scaffold

__all__ = ["convert", "scaffold"]
