"""Keys that an author wrote for their own runner: what we can't do in its place skips the case."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from skilleval.core import validators
from skilleval.core.errors import FixtureError
from skilleval.loaders import fixtures, names
from skilleval.loaders.cases import Draft, as_json, key_of
from skilleval.loaders.dialect import Site, has
from skilleval.reading.document import Value, is_flag

_SET_UP = (*names.WORKSPACE, *names.SETUP)
_GRADING = (*names.GRADER, *names.GRADING_COMMAND)
_PROGRAM = re.compile(r"""\w\.(?:sh|bash|py|[cm]?js|ts|rb|ps1)\b|"(?:script|command|cmd|run)":|^"\./""")


def read_grader(draft: Draft, holders: Iterable[Value]) -> None:
    """Nothing says how such a program is called, and without it the case could pass unchecked."""
    for holder in (holder for holder in holders if isinstance(holder.data, dict) and has(holder.data, _GRADING)):
        for key in (key for key in _GRADING if holder.data.get(key)):
            # The name of a model, say, stays an unread key.
            if key in names.GRADING_COMMAND or _PROGRAM.search(as_json(Value(holder.document, (), holder.data[key]))):
                cure = 'Run it from an assertion instead: {"type": "command", "run": "..."}.'
                draft.lacks(holder[key], f'the program under "{key}"', cure)
                return


def read_workspace(draft: Draft, holders: Iterable[Value], site: Site, locate: fixtures.Locate) -> None:
    """A folder is the workspace, and a file or a map of `files` is fixtures; we can't tell the rest."""
    for holder in (holder for holder in holders if isinstance(holder.data, dict) and has(holder.data, _SET_UP)):
        found = [value for value in holder.each(*_SET_UP) if not is_flag(value.data)]
        for value in found:
            if isinstance(value.data, dict) and value.data.keys() == {"files"}:
                fixtures.read_files(draft, value["files"], site, locate)
            elif key_of(value) not in names.WORKSPACE or not all(
                _stage(draft, one, site, locate) for one in value.items()
            ):
                cure = 'Put what the agent should find in a folder, and name that as "workspace".'
                draft.lacks(value, f'the set-up under "{key_of(value)}"', cure)
        if found:
            return


def _stage(draft: Draft, value: Value, site: Site, locate: fixtures.Locate) -> bool:
    if not (isinstance(value.data, str) and (found := _by_path_or_name(value, site, locate))):
        return False
    place, source = found
    is_folder = source.is_dir()
    if is_folder and os.path.isfile(source / "setup.sh"):
        return False  # The folder is only what that script starts from.
    if not is_folder and ("fixture" not in key_of(value).lower() or _PROGRAM.search(place)):
        return False  # It may be a script that makes the workspace.
    with draft.reading(value):
        fixtures.add(draft, value, "." if is_folder else place, source, site)
    return True


def _by_path_or_name(value: Value, site: Site, locate: fixtures.Locate) -> tuple[str, Path] | None:
    for folder in ("", "fixtures/"):
        with suppress(FixtureError):
            place, source = locate(folder + fixtures.relative(value), site)
            return validators.workspace_path(place), source
    return None
