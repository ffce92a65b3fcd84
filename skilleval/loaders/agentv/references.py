"""Paths in an AgentV file, which lead from its own folder or from any above it."""

import glob
import os
import re
from pathlib import Path

from attrs import evolve

from skilleval.core.errors import FixtureError
from skilleval.loaders import fixtures
from skilleval.loaders.dialect import Site
from skilleval.reading import layout
from skilleval.reading.decoding import read_text
from skilleval.reading.document import Value

_TEXT_FILE = re.compile(r"file://.+|[^\s]+\.(?:md|txt|j2|njk|ya?ml|json|[mc]?[jt]s|py)")


def written(value: Value) -> str:
    """A leading `/` stands for the repository's root."""
    return fixtures.relative(evolve(value, data=value.text().strip().removeprefix("file://").lstrip("/")))


def bases(value: Value, site: Site) -> list[Path]:
    top = site.repository or site.skill or (layout.eval_folder(site.file) or site.file).parent
    above = [folder for folder in site.file.parents if folder.is_relative_to(top)]
    return [value.document.path.parent, site.file.parent, *above, *filter(None, [site.skill])]


def find(value: Value, site: Site) -> Path:
    return fixtures.find(written(value), bases(value, site), site)


def find_all(value: Value, site: Site) -> list[Path]:
    """What a path or a glob names."""
    pattern, folder = written(value), value.document.path.parent
    if not re.search(r"[*?\[]", pattern) or os.path.exists(folder / pattern):
        return [find(value, site)]
    fixtures.find(os.path.dirname(re.split(r"[*?\[]", pattern)[0]) or ".", [folder], site)
    names = sorted(glob.glob(pattern, root_dir=folder, recursive=True))
    if found := [
        fixtures.find(name, [folder], site) for name in names if os.path.normpath(folder / name) != str(site.file)
    ]:
        return found
    raise FixtureError(f'"{pattern}" matches nothing in {folder}. Add the files, or correct the pattern.')


def names_a_file(value: Value) -> bool:
    return isinstance(value.data, str) and bool(_TEXT_FILE.fullmatch(value.data.strip()))


def is_program(value: Value) -> bool:
    return bool(re.fullmatch(r"\S+\.(?:[mc]?[jt]s|py)(?::\w+)?", str(value.data).strip()))


def content(value: Value, site: Site) -> Value:
    """The text of the file that `value` names, standing in its place."""
    return evolve(value, data=read_text(find(value, site))[0])
