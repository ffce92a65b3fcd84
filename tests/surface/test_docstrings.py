"""`help()` on a public function, class or method explains its arguments and its result."""

import inspect
import re
import textwrap

import pytest

from tests.surface.survey import members, parameters, public_names, unnamed_records


def public_callables():
    for name, found in [
        *((name, found) for _, name, found in public_names()),
        *((k.__name__, k) for _, k in unnamed_records()),
    ]:
        yield name, found
        for member, value in members(found).items() if inspect.isclass(found) else ():
            if inspect.isroutine(value):
                yield f"{name}.{member}", value


CALLABLES = dict(public_callables())
ONLY_READ = {kind for _, kind in unnamed_records()}


def section(found, title):
    text = re.search(rf"^{title}:\n((?:(?: +.*)?\n)+)", inspect.getdoc(found) + "\n", re.MULTILINE)
    return textwrap.dedent(text[1]) if text else ""


def documented(found):
    """The names under `Args:`. One entry may list several, as in `a, b: As for f`."""
    entries = re.findall(r"^((?:\*{0,2}\w+,\s+)*\*{0,2}\w+):", section(found, "Args"), re.MULTILINE)
    return {name for entry in entries for name in re.findall(r"\w+", entry)}


@pytest.mark.parametrize("name", CALLABLES)
def test_every_argument_and_result_is_documented(name):
    found = CALLABLES[name]
    arguments = None if found in ONLY_READ else parameters(found)
    assert documented(found) == {argument.name for argument in arguments or ()}
    if inspect.isroutine(found) and inspect.signature(found).return_annotation not in (None, "None"):
        assert section(found, "Returns")
