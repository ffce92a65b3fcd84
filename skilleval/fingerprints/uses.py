"""Finding out from a function's code what it reads, changes and imports. Nothing is run."""

import ast
import dis
import functools
from collections import Counter
from collections.abc import Iterator, Mapping
from types import CodeType
from typing import Literal, NamedTuple

from attrs import frozen

from skilleval.fingerprints.source import nested_code, read_code

MUTATORS = frozenset(
    {
        *("append", "appendleft", "extend", "insert", "add", "update", "put", "put_nowait", "set", "sort", "rotate"),
        *("remove", "discard", "clear", "write", "writelines", "writerow", "flush", "subtract", "reverse"),
    }
)
_TAKERS = frozenset({"pop", "popleft", "popitem", "setdefault"})  # They change a value, and return a part of it.

Kind = Literal["read", "count", "assign", "change", "take"]


class Key(NamedTuple):
    """A step into a container, as in `value["name"]`. A step to an attribute is plain text."""

    key: object


class Use(NamedTuple):
    """One use of a variable, such as `self.calls["a"].append(1)`: its `name`, the `steps` from there, and the `kind`.

    It is read, only counted with `len`, assigned to, changed in place, or both changed and read (`"take"`).
    """

    name: str
    steps: tuple[str | Key, ...]
    kind: Kind


class Import(NamedTuple):
    """An import within a function, which binds `name` to `module`, or to its `member`."""

    name: str
    module: str
    member: str | None
    level: int = 0


@frozen
class Uses:
    """What a function's code does.

    Attributes:
        globals: The names that it looks up in its module.
        uses: Each use of a variable.
        calls: For each call, the function, and those arguments that are variables, by their position or keyword.
        imports: Its own import statements.
        attributes: The name of every attribute that it uses, on any object.
        aliases: The expression that each local variable stands for, if it is assigned only once.
    """

    globals: tuple[str, ...]
    uses: tuple[Use, ...]
    calls: tuple[tuple[Use, Mapping[int | str, Use]], ...]
    imports: tuple[Import, ...]
    attributes: frozenset[str]
    aliases: Mapping[str, ast.expr]


def uses_of(code: CodeType) -> Uses:
    return _uses_of(code, code.co_filename)


@functools.lru_cache(4096)
def _uses_of(code: CodeType, _file: str) -> Uses:
    steps = [step for part in nested_code(code) for step in dis.get_instructions(part) if step.opname != "EXTENDED_ARG"]
    loaded = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    if (tree := read_code(code).tree) is None:
        names = tuple(sorted(filter(str.isidentifier, loaded)))
        attributes = frozenset(name for part in nested_code(code) for name in part.co_names)
        return Uses(names, tuple(_compiled_uses(steps)), (), tuple(_compiled_imports(steps)), attributes, {})
    nodes = [node for statement in body_of(tree) for node in ast.walk(statement)]
    finder = _UseFinder(nodes)
    return Uses(
        # pytest adds names of its own as it rewrites an `assert`.
        tuple(sorted(loaded & {node.id for node in nodes if isinstance(node, ast.Name)})),
        tuple(dict.fromkeys(finder.uses())),
        tuple(finder.calls()),
        tuple(_imports(nodes)),
        frozenset(node.attr for node in nodes if isinstance(node, ast.Attribute)),
        finder.aliases,
    )


def body_of(function: ast.AST) -> list[ast.AST]:
    """What runs when a function or a lambda is called."""
    body = getattr(function, "body", [])
    return body if isinstance(body, list) else [body]


def _imports(nodes: list[ast.AST]) -> Iterator[Import]:
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (Import(each.asname or each.name.partition(".")[0], each.name, None) for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (Import(e.asname or e.name, node.module or "", e.name, node.level) for e in node.names)


class _UseFinder:
    def __init__(self, nodes: list[ast.AST]) -> None:
        self._nodes = nodes
        self._parents = {child: node for node in nodes for child in ast.iter_child_nodes(node)}
        self._outer = {name for node in nodes if isinstance(node, ast.Global | ast.Nonlocal) for name in node.names}
        stores = Counter(node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
        self.aliases = {
            target.id: node.value
            for node in nodes
            if isinstance(node, ast.Assign | ast.AnnAssign) and node.value
            for target in (node.targets if isinstance(node, ast.Assign) else [node.target])
            if isinstance(target, ast.Name) and stores[target.id] == 1 and target.id not in self._outer
        }

    def uses(self) -> Iterator[Use]:
        for node in self._nodes:
            if not isinstance(node, ast.Name):
                continue
            if isinstance(node.ctx, ast.Load):
                end: ast.expr = node
                while (outer := self._step_from(end)) and self._chain(outer):
                    end = outer
                if (use := self._chain(end)) and end not in self.aliases.values():
                    yield self._with_kind(use, end)
            elif node.id in self._outer:
                yield Use(node.id, (), "assign")

    def calls(self) -> Iterator[tuple[Use, dict[int | str, Use]]]:
        for node in self._nodes:
            if isinstance(node, ast.Call) and (function := self._chain(node.func)):
                given: list[tuple[int | str, ast.expr]] = [*enumerate(node.args)]
                given += [(each.arg, each.value) for each in node.keywords if each.arg]
                if arguments := {place: use for place, value in given if (use := self._chain(value))}:
                    yield function, arguments

    def _step_from(self, node: ast.AST) -> ast.Attribute | ast.Subscript | None:
        parent = self._parents.get(node)
        return parent if isinstance(parent, ast.Attribute | ast.Subscript) and parent.value is node else None

    def _chain(self, node: ast.expr, depth: int = 0) -> Use | None:
        """Read a variable with the attributes and constant keys after it. An alias stands for what it was assigned."""
        if isinstance(node, ast.Name):
            alias = self.aliases.get(node.id) if depth < 5 else None
            return (alias and self._chain(alias, depth + 1)) or Use(node.id, (), "read")
        if isinstance(node, ast.Attribute):
            step: str | Key = node.attr
        elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
            step = Key(node.slice.value)
        else:
            return None
        start = self._chain(node.value, depth)
        return start and start._replace(steps=(*start.steps, step))

    def _with_kind(self, use: Use, end: ast.expr) -> Use:
        last = end
        while outer := self._step_from(last):  # It goes on with a key that is not constant.
            last = outer
        parent = self._parents.get(last)
        if not isinstance(getattr(last, "ctx", None), ast.Load):
            return use._replace(kind="assign" if last is end else "change")
        if isinstance(last, ast.Attribute) and last.attr in MUTATORS | _TAKERS:
            kind: Kind = "take" if last.attr in _TAKERS else "change"
            return Use(use.name, use.steps[:-1] if last is end else use.steps, kind)
        is_counted = isinstance(parent, ast.Call) and getattr(parent.func, "id", None) == "len"
        return use._replace(kind="count") if is_counted else use


def _compiled_uses(steps: list[dis.Instruction]) -> Iterator[Use]:
    """Find the uses in code that has no source. Only attributes are followed, so any item may be the one assigned."""
    assigns_items = any(step.opname in ("STORE_SUBSCR", "DELETE_SUBSCR") for step in steps)
    for number, step in enumerate(steps):
        name = step.argval[-1] if isinstance(step.argval, tuple) and step.argval else step.argval
        if step.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            yield Use(name, (), "assign")
        elif step.opname.startswith(("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST")):
            attributes = []
            for following in steps[number + 1 : number + 10]:
                if following.opname not in ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR", "COPY"):
                    break
                attributes += [following.argval] if following.opname != "COPY" else []
            if attributes and attributes[-1] in MUTATORS | _TAKERS:
                yield Use(name, tuple(attributes[:-1]), "take" if attributes[-1] in _TAKERS else "change")
                continue
            if attributes and any(s.opname == "STORE_ATTR" and s.argval == attributes[-1] for s in steps):
                yield Use(name, tuple(attributes), "assign")
            yield Use(name, tuple(attributes), "take" if assigns_items else "read")


def _compiled_imports(steps: list[dis.Instruction]) -> Iterator[Import]:
    module = ""
    for step in steps:
        if step.opname == "IMPORT_NAME":
            module = step.argval
            yield Import(module.partition(".")[0], module, None)
        elif step.opname == "IMPORT_FROM":
            yield Import(step.argval, module, step.argval)
