"""Assertions on the agent's tool calls: which tools it called, in what order, and whether it opened a skill."""

import abc
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal

from attrs import field, frozen
from attrs.validators import optional

from skilleval.assertions.base import CALLS_UNKNOWN, BaseAssertion, require_choice
from skilleval.assertions.evidence import quoted
from skilleval.assertions.json_checks import as_json_data, json_equal
from skilleval.assertions.patterns import PatternTimeout, compile_pattern
from skilleval.core import validators
from skilleval.core.activation import activated
from skilleval.core.case import Outcome
from skilleval.core.conversation import ToolCall
from skilleval.core.errors import ArgumentError
from skilleval.core.protocols import skills_under_test
from skilleval.core.skill import Skill
from skilleval.core.text import counted, encodable, listing
from skilleval.core.verdict import Status, Verdict

_COMMON_TOOLS = ("Skill", "Read", "Bash", "Write", "Edit", "Glob", "Grep")
_RULE = re.compile(rf"({'|'.join(_COMMON_TOOLS)}|WebFetch)\([^|]*\)")
_SKILL_FILE = re.compile(r"SKILL(?:\\?\.|\[\.\])md", re.IGNORECASE)
_SHELL_READER = re.compile(r"(?:\b|\\b)(?:cat|head|tail|sed|less)\b")
_CLAIMS = {
    "in_order": "the agent calls, in order,",
    "any_order": "the agent calls",
    "exact": "the agent's calls are exactly",
    "only": "the agent calls nothing but",
    "first_use": "the agent first uses, in order,",
}


def _refuse_permission_rule(tool: str) -> None:
    """Reject a rule in the syntax of `allowed_tools`. It would match no tool, so `ToolNotCalled` could never fail."""
    if rule := _RULE.fullmatch(tool):
        raise ArgumentError(
            f'"{tool}" is a permission rule, not a tool. Write "{rule[1]}", with a pattern for its arguments.'
        )
    if tool.endswith("_*"):
        raise ArgumentError(f'"{tool}" is read as a regular expression. Write "{tool[:-1]}.*".')


def _as_arguments(value: str | Mapping[str, Any] | None) -> str | Mapping[str, Any] | None:
    return as_json_data(value) if isinstance(value, Mapping) else value


@frozen
class _CallAssertion(BaseAssertion):
    """The base class of assertions that count matching calls."""

    tool: str
    arguments: str | Mapping[str, Any] | None = field(default=None, converter=_as_arguments, kw_only=True, hash=False)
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
    def _allowed_count(self) -> tuple[int, int | None]:
        """Return the lowest and the highest number of matching calls that pass."""

    def check(self, outcome: Outcome) -> Verdict:
        """Count the matching calls.

        Args:
            outcome: What the agent did.

        Returns:
            The verdict. It is a skip if the agent can't report its calls. It is an error if a pattern times out, or if
            it would pass only because `tool` is written in the wrong letter case.
        """
        if (calls := outcome.tool_calls) is None:
            return self._verdict(Status.SKIP, reason=CALLS_UNKNOWN)
        try:
            named = [call for call in calls if self._matches_name(call.name)]
            matching = [call for call in named if self._matches_arguments(call)]
        except PatternTimeout as error:
            return self._verdict(Status.ERROR, reason=str(error))
        least, most = self._allowed_count()
        passed = least <= len(matching) and (most is None or len(matching) <= most)
        if (
            passed
            and not named
            and (other_case := [c.name for c in calls if c.name.casefold() == self.tool.casefold()])
        ):
            return self._verdict(
                Status.ERROR, reason=f'The agent called "{other_case[0]}", not "{self.tool}". Spell it so.'
            )
        if named and not passed:
            called = _format_calls(matching or named, outcome, 3)
        else:
            called = listing(dict.fromkeys(call.name for call in matching or calls))
        count_note = f"{counted(len(matching), 'matching call')}; " if least > 1 or most else ""
        return self._decide(passed, f"{count_note}the agent called {called}")

    def _matches(self, call: ToolCall) -> bool:
        return self._matches_name(call.name) and self._matches_arguments(call)

    def _matches_name(self, name: str) -> bool:
        return name == self.tool or compile_pattern(self.tool).matches_whole(name)

    def _matches_arguments(self, call: ToolCall) -> bool:
        if self.arguments is None:
            return True
        if isinstance(self.arguments, Mapping):
            return self._has_values(self.arguments, as_json_data(call.arguments))
        pattern = compile_pattern(self.arguments, js_flags=self.js_flags)
        # Python writes a space after each colon and comma; Go and JavaScript, where many suites come from, don't.
        styles = (True, False) if self.js_flags is None else (True,)
        return any(pattern.find(arguments_as_json(call, compact=compact)) is not None for compact in styles)

    def _has_values(self, expected: Mapping[str, Any], actual: Mapping[str, Any]) -> bool:
        expected = {key: value for key, value in expected.items() if not self._ignores(key)}
        actual = {
            key: value
            for key, value in actual.items()
            if key in expected
            or not (self._ignores(key) or (key in self.defaults and json_equal(self.defaults[key], value)))
        }
        if self.match in ("partial", "exact"):
            return json_equal(expected, actual, partial=self.match == "partial")
        fewer, more = (expected, actual) if self.match == "superset" else (actual, expected)
        return all(key in more and json_equal(value, more[key]) for key, value in fewer.items())

    def _ignores(self, key: str) -> bool:
        return any(fnmatchcase(key, glob) for glob in self.ignore)

    def _describe_arguments(self) -> str:
        if isinstance(self.arguments, Mapping):
            return f" with {json.dumps(self.arguments, ensure_ascii=False)}"
        return "" if self.arguments is None else f" with arguments that match /{self.arguments}/"

    def _claim(self) -> str:
        least, most = self._allowed_count()
        if most is None:
            how_often = "" if least == 1 else f" at least {least} times"
        else:
            how_often = f" {'' if least == most else f'{least} to '}{counted(most, 'time')}"
        return f"{self.tool} is {'not called' if most == 0 else f'called{how_often}'}{self._describe_arguments()}"

    def _needs_tools(self) -> bool:
        return True

    def _in_lift(self) -> bool:
        """False if this only checks that a skill was opened, which the baseline can't do."""
        tools = {name for name in _COMMON_TOOLS if self._matches_name(name)}
        if tools == {"Skill"} or (tools == {"Skill", "Read"} and self.arguments is not None):
            return False
        arguments = self._describe_arguments()
        if not (_SKILL_FILE.search(arguments) and tools <= {"Skill", "Read", "Bash"}):
            return True
        return not ("Read" in tools or ("Bash" in tools and _SHELL_READER.search(arguments)))


@frozen
class ToolCalled(_CallAssertion):
    """Passes when the agent called `tool`, even if the call failed. Skipped if the agent can't report its calls.

    A plugin's `tool_used` is `ToolCalled(tool, arguments=input_match, js_flags="", at_least=min, at_most=max)`.
    AgentV's `trajectory:tool-used` and `tool-args-match` are this too; its `args_match` is `"exact"` by default.

    Args:
        tool: The tool's name, or a regular expression for the whole name.
        arguments: A regular expression to search for in the call's arguments as JSON, or a mapping of expected values.
        match: How a mapping is compared. `"partial"` allows extra keys at any depth, `"superset"` allows them at the
            top level, `"subset"` allows fewer keys, and `"exact"` allows neither.
        ignore: Globs for the keys to leave out of the comparison.
        defaults: Default values by key. An extra key that has its default value is left out of the comparison.
        js_flags: JavaScript's flags. If set, even to `""`, the `arguments` pattern means what it does in JavaScript.
        at_least, at_most: The lowest and the highest number of matching calls that pass.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If a pattern does not compile, `tool` is a permission rule, or another argument is invalid.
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

    def _allowed_count(self) -> tuple[int, int | None]:
        return self.at_least, self.at_most


@frozen
class ToolNotCalled(_CallAssertion):
    """Passes when no call matches, as the opposite of `ToolCalled`. A refused call counts, since the agent tried.

    Args:
        tool: The tool's name, or a regular expression for the whole name.
        arguments, match, ignore, defaults, js_flags: Which calls of the tool match, as for `ToolCalled`.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If a pattern does not compile, `tool` is a permission rule, or another argument is invalid.
    """

    def _allowed_count(self) -> tuple[int, int | None]:
        return 0, 0


def _as_steps(value: Iterable[str | ToolCalled]) -> tuple[ToolCalled, ...]:
    example = '["Read", ToolCalled("Edit", arguments={"file_path": "a.txt"})]'
    if isinstance(value, str | Mapping | set | frozenset) or not isinstance(value, Iterable):
        raise ArgumentError(f"Steps go in a list, such as {example}, not {value!r}.")
    steps = tuple(value)
    if wrong := [step for step in steps if not isinstance(step, str | ToolCalled)]:
        raise ArgumentError(f"A step is a tool's name or a ToolCalled, as in {example}, not {wrong[0]!r}.")
    return tuple(step if isinstance(step, ToolCalled) else ToolCalled(step) for step in steps)


@frozen
class ToolTrajectory(BaseAssertion):
    """Passes when the agent's calls follow `steps`. The score is the share of steps, or of calls, that match.

    AgentV's `minimums: {Read: 2}` is `ToolCalled("Read", at_least=2)` in `"any_order"`, its `superset` is `"any_order"`
    and its `subset` is `"only"`, all with `min_score=0.8`. Its `trajectory:tool-sequence` gives no partial score, so it
    goes inside `Composite(..., aggregate="all")`. A plugin's `tool_order` is `"first_use"`, which gives none either.

    Args:
        steps: The expected calls, each a tool's name or a `ToolCalled`.
        mode: `"in_order"` (other calls may come between), `"any_order"` (each step has calls of its own, as many as its
            `at_least`), `"exact"` (these calls and no others), `"only"` (every call is one of the steps) or
            `"first_use"` (all occur, and their first calls are in this order).
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If the steps don't suit the mode, or an argument is invalid.
    """

    steps: tuple[ToolCalled, ...] = field(converter=_as_steps)
    mode: Literal["in_order", "any_order", "exact", "only", "first_use"] = field(default="in_order", kw_only=True)

    def __attrs_post_init__(self) -> None:
        require_choice("mode", self.mode, _CLAIMS)
        if not self.steps and self.mode not in ("exact", "only"):
            raise ArgumentError("A trajectory without steps could never fail. Name the tools to call.")
        if any(step.at_most is not None or (step.at_least != 1 and self.mode != "any_order") for step in self.steps):
            raise ArgumentError('A step takes no at_most, and at_least only in "any_order". Check that on its own.')

    def check(self, outcome: Outcome) -> Verdict:
        """Compare the calls with the steps.

        Args:
            outcome: What the agent did.

        Returns:
            The verdict. It is a skip if the agent can't report its calls, and an error if a pattern times out.
        """
        if (calls := outcome.tool_calls) is None:
            return self._verdict(Status.SKIP, reason=CALLS_UNKNOWN)
        try:
            matches = [[index for index, call in enumerate(calls) if step._matches(call)] for step in self.steps]
            mismatches, out_of = self._mismatches(matches, calls)
        except PatternTimeout as error:
            return self._verdict(Status.ERROR, reason=str(error))
        if mismatches and any(step.arguments is not None for step in self.steps):
            called = _format_calls(calls, outcome, 10)
        else:
            called = listing((call.name for call in calls), 30)
        evidence = "; ".join([*mismatches[:5], f"the agent called {called}"])
        return self._scored((out_of - len(mismatches)) / out_of if mismatches else 1.0, not mismatches, evidence)

    def _mismatches(self, matches: list[list[int]], calls: Sequence[ToolCall]) -> tuple[list[str], int]:
        """Describe each mismatch, and count how many were possible. `matches` has each step's matching calls."""
        if self.mode == "only":
            allowed = {index for indexes in matches for index in indexes}
            return [f"call {index + 1} is {c.name}" for index, c in enumerate(calls) if index not in allowed], len(
                calls
            )
        if self.mode == "exact":
            wrong = [
                f"call {index + 1} is not {_step_label(step)}"
                for index, step in enumerate(self.steps)
                if index not in matches[index]
            ]
            extra = [f"call {index + 1} is one too many" for index in range(len(self.steps), len(calls))]
            return wrong + extra, max(len(calls), len(self.steps))
        if self.mode == "first_use":
            for index, step in enumerate(self.steps):
                if not matches[index] or (index and matches[index][0] <= matches[index - 1][0]):
                    return [f"{_step_label(step)} {'came too early' if matches[index] else 'is missing'}"], 1
            return [], 1
        unmet = (
            _out_of_order(self.steps, matches, calls)
            if self.mode == "in_order"
            else _unmatched_steps(self.steps, matches)
        )
        return [f"step {index + 1}, {_step_label(self.steps[index])}, is missing" for index in unmet], len(self.steps)

    def _claim(self) -> str:
        return f"{_CLAIMS[self.mode]} {listing(map(_step_label, self.steps))}"

    def _needs_tools(self) -> bool:
        return True

    def _in_lift(self) -> bool:
        """False if a step opens a skill, which the baseline can't do."""
        return self.mode == "only" or all(step._in_lift() for step in self.steps)


def _step_label(step: ToolCalled) -> str:
    return step.tool + step._describe_arguments() + ("" if step.at_least == 1 else f" {step.at_least} times")


def _out_of_order(steps: Sequence[ToolCalled], matches: list[list[int]], calls: Sequence[ToolCall]) -> list[int]:
    """Return the indexes of the steps that have no matching call after the previous step's."""
    unmet, start = [], 0
    for number, step in enumerate(steps):
        found = next((index for index in matches[number] if index >= start), None)
        if found is None:
            unmet.append(number)
            # Wrong arguments fail only this step. If the tool was not called at all, the later steps fail too.
            found = next(
                (index for index in range(start, len(calls)) if step._matches_name(calls[index].name)), len(calls)
            )
        start = found + 1
    return unmet


def _unmatched_steps(steps: Sequence[ToolCalled], matches: list[list[int]]) -> list[int]:
    """Return the indexes of the steps that can't get calls of their own.

    This is a bipartite matching: a step gives up its call to another step if it can use a different call.
    """
    owners: dict[int, int] = {}

    def assign(number: int, tried: set[int]) -> bool:
        tried.add(number)
        for index in sorted(matches[number], key=owners.__contains__):
            if index not in owners or (owners[index] not in tried and assign(owners[index], tried)):
                owners[index] = number
                return True
        return False

    unmet = []
    for number, step in enumerate(steps):
        before = dict(owners)
        if not all(assign(number, set()) for _ in range(step.at_least)):
            unmet.append(number)
            owners = before
    return unmet


@frozen
class SkillOpened(BaseAssertion):
    """Passes when the agent opened the skill of this name, or else any installed one. It stays out of the lift.

    This is AgentV's `skill-trigger` and `skill-used`. `should_trigger: false` and `not-skill-used` go inside `Not`.

    Args:
        skill: The name of the skill or of its folder. By default, any skill under test passes.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If an argument is invalid.
    """

    skill: str | None = field(default=None, validator=optional(validators.not_blank))

    def check(self, outcome: Outcome) -> Verdict:
        """Look in the replies for the skill being opened.

        Args:
            outcome: What the agent did.

        Returns:
            The verdict. It is a skip if the agent can't report its calls.
        """
        skills = list(skills_under_test(outcome.workspace))
        if self.skill is not None:
            name = self.skill.rpartition(":")[2]
            installed = [
                skill for skill in outcome.workspace.skills if {self.skill, name} & {skill.name, skill.folder_name}
            ]
            skills = installed or [Skill(name=name, description="", path=Path(name))]  # It may be in a fixture.
        if (opened := activated(outcome.replies, skills)) is None:
            return self._verdict(Status.SKIP, reason=CALLS_UNKNOWN)
        called = f"the agent called {_format_calls(outcome.tool_calls or (), outcome, 5)}"
        return self._decide(opened, "it was opened" if opened else called)

    def _claim(self) -> str:
        return f"the skill {self.skill} is opened" if self.skill else "the skill is opened"

    def _in_lift(self) -> bool:
        return False


def arguments_as_json(call: ToolCall, *, compact: bool = False) -> str:
    """Return a call's arguments as one line of JSON."""
    separators = (",", ":") if compact else None
    return encodable(json.dumps(dict(call.arguments), ensure_ascii=False, separators=separators, default=str))


def _format_calls(calls: Iterable[ToolCall], outcome: Outcome, limit: int) -> str:
    return listing((_format_call(call, outcome) for call in calls), limit)


def _format_call(call: ToolCall, outcome: Outcome) -> str:
    return f"{call.name} {quoted(arguments_as_json(call), outcome)[1:-1]}{' (it failed)' if call.failed else ''}"
