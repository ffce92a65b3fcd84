"""Assertions on the tools that the agent called."""

import abc
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal

from attrs import field, frozen
from attrs.validators import optional

from skilleval.assertions.base import BaseAssertion, require_choice
from skilleval.assertions.evidence import quoted
from skilleval.assertions.json_checks import as_json_data, json_equal
from skilleval.assertions.patterns import PatternTimeout, compile_pattern
from skilleval.core import validators
from skilleval.core.activation import activated
from skilleval.core.case import Outcome
from skilleval.core.conversation import ToolCall
from skilleval.core.errors import ArgumentError
from skilleval.core.skill import Skill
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
        compile_pattern(self.tool)
        require_choice("match", self.match, ("partial", "superset", "subset", "exact"))
        if not isinstance(self.arguments, Mapping | None):
            compile_pattern(self.arguments, js_flags=self.js_flags)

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
        return name == self.tool or compile_pattern(self.tool).is_whole(name)

    def _fits(self, call: ToolCall) -> bool:
        if self.arguments is None:
            return True
        if isinstance(self.arguments, Mapping):
            return self._has_values(self.arguments, as_json_data(call.arguments))
        pattern = compile_pattern(self.arguments, js_flags=self.js_flags)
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
            if key in wanted
            or not (self._ignores(key) or (key in self.defaults and json_equal(self.defaults[key], value)))
        }
        if self.match in ("partial", "exact"):
            return json_equal(wanted, given, partly=self.match == "partial")
        fewer, more = (wanted, given) if self.match == "superset" else (given, wanted)
        return all(key in more and json_equal(value, more[key]) for key, value in fewer.items())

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


# MERGED FROM assertions.trajectory: An assertion on which tool calls came, and in what order.


_CLAIMS = {
    "in_order": "the agent calls, in order,",
    "any_order": "the agent calls",
    "exact": "the agent's calls are exactly",
    "only": "the agent calls nothing but",
    "first_use": "the agent first uses, in order,",
}


def _steps(value: Iterable[str | ToolCalled]) -> tuple[ToolCalled, ...]:
    example = '["Read", ToolCalled("Edit", arguments={"file_path": "a.txt"})]'
    if isinstance(value, str | Mapping | set | frozenset) or not isinstance(value, Iterable):
        raise ArgumentError(f"Steps go in a list, such as {example}, not {value!r}.")
    steps = tuple(value)
    if wrong := [step for step in steps if not isinstance(step, str | ToolCalled)]:
        raise ArgumentError(f"A step is a tool's name or a ToolCalled, as in {example}, not {wrong[0]!r}.")
    return tuple(step if isinstance(step, ToolCalled) else ToolCalled(step) for step in steps)


@frozen
class ToolTrajectory(BaseAssertion):
    """Passes when the agent's calls follow `steps`, each a tool's name or a `ToolCalled`. Scores the share that do.

    `mode` is `"in_order"` (other calls may come between), `"any_order"` (each step has calls of its own, as many as
    its `at_least`), `"exact"` (these and no others), `"only"` (every call is one of the steps) or `"first_use"` (all
    occur, and their first calls are in this order).

    AgentV's `minimums: {Read: 2}` is `ToolCalled("Read", at_least=2)` in `"any_order"`, its `superset` is
    `"any_order"` and its `subset` is `"only"`, all with `min_score=0.8`. Its `trajectory:tool-sequence` gives no part
    marks, so it goes inside `Composite(..., aggregate="all")`. A plugin's `tool_order` is `"first_use"`, which gives
    none either.
    """

    steps: tuple[ToolCalled, ...] = field(converter=_steps)
    mode: Literal["in_order", "any_order", "exact", "only", "first_use"] = field(default="in_order", kw_only=True)

    def __attrs_post_init__(self) -> None:
        require_choice("mode", self.mode, _CLAIMS)
        if not self.steps and self.mode not in ("exact", "only"):
            raise ArgumentError("A trajectory without steps could never fail. Name the tools to call.")
        if any(step.at_most is not None or (step.at_least != 1 and self.mode != "any_order") for step in self.steps):
            raise ArgumentError('A step takes no at_most, and at_least only in "any_order". Check that on its own.')

    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on the calls, or a skip where the agent can't report them."""
        if (calls := outcome.tool_calls) is None:
            return self._verdict(Status.SKIP, reason="this agent can't report its tool calls")
        try:
            fits = [[at for at, call in enumerate(calls) if s._names(call.name) and s._fits(call)] for s in self.steps]
            misses, out_of = self._misses(fits, calls)
        except PatternTimeout as error:
            return self._verdict(Status.ERROR, reason=str(error))
        if misses and any(step.arguments is not None for step in self.steps):
            seen = calls_shown(calls, outcome, 10)
        else:
            seen = listing((call.name for call in calls), 30)
        evidence = "; ".join([*misses[:5], f"the agent called {seen}"])
        return self._scored((out_of - len(misses)) / out_of if misses else 1.0, not misses, evidence)

    def _misses(self, fits: list[list[int]], calls: Sequence[ToolCall]) -> tuple[list[str], int]:
        """What is amiss, and how many things could have been. `fits` holds the matching calls of each step."""
        if self.mode == "only":
            allowed = {at for places in fits for at in places}
            return [f"call {at + 1} is {c.name}" for at, c in enumerate(calls) if at not in allowed], len(calls)
        if self.mode == "exact":
            wrong = [f"call {at + 1} is not {_label(s)}" for at, s in enumerate(self.steps) if at not in fits[at]]
            surplus = [f"call {at + 1} is one too many" for at in range(len(self.steps), len(calls))]
            return wrong + surplus, max(len(calls), len(self.steps))
        if self.mode == "first_use":
            for at, step in enumerate(self.steps):
                if not fits[at] or (at and fits[at][0] <= fits[at - 1][0]):
                    return [f"{_label(step)} {'came too early' if fits[at] else 'is missing'}"], 1
            return [], 1
        unmet = _out_of_order(self.steps, fits, calls) if self.mode == "in_order" else _unserved(self.steps, fits)
        return [f"step {at + 1}, {_label(self.steps[at])}, is missing" for at in unmet], len(self.steps)

    def _claim(self) -> str:
        return f"{_CLAIMS[self.mode]} {listing(map(_label, self.steps))}"

    def _needs_tools(self) -> bool:
        return True

    def _in_lift(self) -> bool:
        """Not if the baseline is bound to miss a step."""
        return self.mode == "only" or all(step._in_lift() for step in self.steps)


def _label(step: ToolCalled) -> str:
    return step.tool + step._detail() + ("" if step.at_least == 1 else f" {step.at_least} times")


def _out_of_order(steps: Sequence[ToolCalled], fits: list[list[int]], calls: Sequence[ToolCall]) -> list[int]:
    unmet, start = [], 0
    for number, step in enumerate(steps):
        found = next((at for at in fits[number] if at >= start), None)
        if found is None:
            unmet.append(number)
            # Wrong arguments cost this step alone. After a call that never came, nothing is in order.
            found = next((at for at in range(start, len(calls)) if step._names(calls[at].name)), len(calls))
        start = found + 1
    return unmet


def _unserved(steps: Sequence[ToolCalled], fits: list[list[int]]) -> list[int]:
    """The steps left without calls of their own, once a step that can use another call has given way."""
    owners: dict[int, int] = {}

    def serve(number: int, tried: set[int]) -> bool:
        tried.add(number)
        for at in sorted(fits[number], key=owners.__contains__):
            if at not in owners or (owners[at] not in tried and serve(owners[at], tried)):
                owners[at] = number
                return True
        return False

    unmet = []
    for number, step in enumerate(steps):
        before = dict(owners)
        if not all(serve(number, set()) for _ in range(step.at_least)):
            unmet.append(number)
            owners = before
    return unmet


# MERGED FROM assertions.activation: An assertion on whether the agent opened a skill.


@frozen
class SkillOpened(BaseAssertion):
    """Passes when the agent opened the skill of this name, or else any installed one. It stays out of the lift.

    This is AgentV's `skill-trigger` and `skill-used`. `should_trigger: false` and `not-skill-used` go inside `Not`.
    """

    skill: str | None = field(default=None, validator=optional(validators.not_blank))

    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on the calls, or a skip where the agent can't report them."""
        skills = list(outcome.workspace.skills)
        if self.skill is not None:
            name = self.skill.rpartition(":")[2]
            installed = [skill for skill in skills if {self.skill, name} & {skill.name, skill.folder_name}]
            skills = installed or [Skill(name=name, description="", path=Path(name))]  # A fixture may bring one.
        if (opened := activated(outcome.replies, skills)) is None:
            return self._verdict(Status.SKIP, reason="this agent can't report its tool calls")
        seen = f"the agent called {calls_shown(outcome.tool_calls or (), outcome, 5)}"
        return self._decide(opened, "it was opened" if opened else seen)

    def _claim(self) -> str:
        return f"the skill {self.skill} is opened" if self.skill else "the skill is opened"

    def _in_lift(self) -> bool:
        return False
