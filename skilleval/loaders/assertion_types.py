"""The one table of assertion types."""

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
from skilleval.loaders.values import has, words
from skilleval.reading.document import Value, is_flag

Options = dict[str, Any]

_FILE_NAME = re.compile(r"(?!(?:output|response|reply|result)\.(?:text|content)$)\S+\.[a-z]{1,5}")


@frozen
class AssertionType:
    """The names of a type's operand, and how to build it from that, the whole entry and the options that all take."""

    operand: tuple[str, ...]
    build: Callable[[Value, Value, Options], Assertion]

    def operand_of(self, entry: Value) -> Value:
        """`expected` is another name for `value`, unless it is a flag."""
        stands_in = "value" in self.operand and presence(entry.data.get("expected")) is None
        return entry.first(*self.operand, *(["expected"] if stands_in else []))


def presence(written: object) -> bool | None:
    """Whether this says that a thing is there or that it is not, if it says either."""
    word = str(written).lower()
    return word == "true" if is_flag(written) else aliases.PRESENCE.get(word)


def on_text(entry: Value) -> Options:
    return {"path": _path(entry), "ignore_case": _ignores_case(entry)}


def _ignores_case(entry: Value) -> bool:
    if ignore := entry.first(*aliases.IGNORE_CASE):
        return ignore.flag()
    if heed := entry["case_sensitive"]:
        return not heed.flag()
    # Any other flag stays unread, and so is reported.
    return isinstance(entry.data, dict) and entry.data.get("flags") in ("i", "im", "gi") and bool(entry["flags"])


def _path(entry: Value) -> str | None:
    # `target` may as well name the reply, or a part of it.
    is_file = isinstance(entry.data, dict) and _FILE_NAME.fullmatch(str(entry.data.get("target")))
    if path := entry.first(*aliases.PATH, *(["target"] if is_file else [])):
        return _one_file(path)
    for key in entry.data if isinstance(entry.data, dict) else ():
        if len(str(key)) <= len("paths") and aliases.meant_by(str(key)) == "path":
            raise entry.error(f'"{key}" is not read, so the check would search the reply. Did you mean "path"?')
    return None


def _one_file(path: Value) -> str:
    """Taken as a name, a glob is never there: a check for it always fails, and one against it always passes."""
    if "*" in path.text():
        raise Unsupported(f"a check on the glob {excerpt(path.text(), 80)}", 'Name one file, or use a "command".')
    return path.text()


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
    arguments = entry["pattern"].optional_text()
    detail = "" if arguments is None else f" with arguments that match /{arguments}/"
    name = options.get("name") or (None if exact else f"a tool matching /{pattern}/ is called{detail}")
    return ToolCalled(whole, arguments=arguments, **{**options, "name": name})


def _arguments(entry: Value) -> str | None:
    return entry.first("pattern", "arguments").optional_text()


# In each lambda: the operand, the whole entry, the options.
TYPES = {
    "file_exists": AssertionType(aliases.PATH, lambda x, _, o: FileExists(_one_file(x), **o)),
    "file_absent": AssertionType(aliases.PATH, lambda x, _, o: FileAbsent(_one_file(x), **o)),
    "regex": AssertionType(aliases.PATTERN, lambda x, e, o: Regex(x.text(), **on_text(e), **o)),
    "not_regex": AssertionType(aliases.PATTERN, lambda x, e, o: NotRegex(x.text(), **on_text(e), **o)),
    "contains": AssertionType(aliases.PHRASE, lambda x, e, o: Contains(x.text(), **on_text(e), **o)),
    "not_contains": AssertionType(aliases.PHRASE, lambda x, e, o: NotRegex(literal(x.text()), **on_text(e), **o)),
    "contains_any": AssertionType(aliases.PHRASES, lambda x, e, o: Regex(any_of(x), **on_text(e), **o)),
    "not_contains_any": AssertionType(aliases.PHRASES, lambda x, e, o: NotRegex(any_of(x), **on_text(e), **o)),
    "contains_all": AssertionType(aliases.PHRASES, lambda x, e, o: Contains(x.texts(), **on_text(e), **o)),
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
SPELLINGS = {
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
_OF_THE_REPLY = re.compile(r"^(?:output|response|reply|answer|content|text)_")


def spelled(entry: Value) -> str:
    """The entry's type, in our spelling."""
    return (entry.first(*aliases.TYPE).optional_text() or "").strip().lower().replace("-", "_")


def known_as(name: str, entry: Value) -> str:
    """`output_contains` is `contains`, and so is `file_contains` where the entry names the file."""
    if name not in TYPES and name not in SPELLINGS:
        name = _OF_THE_REPLY.sub("", name.removeprefix("file_") if has(entry.data, aliases.PATH) else name)
    return SPELLINGS.get(name, name)
