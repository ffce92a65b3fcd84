"""The evals of evolve: the shape of Agent Skills, with other rules for `files` and `expected_output`."""

import posixpath
import re
from pathlib import Path

from attrs import evolve

from skilleval.core.errors import FixtureError
from skilleval.loaders import fixtures
from skilleval.loaders.dialects.agent_skills import AGENT_SKILLS, has_evals, read_evals
from skilleval.loaders.eval_file import FileContents, FileContext
from skilleval.reading.document import Value

_SCHEMA = re.compile(r"(?:^|/)evolve/.*evals\.schema\.json$")


def _recognises(root: Value, context: FileContext) -> bool:
    schema = root["$schema"].data
    has_schema = isinstance(schema, str) and bool(_SCHEMA.search(schema[-300:]))
    return (context.paired or has_schema) and has_evals(root, context)


def _locate(written: str, context: FileContext) -> tuple[str, Path]:
    """Find a fixture beside the eval file. It keeps its subfolders in the workspace only if it is under `files/`."""
    path = posixpath.normpath(written)
    try:
        source = fixtures.find(path, [context.file.parent], context)
    except FixtureError:
        # A path that was written from the skill's folder, for `<skill>/evals/evals.json`.
        if not path.startswith("evals/"):
            raise
        path = path.removeprefix("evals/")
        source = fixtures.find(path, [context.file.parent], context)
    top, _, below = path.partition("/")
    return (below or ".") if top == "files" else posixpath.basename(fixtures.without_parents(path)), source


def _read(root: Value, context: FileContext) -> FileContents:
    # The prompt stays as written, and `expected_output` is only context.
    return read_evals(root, context, _locate, finish=lambda _: None)


EVOLVE = evolve(AGENT_SKILLS, recognises=_recognises, read=_read)
