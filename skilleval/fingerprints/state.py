"""Telling the state of a user's code from its settings.

What the code changes as it runs, such as a list of calls, is state. It counts only if the code reads it too, and then
as it was when this process first saw it.
"""

import collections
import contextlib
import importlib
import importlib.util
import os
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import PurePath
from types import FunctionType, ModuleType
from typing import Any

from attrs import Factory, define

from skilleval.fingerprints.doubts import collect_doubts, doubt
from skilleval.fingerprints.opened_files import WRITING_METHODS, Expressions, Named, stored_attribute
from skilleval.fingerprints.source import is_library, is_library_class, is_library_file, read_code
from skilleval.fingerprints.uses import Import, Key, Use, uses_of

Place = tuple[int, Hashable]
"""Where a value is held: the `id` of its owner, and its name or key. With the name `CONTENT`, the owner's content."""

CONTENT = object()
OMITTED = object()

CONTAINERS = (list, dict, set, bytearray, collections.deque, collections.UserDict, collections.UserList)
_NEVER_STATE = (ModuleType, type, FunctionType, str, tuple, PurePath)
_FOR_FILES = ("os", "pathlib", "subprocess", "shutil")
_CALLED_BY_US = {"check", "grade", "run", "preflight"}
_MAX_REMEMBERED = 1024
# Each entry holds its owner too, so that the id can't be given to another object.
_first_seen: dict[Place, tuple[object, object, list[str]]] = {}
_first_seen_lock = threading.Lock()


@define
class Variables:
    """A function's variables from outside: their `values`, and the `owners` that hold those which it can assign."""

    values: dict[str, Any] = Factory(dict)
    owners: dict[str, object] = Factory(dict)


def variables_of(function: FunctionType) -> Variables:
    """A function's closure. For the user's own, also its defaults, its globals and what it imports of the user's."""
    code, found = function.__code__, Variables()
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        found.owners[name] = cell
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            found.values[name] = cell.cell_contents
    if is_library(function.__globals__.get("__name__")):
        return found
    uses, positional = uses_of(code), code.co_varnames[: code.co_argcount]
    found.values.update(zip(reversed(positional), reversed(function.__defaults__ or ()), strict=False))
    found.values.update(function.__kwdefaults__ or {})
    for name in (*uses.globals, *(use.name for use in uses.uses if use.kind == "assign" and not use.steps)):
        found.owners.setdefault(name, function.__globals__)
        if name in function.__globals__:
            found.values.setdefault(name, function.__globals__[name])
    for statement in uses.imports:
        found.values.update(_own_import(statement, function))
    return found


def _own_import(statement: Import, function: FunctionType) -> Iterator[tuple[str, object]]:
    """Import what the function would, if that is the user's own code. Installed packages are left alone."""
    name = "." * statement.level + statement.module
    try:
        name = importlib.util.resolve_name(name, function.__globals__.get("__package__"))
        top, uses = name.partition(".")[0], uses_of(function.__code__)
        if (is_own := _is_own_package(top)) is None and ("sys", ("path",), "change") in uses.uses:
            doubt(f"{function.__name__} imports {name} from a folder that it adds to sys.path itself")
        if not is_own:
            return
        module = importlib.import_module(name)
        if statement.member is None:
            yield statement.name, sys.modules[top] if statement.name == top else module
        elif hasattr(module, statement.member):
            yield statement.name, getattr(module, statement.member)
        elif hasattr(module, "__path__"):
            yield statement.name, importlib.import_module(f"{name}.{statement.member}")
    except (Exception, SystemExit) as error:
        doubt(f"{function.__name__} imports {name}, which raised {error!r}")


def _is_own_package(name: str) -> bool | None:
    """Whether a package is the user's own, or `None` if it can't be found. It is not imported."""
    if name in sys.modules:
        return not is_library(name)
    if not (spec := importlib.util.find_spec(name)):
        return None
    place = spec.origin or next(iter(spec.submodule_search_locations or ()), "")
    return os.path.isabs(place) and not is_library_file(place)


class State:
    """What all the functions of one digest change and read.

    Attributes:
        outputs: The paths that they write to.
        bases: The paths from which they build others, which then count instead.
        visits: How often each function or class has been described in this pass, by its id, and the total by `None`.
    """

    def __init__(self) -> None:
        self.outputs: set[str] = set()
        self.bases: set[str] = set()
        self.visits: collections.Counter[int | None] = collections.Counter()
        self._changed: set[Place] = set()
        self._assigned_to: set[int] = set()  # the owners of the changed places
        self._read: set[Place] = set()
        self._attributes = set(_CALLED_BY_US)
        self._uncalled: set[str] = set()

    @property
    def progress(self) -> tuple[int, ...]:
        """What grows when something is found that changes how an earlier value has to be described."""
        found = self._changed, self._changed & self._read, self._uncalled & self._attributes, self.outputs, self.bases
        return tuple(len(each) for each in found)

    def is_assigned_to(self, owner: object) -> bool:
        """Whether the code assigns to any attribute or item of this object."""
        return id(owner) in self._assigned_to

    def add_call(self, method: str) -> None:
        self._attributes.add(method)

    def is_called(self, method: str) -> bool:
        """Whether a method may run during a trial. What only a setter changes is a setting, and not state."""
        if method in self._attributes or (method.startswith("__") and not method.endswith(("init__", "setattr__"))):
            return True
        self._uncalled.add(method)
        return False

    def scan(self, function: FunctionType, variables: Variables, bound: Mapping[str, Any], depth: int = 0) -> None:
        """Note what a function changes and reads. `bound` has the arguments that are known, such as `self`."""
        uses, values = uses_of(function.__code__), {**variables.values, **bound}
        self._attributes |= uses.attributes
        for use in uses.uses:
            self._note(use, values, variables.owners.get(use.name))
        for callee, arguments in uses.calls if depth < 3 else ():
            helper = _follow(callee, values)[1]
            if isinstance(helper, FunctionType) and not is_library(helper.__globals__.get("__name__")):
                given = {place: _follow(argument, values)[1] for place, argument in arguments.items()}
                if passed := bind(helper, {place: v for place, v in given.items() if isinstance(v, CONTAINERS)}):
                    self.scan(helper, Variables(), passed, depth + 1)

    def find_paths(self, function: FunctionType, values: Mapping[str, Any]) -> tuple[list[Named], set[str]]:
        """The paths and texts that a function's source builds, and the environment variables that it reads."""
        uses, tree = uses_of(function.__code__), read_code(function.__code__).tree
        if tree is None:
            return [], set()
        imported = {e.name: _standard_import(e) for e in uses.imports if e.module.partition(".")[0] in _FOR_FILES}
        expressions = Expressions(tree, {"open": open, "str": str, **imported, **values}, uses.aliases)
        found = list(expressions.find())
        self.bases |= expressions.bases
        self.outputs |= {os.fspath(each.value) for each in found if each.written}
        if None in expressions.variables:
            doubt(f"{function.__name__} reads an environment variable whose name it works out as it runs")
        return found, set(filter(None, expressions.variables))

    def _note(self, use: Use, values: Mapping[str, Any], owner: object) -> None:
        way, value = _follow(use, values)
        way.insert(0, (owner, use.name))
        if use.kind in ("read", "take"):
            self._read.update((id(holder), name) for holder, name in way)
            self._read.update((id(holder), CONTENT) for holder, _ in (*way[1:], (value, None)))
        if isinstance(way[-1][0], PurePath) and way[-1][1] in WRITING_METHODS:
            self.outputs.add(os.fspath(way[-1][0]))
        if use.kind == "assign" and len(way) > len(use.steps) and way[-1][0] is not None:
            holder, name = way[-1]
            self._changed.add((id(holder), name))
            self._assigned_to.add(id(holder))
            if value is OMITTED:
                first_seen(holder, name, lambda: OMITTED)
        elif _is_changed_in_place(value, use):
            self._changed.add((id(value), CONTENT))
        if use.kind in ("change", "take"):  # A defaultdict gains the item that is changed.
            self._changed.update((id(each), CONTENT) for each, _ in way if isinstance(each, collections.defaultdict))

    def describe(self, owner: object, name: Hashable, describe: Callable[[], object]) -> object:
        """Describe the value at a place: as it is now, as it was first seen, or as `OMITTED`."""
        place = id(owner), name
        if place not in self._changed:
            return describe()
        return first_seen(owner, name, describe) if place in self._read else OMITTED


def _is_changed_in_place(value: object, use: Use) -> bool:
    """Whether this use changes a container or an installed package's object. The user's own have methods to scan."""
    if isinstance(value, CONTAINERS):
        return use.kind in ("change", "take")
    is_installed = value is not OMITTED and is_library_class(type(value)) and not isinstance(value, _NEVER_STATE)
    return is_installed and use.kind == "change"


def _standard_import(statement: Import) -> object:
    module = importlib.import_module(statement.module)
    if statement.member:
        return getattr(module, statement.member, None)
    return sys.modules.get(statement.name, module)


def first_seen(owner: object, name: Hashable, describe: Callable[[], object]) -> object:
    """What `describe` returned when this process first asked about this place."""
    place = id(owner), name
    if (known := _first_seen.get(place)) is None:
        with collect_doubts() as doubts:
            described = describe()
        with _first_seen_lock:
            known = _first_seen.setdefault(place, (owner, described, doubts))
            if len(_first_seen) > _MAX_REMEMBERED:
                del _first_seen[next(iter(_first_seen))]
    for reason in known[2]:
        doubt(reason)
    return known[1]


def bind(function: FunctionType, arguments: Mapping[int | str, Any]) -> dict[str, Any]:
    """Name the arguments that are given by their position."""
    names = dict(enumerate(function.__code__.co_varnames[: function.__code__.co_argcount]))
    named = ((names.get(place) if isinstance(place, int) else place, value) for place, value in arguments.items())
    return {name: value for name, value in named if name}


def _follow(use: Use, values: Mapping[str, Any]) -> tuple[list[tuple[Any, Hashable]], Any]:
    """Each owner and name on the way of a use's steps, and the value at its end, or `OMITTED` if there is none."""
    way: list[tuple[Any, Hashable]] = []
    value = values.get(use.name, OMITTED)
    for step in use.steps:
        if value is OMITTED:
            break
        name = step.key if isinstance(step, Key) else step
        way.append((vars(value) if isinstance(value, ModuleType) else value, name))
        try:
            if not isinstance(step, Key):
                value = stored_attribute(value, step)
            elif isinstance(value, dict):
                value = dict.get(value, name, OMITTED)
            else:
                value = value[name] if type(value) in (list, tuple) else OMITTED
        except (LookupError, TypeError):
            value = OMITTED
    return way, value
