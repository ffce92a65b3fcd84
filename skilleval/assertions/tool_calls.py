"""Assertions on the tools that the agent called."""

import abc
import json
import re
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any, Literal

from attrs import field, frozen

from skilleval.assertions.base import BaseAssertion, require_choice
from skilleval.assertions.evidence import quoted
from skilleval.assertions.json_values import as_json_data, same
from skilleval.assertions.patterns import PatternTimeout, compiled
from skilleval.core import validators
from skilleval.core.case import Outcome
from skilleval.core.conversation import ToolCall
from skilleval.core.errors import ArgumentError
from skilleval.core.text import counted, encodable, listing
from skilleval.core.verdict import Status, Verdict

_COMMON_TOOLS = ("Skill", "Read", "Bash", "Write", "Edit", "Glob", "Grep")
_RULE = re.compile(rf"({'|'.join(_COMMON_TOOLS)}|WebFetch)\([^|]*\)")
_SKILL_FILE = re.compile(r"SKILL(?:\\?\.|\[\.\])md", re.IGNORECASE)
_SHELL_READER = re.compile(r"(?:\b|\\b)(?:cat|head|tail|sed|less)\b")


def arguments_as_json(call: ToolCall, *, compact: bool = False) -> str:
    separators = (",", ":") if compact else None
    return encodable(json.dumps(dict(call.arguments), ensure_ascii=False, separators=separators, default=str))


def _refuse_permission_rule(tool: str) -> None:
    """As a pattern, a rule from `allowed_tools` names no tool, so `ToolNotCalled` could never fail."""
    if rule := _RULE.fullmatch(tool):
        raise ArgumentError(
            f'"{tool}" is a permission rule, not a tool. Write "{rule[1]}", with a pattern for its arguments.'
        )
    if tool.endswith("_*"):
        raise ArgumentError(f'"{tool}" is read as a regular expression. Write "{tool[:-1]}.*".')


def _arguments(value: str | Mapping[str, Any] | None) -> str | Mapping[str, Any] | None:
    return as_json_data(value) if isinstance(value, Mapping) else value


@frozen
class _CallAssertion(BaseAssertion):
    tool: str
    arguments: str | Mapping[str, Any] | None = field(default=None, converter=_arguments, kw_only=True, hash=False)
    match: Literal["partial", "superset", "subset", "exact"] = field(default="partial", kw_only=True, repr=False)
    ignore: tuple[str, ...] = field(default=(), converter=validators.words, kw_only=True, repr=False)
    defaults: Mapping[str, Any] = field(factory=dict, kw_only=True, hash=False, repr=False)
    js_flags: str | None = field(default=None, kw_only=True, repr=False)

    def __attrs_post_init__(self) -> None:
        if isinstance(self.tool, str):
            _refuse_permission_rule(self.tool)
        compiled(self.tool)
        require_choice("match", self.match, ("partial", "superset", "subset", "exact"))
        if not isinstance(self.arguments, Mapping | None):
            compiled(self.arguments, js_flags=self.js_flags)

    @abc.abstractmethod
    def _range(self) -> tuple[int, int | None]:
        """The least and the most calls that pass."""

    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on the calls, or a skip where the agent can't report them."""
        if (calls := outcome.tool_calls) is None:
            return self._verdict(Status.SKIP, reason="this agent can't report its tool calls")
        try:
            named = [call for call in calls if self._names(call.name)]
            matching = [call for call in named if self._fits(call)]
        except PatternTimeout as error:
            return self._verdict(Status.ERROR, reason=str(error))
        least, most = self._range()
        passed = least <= len(matching) and (most is None or len(matching) <= most)
        if passed and not named and (near := [c.name for c in calls if c.name.casefold() == self.tool.casefold()]):
            return self._verdict(Status.ERROR, reason=f'The agent called "{near[0]}", not "{self.tool}". Spell it so.')
        if named and not passed:
            seen = calls_shown(matching or named, outcome, 3)
        else:
            seen = listing(dict.fromkeys(call.name for call in matching or calls))
        tally = f"{counted(len(matching), 'matching call')}; " if least > 1 or most else ""
        return self._decide(passed, f"{tally}the agent called {seen}")

    def _names(self, name: str) -> bool:
        return name == self.tool or compiled(self.tool).is_whole(name)

    def _fits(self, call: ToolCall) -> bool:
        if self.arguments is None:
            return True
        if isinstance(self.arguments, Mapping):
            return self._has_values(self.arguments, as_json_data(call.arguments))
        pattern = compiled(self.arguments, js_flags=self.js_flags)
        # Python writes a space after each colon and comma; Go and JavaScript, where many suites come from, don't.
        spellings = (
            arguments_as_json(call, compact=compact) for compact in (True, False)[: 1 + (self.js_flags is None)]
        )
        return any(pattern.find(text) is not None for text in spellings)

    def _has_values(self, wanted: Mapping[str, Any], given: Mapping[str, Any]) -> bool:
        wanted = {key: value for key, value in wanted.items() if not self._ignores(key)}
        given = {
            key: value
            for key, value in given.items()
            if key in wanted or not (self._ignores(key) or (key in self.defaults and same(self.defaults[key], value)))
        }
        if self.match in ("partial", "exact"):
            return same(wanted, given, partly=self.match == "partial")
        fewer, more = (wanted, given) if self.match == "superset" else (given, wanted)
        return all(key in more and same(value, more[key]) for key, value in fewer.items())

    def _ignores(self, key: str) -> bool:
        return any(fnmatchcase(key, glob) for glob in self.ignore)

    def _detail(self) -> str:
        if isinstance(self.arguments, Mapping):
            return f" with {json.dumps(self.arguments, ensure_ascii=False)}"
        return "" if self.arguments is None else f" with arguments that match /{self.arguments}/"

    def _claim(self) -> str:
        least, most = self._range()
        if most is None:
            how_often = "" if least == 1 else f" at least {least} times"
        else:
            how_often = f" {'' if least == most else f'{least} to '}{counted(most, 'time')}"
        return f"{self.tool} is {'not called' if most == 0 else f'called{how_often}'}{self._detail()}"

    def _needs_tools(self) -> bool:
        return True

    def _in_lift(self) -> bool:
        """Not if this only asks whether a skill was opened, which the baseline has no way to do."""
        tools = {name for name in _COMMON_TOOLS if self._names(name)}
        if tools == {"Skill"} or (tools == {"Skill", "Read"} and self.arguments is not None):
            return False
        arguments = self._detail()
        if not (_SKILL_FILE.search(arguments) and tools <= {"Skill", "Read", "Bash"}):
            return True
        return not ("Read" in tools or ("Bash" in tools and _SHELL_READER.search(arguments)))


def calls_shown(calls: Iterable[ToolCall], outcome: Outcome, limit: int) -> str:
    return listing((_shown(call, outcome) for call in calls), limit)


def _shown(call: ToolCall, outcome: Outcome) -> str:
    return f"{call.name} {quoted(arguments_as_json(call), outcome)[1:-1]}{' (it failed)' if call.failed else ''}"


@frozen
class ToolCalled(_CallAssertion):
    """Passes when the agent called `tool`, even if the call failed. Skipped where calls can't be seen.

    `tool` is a name, or a pattern for the whole name. `arguments` is a pattern searched in the arguments as JSON
    (JavaScript's, with `js_flags`), or a mapping of values. `match` says how those compare: `"partial"` allows further
    keys at any depth, `"superset"` at the top, `"subset"` allows fewer, and `"exact"` neither. Keys that match a glob
    in `ignore`, or hold their value in `defaults`, don't count. From `at_least` to `at_most` calls must match.

    A plugin's `tool_used` is `ToolCalled(tool, arguments=input_match, js_flags="", at_least=min, at_most=max)`.
    AgentV's `trajectory:tool-used` and `tool-args-match` are this too; its `args_match` is `"exact"` by default.
    """

    at_least: int = field(default=1, kw_only=True, repr=False)
    at_most: int | None = field(default=None, kw_only=True, repr=False)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        validators.require_count("at_least", self.at_least, least=0)
        if self.at_most is not None:
            validators.require_count("at_most", self.at_most, least=0)
            if self.at_most < self.at_least:
                raise ArgumentError(
                    f"No count is from {self.at_least} to {self.at_most}. Lower at_least, which is min."
                )

    def _range(self) -> tuple[int, int | None]:
        return self.at_least, self.at_most


@frozen
class ToolNotCalled(_CallAssertion):
    """The opposite of `ToolCalled`. A call that was refused still counts, since the agent tried."""

    def _range(self) -> tuple[int, int | None]:
        return 0, 0
