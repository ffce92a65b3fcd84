"""JavaScript's patterns, written so that the `regex` module reads them the same way."""

import re

_TOKEN = re.compile(
    r"\\(?:u\{[0-9a-fA-F]{1,6}\}|u[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F][0-9a-fA-F]{2}|u[0-9a-fA-F]{4}"
    r"|x[0-9a-fA-F]{2}|[pP]\{[\w=]+\}|k<\w+>|c[A-Za-z]|.)|\[\^?|\{\d+(?:,\d*)?\}|\(\?[ims]*(?:-[ims]*)?:|.",
    re.DOTALL,
)
# JavaScript's are ASCII under any flags.
_SETS = {
    r"\d": "0-9",
    r"\D": r"\x00-/:-\U0010ffff",
    r"\w": "0-9A-Za-z_",
    r"\W": r"\W\x80-\u012f\u0132-\u017e\u0180-\u2129\u212b-\U0010ffff",  # less those that fold to ASCII letters
}
_WORD = "[0-9A-Za-z_]"
_OUTSIDE = {
    r"\b": f"(?:(?<={_WORD})(?!{_WORD})|(?<!{_WORD})(?={_WORD}))",
    r"\B": f"(?:(?<={_WORD})(?={_WORD})|(?<!{_WORD})(?!{_WORD}))",
    r"\W": "[^0-9A-Za-z_]",
    "{": r"\{",
}


def translated(source: str, flags: str) -> str:
    """The pattern for `regex` in its multiline mode. The flag `i` is left to the caller."""
    written: list[str] = []
    groups = [set(flags)]
    in_set = False
    for token in _TOKEN.findall(source):
        if in_set and token == "]":
            in_set = False
            written.append({"[": "(?!)", "[^": r"[\s\S]"}[written.pop()] if written[-1] in ("[", "[^") else "]")
        elif in_set:
            written.append(_SETS.get(token) or (f"\\{token}" if token[0] == "[" else _escape(token)))
        else:
            in_set = token[0] == "["
            if token[0] == "(":
                added, _, removed = token[2:-1].partition("-")
                groups.append((groups[-1] | set(added)) - set(removed))
            elif token == ")" and len(groups) > 1:
                groups.pop()
            written.append(_outside_a_set(token, groups[-1]))
    pattern = ("(?s)" if "s" in flags else "") + "".join(written)
    return rf"\G(?:{pattern})" if "y" in flags else pattern


def _outside_a_set(token: str, flags: set[str]) -> str:
    if token in ("^", "$") and "m" not in flags:
        return r"\A" if token == "^" else r"\Z"
    return _OUTSIDE.get(token) or (f"[{_SETS[token]}]" if token in _SETS else _escape(token))


def _escape(token: str) -> str:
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
    # A letter that means nothing after a backslash is itself.
    return letter if letter.isalpha() and not rest and letter not in "bfnrsStv" else token
