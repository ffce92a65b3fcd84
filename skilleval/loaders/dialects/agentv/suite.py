"""An AgentV file as a whole: recognising it, reading its settings, and pairing its prompts with its tests."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from attrs import evolve

from skilleval.loaders import aliases
from skilleval.loaders.cases import CaseDraft, case_id, read_cases_with
from skilleval.loaders.dialects.agentv.case import read_test, target_names
from skilleval.loaders.dialects.agentv.messages import are_messages, is_message
from skilleval.loaders.dialects.agentv.rows import ASSERT, MAX_CASES, TESTS, TOO_MANY_CASES, RowReader
from skilleval.loaders.dialects.trigger_sets import read_triggers
from skilleval.loaders.eval_file import Dialect, FileContents, FileContext, are_results
from skilleval.loaders.values import has_any, maps_in, mark_read, text_list
from skilleval.reading.document import Value

_INPUT_KEYS = ("input", "input_messages", "input_files", "vars", "turns")
_GRADING_KEYS = (*ASSERT, "criteria", "expected_outcome", "rubrics")
_SUITE_KEYS = (*ASSERT, "prompts", "execution", "workspace", "environment", "default_test", "target", "dataset")
_OTHER_LISTS = tuple(key for key in aliases.CASES if key not in (*TESTS, "scenarios"))
_SIDECARS = (".eval.yaml", ".eval.yml", ".yaml", ".yml")
_IGNORED_KEYS = ("version", "author", "license", "requires", "category", "metadata", "governance", "evaluator")


def _recognises(root: Value, context: FileContext) -> bool:
    data = root.data
    if isinstance(data, list) or _is_row(data):
        rows = maps_in(root) if isinstance(data, list) else [data]
        return context.among_evals and not are_results(root) and any(_is_row(row) for row in rows)
    if not isinstance(data, dict) or has_any(data, _OTHER_LISTS):
        return False
    tests = root.first(*TESTS)
    if root["scenarios"] and "prompts" in data:
        return True
    if not tests:
        return (
            context.among_evals
            and has_any(data, _SUITE_KEYS)
            and (has_any(data, TESTS) or bool(_jsonl_for(context.file)))
        )
    if are_results(tests) or context.file.name.startswith("promptfoo"):
        return False
    if isinstance(tests.data, str) or any(isinstance(entry.data, str) for entry in tests.items()):
        return has_any(data, _SUITE_KEYS) or (context.among_evals and has_any(data, ("name", "description")))
    if any(has_any(row, ("prompt", "query", "cmd", "command")) for row in maps_in(tests)):
        return False
    shared = has_any(data, (*ASSERT, "default_test"))
    loose = context.among_evals and not os.path.basename(context.file).endswith(".json")
    return any(
        (has_any(row, _INPUT_KEYS) and (shared or has_any(row, _GRADING_KEYS) or (loose and "expected_output" in row)))
        or (
            context.among_evals
            and "id" in row
            and has_any(row, (*_GRADING_KEYS, "turns"))
            and not has_any(row, aliases.PROMPT)
        )
        for row in maps_in(tests)
    )


def _is_row(data: Any) -> bool:
    """Whether this is an AgentV test that can't also be a case of Agent Skills."""
    if not isinstance(data, dict) or "input" not in data or has_any(data, (*TESTS, *aliases.CASES, *aliases.RESULT)):
        return False
    if data.keys() >= aliases.SCORED:
        return False
    return has_any(data, ("criteria", "assert")) or (are_messages(data["input"]) and has_any(data, _GRADING_KEYS))


def _jsonl_for(sidecar: Path) -> Path | None:
    """Find the JSON Lines file of tests that belongs to a YAML file with only settings."""
    stem = next((sidecar.name.removesuffix(end) for end in _SIDECARS if sidecar.name.endswith(end)), None)
    found = (sidecar.with_name(f"{name}.jsonl") for name in (stem, *(["cases"] if stem == "suite" else [])) if name)
    return next(filter(os.path.isfile, found), None)


def _settings_and_tests(root: Value, context: FileContext, rows: RowReader) -> tuple[Value, list[Value]]:
    """Return the suite's settings and its tests. One of the two may be in another file beside this one."""
    if isinstance(root.data, dict) and not _is_row(root.data):
        if not (root.first(*TESTS) or root["scenarios"]) and (lines := _jsonl_for(context.file)):
            root = evolve(root, data=root.data | {"tests": lines.name})
        return root, rows.read(root)
    beside = (context.file.with_name(context.file.stem + end) for end in _SIDECARS)
    sidecar = next((path for path in beside if os.path.isfile(path) and _jsonl_for(path) == context.file), None)
    if sidecar is None:
        return Value(root.document, ("settings",), None), list(root.items())
    rows.sources.append(sidecar)
    return context.include(sidecar), list(root.items())


def _read(root: Value, context: FileContext) -> FileContents:
    rows = RowReader(context)
    is_part = isinstance(root.data, list) or _is_row(root.data)
    root, tests = _settings_and_tests(root, context, rows)
    mark_read(root, *_IGNORED_KEYS)
    mark_read(root["execution"], "workers", "fail_on_error", "cache")
    mark_read(root["evaluate_options"], "max_concurrency")
    mentioned_skills: list[str] = []
    triggers, queries = read_triggers(root, root.first(*aliases.TRIGGERS))
    cases = read_cases_with(_matrix(root, tests, context, mentioned_skills))
    if not cases:
        root.mark_read()
    name, targets = root.first("name", "suite", "dataset").optional_text(), target_names(root)
    suite_arguments = {
        "slug": name,
        "description": root["description"].optional_text(),
        "agent": targets[0] if len(targets) == 1 else None,
    }
    return FileContents(
        cases,
        triggers,
        queries=queries,
        name=name,
        suite_arguments=suite_arguments,
        tags=_tags(root["tags"]),
        models=text_list(root["models"]),
        mentioned_skills=list(dict.fromkeys(mentioned_skills)),
        sources=rows.sources,
        is_part=is_part,
    )


def _tags(tags: Value) -> list[str]:
    if isinstance(tags.data, dict):
        return [f"{key}={word}" for key in tags.data for word in text_list(tags[key])]
    return text_list(tags)


def _matrix(
    root: Value, tests: list[Value], context: FileContext, mentioned_skills: list[str]
) -> Iterator[tuple[Value, Callable[[CaseDraft], None]]]:
    """Yield an entry and its reader for each pair of a test and a prompt."""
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
            yield (
                entry,
                partial(read_test, root=root, prompt=prompt, context=context, mentioned_skills=mentioned_skills),
            )


AGENTV = Dialect('"tests:" with "input:" or "vars:" (AgentV)', (*TESTS, "scenarios", "criteria"), _recognises, _read)
