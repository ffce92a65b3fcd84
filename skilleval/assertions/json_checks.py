"""Assertions on a reply or file that holds JSON."""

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
from attrs.validators import optional as if_given

from skilleval.assertions.content import ContentAssertion
from skilleval.assertions.evidence import quoted
from skilleval.core import validators
from skilleval.core.case import Outcome
from skilleval.core.errors import ArgumentError
from skilleval.core.verdict import Status, Verdict

# MERGED FROM assertions.json_values: Reading and comparing values as JSON does.


def parse_json(text: str) -> Any:
    """Raises `ValueError` for whatever is not JSON, which Python's `NaN` and `Infinity` are not."""
    try:
        return json.loads(text, parse_constant=_refuse, parse_int=_integer)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _refuse(word: str) -> NoReturn:
    raise ValueError(f"{word} is not a JSON value")


def _integer(digits: str) -> float:
    return int(digits) if len(digits) < 300 else float(digits)


def as_json_data(value: object) -> Any:
    """A copy of `value` in JSON's types. What has none, such as a date from YAML, becomes text."""
    return json.loads(
        json.dumps(value, default=lambda other: dict(other) if isinstance(other, Mapping) else str(other))
    )


def json_equal(wanted: Any, found: Any, *, partly: bool = False) -> bool:
    """Equality in which `true` is not 1. `partly` lets any object in `found` have further keys."""
    if isinstance(wanted, dict) and isinstance(found, dict):
        keys_fit = wanted.keys() <= found.keys() if partly else wanted.keys() == found.keys()
        return keys_fit and all(json_equal(value, found[key], partly=partly) for key, value in wanted.items())
    if isinstance(wanted, list) and isinstance(found, list):
        return len(wanted) == len(found) and all(
            json_equal(a, b, partly=partly) for a, b in zip(wanted, found, strict=True)
        )
    return isinstance(wanted, bool) == isinstance(found, bool) and bool(wanted == found)


_DATE_PARTS = {"YYYY": "%Y", "YY": "%y", "MMMM": "%B", "MMM": "%b", "MM": "%m", "M": "%m", "DD": "%d", "D": "%d"}
_USUAL_DATES = ("DD-MMM-YYYY", "DD-MMMM-YYYY", "D MMM YYYY", "D MMMM YYYY", "MMM D, YYYY", "MMMM D, YYYY", "YYYY/MM/DD")
_SLASHED_DATES = ("MM/DD/YYYY", "DD/MM/YYYY", "MM-DD-YYYY", "DD-MM-YYYY")
_MISSING = object()


@frozen
class IsJson(ContentAssertion):
    """Passes when the whole of the file at `path`, or else of the reply, is JSON. A code fence around it fails."""

    def _claim(self) -> str:
        return f"{self._subject} is JSON"

    def _check_text(self, text: str, outcome: Outcome) -> Verdict:
        try:
            parse_json(text.strip())
        except ValueError as error:
            return self._decide(False, f"{error}; {self._held(text, outcome)}")
        return self._decide(True, "it is JSON")


def _formats(value: Sequence[str] | None) -> tuple[str, ...] | None:
    return None if value is None else validators.words(value)


@frozen
class JsonField(ContentAssertion):
    """Passes when the JSON in the reply, or in the file at `path`, has `expected` at `field`, such as `rows[0].total`.

    The JSON may be fenced or have prose around it. With `tolerance`, numbers may differ by that much, or with
    `relative` by that share. With `date_formats`, even `[]`, both are dates: ISO, with a month's name, or in a format
    such as `DD/MM/YYYY`. An `optional` field that is missing is skipped.

    AgentV's `field-accuracy` is a `Composite` of these with `min_score=0.8`, or for `all_or_nothing` with
    `aggregate="all"`. Its `required: false` is `optional=True`.
    """

    field: str = attrs.field(validator=validators.not_blank)
    expected: Any = attrs.field(converter=as_json_data, hash=False)
    tolerance: float | None = attrs.field(default=None, validator=if_given(validators.not_negative), kw_only=True)
    relative: bool = attrs.field(default=False, kw_only=True)
    date_formats: tuple[str, ...] | None = attrs.field(default=None, converter=_formats, kw_only=True)
    optional: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.tolerance is not None and _number(self.expected) is None:
            raise ArgumentError(f"A tolerance needs a number to compare {self.field} with, not {self.expected!r}.")
        if self.date_formats is not None and _date(self.expected, self.date_formats) is None:
            raise ArgumentError(f"{self.expected!r} is not a date. Write it as 2025-01-31, or add its format.")

    def _claim(self) -> str:
        margin = self.tolerance and (f"{self.tolerance * 100:g}%" if self.relative else f"{self.tolerance:g}")
        expected = json.dumps(self.expected, ensure_ascii=False)
        return f"{self.field} in {self._subject} is {expected}{f', give or take {margin}' if margin else ''}"

    def _check_text(self, text: str, outcome: Outcome) -> Verdict:
        if (data := _json_in(text)) is _MISSING:
            return self._decide(False, f"there is no JSON; {self._held(text, outcome)}")
        if (found := _at(self.field, data)) is _MISSING:
            if self.optional:
                return self._verdict(Status.SKIP, reason=f"the optional {self.field} is missing")
            return self._decide(False, f"there is no {self.field}; {self._held(text, outcome)}")
        shown = quoted(json.dumps(found, ensure_ascii=False), outcome)[1:-1]
        return self._decide(self._accepts(found), f"{self.field} is {shown}")

    def _accepts(self, found: Any) -> bool:
        if self.date_formats is not None:
            return _date(found, self.date_formats) == _date(self.expected, self.date_formats)
        if self.tolerance is None:
            return json_equal(self.expected, found)
        wanted, given = _number(self.expected), _number(found)
        if wanted is None or given is None:
            return False
        return abs(given - wanted) <= Decimal(str(self.tolerance)) * (abs(wanted) if self.relative and wanted else 1)


def _json_in(text: str) -> Any:
    fenced = text.split("```")[1::2]
    for candidate in (
        text,
        *(block.removeprefix("json") for block in fenced),
        text[text.find("{") : text.rfind("}") + 1],
    ):
        with contextlib.suppress(ValueError):
            return parse_json(candidate)
    return _MISSING


def _at(field: str, data: Any) -> Any:
    for part in re.findall(r"[^.\[\]]+", field):
        if isinstance(data, list) and part.isdecimal() and int(part) < len(data):
            data = data[int(part)]
        elif isinstance(data, dict) and part in data:
            data = data[part]
        else:
            return _MISSING
    return data


def _number(value: object) -> Decimal | None:
    """In decimal, so that 1.01 is within 0.01 of 1."""
    with contextlib.suppress(ValueError, ArithmeticError):
        if math.isfinite(float(str(value))):
            return Decimal(str(value))
    return None


def _date(value: object, formats: Sequence[str]) -> date | None:
    text = str(value).strip()
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(text).date()
    for written in (*(formats or _SLASHED_DATES), *_USUAL_DATES):
        with contextlib.suppress(ValueError, re.error):
            return datetime.strptime(text, re.sub("|".join(_DATE_PARTS), lambda p: _DATE_PARTS[p[0]], written)).date()
    return None
