"""The one link from `core` up to `reports`: it lets a record print itself.

`reports` imports the records, so it is looked up by name when one is shown, and never imported here.
"""

import importlib

_RENDERER = "skilleval.reports.display"


def as_text(record: object) -> str:
    """Render a record for the terminal."""
    return str(importlib.import_module(_RENDERER).render_text(record))


def as_html(record: object) -> str:
    """Render a record for a notebook."""
    return str(importlib.import_module(_RENDERER).render_html(record))
