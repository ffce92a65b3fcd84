"""docs/api.md, made from the signatures and docstrings."""

import inspect
from itertools import groupby

import attrs

from tests.surface.survey import members, parameters, public_names, unnamed_records

INTRODUCTION = """\
# API

A program that uses only what is on this page keeps working in every later release. Everything else is internal,
whether or not its name begins with an underscore. `help(name)` has the whole docstring. A class that is shown without
arguments is one that you get and read, or a protocol that you implement.
"""
SHARED_BY_ASSERTIONS = ("weight", "name", "required", "min_score", "in_lift")


def page():
    parts = [INTRODUCTION]
    for module, names in groupby(public_names(), key=lambda entry: entry[0]):
        shared = SHARED_BY_ASSERTIONS if module == "skilleval.assertions" else ()
        parts.append(f"## `{module}`\n")
        if shared:
            parts.append(f"Each also takes {', '.join(f'`{name}=`' for name in shared)}, and has `check(outcome)`.\n")
        parts.append("".join(_entry(name, found, parameters(found), shared) for _, name, found in names))
    parts.append("## Records that have no name to import\n")
    parts.append("".join(_entry(origin, kind, None, ()) for origin, kind in unnamed_records()))
    return "\n".join(parts)


def _entry(name, found, arguments, shared):
    summary = " ".join(inspect.getdoc(found).partition("\n\n")[0].split())
    line = f"- `{name}{_signature(arguments, shared)}`: {summary}\n"
    if not inspect.isclass(found) or shared:
        return line
    taken = {argument.name for argument in arguments or ()}
    listed = [
        f"`.{member}{_signature(parameters(value), ()) if inspect.isroutine(value) else ''}`"
        for member, value in members(found).items()
        if member not in taken
    ]
    return line + (f"  Has {', '.join(listed)}.\n" if listed else "")


def _signature(arguments, left_out):
    if arguments is None:
        return ""
    shown = [
        argument.replace(annotation=argument.empty, default=_default(argument.default))
        for argument in arguments
        if argument.name not in left_out
    ]
    return str(inspect.Signature(shown)).replace("Ellipsis", "...").replace("'", '"')


def _default(value):
    made = value is attrs.NOTHING or isinstance(value, attrs.Factory) or inspect.isfunction(value)
    return ... if made else value
