"""Keys that an author wrote for their own runner: what we can't do in its place skips the case."""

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
from skilleval.loaders.assertions import read_checks, read_turn_checks
from skilleval.loaders.cases import (
    CaseDraft,
    all_entries,
    dialogue_of,
    further_lists,
    naming_files,
    read_cases,
    read_limits,
    read_turns,
)
from skilleval.loaders.dialects.trigger_sets import read_triggers
from skilleval.loaders.eval_file import Dialect, FileContents, FileContext, are_results, is_result
from skilleval.loaders.fixtures import Locate, locate_fixture, read_files, report_unlisted
from skilleval.loaders.values import as_json, entries, has, key_of, maps, prose, words
from skilleval.reading.document import Value, is_flag

# MERGED FROM loaders.agent_skills: The `evals.json` of Agent Skills, and what other dialects of that shape share with it.


_ASKS = (*aliases.PROMPT, *aliases.DIALOGUE)
_TELLING = tuple(key for key in aliases.CHECKS if key not in aliases.COMMONPLACE)


def holds_evals(root: Value, site: FileContext) -> bool:
    listed = entries(root, aliases.CASES)
    if _is_one_case(root):
        return site.among_evals and not (is_result(root.data) or has(root.data, aliases.RUN_RECORD))
    if are_results(listed):
        return False
    if not listed and site.among_evals and further_lists(root):
        return True
    if listed.keys == ("evals",):
        found = maps(listed) or ([listed.data] if isinstance(listed.data, dict) else [])
        return listed.data == [] or any(has(entry, (*_ASKS, *aliases.GRADED_BY)) for entry in found)
    return any(_is_case(entry, site) for entry in maps(listed))


def _is_case(entry: dict[str, Any], site: FileContext) -> bool:
    """Any program's test data may pair an `input` with an `expected_output`, so away from evals it takes more."""
    if site.among_evals:
        return "prompt" in entry or (has(entry, _ASKS) and has(entry, aliases.GRADED_BY))
    return has(entry, aliases.PROMPT) and (has(entry, _TELLING) or ("prompt" in entry and "expected_output" in entry))


def _is_one_case(root: Value) -> bool:
    data = root.data
    if not isinstance(data, dict) or has(data, aliases.CASES):
        return False
    return has(data, aliases.PROMPT) and has(data, (*aliases.GRADED_BY, *aliases.SETUP))


def read_evals(root: Value, site: FileContext, locate: Locate, finish: Callable[[CaseDraft], None]) -> FileContents:
    """A file of this shape. `locate` is the dialect's rule for fixtures, and `finish` has the last word on a case."""
    triggers, queries = read_triggers(root, root.first(*aliases.TRIGGERS))
    skills: dict[str, str] = {}

    def fill(draft: CaseDraft) -> None:
        entry, turns = draft.entry, []
        with draft.reading(entry.first(*aliases.PROMPT)):
            turns = read_turns(entry)
            draft.fields["prompt"] = turns[0]
        if site.shared and (skill := entry.first(*aliases.SKILL)):
            with draft.reading(skill):
                skills[draft.id] = skill.text().strip()
        holders = [entry, *(entry[key] for key in aliases.SECTIONS if isinstance(entry.data.get(key), dict))]
        _read_settings(draft, holders)
        read_checks(draft, holders, root.first(*aliases.COMMON_CHECKS))
        by_turn = [read_turn_checks(draft, turn) for turn in dialogue_of(entry)] if turns else []
        for holder in (entry, entry.first(*aliases.PROMPT)):
            for files in holder.each(*aliases.FILES):
                read_files(draft, files, site, locate)
        read_workspace(draft, (entry, root), site, locate)
        read_grader(draft, (entry, root))
        report_unlisted(draft, "\n".join(turns), site)
        with draft.reading(entry.first(*aliases.SHOULD_TRIGGER)):
            if (opens := _should_open(entry, site)) is not None and turns:
                triggers.append(Trigger(turns[0], opens, skill=skills.get(draft.id)))
        finish(draft)
        if len(turns) > 1 or any(by_turn):
            said = (draft.fields.pop("prompt"), *turns[1:])
            draft.fields["turns"] = list(map(Turn, said, chain(by_turn, repeat([]))))

    listed = entries(root, aliases.CASES)
    if listed and not isinstance(listed.data, list):
        raise listed.error(f'"{listed.keys[-1]}" must be a list of cases. Put them between [ and ].')
    cases = read_cases([root] if _is_one_case(root) else all_entries(root, listed), fill)
    about = {"description": root["description"].text()} if isinstance(root["description"].data, str) else {}
    models, tags = words(root["models"]), words(root["tags"])
    return FileContents(cases, triggers, models=models, tags=tags, skills=skills, queries=queries, about=about)


def _should_open(entry: Value, site: FileContext) -> bool | None:
    if label := entry.first(*aliases.SHOULD_TRIGGER):
        return label.flag()
    if site.skill and entry.data.get("expected_skill", "") in (None, site.skill.name):
        return bool(entry["expected_skill"])
    return None


def _read_settings(draft: CaseDraft, holders: list[Value]) -> None:
    draft.take("name", Value.text, *aliases.NAME)
    draft.take("tags", words)
    read_limits(draft, draft.entry)
    expected = [value for holder in holders for value in holder.each(*aliases.EXPECTED_OUTPUT)]
    written = draft.entry.data
    as_text = [key for key in aliases.EXPECTED if isinstance(written.get(key), str) and not is_flag(written[key])]
    expected += draft.entry.each(*as_text)
    if expected:
        draft.fields["expected_output"] = "\n".join(dict.fromkeys(map(prose, expected)))


def _finish(draft: CaseDraft) -> None:
    # The checks that every case shares say nothing of this case's own task.
    if not draft.has_own_checks and (expected := draft.fields.get("expected_output", "").strip()):
        draft.assertions.insert(0, Criterion(expected))
    if "prompt" in draft.fields:
        draft.fields["prompt"] = naming_files(draft.fields["prompt"], draft.files)


def _read(root: Value, site: FileContext) -> FileContents:
    return read_evals(root, site, locate_fixture, _finish)


AGENT_SKILLS = Dialect(
    '{"evals": [{"prompt": ..., "assertions": [...]}]}', ("evals", "expected_output", *_TELLING), holds_evals, _read
)


_SET_UP = (*aliases.WORKSPACE, *aliases.SETUP)
_GRADING = (*aliases.GRADER, *aliases.GRADING_COMMAND)
_PROGRAM = re.compile(r"""\w\.(?:sh|bash|py|[cm]?js|ts|rb|ps1)\b|"(?:script|command|cmd|run)":|^"\./""")


def read_grader(draft: CaseDraft, holders: Iterable[Value]) -> None:
    """Nothing says how such a program is called, and without it the case could pass unchecked."""
    for holder in (holder for holder in holders if isinstance(holder.data, dict) and has(holder.data, _GRADING)):
        for key in (key for key in _GRADING if holder.data.get(key)):
            # The name of a model, say, stays an unread key.
            if key in aliases.GRADING_COMMAND or _PROGRAM.search(as_json(Value(holder.document, (), holder.data[key]))):
                cure = 'Run it from an assertion instead: {"type": "command", "run": "..."}.'
                draft.lacks(holder[key], f'the program under "{key}"', cure)
                return


def read_workspace(draft: CaseDraft, holders: Iterable[Value], site: FileContext, locate: fixtures.Locate) -> None:
    """A folder is the workspace, and a file or a map of `files` is fixtures; we can't tell the rest."""
    for holder in (holder for holder in holders if isinstance(holder.data, dict) and has(holder.data, _SET_UP)):
        found = [value for value in holder.each(*_SET_UP) if not is_flag(value.data)]
        for value in found:
            if isinstance(value.data, dict) and value.data.keys() == {"files"}:
                fixtures.read_files(draft, value["files"], site, locate)
            elif key_of(value) not in aliases.WORKSPACE or not all(
                _stage(draft, one, site, locate) for one in value.items()
            ):
                cure = 'Put what the agent should find in a folder, and name that as "workspace".'
                draft.lacks(value, f'the set-up under "{key_of(value)}"', cure)
        if found:
            return


def _stage(draft: CaseDraft, value: Value, site: FileContext, locate: fixtures.Locate) -> bool:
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


def _by_path_or_name(value: Value, site: FileContext, locate: fixtures.Locate) -> tuple[str, Path] | None:
    for folder in ("", "fixtures/"):
        with suppress(FixtureError):
            place, source = locate(folder + fixtures.relative(value), site)
            return validators.workspace_path(place), source
    return None
