"""The table of assertion types that an eval file can name, and how to build each one."""

import re
from collections.abc import Callable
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
from skilleval.core.case import Assertion
from skilleval.core.text import excerpt
from skilleval.loaders import aliases
from skilleval.loaders.cases import Unsupported
from skilleval.loaders.values import has_any, text_list
from skilleval.reading.document import Value, is_flag

Options = dict[str, Any]

_FILE_NAME = re.compile(r"(?!(?:output|response|reply|result)\.(?:text|content)$)\S+\.[a-z]{1,5}")


@frozen
class AssertionType:
    """How to read one type of assertion.

    Attributes:
        operand: The keys under which its main argument may be written.
        build: Makes the assertion from that argument, the whole entry, and the options that all assertions take.
    """

    operand: tuple[str, ...]
    build: Callable[[Value, Value, Options], Assertion]

    def operand_of(self, entry: Value) -> Value:
        """Return the entry's main argument. `expected` is another name for `value`, unless it is a flag."""
        allows_expected = "value" in self.operand and presence_flag(entry.data.get("expected")) is None
        return entry.first(*self.operand, *(["expected"] if allows_expected else []))


def presence_flag(written: object) -> bool | None:
    """Read a flag, or a word such as "present" or "absent". Anything else gives `None`."""
    word = str(written).lower()
    return word == "true" if is_flag(written) else aliases.PRESENCE.get(word)


def text_options(entry: Value) -> Options:
    """Read the `path` and `ignore_case` options of an assertion on text."""
    return {"path": _path(entry), "ignore_case": _ignores_case(entry)}


def _ignores_case(entry: Value) -> bool:
    if ignore := entry.first(*aliases.IGNORE_CASE):
        return ignore.flag()
    if sensitive := entry["case_sensitive"]:
        return not sensitive.flag()
    # Any other flag stays unread, and so is reported.
    return isinstance(entry.data, dict) and entry.data.get("flags") in ("i", "im", "gi") and bool(entry["flags"])


def _path(entry: Value) -> str | None:
    # `target` may also name the reply, or a part of it.
    is_file = isinstance(entry.data, dict) and _FILE_NAME.fullmatch(str(entry.data.get("target")))
    if path := entry.first(*aliases.PATH, *(["target"] if is_file else [])):
        return _one_file(path)
    for key in entry.data if isinstance(entry.data, dict) else ():
        if len(str(key)) <= len("paths") and aliases.closest_key(str(key)) == "path":
            raise entry.error(f'"{key}" is not read, so the check would search the reply. Did you mean "path"?')
    return None


def _one_file(path: Value) -> str:
    """Read a path, and refuse a glob. Read as a name it never exists, so the check would always give one verdict."""
    if "*" in path.text():
        raise Unsupported(f"a check on the glob {excerpt(path.text(), 80)}", 'Name one file, or use a "command".')
    return path.text()


def escape_regex(text: str) -> str:
    """Escape only the characters that are special in a pattern, so that it stays readable in a verdict."""
    return re.sub(r"[\\.+*?()|\[\]{}^$]", r"\\\g<0>", text)


def _any_phrase_pattern(phrases: Value) -> str:
    if not all(phrases.items()):
        raise phrases.error("a blank phrase is found in any text. Fill it in or remove it.")
    return "|".join(map(escape_regex, phrases.texts()))


def _matches_any(patterns: Value, entry: Value, options: Options) -> Assertion:
    # Each is compiled alone first: the brackets could make a broken pattern look valid.
    valid = [Regex(pattern).pattern for pattern in patterns.texts()]
    return Regex("|".join(f"(?:{pattern})" for pattern in valid), **text_options(entry), **options)


def _command(run: Value, entry: Value, options: Options) -> Assertion:
    expect_exit = entry["expect_exit"].integer() if entry["expect_exit"] else 0
    requires, cwd = text_list(entry["requires"]), entry["cwd"].optional_text()
    return Command(run.text(), requires=requires, cwd=cwd, expect_exit=expect_exit, **options)


def _tool_call(tool: Value, entry: Value, options: Options) -> Assertion:
    """Build a `tool_call`, whose `tool` may match any part of a tool's name. `ToolCalled` matches the whole name."""
    pattern = tool.text()
    Regex(pattern)  # The brackets below could make a broken pattern look valid.
    whole = exact[1] if (exact := re.fullmatch(r"\^([\w-]+)\$", pattern)) else f".*(?:{pattern}).*"
    arguments = entry["pattern"].optional_text()
    detail = "" if arguments is None else f" with arguments that match /{arguments}/"
    name = options.get("name") or (None if exact else f"a tool matching /{pattern}/ is called{detail}")
    return ToolCalled(whole, arguments=arguments, **{**options, "name": name})


def _arguments(entry: Value) -> str | None:
    return entry.first("pattern", "arguments").optional_text()


# In each lambda, x is the operand, e the whole entry, and o the options.
TYPES = {
    "file_exists": AssertionType(aliases.PATH, lambda x, _, o: FileExists(_one_file(x), **o)),
    "file_absent": AssertionType(aliases.PATH, lambda x, _, o: FileAbsent(_one_file(x), **o)),
    "regex": AssertionType(aliases.PATTERN, lambda x, e, o: Regex(x.text(), **text_options(e), **o)),
    "not_regex": AssertionType(aliases.PATTERN, lambda x, e, o: NotRegex(x.text(), **text_options(e), **o)),
    "contains": AssertionType(aliases.PHRASE, lambda x, e, o: Contains(x.text(), **text_options(e), **o)),
    "not_contains": AssertionType(
        aliases.PHRASE, lambda x, e, o: NotRegex(escape_regex(x.text()), **text_options(e), **o)
    ),
    "contains_any": AssertionType(
        aliases.PHRASES, lambda x, e, o: Regex(_any_phrase_pattern(x), **text_options(e), **o)
    ),
    "not_contains_any": AssertionType(
        aliases.PHRASES, lambda x, e, o: NotRegex(_any_phrase_pattern(x), **text_options(e), **o)
    ),
    "contains_all": AssertionType(aliases.PHRASES, lambda x, e, o: Contains(x.texts(), **text_options(e), **o)),
    "matches_any": AssertionType(("patterns", "values"), _matches_any),
    "equals": AssertionType(("value",), lambda x, e, o: Equals(x.text(), path=_path(e), **o)),
    "command": AssertionType(aliases.RUN, _command),
    "tool_call": AssertionType(aliases.TOOL, _tool_call),
    "tool_called": AssertionType(aliases.TOOL, lambda x, e, o: ToolCalled(x.text(), arguments=_arguments(e), **o)),
    "tool_not_called": AssertionType(
        aliases.TOOL, lambda x, e, o: ToolNotCalled(x.text(), arguments=_arguments(e), **o)
    ),
    "llm": AssertionType((*aliases.PROSE, "prompt", "value"), lambda x, _, o: Criterion(x.text(), **o)),
}
TYPE_ALIASES = {
    "contains_pattern": "regex",
    "matches": "regex",
    "regex_match": "regex",
    "not_matches": "not_regex",
    "does_not_contain": "not_contains",
    "not_contains_pattern": "not_regex",
    "contains_phrase": "contains",
    "includes": "contains",
    "path_exists": "file_exists",
    "file_not_exists": "file_absent",
    "llm_judge": "llm",
}
_REPLY_PREFIX = re.compile(r"^(?:output|response|reply|answer|content|text)_")


def type_name(entry: Value) -> str:
    """Return the entry's type in lower case and with underscores."""
    return (entry.first(*aliases.TYPE).optional_text() or "").strip().lower().replace("-", "_")


def canonical_type(name: str, entry: Value) -> str:
    """Return a type's name in `TYPES`. `output_contains` is `contains`, and so is `file_contains` with a path."""
    if name not in TYPES and name not in TYPE_ALIASES:
        name = _REPLY_PREFIX.sub("", name.removeprefix("file_") if has_any(entry.data, aliases.PATH) else name)
    return TYPE_ALIASES.get(name, name)
