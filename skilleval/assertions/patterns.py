"""Compile users' regular expressions, including those in JavaScript's syntax.

RE2 is tried first, because it can't hang. Patterns that it does not support use `regex`, with a timeout.
"""

import functools
import re
from typing import Any

import re2
from attrs import frozen

from skilleval.core.errors import ArgumentError, ErrorKind, SkillEvalError
from skilleval.core.text import encodable, shorten

_TIMEOUT = 2.0
_MAX_REPEATS = 100_000
_TOKEN = re.compile(
    r"\\Q.*?(?:\\E|\Z)|\\x\{\w*\}|\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]\\])*+\]"  # Braces are literal in these.
    r"|\{(?P<least>\d{1,12})(?:,\d*)?\}|\{,(?P<most>\d+)\}|.",
    re.DOTALL,
)


class PatternTimeout(SkillEvalError):
    """A pattern that RE2 can't compile took too long."""

    kind = ErrorKind.PATTERN_TIMEOUT


@frozen
class Pattern:
    """A compiled pattern, from either engine. Its methods may raise `PatternTimeout`."""

    source: str
    _compiled: Any
    _linear: bool

    def find(self, text: str) -> int | None:
        """Return the position of the first match, or `None`."""
        found = self._run(self._compiled.search, text)
        return None if found is None else int(found.start())

    def matches_whole(self, text: str) -> bool:
        return self._run(self._compiled.fullmatch, text) is not None

    def count(self, text: str) -> int:
        return int(self._run(lambda *args, **kwargs: sum(1 for _ in self._compiled.finditer(*args, **kwargs)), text))

    def _run(self, method: Any, text: str) -> Any:
        if self._linear:
            return method(encodable(text))
        try:
            return method(encodable(text), timeout=_TIMEOUT, concurrent=True)
        except TimeoutError:
            raise PatternTimeout(
                f"/{self.source}/ did not finish in {_TIMEOUT:g} seconds. "
                "Write it without lookaround, backreferences and nested repeats."
            ) from None


def compile_pattern(source: str, ignore_case: bool = False, js_flags: str | None = None) -> Pattern:
    """Compile a pattern, or raise `ArgumentError`.

    `^` and `$` match at every line. With `js_flags`, the pattern means what it does in JavaScript instead.
    """
    if not isinstance(source, str) or not source:
        raise ArgumentError(f"A pattern is text that is not empty, not {source!r}.")
    if js_flags is None:
        return _compile(source, bool(ignore_case))
    if not isinstance(js_flags, str) or set(js_flags) - set("dgimsuvy"):
        raise ArgumentError(f"JavaScript's flags are letters out of dgimsuvy, not {js_flags!r}.")
    return _compile_javascript(source, js_flags + ("i" if ignore_case else ""))


@functools.lru_cache(maxsize=4096)
def _compile_javascript(source: str, flags: str) -> Pattern:
    translated = _translate_javascript(encodable(source), flags)
    return Pattern(source, _compile_backtracking(translated, "i" in flags, source), linear=False)


@functools.lru_cache(maxsize=4096)
def _compile(source: str, ignore_case: bool) -> Pattern:
    # RE2 would take `a{,2}` as five plain characters, which nobody means.
    translated = _TOKEN.sub(lambda token: f"{{0,{token['most']}}}" if token["most"] else token[0], encodable(source))
    options = re2.Options()
    options.log_errors = False
    try:
        return Pattern(source, re2.compile(f"(?m{'i' if ignore_case else ''}){translated}", options), linear=True)
    except re2.error:
        return Pattern(source, _compile_backtracking(translated, ignore_case, source), linear=False)


def _compile_backtracking(source: str, ignore_case: bool, original: str) -> Any:
    import regex

    shown = shorten(original, 200)
    if _max_repeats(source) > _MAX_REPEATS:
        raise ArgumentError(f"The pattern /{shown}/ repeats a part over {_MAX_REPEATS:,} times. Use smaller counts.")
    try:
        return regex.compile(source, regex.MULTILINE | (regex.IGNORECASE if ignore_case else 0))
    except Exception as error:  # Besides its own error, it raises ValueError, KeyError and RecursionError.
        raise ArgumentError(
            f"The pattern /{shown}/ does not compile: {error}. Put a backslash before a character meant as itself."
        ) from None


def _max_repeats(source: str) -> int:
    """Return the most copies of any one part that `regex` would make while compiling, which has no timeout."""
    groups, last = [1], 1
    for token in _TOKEN.finditer(source):
        if token[0] == "(":
            groups.append(1)
        elif token[0] == ")" and len(groups) > 1:
            last = groups.pop()
        else:
            last = last * max(1, int(token["least"])) if token["least"] else 1
        groups[-1] = max(groups[-1], last if token[0] != "(" else 1)
    return max(groups)


_JS_TOKEN = re.compile(
    r"\\(?:u\{[0-9a-fA-F]{1,6}\}|u[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F][0-9a-fA-F]{2}|u[0-9a-fA-F]{4}"
    r"|x[0-9a-fA-F]{2}|[pP]\{[\w=]+\}|k<\w+>|c[A-Za-z]|.)|\[\^?|\{\d+(?:,\d*)?\}|\(\?[ims]*(?:-[ims]*)?:|.",
    re.DOTALL,
)
# JavaScript's character classes are ASCII under any flags.
_JS_CLASSES = {
    r"\d": "0-9",
    r"\D": r"\x00-/:-\U0010ffff",
    r"\w": "0-9A-Za-z_",
    r"\W": r"\W\x80-\u012f\u0132-\u017e\u0180-\u2129\u212b-\U0010ffff",  # without those that fold to ASCII letters
}
_JS_WORD = "[0-9A-Za-z_]"
_JS_OUTSIDE_CLASS = {
    r"\b": f"(?:(?<={_JS_WORD})(?!{_JS_WORD})|(?<!{_JS_WORD})(?={_JS_WORD}))",
    r"\B": f"(?:(?<={_JS_WORD})(?={_JS_WORD})|(?<!{_JS_WORD})(?!{_JS_WORD}))",
    r"\W": "[^0-9A-Za-z_]",
    "{": r"\{",
}


def _translate_javascript(source: str, flags: str) -> str:
    """Rewrite a JavaScript pattern to mean the same to `regex` in multiline mode. The caller applies the flag `i`."""
    translated: list[str] = []
    groups = [set(flags)]
    in_class = False
    for token in _JS_TOKEN.findall(source):
        if in_class and token == "]":
            in_class = False
            translated.append(
                {"[": "(?!)", "[^": r"[\s\S]"}[translated.pop()] if translated[-1] in ("[", "[^") else "]"
            )
        elif in_class:
            translated.append(_JS_CLASSES.get(token) or (f"\\{token}" if token[0] == "[" else _translate_escape(token)))
        else:
            in_class = token[0] == "["
            if token[0] == "(":
                added, _, removed = token[2:-1].partition("-")
                groups.append((groups[-1] | set(added)) - set(removed))
            elif token == ")" and len(groups) > 1:
                groups.pop()
            translated.append(_translate_outside_class(token, groups[-1]))
    pattern = ("(?s)" if "s" in flags else "") + "".join(translated)
    return rf"\G(?:{pattern})" if "y" in flags else pattern


def _translate_outside_class(token: str, flags: set[str]) -> str:
    if token in ("^", "$") and "m" not in flags:
        return r"\A" if token == "^" else r"\Z"
    return _JS_OUTSIDE_CLASS.get(token) or (
        f"[{_JS_CLASSES[token]}]" if token in _JS_CLASSES else _translate_escape(token)
    )


def _translate_escape(token: str) -> str:
    if token[0] != "\\" or len(token) == 1:
        return token
    letter, rest = token[1], token[2:]
    if letter == "u" and rest.startswith("{"):
        return f"\\U{int(rest[1:-1], 16):08x}"
    if letter == "u" and len(rest) > 4:
        return bytes.fromhex(rest.replace("\\u", "")).decode("utf-16-be")
    if letter == "k" and rest:
        return f"(?P={rest[1:-1]})"
    if letter == "c" and rest:
        return f"\\x{ord(rest) % 32:02x}"
    # JavaScript reads an unknown escape as the letter itself.
    return letter if letter.isalpha() and not rest and letter not in "bfnrsStv" else token
