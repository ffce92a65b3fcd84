"""The prose of an assertion, which is the judge's to grade."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from attrs import evolve

from skilleval.assertions import Criterion, Regex
from skilleval.core.case import Assertion, AssertionLike
from skilleval.core.text import encodable, suggestion
from skilleval.loaders import aliases
from skilleval.loaders.assertion_types import TYPES, Options, known_as, presence, spelled
from skilleval.loaders.cases import CaseDraft
from skilleval.loaders.values import as_json, has, note, prose
from skilleval.reading.document import Value, is_flag

# MERGED FROM loaders.check_lists: A case's lists of checks: what must hold, and what must not.


_Reader = Callable[[Value, str], list[Assertion]]


def _must_hold(entry: Value, where: str) -> list[Assertion]:
    if is_check_object(entry):
        return read_check_object(entry, where)
    return [(read_inverted if is_inverted(entry) else read_assertion)(entry, where)]


def _must_not_hold(entry: Value, _: str) -> list[Assertion]:
    return [Criterion(f"This must not happen, so pass only if it does not: {statement(entry)}", **read_options(entry))]


def _named_expectation(entry: Value, _: str) -> list[Assertion]:
    expected = prose(entry).strip() if entry else as_json(entry)  # `"errors": []` asks for something too.
    return [Criterion(encodable(f"The outcome meets this expectation. {entry.keys[-1]}: {expected}"))]


def _searching(for_text: str, for_pattern: str) -> _Reader:
    """A reader for lists of strings, among which `{regex: ...}` may stand."""

    def read(entry: Value, _: str) -> list[Assertion]:
        kind, operand = (for_pattern, entry["regex"]) if isinstance(entry.data, dict) else (for_text, entry)
        if not operand:
            raise entry.error('it has nothing to search for. Write the text, or {"regex": "a pattern"}.')
        return [TYPES[kind].build(operand, entry, read_options(entry))]

    return read


_READERS: dict[str, _Reader] = {
    **dict.fromkeys(aliases.MUST_HOLD, _must_hold),
    **dict.fromkeys(aliases.MUST_NOT_HOLD, _must_not_hold),
    **dict.fromkeys(aliases.MUST_CONTAIN, _searching("contains", "regex")),
    **dict.fromkeys(aliases.MUST_NOT_CONTAIN, _searching("not_contains", "not_regex")),
    **dict.fromkeys(aliases.MUST_MATCH, _searching("regex", "regex")),
    **dict.fromkeys(aliases.MUST_NOT_MATCH, _searching("not_regex", "not_regex")),
}

_KNOWN = {*_READERS, *aliases.EXPECTED_OUTPUT}


def read_checks(draft: CaseDraft, holders: Sequence[Value], common: Value | None = None) -> None:
    """Add the checks in the maps that hold a case's keys, then the file's `common` ones, the same criterion once."""
    criteria: set[str] = set()
    found = [check for holder in holders for check in _of_a_case(holder)]
    draft.has_own_checks = bool(found)
    found += (check for holder in holders for check in _named_like_checks(holder))
    for entry, part, read in (*found, *(_listed(common, _must_hold) if common else ())):
        with draft.reading(entry, part):
            for assertion in read(entry, draft.where(part)):
                if isinstance(assertion, Criterion):
                    if assertion.text in criteria:
                        continue
                    criteria.add(assertion.text)
                draft.assertions.append(assertion)


def read_turn_checks(draft: CaseDraft, turn: Value) -> list[AssertionLike]:
    """Those that see one turn alone."""
    if not isinstance(turn.data, dict):
        return []
    own = evolve(draft, assertions=[])
    read_checks(own, [turn])
    draft.error = own.error
    draft.has_own_checks |= own.has_own_checks
    return own.assertions


def _of_a_case(holder: Value) -> Iterator[tuple[Value, str, _Reader]]:
    # `required: true` marks the case, and is no check.
    for listed in holder.each(*(key for key in _READERS if key in holder.data and not is_flag(holder.data[key]))):
        yield from _listed(listed, _READERS[str(listed.keys[-1])])
    for key in aliases.EXPECTED:
        if isinstance(holder.data.get(key), dict):
            yield from _named(holder[key])
        elif isinstance(holder.data.get(key), list):
            yield from _listed(holder[key], _must_hold)


def _named_like_checks(holder: Value) -> Iterator[tuple[Value, str, _Reader]]:
    """Each is a criterion beside the expected output, of which it may be only a part."""
    for key in holder.data:
        if key not in _KNOWN and aliases.LIKE_A_CHECK.fullmatch(key) and not aliases.LIKE_NO_CHECK.search(key):
            yield from ((value, key, _named_expectation) for value in holder.each(key))


def _listed(listed: Value, read: _Reader) -> Iterator[tuple[Value, str, _Reader]]:
    key = str(listed.keys[-1])
    if read is _must_hold and isinstance(listed.data, dict) and not has(listed.data, ("type", *aliases.PROSE)):
        yield from _named(listed)
    else:
        for number, entry in enumerate(listed.items(), 1):
            yield entry, f"{key.removesuffix('s')} {number}", read


def _named(checks: Value) -> Iterator[tuple[Value, str, _Reader]]:
    """A map of checks: lists under the names that we know, and anything else as a criterion."""
    for key, written in checks.data.items():
        if key in _READERS and not is_flag(written):
            yield from _listed(checks[key], _READERS[key])
        else:
            yield checks[key], str(checks.keys[-1]), _named_expectation


# MERGED FROM loaders.check_objects: Assertions that keep their operands under `check`, as in `{"text": "Sums", "check": {"contains_any": ["sum"]}}`.


_FOR_EACH_ITEM = {
    "contains": "contains",
    "contains_all": "contains",
    "not_contains": "not_contains",
    "matches": "regex",
    "matches_all": "regex",
    "not_matches": "not_regex",
    "files_exist": "file_exists",
}
_FOR_THE_LIST = {"contains_any": "contains_any", "matches_any": "matches_any"}


def is_check_object(entry: Value) -> bool:
    return isinstance(entry.data, dict) and isinstance(entry.data.get("check"), dict | list) and bool(entry["check"])


def read_check_object(entry: Value, where: str) -> list[Assertion]:
    """Its parts, which share its weight. If one part is of a kind that we lack, the judge gets the whole of it."""
    check, text, options = entry["check"], sentence(entry), read_options(entry)
    if isinstance(check.data, list) or not check.data.keys() <= {*_FOR_EACH_ITEM, *_FOR_THE_LIST}:
        entry.report("judged-instead", "warning", f'{where}: this "check" is of no known kind, so the judge grades it.')
        return [Criterion(f"{text or ''}\nThis check holds: {as_json(check)}".strip(), **options)]
    parts = [(_FOR_THE_LIST[str(listed.keys[-1])], listed) for listed in check.each(*_FOR_THE_LIST)]
    for listed in check.each(*_FOR_EACH_ITEM):
        parts += [(_FOR_EACH_ITEM[str(listed.keys[-1])], item) for item in listed.items()]
    if not parts and text:
        return [Criterion(text, **options)]
    if not (parts and all(operand for _, operand in parts)):
        raise check.error('"check" has nothing to search for. Fill it in or remove it.')
    if text:
        options.setdefault("name", text)
    options["weight"] = options.get("weight", 1) / len(parts)
    return [TYPES[kind].build(operand, entry, options) for kind, operand in parts]


# MERGED FROM loaders.assertion_entries: One entry of a list of assertions: a check by the table of types, or else a criterion.


_OPPOSITES = {
    **{name: f"not_{name}" for name in ("regex", "contains", "contains_any")},
    "file_exists": "file_absent",
    "tool_called": "tool_not_called",
}
_OPERANDS = {*aliases.SCRIPT, *(key for name, kind in TYPES.items() if name != "llm" for key in kind.operand)}


def read_assertion(entry: Value, where: str, further_types: Iterable[str] = ()) -> Assertion:
    """A check if the entry has a known type and its operand, else its prose as a criterion."""
    if is_sentence(entry):
        return Criterion(statement(entry))
    written = entry.first(*aliases.TYPE).optional_text()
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
    if is_sentence(entry) or (has(entry.data, aliases.EXPECTED) and not has(entry.data, aliases.TYPE)):
        return False
    flags = {
        key: flag for key in entry.data if key in aliases.INVERTING and (flag := presence(entry.data[key])) is not None
    }
    note(entry, *flags)
    return any(flag == aliases.INVERTING[key] for key, flag in flags.items())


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


def statement(entry: Value) -> str:
    """The sentence that an entry is, or holds."""
    if _is_split_sentence(entry):
        return encodable("{}: {}".format(*entry.data, entry[next(iter(entry.data))].text()))
    if text := sentence(entry):
        return text
    raise entry.error("it holds no sentence. Write what the judge should check, or remove it.")


def sentence(entry: Value) -> str:
    """All the prose of an entry, which may be none."""
    if not isinstance(entry.data, dict):
        return entry.text().strip() if isinstance(entry.data, str) else ""
    texts = {key: entry[key].text().strip() for key in aliases.PROSE if isinstance(entry.data.get(key), str)}
    label = texts.pop("description", "")
    return "\n".join(dict.fromkeys(filter(None, texts.values()))) or label


def _is_split_sentence(entry: Value) -> bool:
    """Whether this is a sentence with a colon in it, which YAML reads as a map."""
    if not (isinstance(entry.data, dict) and len(entry.data) == 1):
        return False
    [(key, value)] = entry.data.items()
    return (" " in key or key[:1].isupper()) and isinstance(value, str)


def is_sentence(entry: Value) -> bool:
    return not isinstance(entry.data, dict) or _is_split_sentence(entry)
