"""A model's globs and regular expressions, on RE2 so that none can hang."""

import re
from typing import Any

import re2

from skilleval.core.text import encodable
from skilleval.harnesses.api.tool import ToolFailure

_GLOB_PART = re.compile(r"\*\*/|\*\*|\[[!^]?[^\]]+\]|.", re.DOTALL)
_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}


def expression(source: str) -> Any:
    options = re2.Options()
    options.log_errors = False
    try:
        return re2.compile(encodable(source), options)
    except re2.error as error:
        reason = error.args[0].decode("utf-8", "replace") if isinstance(error.args[0], bytes) else error
        raise ToolFailure(f"The pattern does not compile: {reason}.") from None


def glob(pattern: str) -> Any:
    """An expression whose `fullmatch` takes the paths that the glob does."""
    parts, depth = [], 0
    for part in _GLOB_PART.findall(pattern.removeprefix("./")):
        if part == "{" or (depth and part in ",}"):
            depth += {"{": 1, ",": 0, "}": -1}[part]
            parts.append({"{": "(?:", ",": "|", "}": ")"}[part])
        elif part.startswith("[") and len(part) > 1:
            parts.append(re.sub(r"^\[!", "[^", part))
        else:
            parts.append(_WILDCARDS.get(part) or re2.escape(encodable(part)))
    return expression("(?s)" + "".join(parts))
