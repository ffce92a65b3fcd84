"""evolve's evals: the shape of Agent Skills, with its own rules for `files` and `expected_output`."""

import posixpath
import re
from pathlib import Path

from attrs import evolve

from skilleval.core.errors import FixtureError
from skilleval.loaders import fixtures
from skilleval.loaders.dialects.agent_skills import AGENT_SKILLS, holds_evals, read_evals
from skilleval.loaders.eval_file import FileContents, FileContext
from skilleval.reading.document import Value

_SCHEMA = re.compile(r"(?:^|/)evolve/.*evals\.schema\.json$")


def _recognises(root: Value, site: FileContext) -> bool:
    schema = root["$schema"].data
    declared = isinstance(schema, str) and bool(_SCHEMA.search(schema[-300:]))
    return (site.paired or declared) and holds_evals(root, site)


def _locate(written: str, site: FileContext) -> tuple[str, Path]:
    path = posixpath.normpath(written)
    try:
        source = fixtures.find(path, [site.file.parent], site)
    except FixtureError:
        # A path that was written from the skill's folder, for `<skill>/evals/evals.json`.
        if not path.startswith("evals/"):
            raise
        path = path.removeprefix("evals/")
        source = fixtures.find(path, [site.file.parent], site)
    top, _, below = path.partition("/")
    return (below or ".") if top == "files" else posixpath.basename(fixtures.without_parents(path)), source


def _read(root: Value, site: FileContext) -> FileContents:
    # The prompt stays as written, and `expected_output` is only context.
    return read_evals(root, site, _locate, finish=lambda _: None)


EVOLVE = evolve(AGENT_SKILLS, recognises=_recognises, read=_read)
