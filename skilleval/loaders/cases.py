"""What holds for the cases of every dialect: ids, `policy`, and what becomes of a bad or an empty one."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from attrs import Factory, define

from skilleval.core.case import Case, Fixture
from skilleval.core.errors import ArgumentError, FixtureError, LoadError, located
from skilleval.core.protocols import AssertionLike
from skilleval.core.text import encodable, shorten, suggestion
from skilleval.loaders import names
from skilleval.reading.document import Value

_POLICIES = ("always", "usually")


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
        except FixtureError as error:
            self.refuse(value, "bad-fixture", str(error), part, error.kind)
        except LoadError as error:
            self.refuse(value, "bad-case", error.message, part)
        except ArgumentError as error:
            self.refuse(value, "bad-case", str(error), part)

    def refuse(self, value: Value, rule: str, problem: str, part: str = "", kind: str = LoadError.kind) -> None:
        message = f"{self.where(part)}: {problem}"
        value.pass_over()
        value.report(rule, "error", message)
        self.error = self.error or f"{kind}: {located(message, value.document.path, value.line)}"

    def take(self, field: str, read: Callable[[Value], Any], *keys: str) -> None:
        """Set one of the case's fields, if the entry has it under one of `keys` (by default the field's name)."""
        for value in self.entry.each(*keys or (field,)):
            with self.reading(value):
                self.fields[field] = read(value)
            break


def read_cases(entries: Iterable[Value], fill: Callable[[Draft], None]) -> list[Case]:
    """One case for each entry, whatever is wrong with it. `fill` reads what is the dialect's own."""
    cases, taken = [], set()
    repeats: Counter[str] = Counter()
    for entry in entries:
        written, stable = entry["id"], _id(entry)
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
            draft.take("policy", _policy)
            with draft.reading(entry):
                fill(draft)
        else:
            draft.refuse(entry, "bad-case", 'a case must be a map, such as {"prompt": "...", "assertions": ["..."]}.')
        cases.append(_finish(draft))
    return cases


def _id(entry: Value) -> str:
    """Without an id or a name, one made from the prompt, which stays the same when cases are added or moved."""
    for key in ("id", "name"):
        if isinstance(entry[key].data, str) and entry[key]:
            return entry[key].text().strip()
    prompt = entry.first(*names.PROMPT)
    return "case-" + hashlib.sha256(json.dumps(prompt.data if prompt else entry.data).encode()).hexdigest()[:8]


def _policy(value: Value) -> str:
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
        name = next(key for key in reversed(value.keys) if isinstance(key, str))
        raise value.error(f'"{name}" is blank. Write what the user would type.')
    return value.text()


def prose(value: Value) -> str:
    """Text for the judge, from whatever was written."""
    if isinstance(value.data, list) and all(isinstance(item, str) for item in value.data):
        return "\n".join(value.texts())
    return as_json(value) if isinstance(value.data, list | dict) else value.text()


def as_json(value: Value) -> str:
    return encodable(json.dumps(value.data, ensure_ascii=False))


def count(value: Value) -> int:
    if value.integer() < 1:
        raise value.error(f'"{value.keys[-1]}" must be 1 or more.')
    return value.integer()


def seconds(value: Value) -> float:
    if value.number() <= 0:
        raise value.error(f'"{value.keys[-1]}" must be a number of seconds above 0.')
    return value.number()


def words(value: Value) -> list[str]:
    return [item.text().strip() for item in value.items() if item]
