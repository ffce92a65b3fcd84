"""Assertions on JSON in a reply or file, and the strict parsing and comparing that other assertions use too."""

import contextlib
import json
import math
import re
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from decimal import Decimal
from typing import Any, NoReturn

import attrs
from attrs import frozen

from skilleval.assertions.content import ContentAssertion
from skilleval.assertions.evidence import quoted
from skilleval.core import validators
from skilleval.core.case import Outcome
from skilleval.core.errors import ArgumentError
from skilleval.core.verdict import Status, Verdict

_DATE_PARTS = {"YYYY": "%Y", "YY": "%y", "MMMM": "%B", "MMM": "%b", "MM": "%m", "M": "%m", "DD": "%d", "D": "%d"}
_UNAMBIGUOUS_DATES = (
    "DD-MMM-YYYY",
    "DD-MMMM-YYYY",
    "D MMM YYYY",
    "D MMMM YYYY",
    "MMM D, YYYY",
    "MMMM D, YYYY",
    "YYYY/MM/DD",
)
_NUMERIC_DATES = ("MM/DD/YYYY", "DD/MM/YYYY", "MM-DD-YYYY", "DD-MM-YYYY")
_MISSING = object()


def parse_json(text: str) -> Any:
    """Parse strict JSON. Raise `ValueError` for anything else, including Python's `NaN` and `Infinity`."""
    try:
        return json.loads(text, parse_constant=_reject_constant, parse_int=_parse_int)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _reject_constant(word: str) -> NoReturn:
    raise ValueError(f"{word} is not a JSON value")


def _parse_int(digits: str) -> float:
    return int(digits) if len(digits) < 300 else float(digits)


def as_json_data(value: object) -> Any:
    """Copy `value` using only JSON's types. Any other value, such as a date from YAML, becomes text."""
    return json.loads(
        json.dumps(value, default=lambda other: dict(other) if isinstance(other, Mapping) else str(other))
    )


def json_equal(expected: Any, found: Any, *, partial: bool = False) -> bool:
    """Compare as JSON does, where `true` is not 1. With `partial`, any object in `found` may have extra keys."""
    if isinstance(expected, dict) and isinstance(found, dict):
        keys_match = expected.keys() <= found.keys() if partial else expected.keys() == found.keys()
        return keys_match and all(json_equal(value, found[key], partial=partial) for key, value in expected.items())
    if isinstance(expected, list) and isinstance(found, list):
        return len(expected) == len(found) and all(
            json_equal(a, b, partial=partial) for a, b in zip(expected, found, strict=True)
        )
    return isinstance(expected, bool) == isinstance(found, bool) and bool(expected == found)


@frozen
class IsJson(ContentAssertion):
    """Passes when the whole of the file at `path`, or else of the reply, is JSON. A code fence around it fails.

    Args:
        path: A file in the workspace to read instead of the reply. The assertion fails if it is missing.
        focus: Another text to read instead: `"last_message"`, `"created_files"`, `"trace"` or `"mock_calls"`.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If an argument is invalid.
    """

    def _claim(self) -> str:
        return f"{self._subject} is JSON"

    def _check_text(self, text: str, outcome: Outcome) -> Verdict:
        try:
            parse_json(text.strip())
        except ValueError as error:
            return self._decide(False, f"{error}; {self._describe_text(text, outcome)}")
        return self._decide(True, "it is JSON")


def _as_formats(value: Sequence[str] | None) -> tuple[str, ...] | None:
    return None if value is None else validators.words(value)


@frozen
class JsonField(ContentAssertion):
    """Passes when the JSON in the reply, or in the file at `path`, has `expected` at `field`, such as `rows[0].total`.

    The JSON may be in a code fence or have prose around it. AgentV's `field-accuracy` is a `Composite` of these with
    `min_score=0.8`, or for `all_or_nothing` with `aggregate="all"`. Its `required: false` is `optional=True`.

    Args:
        field: The keys and indexes that lead to the value.
        expected: The expected value.
        path: A file in the workspace to read instead of the reply. The assertion fails if it is missing.
        focus: Another text to read instead: `"last_message"`, `"created_files"`, `"trace"` or `"mock_calls"`.
        tolerance: Compare as numbers, which may differ by this much.
        relative: Whether `tolerance` is a share of the expected number.
        date_formats: If set, even to `[]`, compare as dates: ISO, with a month's name, or in one of these formats, such
            as `DD/MM/YYYY`.
        optional: Whether a missing field is a skip instead of a failure.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If `expected` is not the number or date that the options need, or an argument is invalid.
    """

    field: str = attrs.field(validator=validators.not_blank)
    expected: Any = attrs.field(converter=as_json_data, hash=False)
    tolerance: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(validators.not_negative), kw_only=True
    )
    relative: bool = attrs.field(default=False, kw_only=True)
    date_formats: tuple[str, ...] | None = attrs.field(default=None, converter=_as_formats, kw_only=True)
    optional: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.tolerance is not None and _as_number(self.expected) is None:
            raise ArgumentError(f"A tolerance needs a number to compare {self.field} with, not {self.expected!r}.")
        if self.date_formats is not None and _as_date(self.expected, self.date_formats) is None:
            raise ArgumentError(f"{self.expected!r} is not a date. Write it as 2025-01-31, or add its format.")

    def _claim(self) -> str:
        margin = self.tolerance and (f"{self.tolerance * 100:g}%" if self.relative else f"{self.tolerance:g}")
        expected = json.dumps(self.expected, ensure_ascii=False)
        return f"{self.field} in {self._subject} is {expected}{f', give or take {margin}' if margin else ''}"

    def _check_text(self, text: str, outcome: Outcome) -> Verdict:
        if (data := _extract_json(text)) is _MISSING:
            return self._decide(False, f"there is no JSON; {self._describe_text(text, outcome)}")
        if (found := _lookup(self.field, data)) is _MISSING:
            if self.optional:
                return self._verdict(Status.SKIP, reason=f"the optional {self.field} is missing")
            return self._decide(False, f"there is no {self.field}; {self._describe_text(text, outcome)}")
        shown = quoted(json.dumps(found, ensure_ascii=False), outcome)[1:-1]
        return self._decide(self._accepts(found), f"{self.field} is {shown}")

    def _accepts(self, found: Any) -> bool:
        if self.date_formats is not None:
            return _as_date(found, self.date_formats) == _as_date(self.expected, self.date_formats)
        if self.tolerance is None:
            return json_equal(self.expected, found)
        expected, actual = _as_number(self.expected), _as_number(found)
        if expected is None or actual is None:
            return False
        return abs(actual - expected) <= Decimal(str(self.tolerance)) * (
            abs(expected) if self.relative and expected else 1
        )


def _extract_json(text: str) -> Any:
    """Parse the whole text, or else a code fence in it, or else the part between its outer braces."""
    fenced = text.split("```")[1::2]
    for candidate in (
        text,
        *(block.removeprefix("json") for block in fenced),
        text[text.find("{") : text.rfind("}") + 1],
    ):
        with contextlib.suppress(ValueError):
            return parse_json(candidate)
    return _MISSING


def _lookup(field: str, data: Any) -> Any:
    for part in re.findall(r"[^.\[\]]+", field):
        if isinstance(data, list) and part.isdecimal() and int(part) < len(data):
            data = data[int(part)]
        elif isinstance(data, dict) and part in data:
            data = data[part]
        else:
            return _MISSING
    return data


def _as_number(value: object) -> Decimal | None:
    """Convert to a `Decimal`, so that 1.01 is within 0.01 of 1. Return `None` if it is not a finite number."""
    with contextlib.suppress(ValueError, ArithmeticError):
        if math.isfinite(float(str(value))):
            return Decimal(str(value))
    return None


def _as_date(value: object, formats: Sequence[str]) -> date | None:
    text = str(value).strip()
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(text).date()
    for date_format in (*(formats or _NUMERIC_DATES), *_UNAMBIGUOUS_DATES):
        with contextlib.suppress(ValueError, re.error):
            return datetime.strptime(
                text, re.sub("|".join(_DATE_PARTS), lambda p: _DATE_PARTS[p[0]], date_format)
            ).date()
    return None
