"""Struere's files.

A `*.eval.yaml` has conversations with an agent, which are checked turn by turn. A `fixtures/*.fixture.yaml` has the
entities that every case of the project starts with.
"""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from skilleval.assertions import Contains, Criterion, NotRegex, Regex, ToolCalled, ToolNotCalled
from skilleval.core.case import Assertion, Turn
from skilleval.core.entities import Entities, as_entities
from skilleval.core.errors import ErrorKind, FixtureError, LoadError
from skilleval.core.finding import Finding
from skilleval.core.text import shorten, suggestion
from skilleval.loaders import aliases, fixtures
from skilleval.loaders.assertion_types import AssertionType, escape_regex, type_name
from skilleval.loaders.assertions import read_assertion, read_options
from skilleval.loaders.cases import CaseDraft, Unsupported, read_cases, read_limits
from skilleval.loaders.eval_file import Dialect, FileContents, FileContext, are_results
from skilleval.loaders.fixtures import locate_fixture
from skilleval.loaders.values import as_dict, as_prose, has_any, maps_in, mark_read, required_text, text_list
from skilleval.reading import layout
from skilleval.reading.document import Document, Value
from skilleval.reading.tree import Tree

ENTITY_FILE = re.compile(r"[^.].*\.fixture\.ya?ml", re.IGNORECASE)

_DEFAULT_JUDGE = "claude-haiku-4-5-20251001"

_FINAL = ("finalAssertions", "final_assertions")
_MATCHES = AssertionType(aliases.PATTERN, lambda x, _, o: Regex(x.text(), ignore_case=True, **o))
_TYPES = {
    "llm_judge": AssertionType(("criteria", "value"), lambda x, _, o: Criterion(as_prose(x), scale="1-5", **o)),
    "contains": AssertionType(aliases.PHRASE, lambda x, _, o: Contains(x.text(), ignore_case=True, **o)),
    "not_contains": AssertionType(
        aliases.PHRASE, lambda x, _, o: NotRegex(escape_regex(x.text()), ignore_case=True, **o)
    ),
    "matches": _MATCHES,
    "regex": _MATCHES,
    "tool_called": AssertionType(aliases.TOOL, lambda x, _, o: ToolCalled(x.text(), **o)),
    "tool_not_called": AssertionType(aliases.TOOL, lambda x, _, o: ToolNotCalled(x.text(), **o)),
}


def _recognises(root: Value, _: FileContext) -> bool:
    if not isinstance(root.data, dict) or "cases" not in root.data or are_results(root["cases"]):
        return False
    cases = maps_in(root["cases"])
    if any(has_any(case, aliases.PROMPT) for case in cases):
        return False
    turns = (turn for case in cases if isinstance(case.get("turns"), list) for turn in case["turns"])
    has_messages = any(isinstance(turn, dict) and has_any(turn, ("user", "role")) for turn in turns)
    graded = any(has_any(case, _FINAL) or "assertions" in str(case.get("turns")) for case in cases)
    return {"suite", "agent"} <= root.data.keys() or (has_messages and (graded or "suite" in root.data))


def _read(root: Value, context: FileContext) -> FileContents:
    if root["cases"] and not isinstance(root["cases"].data, list):
        raise root["cases"].error('"cases" must be a list. Start each case with "- name:".')
    entities, problem, sources = read_entities(context)

    def fill(draft: CaseDraft) -> None:
        entry = draft.entry
        draft.read_field("name", Value.text)
        draft.read_field("description", Value.text)
        draft.read_field("tags", text_list)
        read_limits(draft, entry)
        fixtures.read_files(draft, entry["files"], context, locate_fixture)
        turns = [_turn(draft, turn, f"turn {number}") for number, turn in enumerate(entry["turns"].items(), 1)]
        draft.fields.update(turns=list(filter(None, turns)), entities=entities)
        draft.assertions += _assertions(draft, entry.each(*_FINAL, "assertions"), "final assertion")
        case_context = {"channel": entry["channel"].optional_text(), "params": as_dict(entry["contextParams"])}
        draft.fields["context"] = {key: value for key, value in case_context.items() if value}
        if not turns:
            raise entry.error('it has no "turns". Add one, such as "- user: Hello".')
        draft.error = draft.error or problem

    suite_arguments = {
        "slug": root["slug"].optional_text(),
        "agent": root["agent"].optional_text(),
        "description": root["description"].optional_text(),
        "judge_model": root["judgeModel"].optional_text() or _DEFAULT_JUDGE,
        "judge_instructions": root["judgePrompt"].optional_text(),
        "judge_context": as_prose(root["judgeContext"]) if root["judgeContext"] else None,
    }
    return FileContents(
        read_cases(root["cases"].items(), fill),
        name=root.first("suite", "name", "slug").optional_text(),
        suite_arguments=suite_arguments,
        tags=text_list(root["tags"]),
        models=text_list(root["models"]),
        sources=sources,
        standalone=True,
    )


def _turn(draft: CaseDraft, turn: Value, part: str) -> Turn | None:
    assertions = _assertions(draft, turn.each("assertions"), f"{part}, assertion")
    with draft.catch_errors(turn, part):
        if (role := turn["role"].optional_text()) not in (None, "user"):
            raise Unsupported(f'a scripted turn of the role "{role}"')
        return Turn(required_text(turn if isinstance(turn.data, str) else turn.first("user", "content")), assertions)
    return None


def _assertions(draft: CaseDraft, lists: Iterable[Value], noun: str) -> list[Assertion]:
    assertions = []
    for number, entry in enumerate((entry for listed in lists for entry in listed.items()), 1):
        with draft.catch_errors(entry, part := f"{noun} {number}"):
            if (kind := _TYPES.get(type_name(entry))) and (operand := kind.operand_of(entry)):
                assertions.append(kind.build(operand, entry, read_options(entry)))
            else:
                assertions.append(read_assertion(entry, draft.label(part), _TYPES))
    return assertions


def read_entities(context: FileContext) -> tuple[Entities | None, str | None, list[Path]]:
    """Read all fixture files of the project.

    Returns their entities as one set, the error that every case gets if a file is invalid, and the paths of the files.
    """
    records: dict[str, dict[str, Any]] = {}
    relations = []
    problems: list[LoadError] = []
    roots = [root for path in _entity_files(context) if (root := _include(path, context, problems)) is not None]
    for root in roots:
        mark_read(root, "name", "slug", "description")
        if not isinstance(root["entities"].data, list):
            problems.append(root.error('It has no list of "entities". Add one, each with "ref", "type" and "data".'))
            continue
        for entry in root["entities"].items():
            try:
                record = _entity(entry)
                if records.setdefault(record["ref"], record) is not record:
                    raise entry.error(f'The ref "{shorten(record["ref"], 80)}" is taken. Give each entity its own.')
            except LoadError as error:
                entry.mark_read()
                problems.append(error)
    for entry in (entry for root in roots for entry in root["relations"].items()):
        try:
            relations.append(_relation(entry, records))
        except LoadError as error:
            entry.mark_read()
            problems.append(error)
    for problem in problems:
        path = problem.path or context.file
        document = context.included.setdefault(path, Document(path, Tree(None, dict)))
        document.findings.append(Finding(path, problem.line, "bad-fixture", "error", problem.message))
    entities = (
        as_entities({"entities": list(records.values()), "relations": relations}) if roots and not problems else None
    )
    return entities, ErrorKind.FIXTURE.with_message(str(problems[0])) if problems else None, list(context.included)


def _entity_files(context: FileContext) -> list[Path]:
    """List the fixture files in `fixtures/` beside `evals/`, and those in or beside the suite's own folder."""
    own = layout.eval_folder(context.file) or context.file.parent
    folders = [own / "fixtures", context.file.parent / "fixtures", context.file.parent]
    if own.name in layout.EVAL_FOLDERS:
        folders.insert(0, own.parent / "fixtures")
    listed = (folder for folder in dict.fromkeys(folders) if os.path.isdir(folder) and os.access(folder, os.R_OK))
    return [folder / name for folder in listed for name in sorted(os.listdir(folder)) if ENTITY_FILE.fullmatch(name)]


def _include(path: Path, context: FileContext, problems: list[LoadError]) -> Value | None:
    """Parse a fixture file. If that fails, add the error to `problems` and return `None`."""
    try:
        if path.is_symlink():
            fixtures.find(path.name, [path.parent], context)
        return context.include(path)
    except FixtureError as error:
        problems.append(LoadError(str(error), path))
    except LoadError as error:
        problems.append(error)
    return None


def _entity(entry: Value) -> dict[str, Any]:
    return {
        "ref": _required_word(entry["ref"]),
        "type": _required_word(entry["type"]),
        "data": as_dict(entry["data"]),
        "status": entry["status"].optional_text() or "active",
    }


def _relation(entry: Value, records: dict[str, dict[str, Any]]) -> dict[str, Any]:
    ends = {key: _required_word(entry[key]) for key in ("from", "to")}
    for key, ref in ends.items():
        if ref not in records:
            raise entry[key].error(f'No entity has the ref "{shorten(ref, 80)}". {suggestion(ref, records)}')
    return {**ends, "type": _required_word(entry["type"]), "metadata": as_dict(entry["metadata"])}


def _required_word(value: Value) -> str:
    if not value.text().strip():
        raise value.error(f'"{value.keys[-1]}" is blank. Fill it in.')
    return value.text().strip()


STRUERE = Dialect('"cases:" with "turns:" (Struere)', ("turns", "judgeModel"), _recognises, _read)
