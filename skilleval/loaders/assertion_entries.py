"""One entry of a list of assertions: a check by the table of types, or else a criterion."""

from collections.abc import Iterable

from skilleval.assertions import Criterion, Regex
from skilleval.core.case import Assertion
from skilleval.core.text import suggestion
from skilleval.loaders import names
from skilleval.loaders.assertion_types import TYPES, Options, known_as, presence, spelled
from skilleval.loaders.cases import as_json, note, prose
from skilleval.loaders.dialect import has
from skilleval.loaders.sentences import is_sentence, sentence, statement
from skilleval.reading.document import Value

_OPPOSITES = {
    **{name: f"not_{name}" for name in ("regex", "contains", "contains_any")},
    "file_exists": "file_absent",
    "tool_called": "tool_not_called",
}
_OPERANDS = {*names.SCRIPT, *(key for name, kind in TYPES.items() if name != "llm" for key in kind.operand)}


def read_assertion(entry: Value, where: str, further_types: Iterable[str] = ()) -> Assertion:
    """A check if the entry has a known type and its operand, else its prose as a criterion."""
    if is_sentence(entry):
        return Criterion(statement(entry))
    written = entry.first(*names.TYPE).optional_text()
    name = spelled(entry)
    if name == "exit_success":  # An agent that fails is an error anyway, so what is left to check is that it replied.
        return Regex(r"\S", **_named_options(entry))
    kind = TYPES.get(known := known_as(name, entry))
    if kind and (operand := kind.operand_of(entry)):
        return kind.build(operand, entry, read_options(entry) if known == "llm" else _named_options(entry))
    if kind:
        problem = f'type "{written}" has no "{kind.operand[0]}". Add it.'
    elif name in further_types:
        problem = f'type "{written}" has no "value". Add it.'
    elif written:
        problem = f'unknown type "{written}". {suggestion(name, dict.fromkeys((*further_types, *TYPES)))}'
    else:
        problem = 'it has no "type". Add one, or write a sentence for the judge as "text".'
    return _judged(entry, known, where, problem)


def is_inverted(entry: Value) -> bool:
    """Whether a flag turns a typed or negated entry round. Beside prose alone, `expected` is the judge's matter."""
    if is_sentence(entry) or (has(entry.data, names.EXPECTED) and not has(entry.data, names.TYPE)):
        return False
    flags = {
        key: flag for key in entry.data if key in names.INVERTING and (flag := presence(entry.data[key])) is not None
    }
    note(entry, *flags)
    return any(flag == names.INVERTING[key] for key, flag in flags.items())


def read_inverted(entry: Value, where: str) -> Assertion:
    known = known_as(spelled(entry), entry)
    if (kind := TYPES.get(_OPPOSITES.get(known, ""))) and (operand := kind.operand_of(entry)):
        return kind.build(operand, entry, _named_options(entry))
    return _judged(entry, f"not_{known}", where, "this check has no opposite. Write what should hold.")


def _named_options(entry: Value) -> Options:
    return ({"name": text} if (text := sentence(entry)) else {}) | read_options(entry)


def _judged(entry: Value, kind: str, where: str, problem: str) -> Criterion:
    """The prose of an entry that is no check of ours, and the entry itself where the prose leaves something out."""
    options, text = read_options(entry), sentence(entry)
    if not (text or " " in options.get("name", "").strip()):
        raise entry.error(problem)
    says_more = not text or any(entry.each(*_OPERANDS))
    # With prose alone, an unknown type is only the author's label.
    if says_more or kind in TYPES:
        entry.report("judged-instead", "warning", f"{where}: {problem} Until then the judge grades its text.")
    # Without its type, {"type": "not_contains", "text": "TODO"} would ask for the opposite.
    if says_more or kind.startswith("not_") or kind.endswith("_absent"):
        entry.pass_over()
        text = f"{text or options['name']}\nThis check holds: {as_json(entry)}"
    elif (expected := entry["expected"]) and prose(expected).lower() != "true":
        text = f"{text}\nExpected: {prose(expected)}"
    return Criterion(text, **options)


def read_options(entry: Value) -> Options:
    """What every assertion takes."""
    readers = {"name": Value.text, "weight": Value.number, "required": Value.flag}
    note(entry, "id")  # A label for the author's own use.
    return {key: read(entry[key]) for key, read in readers.items() if entry[key]}
