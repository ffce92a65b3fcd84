"""Fixture data that an agent reads and changes through tools."""

from collections.abc import Mapping
from typing import Any

from attrs import field, frozen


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
    """A set of entities and their relations, at one moment."""

    records: tuple[Entity, ...] = ()
    relations: tuple[Relation, ...] = ()


def as_entities(value: Entities | Mapping[str, Any] | None) -> Entities | None:
    """From a fixture's own shape: `{"entities": [{ref, type, data, status}], "relations": [{from, to, type}]}`."""
    if value is None or isinstance(value, Entities):
        return value
    return Entities(
        tuple(Entity(e["ref"], e["type"], e["data"], e.get("status", "active")) for e in value["entities"]),
        tuple(Relation(r["from"], r["to"], r["type"], r.get("metadata", {})) for r in value.get("relations", ())),
    )
