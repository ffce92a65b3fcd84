"""The `evals.json` of Agent Skills. Other dialects with the same shape reuse `has_evals` and `read_evals`."""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import chain, repeat
from pathlib import Path
from typing import Any

from skilleval.assertions import Criterion
from skilleval.core import validators
from skilleval.core.case import Turn
from skilleval.core.errors import FixtureError
from skilleval.core.suite import Trigger
from skilleval.loaders import aliases, fixtures
from skilleval.loaders.assertions import read_case_assertions, read_turn_assertions
from skilleval.loaders.cases import (
    CaseDraft,
    case_entries,
    dialogue_of,
    extra_case_lists,
    read_cases,
    read_limits,
    read_turns,
    with_file_list,
)
from skilleval.loaders.dialects.trigger_sets import read_triggers
from skilleval.loaders.eval_file import Dialect, FileContents, FileContext, are_results, is_result
from skilleval.loaders.fixtures import Locate, locate_fixture, read_files, report_unlisted
from skilleval.loaders.values import as_json, as_prose, has_any, key_of, main_list, maps_in, text_list
from skilleval.reading.document import Value, is_flag

_INPUT_KEYS = (*aliases.PROMPT, *aliases.DIALOGUE)
_DISTINCTIVE_CHECKS = tuple(key for key in aliases.CHECKS if key not in aliases.GENERIC_CHECKS)
_SETUP_KEYS = (*aliases.WORKSPACE, *aliases.SETUP)
_GRADER_KEYS = (*aliases.GRADER, *aliases.GRADING_COMMAND)
_PROGRAM = re.compile(r"""\w\.(?:sh|bash|py|[cm]?js|ts|rb|ps1)\b|"(?:script|command|cmd|run)":|^"\./""")


def has_evals(root: Value, context: FileContext) -> bool:
    """Whether a file has cases in the shape of Agent Skills."""
    listed = main_list(root, aliases.CASES)
    if _is_one_case(root):
        return context.among_evals and not (is_result(root.data) or has_any(root.data, aliases.RUN_RECORD))
    if are_results(listed):
        return False
    if not listed and context.among_evals and extra_case_lists(root):
        return True
    if listed.keys == ("evals",):
        found = maps_in(listed) or ([listed.data] if isinstance(listed.data, dict) else [])
        return listed.data == [] or any(has_any(entry, (*_INPUT_KEYS, *aliases.GRADED_BY)) for entry in found)
    return any(_is_case(entry, context) for entry in maps_in(listed))


def _is_case(entry: dict[str, Any], context: FileContext) -> bool:
    """Whether an entry is a case.

    Any program's test data may have `input` and `expected_output`, so a file away from evals needs more evidence.
    """
    if context.among_evals:
        return "prompt" in entry or (has_any(entry, _INPUT_KEYS) and has_any(entry, aliases.GRADED_BY))
    return has_any(entry, aliases.PROMPT) and (
        has_any(entry, _DISTINCTIVE_CHECKS) or ("prompt" in entry and "expected_output" in entry)
    )


def _is_one_case(root: Value) -> bool:
    """Whether the whole file is a single case."""
    data = root.data
    if not isinstance(data, dict) or has_any(data, aliases.CASES):
        return False
    return has_any(data, aliases.PROMPT) and has_any(data, (*aliases.GRADED_BY, *aliases.SETUP))


def _read(root: Value, context: FileContext) -> FileContents:
    return read_evals(root, context, locate_fixture, _finish)


def _finish(draft: CaseDraft) -> None:
    """Grade the expected output if the case has no assertions of its own, and list its files in the prompt."""
    # The file's common assertions don't cover this case's own task, so they don't replace the expected output.
    if not draft.has_own_checks and (expected := draft.fields.get("expected_output", "").strip()):
        draft.assertions.insert(0, Criterion(expected))
    if "prompt" in draft.fields:
        draft.fields["prompt"] = with_file_list(draft.fields["prompt"], draft.files)


def read_evals(root: Value, context: FileContext, locate: Locate, finish: Callable[[CaseDraft], None]) -> FileContents:
    """Read a file of this shape. `locate` is the dialect's rule for fixtures, and `finish` completes each case."""
    triggers, queries = read_triggers(root, root.first(*aliases.TRIGGERS))
    case_skills: dict[str, str] = {}

    def fill(draft: CaseDraft) -> None:
        entry, turns = draft.entry, []
        with draft.catch_errors(entry.first(*aliases.PROMPT)):
            turns = read_turns(entry)
            draft.fields["prompt"] = turns[0]
        if context.shared and (skill := entry.first(*aliases.SKILL)):
            with draft.catch_errors(skill):
                case_skills[draft.id] = skill.text().strip()
        sections = [entry, *(entry[key] for key in aliases.SECTIONS if isinstance(entry.data.get(key), dict))]
        _read_settings(draft, sections)
        read_case_assertions(draft, sections, root.first(*aliases.COMMON_CHECKS))
        by_turn = [read_turn_assertions(draft, turn) for turn in dialogue_of(entry)] if turns else []
        for section in (entry, entry.first(*aliases.PROMPT)):
            for files in section.each(*aliases.FILES):
                read_files(draft, files, context, locate)
        _read_workspace(draft, (entry, root), context, locate)
        _skip_if_own_grader(draft, (entry, root))
        report_unlisted(draft, "\n".join(turns), context)
        with draft.catch_errors(entry.first(*aliases.SHOULD_TRIGGER)):
            if (opens := _should_open(entry, context)) is not None and turns:
                triggers.append(Trigger(turns[0], opens, skill=case_skills.get(draft.id)))
        finish(draft)
        if len(turns) > 1 or any(by_turn):
            prompts = (draft.fields.pop("prompt"), *turns[1:])
            draft.fields["turns"] = list(map(Turn, prompts, chain(by_turn, repeat([]))))

    listed = main_list(root, aliases.CASES)
    if listed and not isinstance(listed.data, list):
        raise listed.error(f'"{listed.keys[-1]}" must be a list of cases. Put them between [ and ].')
    cases = read_cases([root] if _is_one_case(root) else case_entries(root, listed), fill)
    suite_arguments = {"description": root["description"].text()} if isinstance(root["description"].data, str) else {}
    models, tags = text_list(root["models"]), text_list(root["tags"])
    return FileContents(
        cases,
        triggers,
        models=models,
        tags=tags,
        case_skills=case_skills,
        queries=queries,
        suite_arguments=suite_arguments,
    )


def _should_open(entry: Value, context: FileContext) -> bool | None:
    """Whether the case says that its prompt should open the skill, or `None` if it does not say."""
    if label := entry.first(*aliases.SHOULD_TRIGGER):
        return label.flag()
    if context.skill and entry.data.get("expected_skill", "") in (None, context.skill.name):
        return bool(entry["expected_skill"])
    return None


def _read_settings(draft: CaseDraft, sections: list[Value]) -> None:
    draft.read_field("name", Value.text, *aliases.NAME)
    draft.read_field("tags", text_list)
    read_limits(draft, draft.entry)
    expected = [value for section in sections for value in section.each(*aliases.EXPECTED_OUTPUT)]
    written = draft.entry.data
    as_text = [key for key in aliases.EXPECTED if isinstance(written.get(key), str) and not is_flag(written[key])]
    expected += draft.entry.each(*as_text)
    if expected:
        draft.fields["expected_output"] = "\n".join(dict.fromkeys(map(as_prose, expected)))


def _skip_if_own_grader(draft: CaseDraft, sections: Iterable[Value]) -> None:
    """Skip a case that names a grading program for the author's own runner.

    Nothing says how to call such a program, and without it the case could pass unchecked.
    """
    for section in (
        section for section in sections if isinstance(section.data, dict) and has_any(section.data, _GRADER_KEYS)
    ):
        for key in (key for key in _GRADER_KEYS if section.data.get(key)):
            # Anything else, such as the name of a model, stays an unread key.
            if key in aliases.GRADING_COMMAND or _PROGRAM.search(
                as_json(Value(section.document, (), section.data[key]))
            ):
                hint = 'Run it from an assertion instead: {"type": "command", "run": "..."}.'
                draft.skip_unsupported(section[key], f'the program under "{key}"', hint)
                return


def _read_workspace(draft: CaseDraft, sections: Iterable[Value], context: FileContext, locate: fixtures.Locate) -> None:
    """Read the set-up that was written for the author's own runner.

    A folder becomes the workspace, and a file or a map of `files` becomes fixtures. Anything else skips the case.
    """
    for section in (
        section for section in sections if isinstance(section.data, dict) and has_any(section.data, _SETUP_KEYS)
    ):
        found = [value for value in section.each(*_SETUP_KEYS) if not is_flag(value.data)]
        for value in found:
            if isinstance(value.data, dict) and value.data.keys() == {"files"}:
                fixtures.read_files(draft, value["files"], context, locate)
            elif key_of(value) not in aliases.WORKSPACE or not all(
                _try_add_fixture(draft, one, context, locate) for one in value.items()
            ):
                hint = 'Put what the agent should find in a folder, and name that as "workspace".'
                draft.skip_unsupported(value, f'the set-up under "{key_of(value)}"', hint)
        if found:
            return


def _try_add_fixture(draft: CaseDraft, value: Value, context: FileContext, locate: fixtures.Locate) -> bool:
    """Add the file or folder that `value` names, and return whether it can be used as it is."""
    if not (isinstance(value.data, str) and (found := _find_by_path_or_name(value, context, locate))):
        return False
    destination, source = found
    is_folder = source.is_dir()
    if is_folder and os.path.isfile(source / "setup.sh"):
        return False  # The folder is only the input of that script.
    if not is_folder and ("fixture" not in key_of(value).lower() or _PROGRAM.search(destination)):
        return False  # It may be a script that makes the workspace.
    with draft.catch_errors(value):
        fixtures.add_file(draft, value, "." if is_folder else destination, source, context)
    return True


def _find_by_path_or_name(value: Value, context: FileContext, locate: fixtures.Locate) -> tuple[str, Path] | None:
    for folder in ("", "fixtures/"):
        with suppress(FixtureError):
            destination, source = locate(folder + fixtures.relative_path(value), context)
            return validators.workspace_path(destination), source
    return None


AGENT_SKILLS = Dialect(
    '{"evals": [{"prompt": ..., "assertions": [...]}]}',
    ("evals", "expected_output", *_DISTINCTIVE_CHECKS),
    has_evals,
    _read,
)
