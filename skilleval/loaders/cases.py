"""Reading the parts of a case that all dialects share: its id, policy, limits and prompt, and its errors."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from attrs import Factory, define, evolve

from skilleval.core.case import AssertionLike, Case, Fixture
from skilleval.core.errors import ArgumentError, ErrorKind, FixtureError, LoadError, located
from skilleval.core.text import encodable, shorten, suggestion
from skilleval.loaders import aliases
from skilleval.loaders.eval_file import is_result
from skilleval.loaders.values import (
    as_prose,
    has_any,
    key_of,
    main_list,
    positive_int,
    required_text,
    seconds,
    text_list,
)
from skilleval.reading.document import Value

_POLICIES = ("always", "usually")

_TURNS_HINT = 'List what the user says under "user_turns", or write the case in an EVAL.yaml.'

# By key, the field and its reader. If a field has several keys, the first is read last, so it wins.
_LIMITS: dict[str, tuple[str, Callable[[Value], Any]]] = {
    "max_turns": ("max_turns", positive_int),
    **dict.fromkeys(reversed(aliases.TIMEOUT), ("timeout", seconds)),
    **dict.fromkeys(reversed(aliases.ALLOWED_TOOLS), ("allowed_tools", text_list)),
}


class Unsupported(Exception):
    """A case needs something that skilleval can't provide. The arguments are what it needs and, optionally, a hint."""


@define
class CaseDraft:
    """A case while it is being read.

    Attributes:
        entry: The case as it is written in the file.
        fields: More arguments for `Case`.
        error: Its first problem.
        has_own_checks: Whether it has assertions besides those that the file gives every case.
    """

    entry: Value
    id: str
    assertions: list[AssertionLike] = Factory(list)
    files: dict[str, Fixture] = Factory(dict)
    fields: dict[str, Any] = Factory(dict)
    error: str | None = None
    has_own_checks: bool = False

    def label(self, part: str = "") -> str:
        """Name the case, or a part of it, for a message."""
        return f'case "{shorten(self.id, 80)}"' + (f", {part}" if part else "")

    @contextmanager
    def catch_errors(self, value: Value, part: str = "") -> Iterator[None]:
        """Report an error in reading `value` and continue, so that one pass finds every problem."""
        try:
            yield
        except Unsupported as unsupported:
            self.skip_unsupported(value, *unsupported.args)
        except FixtureError as error:
            self.add_error(value, "bad-fixture", str(error), part, ErrorKind.FIXTURE)
        except LoadError as error:
            elsewhere = error.path not in (None, value.document.path)
            self.add_error(value, "bad-case", str(error) if elsewhere else error.message, part)
        except ArgumentError as error:
            self.add_error(value, "bad-case", str(error), part)

    def add_error(
        self, value: Value, rule: str, problem: str, part: str = "", kind: ErrorKind = ErrorKind.LOAD
    ) -> None:
        """Report an error finding at `value`. The first one becomes the case's error."""
        message = f"{self.label(part)}: {problem}"
        value.mark_read()
        value.report(rule, "error", message)
        self.error = self.error or kind.with_message(located(message, value.document.path, value.line))

    def skip_unsupported(self, value: Value, what: str, hint: str = "skilleval lacks that; replace it.") -> None:
        """Skip the case because it needs `what`. A run without that would give a misleading score."""
        reason = f"it needs {what}."
        value.mark_read()
        value.report("unsupported", "warning", f"{self.label()} is skipped: {reason} {hint}")
        self.fields.setdefault("skip", reason)

    def read_field(self, field: str, read: Callable[[Value], Any], *keys: str) -> None:
        """Set one of the case's fields, if the entry has it under one of `keys` (by default the field's name)."""
        for value in self.entry.each(*keys or (field,)):
            with self.catch_errors(value):
                self.fields[field] = read(value)
            break


def read_cases(entries: Iterable[Value], fill: Callable[[CaseDraft], None]) -> list[Case]:
    """Return one case for each entry, even a bad one. `fill` reads the keys that are specific to the dialect."""
    return read_cases_with((entry, fill) for entry in entries)


def read_cases_with(entries: Iterable[tuple[Value, Callable[[CaseDraft], None]]]) -> list[Case]:
    """Like `read_cases`, but each entry comes with its own `fill`."""
    cases, taken = [], set()
    repeats: Counter[str] = Counter()
    for entry, fill in entries:
        id_field, base_id = entry["id"], case_id(entry)
        draft = CaseDraft(entry, base_id)
        while draft.id in taken:
            repeats[base_id] += 1
            draft.id = f"{base_id}-{repeats[base_id] + 1}"
        taken.add(draft.id)
        if id_field and not isinstance(id_field.data, str):
            draft.add_error(id_field, "bad-case", '"id" must be text or a number.')
        elif id_field and draft.id != base_id:
            draft.add_error(id_field, "repeated-id", f'an earlier case has the id "{base_id}". Give each its own.')
        if isinstance(entry.data, dict):
            draft.read_field("policy", read_policy)
            with draft.catch_errors(entry):
                fill(draft)
        else:
            problem = 'a case must be a map, such as {"prompt": "...", "assertions": ["..."]}.'
            draft.add_error(entry, "bad-case", problem)
        cases.append(_build_case(draft))
    return cases


def case_id(entry: Value) -> str:
    """Return a case's id or name, or else a digest of its prompt, which adding or moving cases does not change."""
    for key in ("id", "name"):
        if isinstance(entry[key].data, str) and entry[key]:
            return entry[key].text().strip()
    prompt = entry.first(*aliases.PROMPT)
    return "case-" + hashlib.sha256(json.dumps(prompt.data if prompt else entry.data).encode()).hexdigest()[:8]


def read_policy(value: Value) -> str:
    if (policy := value.text().strip().lower()) not in _POLICIES:
        raise value.error(f'unknown policy "{shorten(policy, 80)}". {suggestion(policy, _POLICIES)}')
    return policy


def _build_case(draft: CaseDraft) -> Case:
    """Turn a draft into a case. One with nothing to grade is skipped, and an invalid one gets an error."""
    source, fields = draft.entry.document.path, draft.fields
    graded = draft.assertions or any(turn.assertions for turn in fields.get("turns", ()))
    if not (graded or draft.error or fields.get("skip")):
        fields["skip"] = 'it has nothing to grade. Add "assertions".'
        draft.entry.report("nothing-to-grade", "warning", f"{draft.label()}: {fields['skip']}")
    with draft.catch_errors(draft.entry):
        return Case(
            draft.id, assertions=draft.assertions, files=draft.files, source=source, error=draft.error, **fields
        )
    return Case(draft.id, fields.get("prompt"), tags=fields.get("tags", ()), source=source, error=draft.error)


def read_limits(draft: CaseDraft, section: Value) -> None:
    """Read skilleval's own keys that limit the agent. Any dialect may use them."""
    for key, (field, read) in _LIMITS.items():
        if isinstance(section.data, dict) and key in section.data:
            value = section[key]
            if value or (value.data == [] and field == "allowed_tools"):
                with draft.catch_errors(value):
                    draft.fields[field] = read(value)


def extra_case_lists(root: Value) -> list[Value]:
    """Return the lists of cases under keys that the author made up, such as `pressure_tests`."""
    if not isinstance(root.data, dict):
        return []
    taken = (
        *main_list(root, aliases.CASES).keys,
        *aliases.TRIGGERS,
        *aliases.POSITIVE,
        *aliases.NEGATIVE,
        *aliases.RUNS,
    )
    keys = (key for key in root.data if key not in taken and not aliases.DISABLED_LIST.search(key))
    return [root[key] for key in keys if _are_cases(root.data[key])]


def _are_cases(data: object) -> bool:
    if not (isinstance(data, list) and all(isinstance(entry, dict) for entry in data)) or any(map(is_result, data)):
        return False
    return any(has_any(entry, aliases.PROMPT) and has_any(entry, aliases.GRADED_BY) for entry in data)


def case_entries(root: Value, listed: Value) -> Iterator[Value]:
    """Yield the entries of the main list and of the extra lists.

    Each list may number its cases from 1, so the ids in an extra list get its key as a prefix.
    """
    yield from listed.items()
    extra = extra_case_lists(root)
    for entry in (entry for other in extra for entry in other.items()):
        only_list = not listed and len(extra) == 1
        yield entry if only_list else evolve(entry, data=entry.data | {"id": f"{entry.keys[0]}/{case_id(entry)}"})


def read_turns(entry: Value) -> list[str]:
    """Read the user's messages, of which there is at least one.

    Any `context` goes after the first message, so that a leading `/command` stays in front.
    """
    prompt = entry.first(*aliases.PROMPT)
    if isinstance(prompt.data, dict):
        prompt = prompt.first(*aliases.REQUEST)
    dialogue = dialogue_of(entry)
    if dialogue and prompt:
        raise Unsupported(f'the "{key_of(dialogue[0])}" beside its prompt', _TURNS_HINT)
    first, *later = map(
        _turn_text, dialogue or (prompt.items() if prompt.keys[-1] in aliases.CONVERSATION else [prompt])
    )
    later += map(required_text, entry.first(*aliases.LATER_TURNS).items())
    if case_context := entry["context"]:
        first = f"{first.rstrip()}\n\nContext:\n{_context_text(case_context)}"
    return [first, *later]


def dialogue_of(entry: Value) -> list[Value]:
    """Return the turns that a case lists instead of a prompt."""
    keys = (key for key in aliases.DIALOGUE if key in entry.data and isinstance(entry.data[key], list))
    return [turn for listed in entry.each(*keys) for turn in listed.items()]


def _turn_text(turn: Value) -> str:
    if not isinstance(turn.data, dict):
        return required_text(turn)
    if turn["role"].data not in (None, "user") or len(turn.data.keys() - {"role", *aliases.CHECKS}) > 1:
        turn.mark_read()
        raise Unsupported("a turn that holds more than the user's words and checks", _TURNS_HINT)
    return required_text(turn.first(*aliases.TURN_TEXT))


def _context_text(case_context: Value) -> str:
    if not isinstance(case_context.data, dict):
        return as_prose(case_context)
    return encodable("\n".join(f"{part.keys[-1]}:\n{as_prose(part)}" for part in case_context.each(*case_context.data)))


def with_file_list(prompt: str, paths: Iterable[str]) -> str:
    """Add a last line to the prompt that lists the files which it doesn't mention."""
    unnamed = [path for path in paths if path != "." and not _mentions_path(prompt, path)]
    return f"{prompt.rstrip()}\n\nInput files: {', '.join(unnamed)}" if unnamed else prompt


def _mentions_path(prompt: str, path: str) -> bool:
    """Whether the prompt has exactly this path, and not only a longer one that contains it."""
    return path in prompt and bool(re.search(rf"(?<![\w./-])(?:\./)?{re.escape(path)}(?!\.?[\w-])", prompt, re.ASCII))
