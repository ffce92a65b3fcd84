"""AgentV's assertion types that need no judge and none of the author's files: text, JSON, tool calls and limits."""

import json
import re
from collections.abc import Callable
from typing import Any

from skilleval.assertions import (
    Composite,
    Contains,
    Equals,
    IsJson,
    JsonField,
    Limits,
    Regex,
    ToolCalled,
    ToolTrajectory,
)
from skilleval.assertions.base import BaseAssertion
from skilleval.core.errors import LoadError
from skilleval.core.text import shorten, suggestion
from skilleval.loaders import aliases
from skilleval.loaders.assertion_types import escape_regex, text_options
from skilleval.loaders.cases import Unsupported
from skilleval.loaders.dialects.agentv.messages import text_or_json
from skilleval.loaders.values import as_dict, text_list
from skilleval.reading.document import Value

PASSING_SCORE = 0.8

_MODES = {
    "any_order": "any_order",
    "in_order": "in_order",
    "exact": "exact",
    "superset": "any_order",
    "subset": "only",
}
# By key: the field of `Limits`, and what to divide by.
_LIMITS = {
    "max_tool_calls": ("tool_calls", 1),
    "max_llm_calls": ("model_calls", 1),
    **dict.fromkeys(("max_tokens", "max_total", "max_total_tokens"), ("tokens", 1)),
    **dict.fromkeys(("max_input", "max_input_tokens"), ("input_tokens", 1)),
    **dict.fromkeys(("max_output", "max_output_tokens"), ("output_tokens", 1)),
    **dict.fromkeys(("max_cost_usd", "max_usd", "budget"), ("cost", 1)),
    **dict.fromkeys(("max_duration_ms", "max_ms"), ("seconds", 1000)),
}

_Reader = Callable[[Value], BaseAssertion]


def _contains(**fixed: Any) -> _Reader:
    def read(entry: Value) -> BaseAssertion:
        value = entry.first(*aliases.PHRASE, "values")
        text = tuple(value.texts()) if isinstance(value.data, list) else value.text()
        return Contains(text, **(text_options(entry) | fixed))

    return read


def _regex(entry: Value) -> BaseAssertion:
    pattern = entry.first("value", "pattern", "regex")
    if not pattern:
        raise entry.error('it has no pattern. Add one as "value".')
    # `pattern` is the key of skilleval's own type, whose patterns are multiline.
    flags = entry["flags"].optional_text() or ("" if entry["value"] else None)
    return Regex(pattern.text(), js_flags=flags, **text_options(entry))


def _equals(entry: Value) -> BaseAssertion:
    if entry["value"].data is None:
        raise entry.error('it has no "value". Add the text that the reply must be.')
    return Equals(text_or_json(entry["value"]), path=entry["path"].optional_text())


def _is_json(entry: Value) -> BaseAssertion:
    if entry["value"]:
        raise Unsupported("a check against a JSON Schema")
    return IsJson(path=entry["path"].optional_text())


def _limits(threshold: str | None = None, min_score: float | None = None) -> _Reader:
    def read(entry: Value) -> BaseAssertion:
        keys = _LIMITS | ({"threshold": _LIMITS[threshold]} if threshold else {})
        limits: dict[str, Any] = {}
        for value in entry.each(*keys):
            field, unit = keys[str(value.keys[-1])]
            limits[field] = value.number() / unit if field in ("cost", "seconds") else value.integer()
        if target := entry["target_exploration_ratio"]:
            tolerance = entry["exploration_tolerance"].number() if entry["exploration_tolerance"] else 0.2
            limits["exploration"] = (max(0, target.number() - tolerance), min(1, target.number() + tolerance))
        if not limits:
            raise entry.error(f'it sets no limit. Add one, such as "{threshold or "max_tokens"}".')
        return Limits(**limits, min_score=min_score)

    return read


def _mode(section: Value, default: str) -> Any:
    if (mode := section["mode"].optional_text() or default) not in _MODES:
        raise section.error(f'unknown mode "{shorten(mode, 40)}". {suggestion(mode, _MODES)}')
    return _MODES[mode]


def _tool(step: Value) -> str:
    """Return a step's tool name, or its glob as a pattern."""
    if not isinstance(step.data, dict):
        return step.text()
    if glob := step["pattern"].optional_text():
        return ".*".join(map(escape_regex, glob.split("*")))
    return step.first("tool", "name").text()


def _step(step: Value, match: Value) -> ToolCalled:
    if limit := step["max_duration_ms"]:  # AgentV also ignores this where a call's time is unknown.
        limit.report("not-checked", "warning", 'The time of one tool call is unknown. Use "type: latency" instead.')
    match = step.first("args_match", "argsMatch") or match
    if not step["args"] or "any" in (step["args"].data, match.data) or match.data == "ignore":
        return ToolCalled(_tool(step))
    arguments = as_dict(step["args"])
    if isinstance(match.data, list):
        wanted = {path.partition(".")[0] for path in text_list(match)}
        return ToolCalled(_tool(step), arguments={key: arguments[key] for key in arguments if key in wanted})
    match_mode: Any = match.optional_text() or "exact"
    return ToolCalled(_tool(step), arguments=arguments, match=match_mode)


def _trajectory(entry: Value) -> BaseAssertion:
    minimums, match = entry["minimums"], entry.first("args_match", "argsMatch")
    steps = [ToolCalled(tool, at_least=minimums[tool].integer()) for tool in as_dict(minimums)]
    mode = _mode(entry, "any_order" if steps else "in_order")
    steps += [_step(step, match) for step in entry["expected"].items()]
    return ToolTrajectory(steps, mode=mode, min_score=PASSING_SCORE)


def _counts(section: Value) -> dict[str, Any]:
    maximum = section["max"].integer() if section["max"] else None
    return {"at_least": section["min"].integer() if section["min"] else int(maximum is None), "at_most": maximum}


def _tool_used(entry: Value) -> BaseAssertion:
    calls = [ToolCalled(_tool(step), **_counts(step)) for step in entry["value"].items()]
    return calls[0] if len(calls) == 1 else Composite(calls, aggregate="all")


def _tool_sequence(entry: Value) -> BaseAssertion:
    value = entry["value"]
    steps = [_tool(step) for step in (value["steps"] if isinstance(value.data, dict) else value).items()]
    return Composite([ToolTrajectory(steps, mode=_mode(value, "in_order"))], aggregate="all")


def _tool_arguments(entry: Value) -> BaseAssertion:
    value = entry["value"]
    if value.first("args", "arguments").data is None:
        raise entry.error('it has no "args" under "value". Add those that the call must have.')
    match_mode: Any = value["mode"].optional_text() or "partial"
    options: dict[str, Any] = {"ignore": text_list(value["ignore"]), "defaults": as_dict(value["defaults"])}
    return ToolCalled(_tool(value), arguments=as_dict(value.first("args", "arguments")), match=match_mode, **options)


def _step_count(entry: Value) -> BaseAssertion:
    value = entry["value"]
    if (kind := value["type"].optional_text()) not in ("tool", "command"):
        raise Unsupported(f"a count of {shorten(kind or 'all', 40)} steps")
    named = _tool(value) if value.first("name", "pattern") else ".*"
    return ToolCalled("Bash" if kind == "command" else named, **_counts(value))


class NoExpectedFields(LoadError):
    """The test's `expected_output` has none of the fields."""


def read_field_accuracy(entry: Value, expected: str) -> Composite:
    """Read a `field-accuracy`, which compares fields of the reply's JSON with the test's `expected_output`."""
    try:
        expected_data = json.loads(expected)
    except (ValueError, RecursionError):
        raise entry.error('it needs JSON data as the test\'s "expected_output". Add it.') from None
    members = [member for field in entry["fields"].items() if (member := _json_field(field, expected_data))]
    if not members:
        raise NoExpectedFields('none of its "fields" is in "expected_output". Correct their paths.')
    if (aggregation := entry["aggregation"].optional_text()) not in (None, "weighted_average", "all_or_nothing"):
        raise entry.error('"aggregation" must be "weighted_average" or "all_or_nothing".')
    return Composite(members, aggregate="all" if aggregation == "all_or_nothing" else "mean", min_score=PASSING_SCORE)


def _json_field(field: Value, expected_data: Any) -> JsonField | None:
    """Read one field. Return `None` if the expected output lacks it: AgentV does not check such a field either."""
    path, match = (field["path"] or field).text(), field["match"].optional_text() or "exact"
    options: dict[str, Any] = {"optional": bool(field["required"]) and not field["required"].flag()}
    if field["weight"]:
        options["weight"] = field["weight"].number()
    if match == "date":
        options["date_formats"] = text_list(field["formats"])
    elif match == "numeric_tolerance":
        options["tolerance"] = field["tolerance"].number() if field["tolerance"] else 0
        options["relative"] = bool(field["relative"]) and field["relative"].flag()
    elif match != "exact":
        raise field.error(f'unknown match "{shorten(match, 40)}". Use "exact", "date" or "numeric_tolerance".')
    for key in re.findall(r"[^.\[\]]+", path):
        expected_data = (
            {str(n): item for n, item in enumerate(expected_data)} if isinstance(expected_data, list) else expected_data
        )
        if not isinstance(expected_data, dict) or key not in expected_data:
            message = f'The field "{shorten(path, 80)}" is not checked in tests whose "expected_output" lacks it.'
            field.report("not-checked", "warning", f"{message} Add it there.")
            return None
        expected_data = expected_data[key]
    return JsonField(path, expected_data, **options)


SIMPLE_TYPES: dict[str, _Reader] = {
    "contains": _contains(),
    "contains_all": _contains(),
    "contains_any": _contains(need="any"),
    "icontains": _contains(ignore_case=True),
    "icontains_all": _contains(ignore_case=True),
    "icontains_any": _contains(ignore_case=True, need="any"),
    "starts_with": _contains(at="start"),
    "ends_with": _contains(at="end"),
    "regex": _regex,
    "equals": _equals,
    "is_json": _is_json,
    "execution_metrics": _limits(min_score=PASSING_SCORE),
    "token_usage": _limits("max_tokens"),
    "latency": _limits("max_ms"),
    "cost": _limits("max_usd"),
    "tool_trajectory": _trajectory,
    "trajectory:tool_used": _tool_used,
    "trajectory:tool_sequence": _tool_sequence,
    "trajectory:tool_args_match": _tool_arguments,
    "trajectory:step_count": _step_count,
}
