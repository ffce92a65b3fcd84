"""An AgentV file as a whole: whether it is one, its settings, and its matrix of prompts and tests."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from attrs import evolve

from skilleval.loaders import aliases
from skilleval.loaders.cases import CaseDraft, case_id, read_entries
from skilleval.loaders.dialects.agentv.case import read_test, targets
from skilleval.loaders.dialects.agentv.messages import are_messages, is_message
from skilleval.loaders.dialects.agentv.rows import ASSERT, MAX_CASES, TESTS, TOO_MANY_CASES, Rows
from skilleval.loaders.dialects.trigger_sets import read_triggers
from skilleval.loaders.eval_file import Dialect, FileContents, FileContext, are_results
from skilleval.loaders.values import has, maps, note, words
from skilleval.reading.document import Value

_ASKS = ("input", "input_messages", "input_files", "vars", "turns")
_GRADES = (*ASSERT, "criteria", "expected_outcome", "rubrics")
_OF_A_SUITE = (*ASSERT, "prompts", "execution", "workspace", "environment", "default_test", "target", "dataset")
_OTHER_LISTS = tuple(key for key in aliases.CASES if key not in (*TESTS, "scenarios"))
_SIDECARS = (".eval.yaml", ".eval.yml", ".yaml", ".yml")
_FOR_PEOPLE = ("version", "author", "license", "requires", "category", "metadata", "governance", "evaluator")


def _recognises(root: Value, site: FileContext) -> bool:
    data = root.data
    if isinstance(data, list) or _is_row(data):
        rows = maps(root) if isinstance(data, list) else [data]
        return site.among_evals and not are_results(root) and any(_is_row(row) for row in rows)
    if not isinstance(data, dict) or has(data, _OTHER_LISTS):
        return False
    tests = root.first(*TESTS)
    if root["scenarios"] and "prompts" in data:
        return True
    if not tests:
        return site.among_evals and has(data, _OF_A_SUITE) and (has(data, TESTS) or bool(_lines_beside(site.file)))
    if are_results(tests) or site.file.name.startswith("promptfoo"):
        return False
    if isinstance(tests.data, str) or any(isinstance(entry.data, str) for entry in tests.items()):
        return has(data, _OF_A_SUITE) or (site.among_evals and has(data, ("name", "description")))
    if any(has(row, ("prompt", "query", "cmd", "command")) for row in maps(tests)):
        return False
    shared = has(data, (*ASSERT, "default_test"))
    loose = site.among_evals and not os.path.basename(site.file).endswith(".json")
    return any(
        (has(row, _ASKS) and (shared or has(row, _GRADES) or (loose and "expected_output" in row)))
        or (site.among_evals and "id" in row and has(row, (*_GRADES, "turns")) and not has(row, aliases.PROMPT))
        for row in maps(tests)
    )


def _is_row(data: Any) -> bool:
    """Whether this is a test that could not as well be a case of Agent Skills."""
    if not isinstance(data, dict) or "input" not in data or has(data, (*TESTS, *aliases.CASES, *aliases.RESULT)):
        return False
    if data.keys() >= aliases.SCORED:
        return False
    return has(data, ("criteria", "assert")) or (are_messages(data["input"]) and has(data, _GRADES))


def _lines_beside(sidecar: Path) -> Path | None:
    """The JSON Lines file that a YAML file without tests has the settings for."""
    stem = next((sidecar.name.removesuffix(end) for end in _SIDECARS if sidecar.name.endswith(end)), None)
    found = (sidecar.with_name(f"{name}.jsonl") for name in (stem, *(["cases"] if stem == "suite" else [])) if name)
    return next(filter(os.path.isfile, found), None)


def _whole(root: Value, site: FileContext, rows: Rows) -> tuple[Value, list[Value]]:
    """The suite's settings and its tests, whichever of the two the file holds."""
    if isinstance(root.data, dict) and not _is_row(root.data):
        if not (root.first(*TESTS) or root["scenarios"]) and (lines := _lines_beside(site.file)):
            root = evolve(root, data=root.data | {"tests": lines.name})
        return root, rows.of(root)
    beside = (site.file.with_name(site.file.stem + end) for end in _SIDECARS)
    sidecar = next((path for path in beside if os.path.isfile(path) and _lines_beside(path) == site.file), None)
    if sidecar is None:
        return Value(root.document, ("settings",), None), list(root.items())
    rows.answers.append(sidecar)
    return site.include(sidecar), list(root.items())


def _read(root: Value, site: FileContext) -> FileContents:
    rows = Rows(site)
    is_part = isinstance(root.data, list) or _is_row(root.data)
    root, tests = _whole(root, site, rows)
    note(root, *_FOR_PEOPLE)
    note(root["execution"], "workers", "fail_on_error", "cache")
    note(root["evaluate_options"], "max_concurrency")
    mentioned: list[str] = []
    triggers, queries = read_triggers(root, root.first(*aliases.TRIGGERS))
    cases = read_entries(_matrix(root, tests, site, mentioned))
    if not cases:
        root.pass_over()
    name, run_by = root.first("name", "suite", "dataset").optional_text(), targets(root)
    about = {
        "slug": name,
        "description": root["description"].optional_text(),
        "agent": run_by[0] if len(run_by) == 1 else None,
    }
    return FileContents(
        cases,
        triggers,
        queries=queries,
        name=name,
        about=about,
        tags=_tags(root["tags"]),
        models=words(root["models"]),
        mentioned=list(dict.fromkeys(mentioned)),
        answers=rows.answers,
        is_part=is_part,
    )


def _tags(tags: Value) -> list[str]:
    if isinstance(tags.data, dict):
        return [f"{key}={word}" for key in tags.data for word in words(tags[key])]
    return words(tags)


def _matrix(
    root: Value, tests: list[Value], site: FileContext, mentioned: list[str]
) -> Iterator[tuple[Value, Callable[[CaseDraft], None]]]:
    """Each test with each prompt."""
    listed = root["prompts"]
    prompts = [listed] if isinstance(listed.data, list) and any(map(is_message, listed.data)) else list(listed.items())
    if len(prompts) * len(tests) > MAX_CASES:
        raise listed.error(TOO_MANY_CASES)
    for test in tests:
        for number, prompt in enumerate(prompts or [listed], 1):
            entry = test
            if len(prompts) > 1 and isinstance(test.data, dict):
                label = prompt.first("id", "label").optional_text() if prompt.first("prompt", "raw") else None
                entry = evolve(test, data=test.data | {"id": f"{case_id(test)}/{label or f'prompt-{number}'}"})
            yield entry, partial(read_test, root=root, prompt=prompt, site=site, mentioned=mentioned)


AGENTV = Dialect('"tests:" with "input:" or "vars:" (AgentV)', (*TESTS, "scenarios", "criteria"), _recognises, _read)
