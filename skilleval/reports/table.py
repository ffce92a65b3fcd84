"""What `Results` look like when they are printed, or are the value of a notebook's cell."""

from skilleval.core.results import Results
from skilleval.reports import notebook
from skilleval.reports.summary import summarize
from skilleval.reports.terminal import for_stdout


def for_terminal(results: Results) -> str:
    """Plain text that standard output can encode: characters that it lacks are spelled as escapes."""
    return for_stdout(summarize(results))


def for_notebook(results: Results) -> str:
    """The same as a fragment of HTML, with no script and nothing to fetch."""
    return notebook.render(summarize(results))
