"""What holds for the cases of every dialect: ids, `policy`, and what becomes of a bad or an empty one."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from attrs import Factory, define

from skilleval.core.case import AssertionLike, Case, Fixture
from skilleval.core.errors import ArgumentError, FixtureError, LoadError, located
from skilleval.core.text import encodable, shorten, suggestion
from skilleval.loaders import names
from skilleval.reading.document import Value, is_flag
from skilleval.reading.tree import Bare

_POLICIES = ("always", "usually")
_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,30})(\.[0-9]{1,30})?([eE][-+]?[0-9]{1,2})?")


class Unsupported(Exception):
    """A case needs what the first argument names, and can't have it. A second is the cure."""


@define
class Draft:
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


def read_cases(entries: Iterable[Value], fill: Callable[[Draft], None]) -> list[Case]:
    """One case for each entry, whatever is wrong with it. `fill` reads what is the dialect's own."""
    return read_entries((entry, fill) for entry in entries)


def read_entries(entries: Iterable[tuple[Value, Callable[[Draft], None]]]) -> list[Case]:
    """`read_cases`, where each entry has its own `fill`."""
    cases, taken = [], set()
    repeats: Counter[str] = Counter()
    for entry, fill in entries:
        written, stable = entry["id"], case_id(entry)
        draft = Draft(entry, stable)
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
    prompt = entry.first(*names.PROMPT)
    return "case-" + hashlib.sha256(json.dumps(prompt.data if prompt else entry.data).encode()).hexdigest()[:8]


def read_policy(value: Value) -> str:
    if (policy := value.text().strip().lower()) not in _POLICIES:
        raise value.error(f'unknown policy "{shorten(policy, 80)}". {suggestion(policy, _POLICIES)}')
    return policy


def _finish(draft: Draft) -> Case:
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


def filled(value: Value) -> str:
    """Text that must be there."""
    if isinstance(value.data, str) and not value:
        raise value.error(f'"{key_of(value)}" is blank. Write what the user would type.')
    return value.text()


def prose(value: Value) -> str:
    """Text for the judge, from whatever was written."""
    if isinstance(value.data, list) and all(isinstance(item, str) for item in value.data):
        return "\n".join(value.texts())
    return as_json(value) if isinstance(value.data, list | dict) else value.text()


def as_json(value: Value) -> str:
    return encodable(json.dumps(value.data, ensure_ascii=False))


def typed(data: Any) -> Any:
    """Free-form data as a program expects it: what was written without quotes is a number or a flag if it can be."""
    if isinstance(data, dict):
        return {encodable(key): typed(item) for key, item in data.items()}
    if isinstance(data, list):
        return [typed(item) for item in data]
    if isinstance(data, Bare) and is_flag(data):
        return data.lower() == "true"
    if isinstance(data, Bare) and (number := _NUMBER.fullmatch(data)):
        return float(data) if number[1] or number[2] else int(data)
    return encodable(str(data)) if isinstance(data, str) else data


def mapping(value: Value) -> dict[str, Any]:
    """A map of free-form data, which may be absent."""
    if value and not isinstance(value.data, dict):
        raise value.error(f'"{key_of(value)}" must be a map, such as {{"key": "value"}}.')
    return dict(typed(value.data)) if value else {}


def key_of(value: Value) -> str:
    return next((key for key in reversed(value.keys) if isinstance(key, str)), "the value")


def fraction(value: Value) -> float:
    if not 0 <= value.number() <= 1:
        raise value.error(f'"{key_of(value)}" must be a number from 0 to 1.')
    return value.number()


def note(holder: Value, *keys: str) -> None:
    """Count these keys as read: they are for people, or for a matter that is the caller's here."""
    list(holder.each(*keys))


def count(value: Value) -> int:
    if value.integer() < 1:
        raise value.error(f'"{value.keys[-1]}" must be 1 or more.')
    return value.integer()


def seconds(value: Value) -> float:
    if value.number() <= 0:
        raise value.error(f'"{value.keys[-1]}" must be a number of seconds above 0.')
    return value.number()


def read_limits(draft: Draft, holder: Value) -> None:
    """Our own keys for what the agent may do, which any dialect may use."""
    for key, (field, read) in _LIMITS.items():
        if isinstance(holder.data, dict) and key in holder.data:
            value = holder[key]
            if value or (value.data == [] and field == "allowed_tools"):
                with draft.reading(value):
                    draft.fields[field] = read(value)


def words(value: Value) -> list[str]:
    return [item.text().strip() for item in value.items() if item]


# By key, the field and its reader. Of two names for one field, the first is read last and wins.
_LIMITS: dict[str, tuple[str, Callable[[Value], Any]]] = {
    "max_turns": ("max_turns", count),
    **dict.fromkeys(reversed(names.TIMEOUT), ("timeout", seconds)),
    **dict.fromkeys(reversed(names.ALLOWED_TOOLS), ("allowed_tools", words)),
}
