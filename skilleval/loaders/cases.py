"""What holds for the cases of every dialect: ids, `policy`, and what becomes of a bad or an empty one."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from attrs import Factory, define, evolve

from skilleval.core.case import AssertionLike, Case, Fixture
from skilleval.core.errors import ArgumentError, FixtureError, LoadError, located
from skilleval.core.text import encodable, shorten, suggestion
from skilleval.loaders import aliases
from skilleval.loaders.eval_file import is_result
from skilleval.loaders.values import (
    count,
    entries,
    filled,
    has,
    key_of,
    prose,
    seconds,
    words,
)
from skilleval.reading.document import Value

_POLICIES = ("always", "usually")


class Unsupported(Exception):
    """A case needs what the first argument names, and can't have it. A second is the cure."""


@define
class CaseDraft:
    """A case as it is being read. `fields` are further arguments for `Case`; `error` is its first problem."""

    entry: Value
    id: str
    assertions: list[AssertionLike] = Factory(list)
    files: dict[str, Fixture] = Factory(dict)
    fields: dict[str, Any] = Factory(dict)
    error: str | None = None
    has_own_checks: bool = False

    def where(self, part: str = "") -> str:
        return f'case "{shorten(self.id, 80)}"' + (f", {part}" if part else "")

    @contextmanager
    def reading(self, value: Value, part: str = "") -> Iterator[None]:
        """Report a problem with `value` and go on, so that one pass finds them all."""
        try:
            yield
        except Unsupported as lacking:
            self.lacks(value, *lacking.args)
        except FixtureError as error:
            self.refuse(value, "bad-fixture", str(error), part, error.kind)
        except LoadError as error:
            elsewhere = error.path not in (None, value.document.path)
            self.refuse(value, "bad-case", str(error) if elsewhere else error.message, part)
        except ArgumentError as error:
            self.refuse(value, "bad-case", str(error), part)

    def refuse(self, value: Value, rule: str, problem: str, part: str = "", kind: str = LoadError.kind) -> None:
        message = f"{self.where(part)}: {problem}"
        value.pass_over()
        value.report(rule, "error", message)
        self.error = self.error or f"{kind}: {located(message, value.document.path, value.line)}"

    def lacks(self, value: Value, what: str, cure: str = "skilleval lacks that; replace it.") -> None:
        """Skip the case: run without this, it would give a number that means something else."""
        reason = f"it needs {what}."
        value.pass_over()
        value.report("unsupported", "warning", f"{self.where()} is skipped: {reason} {cure}")
        self.fields.setdefault("skip", reason)

    def take(self, field: str, read: Callable[[Value], Any], *keys: str) -> None:
        """Set one of the case's fields, if the entry has it under one of `keys` (by default the field's name)."""
        for value in self.entry.each(*keys or (field,)):
            with self.reading(value):
                self.fields[field] = read(value)
            break


def read_cases(entries: Iterable[Value], fill: Callable[[CaseDraft], None]) -> list[Case]:
    """One case for each entry, whatever is wrong with it. `fill` reads what is the dialect's own."""
    return read_entries((entry, fill) for entry in entries)


def read_entries(entries: Iterable[tuple[Value, Callable[[CaseDraft], None]]]) -> list[Case]:
    """`read_cases`, where each entry has its own `fill`."""
    cases, taken = [], set()
    repeats: Counter[str] = Counter()
    for entry, fill in entries:
        written, stable = entry["id"], case_id(entry)
        draft = CaseDraft(entry, stable)
        while draft.id in taken:
            repeats[stable] += 1
            draft.id = f"{stable}-{repeats[stable] + 1}"
        taken.add(draft.id)
        if written and not isinstance(written.data, str):
            draft.refuse(written, "bad-case", '"id" must be text or a number.')
        elif written and draft.id != stable:
            draft.refuse(written, "repeated-id", f'an earlier case has the id "{stable}". Give each its own.')
        if isinstance(entry.data, dict):
            draft.take("policy", read_policy)
            with draft.reading(entry):
                fill(draft)
        else:
            draft.refuse(entry, "bad-case", 'a case must be a map, such as {"prompt": "...", "assertions": ["..."]}.')
        cases.append(_finish(draft))
    return cases


def case_id(entry: Value) -> str:
    """Without an id or a name, one made from the prompt, which stays the same when cases are added or moved."""
    for key in ("id", "name"):
        if isinstance(entry[key].data, str) and entry[key]:
            return entry[key].text().strip()
    prompt = entry.first(*aliases.PROMPT)
    return "case-" + hashlib.sha256(json.dumps(prompt.data if prompt else entry.data).encode()).hexdigest()[:8]


def read_policy(value: Value) -> str:
    if (policy := value.text().strip().lower()) not in _POLICIES:
        raise value.error(f'unknown policy "{shorten(policy, 80)}". {suggestion(policy, _POLICIES)}')
    return policy


def _finish(draft: CaseDraft) -> Case:
    source, fields = draft.entry.document.path, draft.fields
    graded = draft.assertions or any(turn.assertions for turn in fields.get("turns", ()))
    if not (graded or draft.error or fields.get("skip")):
        fields["skip"] = 'it has nothing to grade. Add "assertions".'
        draft.entry.report("nothing-to-grade", "warning", f"{draft.where()}: {fields['skip']}")
    with draft.reading(draft.entry):
        return Case(
            draft.id, assertions=draft.assertions, files=draft.files, source=source, error=draft.error, **fields
        )
    return Case(draft.id, fields.get("prompt"), tags=fields.get("tags", ()), source=source, error=draft.error)


def read_limits(draft: CaseDraft, holder: Value) -> None:
    """Our own keys for what the agent may do, which any dialect may use."""
    for key, (field, read) in _LIMITS.items():
        if isinstance(holder.data, dict) and key in holder.data:
            value = holder[key]
            if value or (value.data == [] and field == "allowed_tools"):
                with draft.reading(value):
                    draft.fields[field] = read(value)


# By key, the field and its reader. Of two names for one field, the first is read last and wins.
_LIMITS: dict[str, tuple[str, Callable[[Value], Any]]] = {
    "max_turns": ("max_turns", count),
    **dict.fromkeys(reversed(aliases.TIMEOUT), ("timeout", seconds)),
    **dict.fromkeys(reversed(aliases.ALLOWED_TOOLS), ("allowed_tools", words)),
}


# MERGED FROM loaders.case_lists: A file may keep cases in more lists than its main one.


def further_lists(root: Value) -> list[Value]:
    """Cases under a key of the author's own, such as `pressure_tests`."""
    if not isinstance(root.data, dict):
        return []
    taken = (*entries(root, aliases.CASES).keys, *aliases.TRIGGERS, *aliases.POSITIVE, *aliases.NEGATIVE, *aliases.RUNS)
    keys = (key for key in root.data if key not in taken and not aliases.SET_ASIDE.search(key))
    return [root[key] for key in keys if _are_cases(root.data[key])]


def _are_cases(data: object) -> bool:
    if not (isinstance(data, list) and all(isinstance(entry, dict) for entry in data)) or any(map(is_result, data)):
        return False
    return any(has(entry, aliases.PROMPT) and has(entry, aliases.GRADED_BY) for entry in data)


def all_entries(root: Value, listed: Value) -> Iterator[Value]:
    """Each list counts its cases from 1, so a further one puts its key before them."""
    yield from listed.items()
    further = further_lists(root)
    for entry in (entry for other in further for entry in other.items()):
        alone = not listed and len(further) == 1
        yield entry if alone else evolve(entry, data=entry.data | {"id": f"{entry.keys[0]}/{case_id(entry)}"})


# MERGED FROM loaders.prompts: What the user says in a case: one prompt or several turns, with any context.


_AS_TURNS = 'List what the user says under "user_turns", or write the case in an EVAL.yaml.'


def read_turns(entry: Value) -> list[str]:
    """At least one. The context follows the first, so that a leading `/command` stays in front."""
    prompt = entry.first(*aliases.PROMPT)
    if isinstance(prompt.data, dict):
        prompt = prompt.first(*aliases.REQUEST)
    dialogue = dialogue_of(entry)
    if dialogue and prompt:
        raise Unsupported(f'the "{key_of(dialogue[0])}" beside its prompt', _AS_TURNS)
    first, *later = map(_said, dialogue or (prompt.items() if prompt.keys[-1] in aliases.CONVERSATION else [prompt]))
    later += map(filled, entry.first(*aliases.LATER_TURNS).items())
    if context := entry["context"]:
        first = f"{first.rstrip()}\n\nContext:\n{_context(context)}"
    return [first, *later]


def dialogue_of(entry: Value) -> list[Value]:
    """The turns that stand in place of a prompt."""
    keys = (key for key in aliases.DIALOGUE if key in entry.data and isinstance(entry.data[key], list))
    return [turn for listed in entry.each(*keys) for turn in listed.items()]


def _said(turn: Value) -> str:
    if not isinstance(turn.data, dict):
        return filled(turn)
    if turn["role"].data not in (None, "user") or len(turn.data.keys() - {"role", *aliases.CHECKS}) > 1:
        turn.pass_over()
        raise Unsupported("a turn that holds more than the user's words and checks", _AS_TURNS)
    return filled(turn.first(*aliases.SAID))


def _context(context: Value) -> str:
    if not isinstance(context.data, dict):
        return prose(context)
    return encodable("\n".join(f"{part.keys[-1]}:\n{prose(part)}" for part in context.each(*context.data)))


def naming_files(prompt: str, places: Iterable[str]) -> str:
    """The prompt, with a closing line for the files that it doesn't name."""
    unnamed = [place for place in places if place != "." and not _mentions_path(prompt, place)]
    return f"{prompt.rstrip()}\n\nInput files: {', '.join(unnamed)}" if unnamed else prompt


def _mentions_path(prompt: str, place: str) -> bool:
    """Whether the prompt has this very path, and not a longer one that holds it."""
    return place in prompt and bool(re.search(rf"(?<![\w./-])(?:\./)?{re.escape(place)}(?!\.?[\w-])", prompt, re.ASCII))
