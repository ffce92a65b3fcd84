"""An author's text within a finding."""

from skilleval.core.text import excerpt, printable


def quoted(text: str) -> str:
    """Short and on one line, whatever it holds."""
    return printable(excerpt(text, 160))
