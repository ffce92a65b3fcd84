"""Fixture data that an agent reads and changes through tools."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from attrs import field, frozen

from skilleval.core.errors import ArgumentError
from skilleval.core.text import listing, suggestion


@frozen
class Entity:
    """One record. A fixture's `ref` is its `id`."""

    id: str
    type: str
    data: Mapping[str, Any] = field(factory=dict, hash=False)
    status: str = "active"


@frozen
class Relation:
    """A link from the entity with the id `source` to that with the id `target`."""

    source: str
    target: str
    type: str
    metadata: Mapping[str, Any] = field(factory=dict, hash=False)


@frozen
class Entities:
    """A set of entities and their relations, at one moment. `deleted` holds those that the agent removed.

    `entities["bob"]` is the one with that id, `"bob" in entities` says whether it exists, and a loop gives them all.
    """

    records: tuple[Entity, ...] = ()
    relations: tuple[Relation, ...] = ()
    deleted: tuple[Entity, ...] = field(default=(), kw_only=True)

    def get(self, id: str) -> Entity | None:
        """The entity with this id, if there is one."""
        return next((entity for entity in self.records if entity.id == id), None)

    def query(self, type: str | None = None, /, **data: object) -> list[Entity]:
        """The entities of this type whose data has these values, as in `query("student", grade=5)`."""
        return [
            entity
            for entity in self.records
            if type in (None, entity.type) and all(entity.data.get(key) == value for key, value in data.items())
        ]

    def __getitem__(self, id: str) -> Entity:
        if entity := self.get(id):
            return entity
        raise MissingEntity(f'there is no entity "{id}"; there is {listing(entity.id for entity in self.records)}')

    def __contains__(self, id: object) -> bool:
        return any(id in (entity.id, entity) for entity in self.records)

    def __iter__(self) -> Iterator[Entity]:
        return iter(self.records)


class MissingEntity(KeyError, AssertionError):
    """An assertion that reads an entity which the agent deleted or never made has failed. It is not in error."""

    def __str__(self) -> str:
        return str(self.args[0])


def as_entities(value: Entities | Mapping[str, Any] | Sequence[Mapping[str, Any]] | None) -> Entities | None:
    """From a fixture's `{"entities": [{ref, type, data, status}], "relations": [{from, to, type}]}`, or its list."""
    if value is None or isinstance(value, Entities):
        return value
    if isinstance(value, list | tuple):
        value = {"entities": value}
    if not isinstance(value, Mapping) or "entities" not in value:
        raise ArgumentError('entities has the shape {"entities": [{"ref": "bob", "type": "student", "data": {}}]}.')
    records: dict[str, Entity] = {}
    for item in _items(value, "entities", "Entity", ("ref", "type", "data", "status")):
        entity = Entity(item.word("ref"), item.word("type"), item.data("data"), item.word("status", "active"))
        if records.setdefault(entity.id, entity) is not entity:
            raise ArgumentError(f'{item.place} repeats the ref "{entity.id}". Give each entity its own.')
    relations = []
    for item in _items(value, "relations", "Relation", ("from", "to", "type", "metadata")):
        relations.append(Relation(item.word("from"), item.word("to"), item.word("type"), item.data("metadata")))
        for end in (item.word("from"), item.word("to")):
            if end not in records:
                raise ArgumentError(
                    f'{item.place} names "{end}", which is no entity\'s ref. {suggestion(end, records)}'
                )
    return Entities(tuple(records.values()), tuple(relations))


@frozen
class _Item:
    place: str
    written: Mapping[str, Any]

    def word(self, key: str, default: str | None = None) -> str:
        value = default if self.written.get(key) is None else self.written[key]
        if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
            raise ArgumentError(f'{self.place} needs text as its "{key}", not {value!r}.')
        return str(value)

    def data(self, key: str) -> dict[str, Any]:
        """A copy as the agent will see it, so a date is text for assertions too."""
        value = {} if self.written.get(key) is None else self.written[key]
        if not isinstance(value, Mapping):
            raise ArgumentError(f'{self.place} needs a mapping as its "{key}", not {value!r}.')
        try:
            return dict(json.loads(json.dumps(dict(value), default=_plain)))
        except (TypeError, ValueError, RecursionError) as error:
            raise ArgumentError(f'{self.place} has "{key}" that JSON can\'t hold: {error}.') from None


def _plain(value: Any) -> object:
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "isoformat"):
        return value.isoformat()
    raise TypeError(f"a {type(value).__name__}")


def _items(fixture: Mapping[str, Any], key: str, noun: str, known: Sequence[str]) -> Iterator[_Item]:
    items = fixture.get(key) or ()
    if not isinstance(items, list | tuple):
        raise ArgumentError(f'"{key}" must be a list, not {type(items).__name__}.')
    for number, item in enumerate(items, 1):
        if not isinstance(item, Mapping):
            raise ArgumentError(f"{noun} {number} must be a mapping with {listing(known)}, not {item!r}.")
        if "ref" in known and "ref" not in item:  # An `Entity` calls it `id`.
            item = {"ref" if name == "id" else name: part for name, part in item.items()}
        for name in item:
            if name not in known:
                raise ArgumentError(f'{noun} {number} has the unknown key "{name}". {suggestion(str(name), known)}')
        yield _Item(f"{noun} {number}", item)
