"""Reading a case's assertions from the lists, maps and sentences in which authors write them.

An entry with a type from `assertion_types` becomes that assertion. Any other becomes a criterion for the judge.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

from attrs import evolve

from skilleval.assertions import Criterion, Regex
from skilleval.core.case import Assertion, AssertionLike
from skilleval.core.text import encodable, suggestion
from skilleval.loaders import aliases
from skilleval.loaders.assertion_types import TYPES, Options, canonical_type, presence_flag, type_name
from skilleval.loaders.cases import CaseDraft
from skilleval.loaders.values import as_json, as_prose, has_any, mark_read
from skilleval.reading.document import Value, is_flag

_Reader = Callable[[Value, str], list[Assertion]]

# The keys of a `check` map, with their types. These give one assertion for each item, or one for the whole list.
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

_OPPOSITES = {
    **{name: f"not_{name}" for name in ("regex", "contains", "contains_any")},
    "file_exists": "file_absent",
    "tool_called": "tool_not_called",
}
_OPERANDS = {*aliases.SCRIPT, *(key for name, kind in TYPES.items() if name != "llm" for key in kind.operand)}


def read_case_assertions(draft: CaseDraft, sections: Sequence[Value], common: Value | None = None) -> None:
    """Add to the draft the assertions in `sections`, and then the file's `common` ones.

    `sections` are the maps that contain the case's keys. A repeated criterion is added once.
    """
    criteria: set[str] = set()
    found = [check for section in sections for check in _case_entries(section)]
    draft.has_own_checks = bool(found)
    found += (check for section in sections for check in _check_like_entries(section))
    for entry, part, read in (*found, *(_list_entries(common, _read_positive) if common else ())):
        with draft.catch_errors(entry, part):
            for assertion in read(entry, draft.label(part)):
                if isinstance(assertion, Criterion):
                    if assertion.text in criteria:
                        continue
                    criteria.add(assertion.text)
                draft.assertions.append(assertion)


def read_turn_assertions(draft: CaseDraft, turn: Value) -> list[AssertionLike]:
    """Read the assertions that check only this turn."""
    if not isinstance(turn.data, dict):
        return []
    own = evolve(draft, assertions=[])
    read_case_assertions(own, [turn])
    draft.error = own.error
    draft.has_own_checks |= own.has_own_checks
    return own.assertions


def _case_entries(section: Value) -> Iterator[tuple[Value, str, _Reader]]:
    """Yield each assertion entry of a section, with its label for messages and its reader."""
    # `required: true` marks the case, and is not a check.
    for listed in section.each(*(key for key in _READERS if key in section.data and not is_flag(section.data[key]))):
        yield from _list_entries(listed, _READERS[str(listed.keys[-1])])
    for key in aliases.EXPECTED:
        if isinstance(section.data.get(key), dict):
            yield from _map_entries(section[key])
        elif isinstance(section.data.get(key), list):
            yield from _list_entries(section[key], _read_positive)


def _check_like_entries(section: Value) -> Iterator[tuple[Value, str, _Reader]]:
    """Yield the unknown keys that are named like checks.

    Each becomes a criterion in addition to the expected output, since it may cover only a part of that.
    """
    for key in section.data:
        if key not in _KNOWN_KEYS and aliases.LIKE_A_CHECK.fullmatch(key) and not aliases.NOT_A_CHECK.search(key):
            yield from ((value, key, _read_named) for value in section.each(key))


def _list_entries(listed: Value, read: _Reader) -> Iterator[tuple[Value, str, _Reader]]:
    key = str(listed.keys[-1])
    if read is _read_positive and isinstance(listed.data, dict) and not has_any(listed.data, ("type", *aliases.PROSE)):
        yield from _map_entries(listed)
    else:
        for number, entry in enumerate(listed.items(), 1):
            yield entry, f"{key.removesuffix('s')} {number}", read


def _map_entries(checks: Value) -> Iterator[tuple[Value, str, _Reader]]:
    """Yield the entries of a map of checks: known keys are lists, and any other key is a criterion."""
    for key, written in checks.data.items():
        if key in _READERS and not is_flag(written):
            yield from _list_entries(checks[key], _READERS[key])
        else:
            yield checks[key], str(checks.keys[-1]), _read_named


def _read_positive(entry: Value, where: str) -> list[Assertion]:
    if _is_check_object(entry):
        return _read_check_object(entry, where)
    return [(_read_inverted if _is_inverted(entry) else read_assertion)(entry, where)]


def _read_negative(entry: Value, _: str) -> list[Assertion]:
    return [
        Criterion(f"This must not happen, so pass only if it does not: {read_sentence(entry)}", **read_options(entry))
    ]


def _read_named(entry: Value, _: str) -> list[Assertion]:
    expected = as_prose(entry).strip() if entry else as_json(entry)  # `"errors": []` asks for something too.
    return [Criterion(encodable(f"The outcome meets this expectation. {entry.keys[-1]}: {expected}"))]


def _search_reader(for_text: str, for_pattern: str) -> _Reader:
    """Make a reader for a list of strings to search for, where an item may also be `{regex: ...}`."""

    def read(entry: Value, _: str) -> list[Assertion]:
        kind, operand = (for_pattern, entry["regex"]) if isinstance(entry.data, dict) else (for_text, entry)
        if not operand:
            raise entry.error('it has nothing to search for. Write the text, or {"regex": "a pattern"}.')
        return [TYPES[kind].build(operand, entry, read_options(entry))]

    return read


_READERS: dict[str, _Reader] = {
    **dict.fromkeys(aliases.MUST_HOLD, _read_positive),
    **dict.fromkeys(aliases.MUST_NOT_HOLD, _read_negative),
    **dict.fromkeys(aliases.MUST_CONTAIN, _search_reader("contains", "regex")),
    **dict.fromkeys(aliases.MUST_NOT_CONTAIN, _search_reader("not_contains", "not_regex")),
    **dict.fromkeys(aliases.MUST_MATCH, _search_reader("regex", "regex")),
    **dict.fromkeys(aliases.MUST_NOT_MATCH, _search_reader("not_regex", "not_regex")),
}

_KNOWN_KEYS = {*_READERS, *aliases.EXPECTED_OUTPUT}


def read_assertion(entry: Value, where: str, extra_types: Iterable[str] = ()) -> Assertion:
    """Read one entry: as its type if that is known and has its operand, or else as a criterion.

    `where` names the entry in messages. `extra_types` are the dialect's own types, which messages may suggest.
    """
    if is_sentence(entry):
        return Criterion(read_sentence(entry))
    written = entry.first(*aliases.TYPE).optional_text()
    name = type_name(entry)
    if name == "exit_success":  # A failed agent is an error anyway, so only check that it replied.
        return Regex(r"\S", **_named_options(entry))
    kind = TYPES.get(canonical := canonical_type(name, entry))
    if kind and (operand := kind.operand_of(entry)):
        return kind.build(operand, entry, read_options(entry) if canonical == "llm" else _named_options(entry))
    if kind:
        problem = f'type "{written}" has no "{kind.operand[0]}". Add it.'
    elif name in extra_types:
        problem = f'type "{written}" has no "value". Add it.'
    elif written:
        problem = f'unknown type "{written}". {suggestion(name, dict.fromkeys((*extra_types, *TYPES)))}'
    else:
        problem = 'it has no "type". Add one, or write a sentence for the judge as "text".'
    return _fallback_criterion(entry, canonical, where, problem)


def _is_inverted(entry: Value) -> bool:
    """Whether a flag inverts the entry. Without a type, `expected` is text for the judge and inverts nothing."""
    if is_sentence(entry) or (has_any(entry.data, aliases.EXPECTED) and not has_any(entry.data, aliases.TYPE)):
        return False
    flags = {
        key: flag
        for key in entry.data
        if key in aliases.INVERTING and (flag := presence_flag(entry.data[key])) is not None
    }
    mark_read(entry, *flags)
    return any(flag == aliases.INVERTING[key] for key, flag in flags.items())


def _read_inverted(entry: Value, where: str) -> Assertion:
    canonical = canonical_type(type_name(entry), entry)
    if (kind := TYPES.get(_OPPOSITES.get(canonical, ""))) and (operand := kind.operand_of(entry)):
        return kind.build(operand, entry, _named_options(entry))
    return _fallback_criterion(entry, f"not_{canonical}", where, "this check has no opposite. Write what should hold.")


def _fallback_criterion(entry: Value, kind: str, where: str, problem: str) -> Criterion:
    """Make a criterion from the prose of an entry that can't be read as a typed assertion.

    If the prose leaves something out, the whole entry is added to it. Without prose, `problem` is raised.
    """
    options, text = read_options(entry), _prose_of(entry)
    if not (text or " " in options.get("name", "").strip()):
        raise entry.error(problem)
    says_more = not text or any(entry.each(*_OPERANDS))
    # With prose alone, an unknown type is only the author's label.
    if says_more or kind in TYPES:
        entry.report("judged-instead", "warning", f"{where}: {problem} Until then the judge grades its text.")
    # Without its type, {"type": "not_contains", "text": "TODO"} would ask for the opposite.
    if says_more or kind.startswith("not_") or kind.endswith("_absent"):
        entry.mark_read()
        text = f"{text or options['name']}\nThis check holds: {as_json(entry)}"
    elif (expected := entry["expected"]) and as_prose(expected).lower() != "true":
        text = f"{text}\nExpected: {as_prose(expected)}"
    return Criterion(text, **options)


def read_options(entry: Value) -> Options:
    """Read the options that every assertion takes."""
    readers = {"name": Value.text, "weight": Value.number, "required": Value.flag}
    mark_read(entry, "id")  # A label for the author's own use.
    return {key: read(entry[key]) for key, read in readers.items() if entry[key]}


def _named_options(entry: Value) -> Options:
    """Like `read_options`, with the entry's prose as the default name."""
    return ({"name": text} if (text := _prose_of(entry)) else {}) | read_options(entry)


def _is_check_object(entry: Value) -> bool:
    """Whether the operands are under `check`, as in `{"text": "Sums", "check": {"contains_any": ["sum"]}}`."""
    return isinstance(entry.data, dict) and isinstance(entry.data.get("check"), dict | list) and bool(entry["check"])


def _read_check_object(entry: Value, where: str) -> list[Assertion]:
    """Read the parts of a `check`, which share its weight. If any part is unknown, the judge grades all of it."""
    check, text, options = entry["check"], _prose_of(entry), read_options(entry)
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


def is_sentence(entry: Value) -> bool:
    """Whether an entry is plain prose, and not a map of keys."""
    return not isinstance(entry.data, dict) or _is_split_sentence(entry)


def read_sentence(entry: Value) -> str:
    """Return the prose of an entry, which must have some."""
    if _is_split_sentence(entry):
        return encodable("{}: {}".format(*entry.data, entry[next(iter(entry.data))].text()))
    if text := _prose_of(entry):
        return text
    raise entry.error("it holds no sentence. Write what the judge should check, or remove it.")


def _prose_of(entry: Value) -> str:
    """Return all the prose of an entry, which may be empty."""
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
