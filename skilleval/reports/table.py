"""What `Results` look like when they are printed, or are the value of a notebook's cell."""

import sys

from skilleval.core.results import Results
from skilleval.reports import notebook
from skilleval.reports.summary import summarize
from skilleval.reports.terminal import Terminal


def for_terminal(results: Results) -> str:
    """Plain text that standard output can encode: characters that it lacks are spelled as escapes."""
    return Terminal(getattr(sys.stdout, "encoding", None) or "utf-8").render(summarize(results))


def for_notebook(results: Results) -> str:
    """The same as a fragment of HTML, with no script and nothing to fetch."""
    return notebook.render(summarize(results))
