"""The `evals.json` of Agent Skills, and what other dialects of that shape share with it."""

from collections.abc import Callable
from itertools import chain, repeat
from pathlib import Path
from typing import Any

from skilleval.assertions import Criterion
from skilleval.core.case import Turn
from skilleval.core.suite import Trigger
from skilleval.loaders import fixtures, names
from skilleval.loaders.case_lists import all_entries, further_lists
from skilleval.loaders.cases import Draft, prose, read_cases, read_limits, words
from skilleval.loaders.check_lists import read_checks, read_turn_checks
from skilleval.loaders.dialect import Contents, Dialect, Site, are_results, entries, has, is_result, maps
from skilleval.loaders.own_runner import read_grader, read_workspace
from skilleval.loaders.prompts import dialogue_of, naming_files, read_turns
from skilleval.loaders.trigger_sets import read_triggers
from skilleval.reading.document import Value, is_flag

_ASKS = (*names.PROMPT, *names.DIALOGUE)
_TELLING = tuple(key for key in names.CHECKS if key not in names.COMMONPLACE)


def holds_evals(root: Value, site: Site) -> bool:
    listed = entries(root, names.CASES)
    if _is_one_case(root):
        return site.among_evals and not (is_result(root.data) or has(root.data, names.RUN_RECORD))
    if are_results(listed):
        return False
    if not listed and site.among_evals and further_lists(root):
        return True
    if listed.keys == ("evals",):
        found = maps(listed) or ([listed.data] if isinstance(listed.data, dict) else [])
        return listed.data == [] or any(has(entry, (*_ASKS, *names.GRADED_BY)) for entry in found)
    return any(_is_case(entry, site) for entry in maps(listed))


def _is_case(entry: dict[str, Any], site: Site) -> bool:
    """Any program's test data may pair an `input` with an `expected_output`, so away from evals it takes more."""
    if site.among_evals:
        return "prompt" in entry or (has(entry, _ASKS) and has(entry, names.GRADED_BY))
    return has(entry, names.PROMPT) and (has(entry, _TELLING) or ("prompt" in entry and "expected_output" in entry))


def _is_one_case(root: Value) -> bool:
    data = root.data
    if not isinstance(data, dict) or has(data, names.CASES):
        return False
    return has(data, names.PROMPT) and has(data, (*names.GRADED_BY, *names.SETUP))


def read_evals(root: Value, site: Site, locate: fixtures.Locate, finish: Callable[[Draft], None]) -> Contents:
    """A file of this shape. `locate` is the dialect's rule for fixtures, and `finish` has the last word on a case."""
    triggers, queries = read_triggers(root, root.first(*names.TRIGGERS))
    skills: dict[str, str] = {}

    def fill(draft: Draft) -> None:
        entry, turns = draft.entry, []
        with draft.reading(entry.first(*names.PROMPT)):
            turns = read_turns(entry)
            draft.fields["prompt"] = turns[0]
        if site.shared and (skill := entry.first(*names.SKILL)):
            with draft.reading(skill):
                skills[draft.id] = skill.text().strip()
        holders = [entry, *(entry[key] for key in names.SECTIONS if isinstance(entry.data.get(key), dict))]
        _read_settings(draft, holders)
        read_checks(draft, holders, root.first(*names.COMMON_CHECKS))
        by_turn = [read_turn_checks(draft, turn) for turn in dialogue_of(entry)] if turns else []
        for holder in (entry, entry.first(*names.PROMPT)):
            for files in holder.each(*names.FILES):
                fixtures.read_files(draft, files, site, locate)
        read_workspace(draft, (entry, root), site, locate)
        read_grader(draft, (entry, root))
        fixtures.report_unlisted(draft, "\n".join(turns), site)
        with draft.reading(entry.first(*names.SHOULD_TRIGGER)):
            if (opens := _should_open(entry, site)) is not None and turns:
                triggers.append(Trigger(turns[0], opens, skill=skills.get(draft.id)))
        finish(draft)
        if len(turns) > 1 or any(by_turn):
            said = (draft.fields.pop("prompt"), *turns[1:])
            draft.fields["turns"] = list(map(Turn, said, chain(by_turn, repeat([]))))

    listed = entries(root, names.CASES)
    if listed and not isinstance(listed.data, list):
        raise listed.error(f'"{listed.keys[-1]}" must be a list of cases. Put them between [ and ].')
    cases = read_cases([root] if _is_one_case(root) else all_entries(root, listed), fill)
    about = {"description": root["description"].text()} if isinstance(root["description"].data, str) else {}
    models, tags = words(root["models"]), words(root["tags"])
    return Contents(cases, triggers, models=models, tags=tags, skills=skills, queries=queries, about=about)


def _should_open(entry: Value, site: Site) -> bool | None:
    if label := entry.first(*names.SHOULD_TRIGGER):
        return label.flag()
    if site.skill and entry.data.get("expected_skill", "") in (None, site.skill.name):
        return bool(entry["expected_skill"])
    return None


def _read_settings(draft: Draft, holders: list[Value]) -> None:
    draft.take("name", Value.text, *names.NAME)
    draft.take("tags", words)
    read_limits(draft, draft.entry)
    expected = [value for holder in holders for value in holder.each(*names.EXPECTED_OUTPUT)]
    written = draft.entry.data
    as_text = [key for key in names.EXPECTED if isinstance(written.get(key), str) and not is_flag(written[key])]
    expected += draft.entry.each(*as_text)
    if expected:
        draft.fields["expected_output"] = "\n".join(dict.fromkeys(map(prose, expected)))


def locate_fixture(written: str, site: Site) -> tuple[str, Path]:
    bases = (site.skill, site.file.parent, site.repository, site.file.parent.parent)
    return fixtures.without_parents(written), fixtures.find(written, bases, site)


def _finish(draft: Draft) -> None:
    # The checks that every case shares say nothing of this case's own task.
    if not draft.has_own_checks and (expected := draft.fields.get("expected_output", "").strip()):
        draft.assertions.insert(0, Criterion(expected))
    if "prompt" in draft.fields:
        draft.fields["prompt"] = naming_files(draft.fields["prompt"], draft.files)


def _read(root: Value, site: Site) -> Contents:
    return read_evals(root, site, locate_fixture, _finish)


AGENT_SKILLS = Dialect(
    '{"evals": [{"prompt": ..., "assertions": [...]}]}', ("evals", "expected_output", *_TELLING), holds_evals, _read
)
