"""The five tools through which an agent reads and changes a case's entities."""

import copy
import itertools
import threading
from collections.abc import Iterator, Mapping
from typing import Any
from weakref import WeakKeyDictionary

from attrs import asdict, evolve

from skilleval.core.conversation import Tool
from skilleval.core.entities import Entities, Entity
from skilleval.core.text import listing
from skilleval.harnesses.tools.schemas import ToolFailure
from skilleval.workspace.workspace import Workspace

_QUERY_DESCRIPTION = (
    "List entities with their relations. `filters` maps fields of their data to the values that they must have. "
    "`search` is text to find anywhere in their data, in any case. Every argument is optional."
)

_write_lock = threading.Lock()  # A model may make several calls at once.
_created_ids: WeakKeyDictionary[Workspace, set[str]] = WeakKeyDictionary()  # The ids that the agent added.


def entity_tools(workspace: Workspace) -> list[Tool]:
    """The `entity.*` tools of a workspace. There are none if it has no entities."""
    if workspace.entities is None:
        return []
    store = _Store(workspace)
    # A model can't guess what the types are called. With a real database, its system prompt would say.
    # Types that the agent adds are left out, since an API may refuse a conversation whose tools change.
    created = _created_ids.get(workspace, ())
    types = listing(sorted({e.type for e in (*store.current, *store.current.deleted) if e.id not in created}), 100)
    return [
        Tool(store.query, name="entity.query", description=f"{_QUERY_DESCRIPTION} Known types: {types}."),
        Tool(store.get, name="entity.get"),
        Tool(store.create, name="entity.create"),
        Tool(store.update, name="entity.update"),
        Tool(store.delete, name="entity.delete"),
    ]


class _Store:
    """The functions behind the tools. Their docstrings are the descriptions that the model sees."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace

    @property
    def current(self) -> Entities:
        return self._workspace.entities or Entities()

    def query(
        self,
        type: str | None = None,
        filters: dict[str, Any] | None = None,
        search: str | None = None,
        status: str | None = None,
        limit: int = 100,
        offset: int = 0,
    ) -> dict[str, object]:
        if min(limit, offset) < 0:
            raise ToolFailure("limit and offset can't be negative.")
        current = self.current
        found = [
            entity
            for entity in current.query(type or None)
            if (not status or entity.status == status)
            and all(_field(entity, path) == value for path, value in (filters or {}).items())
            and (not search or any(search.casefold() in text.casefold() for text in _texts(entity.data)))
        ]
        return {
            "total": len(found),
            "entities": [_with_relations(entity, current) for entity in found[offset : offset + limit]],
        }

    def get(self, id: str) -> dict[str, object]:
        """Get one entity, with its relations, by its id."""
        current = self.current
        return _with_relations(_existing(current, id), current)

    def create(self, type: str, data: dict[str, Any], status: str = "active") -> dict[str, object]:
        """Create an entity, and return it with its new id."""
        if not type.strip():
            raise ToolFailure("An entity needs a type.")
        with _write_lock:
            current = self.current
            taken = {entity.id for entity in (*current.records, *current.deleted)}
            id = next(id for number in itertools.count(1) if (id := f"{type}-{number}") not in taken)
            entity = Entity(id, type, copy.deepcopy(data), status)
            self._workspace.entities = evolve(current, records=(*current.records, entity))
            _created_ids.setdefault(self._workspace, set()).add(id)
        return _with_relations(entity, current)

    def update(self, id: str, data: dict[str, Any] | None = None, status: str | None = None) -> dict[str, object]:
        """Change an entity. The fields in `data` replace those of the same name, and the others stay."""
        if data is None and status is None:
            raise ToolFailure("Give data, status or both.")
        with _write_lock:
            current = self.current
            old = _existing(current, id)
            new = evolve(old, data={**old.data, **copy.deepcopy(data or {})}, status=status or old.status)
            self._workspace.entities = evolve(current, records=tuple(new if e is old else e for e in current.records))
        return _with_relations(new, current)

    def delete(self, id: str) -> dict[str, object]:
        """Delete an entity and its relations."""
        with _write_lock:
            current = self.current
            deleted = _existing(current, id)
            self._workspace.entities = Entities(
                tuple(entity for entity in current.records if entity is not deleted),
                tuple(relation for relation in current.relations if id not in (relation.source, relation.target)),
                deleted=(*current.deleted, deleted),
            )
        return {"deleted": id}


def _existing(entities: Entities, id: str) -> Entity:
    if entity := entities.get(id):
        return entity
    raise ToolFailure(f'There is no entity with the id "{id}".')


def _with_relations(entity: Entity, entities: Entities) -> dict[str, object]:
    relations = [
        {"from": relation.source, "to": relation.target, "type": relation.type, "metadata": relation.metadata}
        for relation in entities.relations
        if entity.id in (relation.source, relation.target)
    ]
    return {**asdict(entity), "relations": relations}


def _field(entity: Entity, path: str) -> object:
    """Look up `name`, `address.city` or `data.name`. `id` and `status` work too, unless the data has such a field."""
    if path in entity.data:
        return entity.data[path]
    value: object = {**asdict(entity, recurse=False), **entity.data}
    for key in path.split("."):
        value = value.get(key) if isinstance(value, Mapping) else None
    return value


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)
    elif value is not None:
        yield str(value)
