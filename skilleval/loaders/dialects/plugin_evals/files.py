"""Finding a suite of plugin evals and its plugin, and reading the suite's Markdown files."""

import os
from pathlib import Path

from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding
from skilleval.loaders import fixtures
from skilleval.loaders.eval_file import FileContext
from skilleval.reading import layout
from skilleval.reading.decoding import encoding_finding, garbled_line, read_text
from skilleval.reading.document import Document, Value
from skilleval.reading.skill_file import skill_file, split_front_matter
from skilleval.reading.yaml_tree import parse_yaml


def suite_folder(case: Path) -> Path:
    """Return the folder of evals that a case folder is in."""
    return next((folder for folder in case.parents[:4] if folder.name in layout.EVAL_FOLDERS), case.parent)


def plugin_of_suite(suite: Path, repository: Path | None) -> Path:
    """Return the nearest plugin around a suite's folder, or else that folder's parent."""
    for folder in suite.parents:
        if not folder.is_relative_to(repository or suite.parent):
            break
        if (
            os.path.isfile(folder / ".claude-plugin/plugin.json")
            or os.path.isdir(folder / "skills")
            or skill_file(folder)
        ):
            return folder
    return suite.parent


def read_markdown(path: Path, context: FileContext) -> tuple[Value, str]:
    """Read a Markdown file as its front matter and its body. Without front matter, the data is `None`."""
    if path.is_symlink():
        fixtures.find(path.name, [path.parent], context)
    text, guess = read_text(path)
    if guess and (line := garbled_line(text)):
        raise LoadError("is damaged here, or in a code page that we can't tell. Save it as UTF-8.", path, line)
    front, body = split_front_matter(text)
    if path not in context.included:
        document = Document(path, parse_yaml(front or "", path, text.count("\n", 0, text.find("---")) + 2))
        if not isinstance(document.tree.data, dict | None):
            raise LoadError('The front matter must be "key: value" lines.', path, 1)
        document.findings += [encoding_finding(path, guess)] if guess else []
        for key, line in document.tree.repeated:
            message = f'The key "{key}" is repeated, and its earlier value is lost. Keep one, or join the two.'
            document.findings.append(Finding(path, line, "repeated-key", "error", message))
        context.included[path] = document
    return context.included[path].root, body.strip()
