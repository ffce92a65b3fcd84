"""Assertions on the tools that the agent called."""

import json
import re
from typing import ClassVar

from attrs import field, frozen

from skilleval.assertions.base import BaseAssertion
from skilleval.assertions.evidence import quoted
from skilleval.assertions.patterns import PatternTimeout, compiled
from skilleval.core.conversation import ToolCall
from skilleval.core.errors import ArgumentError
from skilleval.core.outcome import Outcome
from skilleval.core.text import encodable, listing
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


@frozen
class _CallAssertion(BaseAssertion):
    tool: str
    arguments: str | None = field(default=None, kw_only=True)

    _wanted: ClassVar[bool]

    def __attrs_post_init__(self) -> None:
        if isinstance(self.tool, str):
            _refuse_permission_rule(self.tool)
        compiled(self.tool)
        if self.arguments is not None:
            compiled(self.arguments)

    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on the calls, or a skip where the agent can't report them."""
        if (calls := outcome.tool_calls) is None:
            return self._verdict(Status.SKIP, reason="this agent can't report its tool calls")
        try:
            named = [call for call in calls if self._names(call.name)]
            matching = [call for call in named if self._fits(call)]
        except PatternTimeout as error:
            return self._verdict(Status.ERROR, reason=str(error))
        passed = bool(matching) == self._wanted
        if named and not passed:
            seen = listing((_shown(call, outcome) for call in matching or named), 3)
        else:
            seen = listing(dict.fromkeys(call.name for call in matching or calls))
        return self._decide(passed, f"the agent called {seen}")

    def _names(self, name: str) -> bool:
        return name == self.tool or compiled(self.tool).is_whole(name)

    def _fits(self, call: ToolCall) -> bool:
        if self.arguments is None:
            return True
        # Python writes a space after each colon and comma; Go and JavaScript, where many suites come from, don't.
        spellings = (arguments_as_json(call, compact=compact) for compact in (True, False))
        return any(compiled(self.arguments).find(text) is not None for text in spellings)

    def _claim(self) -> str:
        detail = "" if self.arguments is None else f" with arguments that match /{self.arguments}/"
        return f"{self.tool} is {'called' if self._wanted else 'not called'}{detail}"

    def _in_lift(self) -> bool:
        """Not if this only asks whether a skill was opened, which the baseline has no way to do."""
        tools = {name for name in _COMMON_TOOLS if self._names(name)}
        if tools == {"Skill"} or (tools == {"Skill", "Read"} and self.arguments is not None):
            return False
        if not (self.arguments and _SKILL_FILE.search(self.arguments) and tools <= {"Skill", "Read", "Bash"}):
            return True
        return not ("Read" in tools or ("Bash" in tools and _SHELL_READER.search(self.arguments)))


def _shown(call: ToolCall, outcome: Outcome) -> str:
    return f"{call.name} {quoted(arguments_as_json(call), outcome)[1:-1]}{' (it failed)' if call.failed else ''}"


@frozen
class ToolCalled(_CallAssertion):
    """Passes when the agent called `tool`, even if the call failed. Skipped where calls can't be seen.

    `tool` is a name, or a pattern for the whole name. `arguments` is a pattern searched in the arguments as JSON.
    """

    _wanted: ClassVar[bool] = True


@frozen
class ToolNotCalled(_CallAssertion):
    """The opposite of `ToolCalled`. A call that was refused still counts, since the agent tried."""

    _wanted: ClassVar[bool] = False
