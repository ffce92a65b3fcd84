"""Digests of arbitrary values, such as assertions and judges: records by their fields, files by content, code by text.

A field that has its default is left out, so that a release which adds a field makes no result stale.
"""

import datetime
import enum
import functools
import inspect
import numbers
import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Set
from pathlib import Path, PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

import attrs

from skilleval.core.secrets import is_credential, may_be_secret, without_logins
from skilleval.core.setup import Repository
from skilleval.fingerprints import classes, files, installed_objects
from skilleval.fingerprints.doubts import collect_doubts, doubt
from skilleval.fingerprints.named_files import is_about_machine, with_file_digests
from skilleval.fingerprints.opened_files import Named
from skilleval.fingerprints.source import is_library, is_library_class, read_code
from skilleval.fingerprints.state import CONTAINERS, CONTENT, OMITTED, State, Variables, bind, first_seen, variables_of
from skilleval.fingerprints.uses import uses_of

_PLAIN = {str, int, bool, type(None)}
_LOOPBACK = re.compile(r"^(\w+://(?:localhost|127\.[\d.]+|\[::1\])):\d+")
_COMMAND_FIELDS = ("run", "input", "system")
_FINDS_CODE_BY_NAME = {"globals", "__import__", "import_module"}
_OF_EVERY_MACHINE = ("PATH", "PWD", "USER", "LOGNAME", "SHELL", "TERM", "LANG")
_MAX_DEPTH = 100
_MAX_PASSES = 20
_MAX_REPEATED = 200  # After so many functions and classes, one that comes again is only named.
_MAX_INSTALLED_VALUES = 50_000

Parents = tuple[int, ...]
Fields = tuple[tuple[str, object], ...]
_Pair = tuple[str, object]
_Argument = str | int | float | None  # A default or an argument of this type counts with the source.
_Data = TypeVar("_Data")


def value_digest(value: object) -> str:
    return files.short_digest(ascii(canonical(value)))


def canonical(value: object) -> object:
    """Convert a value to plain data that changes when its meaning does."""
    return _Describer().settled(_Describer.value, value, ())


def canonical_settings(values: Iterable[tuple[str, Any]]) -> list[tuple[str, object]]:
    """Apply `canonical` to named values, leaving out API keys and local ports."""
    return _Describer().settled(_Describer.settings, list(values), ())


def non_default_fields(record: object, known: Fields) -> list[tuple[str, object]]:
    return _Describer().settled(_Describer.fields, record, known, ())


def beyond_source(function: object) -> object | None:
    """Apply `canonical` to a callable, or return `None` if its own source and plain arguments are all that it has."""
    describer = _Describer()
    described = describer.settled(_Describer.value, function, ())
    return described if describer.reads_values else None


def field_defaults(kind: type, without: Iterable[str] = ()) -> Fields:
    """Each field's name and default."""

    def default(field: "attrs.Attribute[Any]") -> object:
        factory = getattr(field.default, "factory", None)
        return {} if factory is dict else field.default

    return tuple(
        (field.name, default(field)) for field in attrs.fields(kind) if field.init and field.name not in without
    )


@functools.lru_cache(1024)
def _our_fields(kind: type) -> Fields:
    ours = attrs.has(kind) and is_library_class(kind) and not hasattr(kind, "fingerprint")
    return field_defaults(kind) if ours else ()


class _NeedsState(Exception):
    """A value has code in it, so it takes more than one pass."""


class _Describer:
    """Walks one value. In each method, `parents` are the ids of the objects that contain the value."""

    reads_values = False
    _state: State | None = None
    _is_called = True  # Whether the code that is being described may run during a trial.
    _installed_values = 0  # How many values have been read within an installed package's object, if we are in one.

    def settled(self, describe: Callable[..., _Data], *arguments: object) -> _Data:
        """Describe until nothing new is found: a later function may show that an earlier value is state."""
        try:
            return describe(self, *arguments)
        except _NeedsState:
            self._state = state = State()
        for _ in range(_MAX_PASSES):
            before, self.reads_values, self._is_called = state.progress, False, True
            state.visits.clear()
            with collect_doubts() as reasons:
                described = describe(self, *arguments)
            if state.progress == before:
                for reason in reasons:
                    doubt(reason)
                return described
        doubt("what it reads keeps changing")
        return described

    @property
    def state(self) -> State:
        if self._state is None:
            raise _NeedsState
        return self._state

    def value(self, value: Any, parents: Parents) -> object:
        kind: Any = type(value)
        if self._installed_values:
            self._count(value)
        if kind in _PLAIN:
            return value
        if kind is tuple and len(parents) < _MAX_DEPTH:
            if self._state:  # In code, any text may name a file.
                return [self._item(value, *pair, parents) for pair in enumerate(value)]
            return [item if type(item) in _PLAIN else self.value(item, parents) for item in value] if value else []
        if id(value) in parents:
            return "..."
        if len(parents) > _MAX_DEPTH:
            doubt("it reads values that are nested too deeply")
            return "..."
        parents = (*parents, id(value))
        if kind is Repository and isinstance(value.source, Path):
            others = field_defaults(Repository, ["source"])
            return files.commit_digest(value.source, value.ref), self.fields(value, others, ())
        if known := _our_fields(kind):
            return kind.__name__, self.fields(value, known, parents)
        described = self._held(value, CONTENT, lambda: self._content(value, parents))
        return "state" if described is OMITTED else described

    def _held(self, owner: object, name: Hashable, describe: Callable[[], object]) -> object:
        return self._state.describe(owner, name, describe) if self._state else describe()

    def _content(self, value: Any, parents: Parents) -> object:
        if isinstance(value, enum.Enum) and not is_library_class(type(value)):
            return str(value), self._class(type(value), None, parents)
        if (data := self._data(value, parents)) is OMITTED:
            return self._object(value, parents)
        return data if is_library_class(type(value)) else (data, self._instance(value, parents))

    def _data(self, value: Any, parents: Parents) -> object:
        """Describe a number, a path, a container or the like. For anything else, return `OMITTED`."""
        if isinstance(value, float):
            return int(value) if value.is_integer() else float(value)
        if isinstance(value, bytes | bytearray):
            return "bytes", files.bytes_digest(bytes(value))
        if isinstance(value, Path):
            return self._path(value)
        if isinstance(value, Mapping) and value is not os.environ:
            pairs = ((self.value(k, parents), self._item(value, k, item, parents)) for k, item in list(value.items()))
            return "map", sorted((pair for pair in pairs if pair[1] is not OMITTED), key=ascii)
        if isinstance(value, list | tuple):
            return [each for pair in enumerate(value) if (each := self._item(value, *pair, parents)) is not OMITTED]
        if isinstance(value, Set):
            return "set", sorted((self.value(item, parents) for item in value), key=ascii)
        if isinstance(value, re.Pattern):
            return "pattern", value.pattern, value.flags
        if isinstance(value, str | enum.Enum | numbers.Number | datetime.date | datetime.timedelta | range):
            return str(value)
        return OMITTED

    def _item(self, owner: object, key: Hashable, item: object, parents: Parents) -> object:
        if self._is_as_written(owner, item):
            return item
        return self._held(owner, key, lambda: self._text(item) if type(item) is str else self.value(item, parents))

    def _is_as_written(self, owner: object, item: object) -> bool:
        """Whether an item stands for itself. Large tables have many such, so this test comes first."""
        is_plain = type(item) in _PLAIN and not (isinstance(item, str) and "/" in item)
        return is_plain and not self._installed_values and not (self._state and self._state.is_assigned_to(owner))

    def _text(self, text: str, *, folders: bool = False) -> str:
        if self._installed_values:
            self._count(text)
            folders = False
        return with_file_digests(text, folders=folders, outputs=self._state.outputs if self._state else ())

    def _path(self, path: Path) -> object:
        if self._state and str(path) in self._state.outputs:
            return "output"
        if os.path.isdir(path):
            if self._is_base_folder(path) or not files.is_authors_folder(os.path.abspath(path)):
                return "folder"
            if self._installed_values:  # What the package does with it is not known.
                raise installed_objects.Unreadable
        return "path", files.path_digest(path)

    def _is_base_folder(self, path: str | Path) -> bool:
        """Whether the code builds paths from this folder. What it finds there counts, and not all of the folder."""
        return self._state is not None and str(path) in self._state.bases and os.path.isdir(path)

    # Named values

    def fields(self, record: object, known: Fields, parents: Parents) -> list[tuple[str, object]]:
        found = []
        for name, default in known:
            value = getattr(record, name)
            if value is not default and not (type(value) is type(default) and value == default):
                if isinstance(value, Path) and not self._installed_values:  # All of it is copied, wherever it lies.
                    value = "path", files.path_digest(value)
                elif name in _COMMAND_FIELDS and isinstance(value, str | tuple):
                    value = self._command(value, parents)
                elif type(value) not in _PLAIN:
                    is_env = name == "env" and value
                    value = self.settings(value.items(), parents) if is_env else self.value(value, parents)
                found.append((name, value))
        return sorted(found) if len(found) > 1 else found

    def _command(self, command: object, parents: Parents) -> object:
        if isinstance(command, tuple):
            return [self._command(word, parents) for word in command]
        return self._text(command, folders=True) if isinstance(command, str) else self.value(command, parents)

    def settings(
        self, values: Iterable[tuple[str, Any]], parents: Parents, owner: object = None, *, in_code: bool = False
    ) -> list[tuple[str, object]]:
        """Describe named values, without state. `in_code` they are variables, whose names say less about secrets."""
        found = ((name, self._setting(owner, name, value, parents, in_code=in_code)) for name, value in values)
        return _by_name(pair for pair in found if pair[1] is not OMITTED)

    def _setting(self, owner: object, name: str, value: Any, parents: Parents, *, in_code: bool) -> object:
        if self._is_as_written(owner, value) and not (isinstance(value, str) and self._may_be_more(name, value)):
            return value

        def describe() -> object:
            if isinstance(value, str | Path) and self._state and str(value) in self._state.outputs:
                return OMITTED
            if type(value) is str:
                if is_credential(name, value, in_code=in_code):
                    return "secret"
                if self._is_base_folder(value):
                    return "folder"
                text = _LOOPBACK.sub(r"\1", without_logins(value))
                if not is_about_machine(name):
                    return self._text(text, folders=not in_code or os.path.isabs(text))
                return self._text(text) if in_code else text
            if isinstance(value, Path) and is_about_machine(name) and value.is_dir():
                return "folder"
            if isinstance(value, dict) and id(value) not in parents and all(isinstance(key, str) for key in value):
                inside, items = (*parents, id(value)), list(value.items())
                return self._held(value, CONTENT, lambda: self.settings(items, inside, value, in_code=in_code))
            return self._held(value, CONTENT, lambda: self.value(value, parents))

        return self._held(owner, name, describe)

    def _may_be_more(self, name: str, text: str) -> bool:
        """Whether a text without a slash may still be a key, or the name of a file that the code writes."""
        return may_be_secret(name) or bool(self._state and text in self._state.outputs)

    # Code and objects

    def _object(self, value: Any, parents: Parents) -> object:
        if isinstance(value, ModuleType):
            return "module" if is_library(value.__name__) else self._module(value, list(vars(value)), parents)
        if isinstance(value, functools.partial):
            return self._partial(value, parents)
        if isinstance(value, MethodType):
            self.reads_values = True
            self.state.add_call(value.__name__)
            return self._callable(value.__func__, {0: value.__self__}, parents), self.value(value.__self__, parents)
        if isinstance(value, FunctionType):
            return self._function(value, {}, parents)
        if isinstance(value, type):
            return value.__name__ if self._is_repeated(value) else self._class(value, None, parents)
        if callable(own := getattr(type(value), "fingerprint", None)):
            self.reads_values = True
            return type(value).__name__, self.value(getattr(value, "model", None), parents), str(own(value))
        return self._installed(value, parents) if is_library_class(type(value)) else self._instance(value, parents)

    def _instance(self, value: object, parents: Parents) -> object:
        self.reads_values = True
        kind = self._class(type(value), value, (*parents, id(type(value))))
        return kind, self.settings(classes.attributes(value), parents, value, in_code=True)

    def _partial(self, partial: "functools.partial[Any]", parents: Parents) -> object:
        given: dict[int | str, Any] = {**dict(enumerate(partial.args)), **partial.keywords}  # type: ignore[dict-item]
        function = self._callable(partial.func, given, parents)
        arguments = [self._item(partial.args, *pair, parents) for pair in enumerate(partial.args)]
        self.reads_values |= not all(isinstance(each, _Argument) for each in given.values())
        return function, arguments, self.settings(partial.keywords.items(), parents, in_code=True)

    def _callable(self, function: object, given: Mapping[int | str, Any], parents: Parents) -> object:
        """Describe a function of which some arguments are known."""
        if isinstance(function, FunctionType) and id(function) not in parents:
            return self._function(function, bind(function, given), (*parents, id(function)))
        return self.value(function, parents)

    def _class(self, kind: type, instance: object, parents: Parents) -> object:
        found, is_called = [], self._is_called
        for member in classes.members(kind, instance):
            if isinstance(member.value, FunctionType):
                self._is_called = is_called and self.state.is_called(member.name)
                described = self._callable(member.value, {0: member.receiver}, parents)
                self._is_called = is_called
            else:
                described = self._setting(member.owner, member.name, member.value, parents, in_code=True)
            if described is not OMITTED:
                found.append((f"{member.depth}.{member.name}", described))
        return kind.__name__, _by_name(found)

    def _is_repeated(self, code: object) -> bool:
        """Whether to only name a function or a class. Describing each at every use can take exponential time."""
        visits = self.state.visits
        visits[id(code)] += 1
        visits[None] += 1
        return visits[id(code)] > 1 and visits[None] > _MAX_REPEATED

    def _function(self, function: FunctionType, bound: Mapping[str, Any], parents: Parents) -> object:
        if self._is_repeated(function):
            return function.__name__
        describe = self._library_function if is_library(function.__globals__.get("__name__")) else self._own_function
        if (version := vars(function).get("version")) is None:
            return describe(function, bound, parents)
        self.reads_values = True
        with collect_doubts():
            return describe(function, bound, parents), str(version)

    def _library_function(self, function: FunctionType, _bound: object, parents: Parents) -> object:
        """Describe what a decorator or a factory put in its closure. A container there is taken for its cache."""
        found = []
        for name, value in variables_of(function).values.items():
            describe = functools.partial(self._setting, None, name, value, parents, in_code=True)
            found.append((name, first_seen(value, "cache", describe) if isinstance(value, CONTAINERS) else describe()))
            self.reads_values |= not callable(value)
        return function.__name__, _by_name(pair for pair in found if pair[1] is not OMITTED)

    def _own_function(self, function: FunctionType, bound: Mapping[str, Any], parents: Parents) -> object:
        uses, variables = uses_of(function.__code__), variables_of(function)
        if self._is_called:
            self.state.scan(function, variables, bound)
        if dynamic := _FINDS_CODE_BY_NAME.intersection((*uses.globals, *(uses.attributes - {"globals"}))):
            doubt(f"{function.__name__} finds what it uses with {min(dynamic)}()")
        own = [(name, item) for name, item in vars(function).items() if name[:2] != "__" and name != "pytestmark"]
        others = [
            *self._outside(*self.state.find_paths(function, {**variables.values, **bound})),
            *((f".{name}", item) for name, item in self.settings(own, parents, function, in_code=True)),
        ]
        self.reads_values |= bool(others)
        return read_code(function.__code__).text, _by_name([*self._variables(function, variables, parents), *others])

    def _variables(self, function: FunctionType, variables: Variables, parents: Parents) -> Iterator[_Pair]:
        uses = uses_of(function.__code__)
        for name, value in variables.values.items():
            if name in ("__file__", "__name__"):
                continue
            if isinstance(value, ModuleType) and not is_library(value.__name__):
                names = vars(value) if (name, (), "read") in uses.uses else (*uses.attributes, *uses.globals)
                self.reads_values = True
                yield name, "module"
                yield from ((f"{name}.{part}", each) for part, each in self._module(value, list(names), parents))
                continue
            owner = variables.owners.get(name)
            if read := installed_objects.attributes_read(value, [use for use in uses.uses if use.name == name]):
                describe = functools.partial(self.settings, read, parents, value, in_code=True)
                described = self._held(owner, name, describe)
            else:
                described = self._setting(owner, name, value, parents, in_code=True)
            if described is not OMITTED:
                is_default = name not in variables.owners and name in function.__code__.co_varnames
                is_in_source = is_default and isinstance(value, _Argument) and described == value
                self.reads_values |= bool(read) or not (is_in_source or _is_only_a_name(value))
                yield name, described

    def _module(self, module: ModuleType, names: list[str], parents: Parents) -> list[_Pair]:
        """Describe these members of a user's module, and of the user's modules among them."""
        found, parents = vars(module), (*parents, id(module))
        members = {name: found[name] for name in sorted(names) if name in found and not name.startswith("__")}
        modules = {n: m for n, m in members.items() if isinstance(m, ModuleType) and not is_library(m.__name__)}
        inner = [
            (name, self._module(each, names, parents)) for name, each in modules.items() if id(each) not in parents
        ]
        others = (pair for pair in members.items() if pair[0] not in modules)
        return [*self.settings(others, parents, found, in_code=True), *inner]

    def _outside(self, named: list[Named], environment: Set[str]) -> Iterator[_Pair]:
        """Describe the files that a function reads, and those of its environment variables that are set."""
        outputs, digests = self.state.outputs, []
        for each in named:
            text = os.fspath(each.value)
            if text in outputs or (text in self.state.bases and os.path.isfile(text)):  # Its variable counts.
                continue
            if isinstance(each.value, PurePath) or (each.passed and os.path.isfile(text)):
                text = os.path.abspath(text) if os.path.exists(text) else ""
            if (described := with_file_digests(text, outputs=outputs)) != text:
                digests.append(described)
        if digests:
            yield "<files>", digests
        values = (
            (name, os.environ[name]) for name in environment if name in os.environ and name not in _OF_EVERY_MACHINE
        )
        own = ((name, value) for name, value in values if not (is_about_machine(name) and os.path.isabs(value)))
        if settings := [pair for pair in self.settings(own, ()) if pair[1] != "secret"]:
            yield "<environment>", settings

    def _installed(self, value: object, parents: Parents) -> object:
        """Describe an object of Python's or of an installed package's by what it holds, if all of that can be read."""
        name, wrapped = installed_objects.name_of(value), inspect.getattr_static(value, "__wrapped__", None)
        if wrapped is not None or installed_objects.has_no_settings(value):
            return name, self.value(wrapped, parents)
        if name in ("SimpleNamespace", "Namespace"):  # The code may change one attribute and read another.
            self.reads_values = True
            return name, self.settings(list(vars(value).items()), parents, value, in_code=True)
        self.reads_values, is_outermost = True, not self._installed_values
        self._installed_values += 1

        def content() -> object:
            return self.value(installed_objects.content_of(value), parents)

        try:
            return name, first_seen(value, "items", content) if isinstance(value, Iterator) else content()
        except installed_objects.Unreadable:
            if not is_outermost:
                raise
            kind = type(value)
            doubt(f"it reads a {kind.__module__.partition('.')[0]}.{kind.__name__}, whose content can't be read")
        finally:
            if is_outermost:
                self._installed_values = 0
        return name, self.settings(installed_objects.plain_settings(value), parents, in_code=True)

    def _count(self, value: object) -> None:
        """Give up on an installed package's object that is too large to read in every trial, such as a model."""
        self._installed_values += 1 + (len(value) // 1000 if isinstance(value, bytes | str) else 0)
        if self._installed_values > _MAX_INSTALLED_VALUES:
            raise installed_objects.Unreadable


def _by_name(pairs: Iterable[_Pair]) -> list[_Pair]:
    return sorted(pairs, key=lambda pair: pair[0])


def _is_only_a_name(value: object) -> bool:
    """Whether a value is installed code, or an object without settings, such as a lock."""
    if isinstance(value, type):
        return is_library_class(value)
    if isinstance(value, ModuleType | FunctionType):
        return is_library(value.__name__ if isinstance(value, ModuleType) else value.__globals__.get("__name__"))
    is_installed = is_library_class(type(value)) and not attrs.has(type(value))
    return is_installed and installed_objects.has_no_settings(value)
