"""The one table of assertion types, and the reading of an assertion by it."""

import re
from collections.abc import Callable, Iterable
from typing import Any

from attrs import frozen

from skilleval.assertions import (
    Command,
    Contains,
    Criterion,
    Equals,
    FileAbsent,
    FileExists,
    NotRegex,
    Regex,
    ToolCalled,
    ToolNotCalled,
)
from skilleval.core.protocols import Assertion
from skilleval.core.text import encodable, suggestion
from skilleval.loaders import names
from skilleval.loaders.cases import as_json, prose, words
from skilleval.loaders.dialect import has
from skilleval.reading.document import Value

Options = dict[str, Any]


@frozen
class AssertionType:
    """The names of a type's operand, and how to build it from that, the whole entry and the options that all take."""

    operand: tuple[str, ...]
    build: Callable[[Value, Value, Options], Assertion]


def on_text(entry: Value) -> Options:
    ignore, heed = entry["ignore_case"], entry["case_sensitive"]
    ignore_case = ignore.flag() if ignore else bool(heed) and not heed.flag()
    return {"path": _path(entry), "ignore_case": ignore_case}


def _path(entry: Value) -> str | None:
    return entry.first(*names.PATH).optional_text()


def literal(text: str) -> str:
    return re.sub(r"[\\.+*?()|\[\]{}^$]", r"\\\g<0>", text)


def any_of(phrases: Value) -> str:
    if not all(phrases.items()):
        raise phrases.error("a blank phrase is found in any text. Fill it in or remove it.")
    return "|".join(map(literal, phrases.texts()))


def _matches_any(patterns: Value, entry: Value, options: Options) -> Assertion:
    # Each is compiled alone first: the brackets could make a broken pattern look sound.
    sound = [Regex(pattern).pattern for pattern in patterns.texts()]
    return Regex("|".join(f"(?:{pattern})" for pattern in sound), **on_text(entry), **options)


def _command(run: Value, entry: Value, options: Options) -> Assertion:
    expect_exit = entry["expect_exit"].integer() if entry["expect_exit"] else 0
    requires, cwd = words(entry["requires"]), entry["cwd"].optional_text()
    return Command(run.text(), requires=requires, cwd=cwd, expect_exit=expect_exit, **options)


def _tool_call(tool: Value, entry: Value, options: Options) -> Assertion:
    """Here `tool` is searched for in a tool's name, while `ToolCalled` matches the whole name."""
    pattern = tool.text()
    Regex(pattern)  # The brackets below could make a broken pattern look sound.
    whole = exact[1] if (exact := re.fullmatch(r"\^([\w-]+)\$", pattern)) else f".*(?:{pattern}).*"
    return ToolCalled(whole, arguments=entry["pattern"].optional_text(), **options)


def _arguments(entry: Value) -> str | None:
    return entry.first("pattern", "arguments").optional_text()


# In each lambda: the operand, the whole entry, the options.
TYPES = {
    "file_exists": AssertionType(names.PATH, lambda x, _, o: FileExists(x.text(), **o)),
    "file_absent": AssertionType(names.PATH, lambda x, _, o: FileAbsent(x.text(), **o)),
    "regex": AssertionType(names.PATTERN, lambda x, e, o: Regex(x.text(), **on_text(e), **o)),
    "not_regex": AssertionType(names.PATTERN, lambda x, e, o: NotRegex(x.text(), **on_text(e), **o)),
    "contains": AssertionType(names.PHRASE, lambda x, e, o: Contains(x.text(), **on_text(e), **o)),
    "not_contains": AssertionType(names.PHRASE, lambda x, e, o: NotRegex(literal(x.text()), **on_text(e), **o)),
    "contains_any": AssertionType(names.PHRASES, lambda x, e, o: Regex(any_of(x), **on_text(e), **o)),
    "not_contains_any": AssertionType(names.PHRASES, lambda x, e, o: NotRegex(any_of(x), **on_text(e), **o)),
    "contains_all": AssertionType(names.PHRASES, lambda x, e, o: Contains(x.texts(), **on_text(e), **o)),
    "matches_any": AssertionType(("patterns", "values"), _matches_any),
    "equals": AssertionType(("value",), lambda x, e, o: Equals(x.text(), path=_path(e), **o)),
    "command": AssertionType(names.RUN, _command),
    "tool_call": AssertionType(names.TOOL, _tool_call),
    "tool_called": AssertionType(names.TOOL, lambda x, e, o: ToolCalled(x.text(), arguments=_arguments(e), **o)),
    "tool_not_called": AssertionType(names.TOOL, lambda x, e, o: ToolNotCalled(x.text(), arguments=_arguments(e), **o)),
    "llm": AssertionType((*names.PROSE, "prompt", "value"), lambda x, _, o: Criterion(x.text(), **o)),
}
SPELLINGS = {
    "contains_pattern": "regex",
    "matches": "regex",
    "regex_match": "regex",
    "not_matches": "not_regex",
    "does_not_contain": "not_contains",
    "not_contains_pattern": "not_regex",
    "contains_phrase": "contains",
    "file_not_exists": "file_absent",
    "llm_judge": "llm",
}
_OF_THE_REPLY = re.compile(r"^(?:output|response|reply|answer|content|text)_")
_OPERANDS = dict.fromkeys(key for name, kind in TYPES.items() if name != "llm" for key in kind.operand)


def spelled(entry: Value) -> str:
    """The entry's type, in our spelling."""
    return (entry["type"].optional_text() or "").strip().lower().replace("-", "_")


def is_sentence(entry: Value) -> bool:
    return not isinstance(entry.data, dict) or _is_split_sentence(entry)


def read_assertion(entry: Value, where: str, further_types: Iterable[str] = ()) -> Assertion:
    """A check if the entry has a known type and its operand, else its prose as a criterion."""
    if is_sentence(entry):
        return Criterion(statement(entry))
    written = entry["type"].optional_text()
    name = spelled(entry)
    kind = TYPES.get(known := _known_as(name, entry))
    options, text = read_options(entry), sentence(entry)
    if kind and (operand := entry.first(*kind.operand)):
        if text and kind is not TYPES["llm"]:
            options.setdefault("name", text)
        return kind.build(operand, entry, options)
    if kind:
        problem = f'type "{written}" has no "{kind.operand[0]}". Add it.'
    elif name in further_types:
        problem = f'type "{written}" has no "value". Add it.'
    elif written:
        problem = f'unknown type "{written}". {suggestion(name, dict.fromkeys((*further_types, *TYPES)))}'
    else:
        problem = 'it has no "type". Add one, or write a sentence for the judge as "text".'
    if not text:
        raise entry.error(problem)
    # With prose alone, an unknown type is only the author's label.
    operands = list(entry.each(*_OPERANDS))
    if kind or operands:
        entry.report("judged-instead", "warning", f"{where}: {problem} Until then the judge grades its text.")
    # Without its type, {"type": "not_contains", "text": "TODO"} would ask for the opposite.
    if operands or known.startswith("not_") or known.endswith("_absent"):
        text = f"{text}\nThis check holds: {as_json(entry)}"
    if (expected := entry["expected"]) and prose(expected).lower() != "true":
        text = f"{text}\nExpected: {prose(expected)}"
    return Criterion(text, **options)


def _known_as(name: str, entry: Value) -> str:
    """`output_contains` is `contains`, and so is `file_contains` where the entry names the file."""
    if name not in TYPES and name not in SPELLINGS:
        name = _OF_THE_REPLY.sub("", name.removeprefix("file_") if has(entry.data, names.PATH) else name)
    return SPELLINGS.get(name, name)


def read_options(entry: Value) -> Options:
    """What every assertion takes."""
    readers = {"name": Value.text, "weight": Value.number, "required": Value.flag}
    entry["id"]  # A label for the author's own use.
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
    texts = {key: entry[key].text().strip() for key in names.PROSE if isinstance(entry.data.get(key), str)}
    label = texts.pop("description", "")
    return "\n".join(dict.fromkeys(filter(None, texts.values()))) or label


def _is_split_sentence(entry: Value) -> bool:
    """Whether this is a sentence with a colon in it, which YAML reads as a map."""
    if not (isinstance(entry.data, dict) and len(entry.data) == 1):
        return False
    [(key, value)] = entry.data.items()
    return (" " in key or key[:1].isupper()) and isinstance(value, str)
