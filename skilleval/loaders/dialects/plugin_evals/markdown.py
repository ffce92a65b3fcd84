"""A Markdown file whose front matter holds settings."""

from pathlib import Path

from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding
from skilleval.loaders import fixtures
from skilleval.loaders.eval_file import FileContext
from skilleval.reading.decoding import encoding_finding, garbled_line, read_text
from skilleval.reading.document import Document, Value
from skilleval.reading.skill_file import split_front_matter
from skilleval.reading.yaml_tree import parse_yaml


def read_markdown(path: Path, site: FileContext) -> tuple[Value, str]:
    """Its front matter, whose data is `None` if it has none, and its body."""
    if path.is_symlink():
        fixtures.find(path.name, [path.parent], site)
    text, guess = read_text(path)
    if guess and (line := garbled_line(text)):
        raise LoadError("is damaged here, or in a code page that we can't tell. Save it as UTF-8.", path, line)
    front, body = split_front_matter(text)
    if path not in site.included:
        document = Document(path, parse_yaml(front or "", path, text.count("\n", 0, text.find("---")) + 2))
        if not isinstance(document.tree.data, dict | None):
            raise LoadError('The front matter must be "key: value" lines.', path, 1)
        document.findings += [encoding_finding(path, guess)] if guess else []
        for key, line in document.tree.repeated:
            message = f'The key "{key}" is repeated, and its earlier value is lost. Keep one, or join the two.'
            document.findings.append(Finding(path, line, "repeated-key", "error", message))
        site.included[path] = document
    return site.included[path].root, body.strip()
