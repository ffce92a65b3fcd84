"""Rules such as `Read`, `Edit(docs/**)` and `Bash(git *)`. They steer the agent; the sandbox is what confines it."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from skilleval.core.activation import simple_commands
from skilleval.harnesses.api import patterns
from skilleval.harnesses.api.tool import ToolFailure

# The usual way to pass a commit message, which runs nothing but `cat`.
_QUOTED_TEXT = re.compile(r"\$\(cat <<-? *(['\"])(\w+)\1\n(?:(?!\t*\2\n)[^\n]*\n)*+\t*\2\n\s*\)")
_SHELL_PART = re.compile(
    r"""\\.|'[^']*'|<<<|(?P<quoted>"(?:[^"\\]|\\.)*+")|(?P<comment>(?<![^\s;&|(])#[^\n]*)"""
    r"""|<<-? *(?P<mark>['"]?)(?P<end>\w+)(?P=mark)(?P<rest>[^\n]*)(?P<body>.*?)\n\t*(?P=end)(?=\n|\Z)"""
    r"""|(?P<unclear>[$<>]\(|\$'|[`'"])""",
    re.DOTALL,
)
_SUBSTITUTION = re.compile(r"(?<!\\)(?:\\\\)*(?:`|\$\()")


class Permissions:
    def __init__(self, rules: Sequence[str] | None) -> None:
        self._rules = rules

    def offers(self, tool: str) -> bool:
        return self._limits(tool) != []

    def require_path(self, tool: str, path: str) -> None:
        limits = self._limits(tool)
        if limits is not None and not any(patterns.glob(limit.lstrip("/")).fullmatch(path) for limit in limits):
            raise ToolFailure(f"Permission denied: {tool} is allowed only on {', '.join(limits)}.")

    def require_command(self, script: str) -> None:
        if (limits := self._limits("Bash")) is None:
            return
        denial = f"Permission denied: each command must match one of: {', '.join(limits)}."
        plain = _plain(script)
        if plain is None:
            raise ToolFailure(f"{denial} Write it without command substitution, and close every quote.")
        if not all(any(_fits(" ".join(words), limit) for limit in limits) for words in simple_commands(plain)):
            raise ToolFailure(denial)

    def _limits(self, tool: str) -> list[str] | None:
        """The patterns that a use of the tool must match one of, or `None` if any use is allowed."""
        if self._rules is None or tool in self._rules or f"{tool}(*)" in self._rules:
            return None
        return [rule[len(tool) + 1 : -1].strip() for rule in self._rules if rule.startswith(f"{tool}(")]


def _fits(command: str, limit: str) -> bool:
    pattern = " ".join(next(simple_commands(re.sub(r":\*$", " *", limit)), []))
    pattern = re.sub(r"[\[?]", r"[\g<0>]", pattern)  # Only * is a wildcard.
    return fnmatchcase(command, pattern) or command == pattern.removesuffix(" *")


def _plain(script: str) -> str | None:
    """The script without comments and here-documents, or `None` if it may run a command that its words don't show."""
    script = _QUOTED_TEXT.sub("text", script)
    for part in _SHELL_PART.finditer(script):
        expanded = part["quoted"] or ("" if part["mark"] else part["body"]) or ""
        if part["unclear"] or _SUBSTITUTION.search(expanded) or (part["end"] and _plain(part["rest"]) is None):
            return None
    return _SHELL_PART.sub(lambda part: part["rest"] if part["end"] else "" if part["comment"] else part[0], script)
