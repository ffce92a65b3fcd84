"""Fixture data that an agent reads and changes through tools."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from attrs import field, frozen

from skilleval.core.errors import ArgumentError
from skilleval.core.text import listing, suggestion


@frozen
class Entity:
    """One record of fixture data.

    Args:
        id: Its id, which a fixture calls `ref`.
        type: The kind of record, such as `"student"`.
        data: Its fields.
        status: Its status.
    """

    id: str
    type: str
    data: Mapping[str, Any] = field(factory=dict, hash=False)
    status: str = "active"


@frozen
class Relation:
    """A link from one entity to another.

    Args:
        source: The id of the entity that it starts from.
        target: The id of the entity that it leads to.
        type: The kind of link.
        metadata: Its fields.
    """

    source: str
    target: str
    type: str
    metadata: Mapping[str, Any] = field(factory=dict, hash=False)


@frozen
class Entities:
    """A set of entities and their relations at one moment.

    `entities["bob"]` returns the one with that id, `"bob" in entities` says whether it exists, and a loop yields them
    all. Indexing with an unknown id inside an assertion fails that assertion.

    Args:
        records: The entities that exist.
        relations: The links between them.
        deleted: The entities that the agent removed.
    """

    records: tuple[Entity, ...] = ()
    relations: tuple[Relation, ...] = ()
    deleted: tuple[Entity, ...] = field(default=(), kw_only=True)

    def get(self, id: str) -> Entity | None:
        """Look up an entity.

        Args:
            id: Its id.

        Returns:
            The entity, or `None` if there is none.
        """
        return next((entity for entity in self.records if entity.id == id), None)

    def query(self, type: str | None = None, /, **data: object) -> list[Entity]:
        """Find entities by their type and data, as in `query("student", grade=5)`.

        Args:
            type: The type that they must have, or `None` for any.
            **data: The values that their data must have.

        Returns:
            The entities that match, in order.
        """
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
    """There is no entity with this id. As an `AssertionError`, it makes an assertion a failure and not an error."""

    def __str__(self) -> str:
        return str(self.args[0])


def as_entities(value: Entities | Mapping[str, Any] | Sequence[Mapping[str, Any]] | None) -> Entities | None:
    """Convert a fixture to `Entities`.

    It is `{"entities": [{ref, type, data, status}], "relations": [{from, to, type}]}`, or only the list of entities.
    """
    if value is None or isinstance(value, Entities):
        return value
    if isinstance(value, list | tuple):
        value = {"entities": value}
    if not isinstance(value, Mapping) or "entities" not in value:
        raise ArgumentError('entities has the shape {"entities": [{"ref": "bob", "type": "student", "data": {}}]}.')
    records: dict[str, Entity] = {}
    for item in _fixture_items(value, "entities", "Entity", ("ref", "type", "data", "status")):
        entity = Entity(item.text("ref"), item.text("type"), item.data("data"), item.text("status", "active"))
        if records.setdefault(entity.id, entity) is not entity:
            raise ArgumentError(f'{item.label} repeats the ref "{entity.id}". Give each entity its own.')
    relations = []
    for item in _fixture_items(value, "relations", "Relation", ("from", "to", "type", "metadata")):
        relations.append(Relation(item.text("from"), item.text("to"), item.text("type"), item.data("metadata")))
        for end in (item.text("from"), item.text("to")):
            if end not in records:
                raise ArgumentError(
                    f'{item.label} names "{end}", which is no entity\'s ref. {suggestion(end, records)}'
                )
    return Entities(tuple(records.values()), tuple(relations))


@frozen
class _FixtureItem:
    """One entity or relation as a fixture has it. `label` names it in error messages."""

    label: str
    fields: Mapping[str, Any]

    def text(self, key: str, default: str | None = None) -> str:
        value = default if self.fields.get(key) is None else self.fields[key]
        if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
            raise ArgumentError(f'{self.label} needs text as its "{key}", not {value!r}.')
        return str(value)

    def data(self, key: str) -> dict[str, Any]:
        """Copy a mapping through JSON, as the agent will see it. A date is then text for assertions too."""
        value = {} if self.fields.get(key) is None else self.fields[key]
        if not isinstance(value, Mapping):
            raise ArgumentError(f'{self.label} needs a mapping as its "{key}", not {value!r}.')
        try:
            return dict(json.loads(json.dumps(dict(value), default=_to_json)))
        except (TypeError, ValueError, RecursionError) as error:
            raise ArgumentError(f'{self.label} has "{key}" that JSON can\'t hold: {error}.') from None


def _to_json(value: Any) -> object:
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "isoformat"):
        return value.isoformat()
    raise TypeError(f"a {type(value).__name__}")


def _fixture_items(
    fixture: Mapping[str, Any], key: str, noun: str, allowed_keys: Sequence[str]
) -> Iterator[_FixtureItem]:
    items = fixture.get(key) or ()
    if not isinstance(items, list | tuple):
        raise ArgumentError(f'"{key}" must be a list, not {type(items).__name__}.')
    for number, item in enumerate(items, 1):
        if not isinstance(item, Mapping):
            raise ArgumentError(f"{noun} {number} must be a mapping with {listing(allowed_keys)}, not {item!r}.")
        if "ref" in allowed_keys and "ref" not in item:  # An `Entity` calls it `id`.
            item = {"ref" if name == "id" else name: part for name, part in item.items()}
        for name in item:
            if name not in allowed_keys:
                raise ArgumentError(
                    f'{noun} {number} has the unknown key "{name}". {suggestion(str(name), allowed_keys)}'
                )
        yield _FixtureItem(f"{noun} {number}", item)
