"""AgentV's `field-accuracy`: fields of the reply's JSON against the test's `expected_output`."""

import json
import re
from typing import Any

from skilleval.assertions import Composite, JsonField
from skilleval.core.errors import LoadError
from skilleval.core.text import shorten
from skilleval.loaders.agentv.checks import PASSING
from skilleval.loaders.cases import words
from skilleval.reading.document import Value


class NothingExpected(LoadError):
    """The test's `expected_output` has none of the fields."""


def read_fields(entry: Value, expected: str) -> Composite:
    try:
        truth = json.loads(expected)
    except (ValueError, RecursionError):
        raise entry.error('it needs JSON data as the test\'s "expected_output". Add it.') from None
    members = [member for field in entry["fields"].items() if (member := _field(field, truth))]
    if not members:
        raise NothingExpected('none of its "fields" is in "expected_output". Correct their paths.')
    if (aggregation := entry["aggregation"].optional_text()) not in (None, "weighted_average", "all_or_nothing"):
        raise entry.error('"aggregation" must be "weighted_average" or "all_or_nothing".')
    return Composite(members, aggregate="all" if aggregation == "all_or_nothing" else "mean", min_score=PASSING)


def _field(field: Value, truth: Any) -> JsonField | None:
    """`None` for a field that this test expects nothing of, as AgentV has it."""
    path, match = (field["path"] or field).text(), field["match"].optional_text() or "exact"
    options: dict[str, Any] = {"optional": bool(field["required"]) and not field["required"].flag()}
    if field["weight"]:
        options["weight"] = field["weight"].number()
    if match == "date":
        options["date_formats"] = words(field["formats"])
    elif match == "numeric_tolerance":
        options["tolerance"] = field["tolerance"].number() if field["tolerance"] else 0
        options["relative"] = bool(field["relative"]) and field["relative"].flag()
    elif match != "exact":
        raise field.error(f'unknown match "{shorten(match, 40)}". Use "exact", "date" or "numeric_tolerance".')
    for key in re.findall(r"[^.\[\]]+", path):
        truth = {str(n): item for n, item in enumerate(truth)} if isinstance(truth, list) else truth
        if not isinstance(truth, dict) or key not in truth:
            message = f'The field "{shorten(path, 80)}" is not checked in tests whose "expected_output" lacks it.'
            field.report("not-checked", "warning", f"{message} Add it there.")
            return None
        truth = truth[key]
    return JsonField(path, truth, **options)
