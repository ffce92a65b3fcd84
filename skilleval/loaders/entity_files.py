"""Struere's `fixtures/*.fixture.yaml`: the entities that every case of the project starts with."""

import os
import re
from pathlib import Path
from typing import Any

from skilleval.core.entities import Entities, as_entities
from skilleval.core.errors import FixtureError, LoadError
from skilleval.core.finding import Finding
from skilleval.core.text import shorten, suggestion
from skilleval.loaders import fixtures
from skilleval.loaders.cases import mapping, note
from skilleval.loaders.dialect import Site
from skilleval.reading import layout
from skilleval.reading.document import Document, Value
from skilleval.reading.tree import Tree

ENTITY_FILE = re.compile(r"[^.].*\.fixture\.ya?ml", re.IGNORECASE)


def read_entities(site: Site) -> tuple[Entities | None, str | None, list[Path]]:
    """All fixtures as one set, the error of every case if one is unsound, and their files."""
    records: dict[str, dict[str, Any]] = {}
    relations = []
    problems: list[LoadError] = []
    roots = [root for path in _paths(site) if (root := _open(path, site, problems)) is not None]
    for root in roots:
        note(root, "name", "slug", "description")
        if not isinstance(root["entities"].data, list):
            problems.append(root.error('It has no list of "entities". Add one, each with "ref", "type" and "data".'))
            continue
        for entry in root["entities"].items():
            try:
                record = _entity(entry)
                if records.setdefault(record["ref"], record) is not record:
                    raise entry.error(f'The ref "{shorten(record["ref"], 80)}" is taken. Give each entity its own.')
            except LoadError as error:
                entry.pass_over()
                problems.append(error)
    for entry in (entry for root in roots for entry in root["relations"].items()):
        try:
            relations.append(_relation(entry, records))
        except LoadError as error:
            entry.pass_over()
            problems.append(error)
    for problem in problems:
        path = problem.path or site.file
        document = site.included.setdefault(path, Document(path, Tree(None, dict)))
        document.findings.append(Finding(path, problem.line, "bad-fixture", "error", problem.message))
    entities = (
        as_entities({"entities": list(records.values()), "relations": relations}) if roots and not problems else None
    )
    return entities, f"{FixtureError.kind}: {problems[0]}" if problems else None, list(site.included)


def _paths(site: Site) -> list[Path]:
    """Those in `fixtures/` beside `evals/`, and those in or beside the suite's own folder."""
    own = layout.eval_folder(site.file) or site.file.parent
    folders = [own / "fixtures", site.file.parent / "fixtures", site.file.parent]
    if own.name in layout.EVAL_FOLDERS:
        folders.insert(0, own.parent / "fixtures")
    listed = (folder for folder in dict.fromkeys(folders) if os.path.isdir(folder) and os.access(folder, os.R_OK))
    return [folder / name for folder in listed for name in sorted(os.listdir(folder)) if ENTITY_FILE.fullmatch(name)]


def _open(path: Path, site: Site, problems: list[LoadError]) -> Value | None:
    try:
        if path.is_symlink():
            fixtures.find(path.name, [path.parent], site)
        return site.include(path)
    except FixtureError as error:
        problems.append(LoadError(str(error), path))
    except LoadError as error:
        problems.append(error)
    return None


def _entity(entry: Value) -> dict[str, Any]:
    return {
        "ref": _word(entry["ref"]),
        "type": _word(entry["type"]),
        "data": mapping(entry["data"]),
        "status": entry["status"].optional_text() or "active",
    }


def _relation(entry: Value, records: dict[str, dict[str, Any]]) -> dict[str, Any]:
    ends = {key: _word(entry[key]) for key in ("from", "to")}
    for key, ref in ends.items():
        if ref not in records:
            raise entry[key].error(f'No entity has the ref "{shorten(ref, 80)}". {suggestion(ref, records)}')
    return {**ends, "type": _word(entry["type"]), "metadata": mapping(entry["metadata"])}


def _word(value: Value) -> str:
    if not value.text().strip():
        raise value.error(f'"{value.keys[-1]}" is blank. Fill it in.')
    return value.text().strip()
